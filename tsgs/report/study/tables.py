"""The main table of a study, laid out as the user or the report chooses. It averages no setting."""

from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tsgs.core.errors import StudyError
from tsgs.core.formatting import with_error
from tsgs.report.formats import BEST_IS_BOLD, FULL_ERRORS, Cell, Table
from tsgs.report.page import save_table
from tsgs.report.study.standing import Standing
from tsgs.study.config.manifest import Item
from tsgs.study.labels import (
    CURVE_KEYS,
    Axis,
    axis_of,
    caption,
    data_settings,
    designs_of,
    is_shared,
    joined,
    positions_of,
    series_of,
)
from tsgs.study.selection import Names, Selection, Where, conditions, known_setting, listed, select
from tsgs.study.storage.results import open_results

_MOST_COLUMNS = 8  # with more designs than this, each gets a row
_FRESH = (
    "Each mean is from replicates that the search never saw, so it has no selection bias. It is a "
    "lower bound on the true worst case."
)


class Chosen(NamedTuple):
    """A table, its cells, and those of their columns that make its side and its top."""

    table: Table
    cells: pd.DataFrame
    side: list[str]
    top: list[str]


def table(
    study: Any,
    metric: Names = None,
    *,
    statistic: Names = None,
    estimators: Names = None,
    where: Where = None,
    rows: Names = None,
    columns: Names = None,
    cap: float | None = None,
    errors: bool = False,
    out: str | Path | None = None,
) -> pd.DataFrame:
    """Return a statistic of a metric for each estimator and design, at its worst k.

    Parameters
    ----------
    study : Study, DataFrame or path
        What `run_study` returns, a summary or some of its rows, or a results folder.
    metric : str or list of str, optional
        The study's first metric by default.
    statistic : {"mean", "median", "sd", "rms"} or a list of them, optional
        The study's own setting by default.
    estimators : str or list of str, optional
        Those to show, in this order.
    where : dict, optional
        The values to keep of some settings, as in ``{"p": 10, "contamination": ["icm", "clean"]}``.
    rows, columns : str or list of str, optional
        What goes there: "estimator", "metric", "statistic" or any setting. Naming "k" shows each k
        in place of the worst. Whatever else varies is added to the columns.
    cap : float, optional
        In the file `out`, a higher value is written as ">cap".
    errors : bool, default=False
        Return the Monte Carlo standard errors in place of the values.
    out : path, optional
        Also write the table, with its errors, marks and caption, as .tex, .md, .html or .csv.

    Examples
    --------
    >>> import tsgs
    >>> study = tsgs.run_study(p=4, contamination=["clean", "icm"], k=9, replicates=3, jobs=1)
    >>> tsgs.table(study, statistic="median").columns.tolist()
    ['clean', 'icm']
    """
    shown, cells, side, top = chosen_table(
        study, metric, statistic, estimators, where, rows, columns, cap
    )
    if out is not None:
        save_table(shown, Path(out).expanduser())
    (down, index), (across, header) = _index(cells, side), _index(cells, top)
    grid = np.full((len(index), len(header)), np.nan)
    grid[down, across] = cells["error" if errors else "value"]
    frame = pd.DataFrame(grid, index, header)
    frame.attrs = {"title": shown.title, "note": shown.note}
    return frame


def _index(cells: pd.DataFrame, columns: list[str]) -> tuple[Any, pd.Index]:
    """Return each cell's position, and the values of some columns at each position."""
    if not columns:
        return np.zeros(len(cells), int), pd.Index([cells["metric"].iloc[0]])
    position = positions_of(cells, columns).to_numpy()
    values = cells[columns].iloc[np.unique(position, return_index=True)[1]]
    values = values.rename(columns={"series": "estimator"})
    return position, pd.MultiIndex.from_frame(values) if columns[1:] else pd.Index(
        values.iloc[:, 0]
    )


