"""A folder's report, with all that the paper adds to it."""

from pathlib import Path

from tsgs.core.csv_files import read_csv
from tsgs.paper import published
from tsgs.paper.chemical_report import chemical_figures, chemical_table
from tsgs.report.formats import Table
from tsgs.report.study.write import write_report


def report_with_paper(folder: Path, x: str | None = None) -> list[Table]:
    """Write the report, with published figures where they apply and any chemical study."""
    tables, pictures = [], []
    if (folder / "chemical.csv").is_file():
        tables.append(chemical_table(read_csv(folder / "chemical.csv", ["estimator"])))
        pictures += chemical_figures(folder / "chemical_cells.csv")
    return write_report(folder, published.beside, tables, pictures, x)
