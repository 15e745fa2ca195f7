"""Table 3 and the cell map of the chemical study."""

from pathlib import Path
from typing import Any

import pandas as pd

from tsgs.core.csv_files import read_csv
from tsgs.paper import published
from tsgs.plot.style import Picture
from tsgs.report.formats import Table

_FULL_SEEDS, _PAPERS_2SGS = 101, "Plain 2SGS (b=0.5)"  # as in experiments/chemical.yaml
_PUBLISHED = published.CHEMICAL | {_PAPERS_2SGS: published.CHEMICAL["2SGS"]}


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
        if row["estimator"] in _PUBLISHED:
            details.append(["  paper", *_PUBLISHED[row["estimator"]]])
    note = f"Medians over {shares['seeds'].max()} seeds."
    if shares["seeds"].max() < _FULL_SEEDS:
        note = f"Reduced study. {note}"
    if {"2SGS", _PAPERS_2SGS} <= set(shares["estimator"]):
        note += (
            " The paper's 2SGS has b = 0.5. On so few rows our default lowers b, so that the fit"
            " rests on more of them and calls fewer outlying."
        )
    if shares["failures"].any():
        note += " † Some fits failed and are left out."
    paper = pd.DataFrame.from_dict(_PUBLISHED, "index", columns=kinds).add_prefix("paper_")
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
    title = f"Chemical data: the cells that are flagged by {cells.pop('estimator')[0]}"
    outlying = cells.pop("outlying_row").to_numpy(bool)
    note = f"Rows that are outlying without their flagged cells: {outlying.sum()}"
    if "outlying_case" in cells:  # older folders lack it
        note = f"Without their flagged cells: {outlying.sum()}"
        outlying = cells.pop("outlying_case").to_numpy(bool)
        note = f"Outlying rows, as in Table 3: {outlying.sum()} of {len(cells)}. {note}"
    rows, signs = range(1, len(cells) + 1), cells.to_numpy(float)

    def draw() -> Any:
        from tsgs.plot.fit import draw_cell_map  # which imports scikit-learn

        heading = f"{title}\n{note}"
        return draw_cell_map(signs, signs != 0, outlying, rows, cells.columns, heading).figure

    return [Picture("chemical", title, draw)]
