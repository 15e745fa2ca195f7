"""A folder's report, with all that the paper adds to it."""

import re
from pathlib import Path
from typing import Any

from tsgs.core.csv_files import read_csv
from tsgs.paper import published
from tsgs.paper.agreement import agreement
from tsgs.paper.chemical_report import chemical_figures, chemical_tables
from tsgs.report.study.contents import Contents
from tsgs.report.study.write import write_report


def report_with_paper(
    folder: Path, x: str | None = None, width: float | None = None, **options: Any
) -> Contents:
    """Write the report, with the comparison with the paper where that applies, and Table 3."""

    def amend(contents: Contents) -> None:
        sections = contents.sections
        if comparison := agreement(contents.tables):
            contents.findings.insert(1, comparison[0].lead)
            primary = [index for index, section in enumerate(sections) if not section.is_secondary]
            position = primary[2] if primary[2:] else len(sections)
            position += any(s.name.endswith("_capped") for s in sections[position : position + 1])
            sections[position:position] = comparison
        if (folder / "chemical.csv").is_file():
            later = [
                i for i, section in enumerate(sections) if re.match("Table [4-9]", section.title)
            ]
            position = later[0] if later else len(sections)
            sections[position:position] = [
                *chemical_tables(read_csv(folder / "chemical.csv", ["estimator"])),
                *chemical_figures(folder / "chemical_cells.csv"),
            ]

    return write_report(folder, published.beside, amend, x, width, **options)
