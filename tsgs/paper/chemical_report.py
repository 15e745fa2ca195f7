"""Table 3 and the cell map of the chemical study."""

from pathlib import Path
from typing import Any

import pandas as pd

from tsgs.core.csv_files import read_csv
from tsgs.paper import published
from tsgs.plot.fit import draw_cell_map
from tsgs.plot.study.curves import Picture
from tsgs.report.formats import Table

_FULL_SEEDS = 101  # as in experiments/chemical.yaml


def chemical_tables(shares: pd.DataFrame) -> list[Table]:
    """Return Table 3 from chemical.csv, and a table of its ranges and the paper's figures."""
    kinds, lines, details = ["cell", "pair", "case"], [], []
    for _, row in shares.iterrows():
        mark = "†" if row["failures"] else ""
        lines.append([row["estimator"], *(f"{row[kind]:.3f}{mark}" for kind in kinds)])
        details.append(lines[-1])
        if any(row[kind + "_min"] < row[kind + "_max"] for kind in kinds):
            details.append(
                ["  range", *(f"{row[k + '_min']:.3f} to {row[k + '_max']:.3f}" for k in kinds)]
            )
        if row["estimator"] in published.CHEMICAL:
            details.append(["  paper", *published.CHEMICAL[row["estimator"]]])
    note = f"Medians over {shares['seeds'].max()} seeds."
    if shares["seeds"].max() < _FULL_SEEDS:
        note = f"Reduced study. {note}"
    if shares["failures"].any():
        note += " † Some fits failed and are left out."
    paper = pd.DataFrame.from_dict(published.CHEMICAL, "index", columns=kinds).add_prefix("paper_")
    title, header = "Table 3. Share of outliers in the chemical data", [["", *kinds]]
    more = f"{note} The range is over the seeds, and 'paper' is the published figure."
    return [
        Table("table3", title, note, header, lines, shares.join(paper, on="estimator")),
        Table("table3_details", f"{title}: details", more, header, details, is_secondary=True),
    ]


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
