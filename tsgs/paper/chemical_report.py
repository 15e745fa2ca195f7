"""Table 3 and the cell map of the chemical study."""

from pathlib import Path
from typing import Any

import pandas as pd

from tsgs.core.csv_files import read_csv
from tsgs.paper import published
from tsgs.plot.fit.cell_map import draw_cell_map
from tsgs.plot.study.curves import Picture
from tsgs.report.formats import Table

_FULL_SEEDS = 101  # as in experiments/chemical.yaml


def chemical_table(shares: pd.DataFrame) -> Table:
    """Return Table 3 from the contents of chemical.csv."""
    kinds, lines = ["cell", "pair", "case"], []
    for _, row in shares.iterrows():
        mark = "†" if row["failures"] else ""
        lines.append([row["estimator"], *(f"{row[kind]:.3f}{mark}" for kind in kinds)])
        ranges = [f"{row[kind + '_min']:.3f}-{row[kind + '_max']:.3f}" for kind in kinds]
        if any(row[kind + "_min"] < row[kind + "_max"] for kind in kinds):
            lines.append(["  range", *ranges])
        if row["estimator"] in published.CHEMICAL:
            lines.append(["  paper", *published.CHEMICAL[row["estimator"]]])
    note = f"Median and range over {shares['seeds'].max()} seeds. 'paper' is the published figure."
    if shares["seeds"].max() < _FULL_SEEDS:
        note = f"Reduced study. {note}"
    if shares["failures"].any():
        note += " † Some fits failed and are left out."
    paper = pd.DataFrame.from_dict(published.CHEMICAL, "index", columns=kinds).add_prefix("paper_")
    title = "Table 3. Share of outliers in the chemical data"
    return Table("table3", title, note, [["", *kinds]], lines, shares.join(paper, on="estimator"))


def chemical_figures(path: Path) -> list[Picture]:
    """Return the cell map from chemical_cells.csv, if there is that file."""
    if not path.is_file():
        return []
    cells = read_csv(path, ["estimator"])
    title = f"Chemical data: cells and rows that {cells.pop('estimator')[0]} flags"
    outlying = cells.pop("outlying_row").to_numpy(bool)
    rows, signs = range(1, len(cells) + 1), cells.to_numpy(float)

    def draw() -> Any:
        return draw_cell_map(signs, signs != 0, outlying, rows, cells.columns, title).figure

    return [Picture("chemical", title, draw)]
