"""Laying out summary rows with a line for each estimator and a column for each scenario."""

from collections.abc import Callable
from itertools import zip_longest
from typing import Any

import pandas as pd

from tsgs.core.formatting import percent
from tsgs.plot.study.labels import LABELS
from tsgs.report.formats import Table
from tsgs.study.config.design import SCENARIO_COLUMNS
from tsgs.study.config.presentation import Item, Presentation
from tsgs.study.statistics.summary import setting_columns

Lines = dict[str, Callable[[Any], str]]  # the lines of one series: a caption and how to fill a cell

COLUMN_KEYS = ["variant", "contamination", "size", "fraction"]
_ADDED = [*LABELS, "paper", "reliable", "mark"]


def by_series(
    item: Item, cells: pd.DataFrame, lines: Lines, values: list[str], presentation: Presentation
) -> Table:
    """Lay out one cell for each series and scenario, each series on the given lines."""
    file, title, note = item
    order = cells.sort_index()[COLUMN_KEYS].apply(lambda key: pd.factorize(key)[0])
    ordered = cells.loc[order.sort_values(COLUMN_KEYS).index, COLUMN_KEYS].drop_duplicates()
    columns = list(ordered.itertuples(False, None))
    variants = [variant.split(", ") for variant, _, _, _ in columns]
    if common := [part for part in variants[0] if part and all(part in v for v in variants)]:
        title += f" ({', '.join(common)})"
    header = [
        *(["", *parts] for parts in zip_longest(*variants, fillvalue="") if len(set(parts)) > 1),
        [
            "",
            *(
                presentation.title("contamination", contamination)
                for _, contamination, _, _ in columns
            ),
        ],
        ["", *(size for _, _, size, _ in columns)],
        ["", *(percent(fraction) if fraction else "" for _, _, _, fraction in columns)],
    ]
    body = []
    for series, some in cells.groupby("series", sort=False):
        found = dict(zip(some[COLUMN_KEYS].itertuples(False, None), some.itertuples(), strict=True))
        paper: Lines = {"paper": lambda row: row.paper} if some["paper"].any() else {}
        for caption, fill in (lines | paper).items():
            body.append([f"  {caption}" if caption else series])
            for row in map(found.get, columns):
                mark = _marks(row) if row and not caption else ""
                body[-1].append(fill(row).replace("nan", "-") + mark if row else "")
    if values[-1].endswith("mcse"):
        note += " Errors are Monte Carlo standard errors."
    if "mark" in cells:
        note += " * is the best of its column, and ~ not distinguishably worse (paired t test, 5%)."
        values = [*values, "mark"]
    if cells["paper"].any():
        note += " 'paper' is the published figure."
    header = [line for line in header if any(line)]
    return Table(file, title, note + failures_note(cells), header, body, csv_columns(cells, values))


def _marks(cell: Any) -> str:
    return {"best": "*", "tied": "~"}.get(getattr(cell, "mark", ""), "") + "†" * bool(cell.failures)


def failures_note(cells: pd.DataFrame) -> str:
    """Return the sentence that explains the dagger, if any fit failed."""
    total = int(cells["failures"].sum())
    return f" † Holds failed fits ({total} in all), which the means leave out." if total else ""


def csv_columns(cells: pd.DataFrame, values: list[str]) -> pd.DataFrame:
    """Return the columns that a table's CSV file holds."""
    settings = [c for c in setting_columns(cells) if c not in _ADDED + values]
    keys = ["estimator", *SCENARIO_COLUMNS[:-1], *settings]
    paper = ["paper"] if cells["paper"].any() else []
    undefined = ["undefined"] if "undefined" in cells and cells["undefined"].any() else []
    return cells[[*keys, *values, "replicates", "failures", *paper, *undefined]]
