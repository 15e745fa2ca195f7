"""A folder's report, with all that the paper adds to it."""

import re
from pathlib import Path
from typing import Any

from tsgs.core.csv_files import read_csv
from tsgs.core.formatting import number
from tsgs.paper import published
from tsgs.paper.agreement import agreement
from tsgs.paper.chemical_data import HOW_TO_GET
from tsgs.paper.chemical_report import chemical_figures, chemical_tables
from tsgs.report.formats import Table
from tsgs.report.study.contents import Contents
from tsgs.report.study.write import write_report
from tsgs.study.storage.folder import holds_a_study


def report_with_paper(
    folder: Path, x: str | None = None, width: float | None = None, **options: Any
) -> Contents:
    """Write the report, with the comparison with the paper where that applies, and Table 3."""

    def amend(contents: Contents) -> None:
        sections = contents.sections
        is_paper = any(
            re.match(r"(Table|Figure) \d", s.title) for s in sections
        ) and not holds_a_study(folder)
        if comparison := agreement(contents.tables):
            contents.findings.insert(1, str(getattr(comparison[0], "lead", "")))
            later = _position_of(r"Table [2-9]", sections)
            sections[later:later] = comparison
        position = _position_of(r"Table [4-9]", sections)
        if (folder / "chemical.csv").is_file():
            sections[position:position] = [
                *chemical_tables(read_csv(folder / "chemical.csv", ["estimator"])),
                *chemical_figures(folder / "chemical_cells.csv"),
            ]
        elif is_paper:
            title = "Table 3. Share of outliers in the chemical data: not made"
            note = f"`tsgs paper table3` makes it. {HOW_TO_GET}"
            sections.insert(
                position, Table("table3_not_made", title, note, [[""]], [], in_terminal=False)
            )
        if is_paper:
            contents.title = (
                "Robust estimation under cellwise and casewise contamination: the paper, run again"
            )
            contents.findings[:0] = [
                _who_holds(t.data)
                for t in contents.tables
                if t.name == "table1" and _has_both(t.data)
            ]

    return write_report(folder, published.beside, amend, x, width, **options)


def _position_of(title: str, sections: list[Any]) -> int:
    return next((i for i, s in enumerate(sections) if re.match(title, s.title)), len(sections))


def _has_both(table_1: Any) -> bool:
    return {"icm", "thcm"} <= set(table_1["contamination"]) and "mean" in table_1


def _who_holds(table_1: Any) -> str:
    """Answer the paper's question: which estimator withstands both bad cells and bad rows."""
    worst = table_1.groupby("estimator")["mean"].max().sort_values()
    (name, loss), *others = worst.head(3).items()
    rivals = " and ".join(f"{number(own, 2)} for {rival}" for rival, own in others)
    return (
        f"{name} holds best under both bad cells (ICM) and bad rows (THCM): its mean LRT distance "
        f"is at most {number(loss, 2)} in the designs of Table 1."
    ) + (f" The next best reach {rivals}." if rivals else "")