def chosen_table(
    study: Any,
    metrics: Names,
    statistics: Names,
    estimators: Names,
    where: Where,
    rows: Names,
    columns: Names,
    cap: float | None,
) -> Chosen:
    """Return the table that the arguments of `table` describe."""
    studies = open_results(study)
    # The studies of one folder have other designs, so they are joined only when that is asked for.
    if not conditions(where).keys() & {"study", "contamination"}:
        wanted = select(studies, next(iter(listed(metrics)), None)).rows
        studies = [s for s in studies if s.name == wanted.get("study", pd.Series([s.name])).iloc[0]]
    selections = [
        select(studies, metric, statistic, estimators, where, at_worst_points=True)
        for metric in listed(metrics) or [""]
        for statistic in listed(statistics) or [""]
    ]
    first, presentation = selections[0], selections[0].presentation
    known = first.rows.assign(statistic="")
    more = ["estimator", "contamination", "case", "metric", "statistic"]
    side, top = (
        [known_setting(name, known, more) for name in listed(some)] for some in (rows, columns)
    )
    if twice := [name for name in side + top if (side + top).count(name) > 1]:
        raise StudyError(f"{twice[0]} can stand only once in the rows and columns.")
    if "k" in side + top and "details" not in known:
        selections = [
            s.of(s.rows.assign(design=s.rows["design"] + joined(s.rows, ["k"]), may_peak=True))
            for s in selections
        ]
    standings = list(map(Standing, selections))
    cells = pd.concat(
        [s.cells.assign(statistic=s.selection.statistic) for s in standings], ignore_index=True
    )
    cells["series"] = series_of(cells, without=side + top)
    side, top = _completed(cells, side, top, swaps=columns is not None and rows is None)

    titles = list(dict.fromkeys(map(describe, selections)))
    shown = main_table(standings[0], Item("table", _capitalised("; ".join(titles)), "", cap))
    if rows is not None or columns is not None or len(standings) > 1:
        axes = axis_of(cells, side, presentation), axis_of(cells, top, presentation)
        shown = pivot(Item("table", shown.title, "", cap), standings[0], cells, axes)
    data = cells[
        list(
            dict.fromkeys(
                [
                    *side,
                    *top,
                    "metric",
                    "statistic",
                    "k",
                    "value",
                    "error",
                    "replicates",
                    "failures",
                ]
            )
        )
    ]
    shown.data = data.rename(columns={"series": "estimator", "error": "mcse"})
    return Chosen(shown, cells, side, top)


def _completed(
    cells: pd.DataFrame, side: list[str], top: list[str], *, swaps: bool
) -> tuple[list[str], list[str]]:
    """Add all else that varies: estimators to the side, and settings to the top unless `swaps`."""
    side, top = (
        ["series" if name == "estimator" else name for name in some] for some in (side, top)
    )
    if "series" not in side + top:
        (top if side else side).append("series")
    settings = ["contamination", *data_settings(cells), "p", "n", "fraction"]
    if (cells["n"] / cells["p"]).nunique() == 1 and "n" not in side + top:
        settings.remove("n")
    elif "n" in side + top and cells.groupby("n")["p"].nunique().max() == 1:
        settings.remove("p")
    for name in ["metric", "statistic", *(["design"] if "details" in cells else settings)]:
        others = [
            *side,
            *top,
            *(other for other in settings if other != name),
            "metric",
            "statistic",
        ]
        is_needed = not is_shared(cells, name) or cells.duplicated(list(set(others) - {name})).any()
        if name not in side + top and is_needed and cells[name].nunique(dropna=False) > 1:
            (side if swaps else top).append(name)
    if "case" in cells and cells.duplicated(side + top).any():  # they differ in k alone
        (side if swaps else top).append("case")
    return side, top


