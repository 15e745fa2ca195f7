"""Laying out one cell for each estimator and design."""

from collections.abc import Callable
from typing import Any

import pandas as pd

from tsgs.core.formatting import with_error
from tsgs.plot.study.labels import CURVE_KEYS
from tsgs.report.formats import BEST_IS_BOLD, FULL_ERRORS, Cell, Table
from tsgs.report.study.designs import Designs
from tsgs.study.config.manifest import SCENARIO_COLUMNS, Item

MOST_COLUMNS = 8  # with more designs than this, each gets a row


def reads_down(designs: Designs, cells: pd.DataFrame) -> bool:
    """Return whether a table has a row for each design, and a column for each estimator."""
    is_crowded = len(designs.keys) > MOST_COLUMNS or len(designs.headings) > 3
    return is_crowded and len(designs.keys) > cells["series"].nunique()


def pivot(item: Item, cells: pd.DataFrame, designs: Designs, fill: Callable[[Any], str]) -> Table:
    """Return a table with a row for each estimator or, if they are many, for each design."""
    found = dict(zip(cells[CURVE_KEYS].itertuples(False, None), cells.itertuples(), strict=True))
    series = list(cells["series"].unique())
    body = [
        [fill(found[name, *key]) if (name, *key) in found else "" for key in designs.keys]
        for name in series
    ]
    if reads_down(designs, cells):
        header = [["", *series]]
        rows = [[label, *row] for label, *row in zip(designs.labels, *body, strict=True)]
    else:
        header = [["", *line] for line in designs.headings or [[""] * len(designs.keys)]]
        rows = [[name, *row] for name, row in zip(series, body, strict=True)]
    shared = f"Shared settings: {designs.shared}. " if designs.shared else ""
    return Table(item.file, item.title, shared + item.note, header, rows)


def mean_cell(
    row: Any, cap: float | None = None, column: str = "mean", error: str = "mcse"
) -> Cell:
    """Return a mean with its standard error and its marks."""
    mean, mark = getattr(row, column), getattr(row, "mark", "")
    is_capped = cap is not None and mean > cap
    texts = [f">{cap:g}"] * 2 if is_capped else with_error(mean, getattr(row, error))
    marks = "~" * (mark == "tied") + "†" * bool(row.failures)
    marks += "‡" * (getattr(row, "few_breakdowns", False) and not is_capped)
    return Cell(texts[0], texts[1], marks, bold=mark == "best")


def legend(table: Table, cells: pd.DataFrame, *, paired: bool) -> str:
    """Explain the errors, and the marks that occur in a table."""
    shown = [cell for row in table.rows for cell in row if isinstance(cell, Cell)]
    marks, sentences = "".join(cell.marks for cell in shown), [FULL_ERRORS]
    if any(cell.bold for cell in shown):
        sentences.append(f"The best of each design is {BEST_IS_BOLD}.")
    if "~" in marks:
        test = "paired" if paired else "unpaired"
        sentences.append(f"~ Not distinguishably worse ({test} t test, 5%).")
    if "‡" in marks:
        sentences.append(
            "‡ The mean rests on a few breakdowns, so it is uncertain and ties with nothing."
        )
    if total := int(cells["failures"].sum()):
        sentences.append(f"† Holds failed fits ({total} in all), which the means leave out.")
    return " ".join(sentences)


def csv_columns(cells: pd.DataFrame, settings: list[str], values: list[str]) -> pd.DataFrame:
    """Return the columns that a table's CSV file holds."""
    columns = ["estimator", *SCENARIO_COLUMNS[:-1], *settings, *values]
    columns += [*(["mark"] if "mark" in cells else []), "replicates", "failures"]
    optional = ["paper", "undefined", "few_breakdowns", "case"]
    return cells[columns + [key for key in optional if key in cells and cells[key].any()]]