def describe(selection: Selection) -> str:
    """Return what the cells hold, as in "largest mean LRT distance over k"."""
    rows, goal, quantity = selection.rows, selection.goal, selection.quantity
    if "details" in rows:
        return (
            f"worst {quantity} found"
            if selection.statistic == "mean"
            else f"{quantity} at the worst mean found"
        )
    if not rows.duplicated(CURVE_KEYS).any():
        return quantity
    if goal.target is not None:
        return f"{quantity} furthest from {goal.target:g} over k"
    return f"{'largest' if goal.sign > 0 else 'smallest'} {quantity} over k"


def _capitalised(text: str) -> str:
    return text[0].upper() + text[1:]


def reads_down(standing: Standing, cells: pd.DataFrame) -> bool:
    """Return whether a table has a row for each design, and a column for each estimator."""
    designs = designs_of(cells, standing.selection.presentation)
    is_crowded = len(designs.labels) > _MOST_COLUMNS or len(designs.headings) > 3
    return is_crowded and len(designs.labels) > cells["series"].nunique()


def main_table(standing: Standing, item: Item, cells: pd.DataFrame | None = None) -> Table:
    """Return a table with a row for each estimator or, if they are many, for each design."""
    presentation, cells = (
        standing.selection.presentation,
        standing.cells if cells is None else cells,
    )
    series, designs = axis_of(cells, ["series"], presentation), designs_of(cells, presentation)
    return pivot(
        item,
        standing,
        cells,
        (designs, series) if reads_down(standing, cells) else (series, designs),
    )


def pivot(item: Item, standing: Standing, cells: pd.DataFrame, axes: tuple[Axis, Axis]) -> Table:
    """Lay out some cells along the side and the top, with a caption that makes them stand alone."""
    (side, top), selection = axes, standing.selection
    body = [[label, *["-"] * len(top.labels)] for label in side.labels]
    for i, j, row in zip(side.position, top.position, cells.itertuples(), strict=True):
        body[i][j + 1] = value_cell(row, item.cap)
    header = [["", *line] for line in top.headings or [[""]]]
    shown = Table(
        item.file, _capitalised(item.title), "", header, body, latex=selection.presentation.math
    )
    behind = selection.rows[selection.rows["design"].isin(cells["design"])]
    notes = [caption(behind, selection.presentation), item.note, legend(shown, standing, cells)]
    if len(cells) < len(side.labels) * len(top.labels):
        notes.append("A dash alone marks what was not run.")
    notes += [_FRESH] if "details" in cells else []
    return replace(shown, note=" ".join(filter(None, notes)))


def value_cell(row: Any, cap: float | None = None) -> Cell:
    """Return a value with its standard error and its marks."""
    mark, is_capped = getattr(row, "mark", ""), cap is not None and row.value > cap
    if np.isinf(row.value):
        full = short = "breakdown"
    elif np.isnan(row.value) and row.failures >= row.replicates:
        full = short = "fails"
    else:
        full, short = [f">{cap:g}"] * 2 if is_capped else with_error(row.value, row.error)
    is_fragile = getattr(row, "few_breakdowns", False) and not is_capped
    signs = {"~": mark == "tied", "†": row.failures, "‡": is_fragile}
    return Cell(full, short, "".join(sign for sign in signs if signs[sign]), bold=mark == "best")


def legend(shown: Table, standing: Standing, cells: pd.DataFrame) -> str:
    """Explain the errors, and the marks that occur in a table."""
    entries = [cell for row in shown.rows for cell in row if isinstance(cell, Cell)]
    marks, sentences = "".join(cell.marks for cell in entries), [FULL_ERRORS]
    if any(cell.bold for cell in entries):
        sentences.append(f"The best of each design is {BEST_IS_BOLD}.")
    if "~" in marks:
        test = "paired" if standing.paired else "unpaired"
        sentences.append(f"~ Not distinguishably worse ({test} test, 5%).")
    if "‡" in marks:
        sentences.append(
            "‡ The mean rests on a few breakdowns, so it is uncertain and ties with nothing."
        )
    if total := int(cells["failures"].sum()):
        sentences.append(f"† Holds failed fits ({total} in all), which are left out.")
    return " ".join(sentences)
