"""The main table of a study, laid out as the user or the report chooses. It averages no setting."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tsgs.core.errors import StudyError
from tsgs.core.formatting import capitalised, with_error
from tsgs.report.formats import BEST_IS_BOLD, FULL_ERRORS, Cell, Table
from tsgs.report.page import save_table
from tsgs.report.study.standing import Standing
from tsgs.study.cells import (
    CURVE_KEYS,
    MANY_FAILURES,
    Cells,
    Names,
    Status,
    Where,
    choose,
    conditions,
    failed_fits,
    known_setting,
    listed,
    with_series,
)
from tsgs.study.config.manifest import Item
from tsgs.study.labels import (
    Axis,
    Renames,
    Wording,
    data_settings,
    in_a_paragraph,
    is_shared,
    positions_of,
)
from tsgs.study.storage.results import Results, open_results

log = logging.getLogger("tsgs")

_MOST_COLUMNS = 8  # with more designs than this, each gets a row
_WITHOUT_A_VALUE = {
    Status.NOT_RUN: "not run",
    Status.NOT_APPLICABLE: "-",
    Status.FAILED: "fails",
    Status.BREAKDOWN: "breakdown",
}
_FRESH = (
    "Each mean is from replicates that the search never saw, so it has no selection bias. It is a "
    "lower bound on the true worst case."
)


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
    names: Renames = None,
    note: bool = True,
    out: str | Path | None = None,
) -> pd.DataFrame:
    """Return a statistic of a metric for each estimator and design, at its worst k.

    Parameters
    ----------
    study : Study, DataFrame or path
        What `run_study` returns, a summary or some of its rows, or a results folder.
    metric : str or list of str, optional
        The study's first metric by default.
    statistic : {"mean", "median", "sd", "rms", "efficiency"} or a list of them, optional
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
    names : dict, optional
        Your own words for any settings, values, estimators or metrics, as in ``{"icm": "cells"}``.
        LaTeX may stand between dollar signs.
    note : bool, default=True
        Whether the footnote is written.
    out : path, optional
        Also write the table, with its errors, marks and caption, as .tex, .md, .html or .csv.

    Examples
    --------
    >>> import tsgs
    >>> study = tsgs.run_study(p=4, contamination=["clean", "icm"], k=9, replicates=3, jobs=1)
    >>> tsgs.table(study, statistic="median", names={"icm": "cells"}).columns.tolist()
    ['clean', 'cells']
    """
    chosen = main_cells(open_results(study), metric, statistic, estimators, where, names)
    shown, frames = arranged(chosen, rows, columns, cap, note=note)
    if out is not None:
        save_table(shown, Path(out).expanduser())
    frame = frames["error" if errors else "value"]
    frame.attrs = {"title": shown.title, "note": shown.note}
    return frame


def main_cells(
    studies: list[Results],
    metric: Names,
    statistic: Names,
    estimators: Names,
    where: Where,
    names: Renames,
) -> list[Cells]:
    """Return the cells of a main table. The studies of a folder are joined only if asked for."""
    if len(studies) > 1 and not conditions(where).keys() & {"study", "contamination"}:
        first, *others = choose(studies, metric, statistic)[0].rows["study"].unique()
        if others:
            log.info("This is the study %s. For others, choose with where study=NAME.", first)
        studies = [study for study in studies if study.name == first]
    return choose(studies, metric, statistic, estimators, where, names, at_worst_points=True)


def arranged(
    chosen: list[Cells], rows: Names, columns: Names, cap: float | None, *, note: bool
) -> tuple[Table, dict[str, pd.DataFrame]]:
    """Return the table that the arguments of `table` describe, and its values and errors."""
    first, wording = chosen[0], chosen[0].wording
    more = ["estimator", "contamination", "case", "metric", "statistic"]
    known = first.rows.assign(statistic="")
    side, top = ([known_setting(n, known, more) for n in listed(axis)] for axis in (rows, columns))
    if twice := [name for name in side + top if (side + top).count(name) > 1]:
        raise StudyError(f"{twice[0]} can stand only once in the rows and columns.")
    standings = [Standing(cells.at_each_k() if "k" in side + top else cells) for cells in chosen]
    parts = [
        first.with_gaps(s.entries.assign(statistic=s.cells.statistic), ["design"])
        for s in standings
    ]
    entries = with_series(pd.concat(parts, ignore_index=True), wording, without=side + top)
    side, top = _completed(entries, side, top, swaps=columns is not None and rows is None)

    item = Item("table", "; ".join(dict.fromkeys(describe(s.cells) for s in standings)), "", cap)
    if rows is None and columns is None and len(standings) == 1:
        shown = main_table(standings[0], item)
    else:
        axes = wording.axis(entries, side), wording.axis(entries, top)
        shown = pivot(item, standings, entries, axes)
    kept = [*side, *top, "metric", "statistic", "k", "value", "error", "replicates", "failures"]
    data = entries[[*dict.fromkeys(kept), "status"]].assign(series=entries["label"])
    data = data.rename(columns={"series": "estimator", "error": "mcse"})
    (down, index), (across, header) = _index(entries, side, wording), _index(entries, top, wording)
    frames = {}
    for key in ("value", "error"):
        grid = np.full((len(index), len(header)), np.nan)
        grid[down, across] = entries[key]
        frames[key] = pd.DataFrame(grid, index, header)
    return replace(shown, data=data, note=shown.note if note else ""), frames


def _index(entries: pd.DataFrame, columns: list[str], wording: Wording) -> tuple[Any, pd.Index]:
    """Return each entry's position, and the values of some columns at each position."""
    position = positions_of(entries, columns or ["metric"]).to_numpy()
    firsts = entries.iloc[np.unique(position, return_index=True)[1]]
    levels = []
    for column in columns or ["metric"]:
        values = pd.Series([wording.renamed(column, value, value) for value in firsts[column]])
        name = wording.setting(column)
        if column == "series":
            values, name = firsts["label"].reset_index(drop=True), wording.setting("estimator")
        levels.append(values.rename(column if column.endswith(f".{name}") else name))
    return position, pd.MultiIndex.from_arrays(levels) if levels[1:] else pd.Index(levels[0])


def _completed(
    entries: pd.DataFrame, side: list[str], top: list[str], *, swaps: bool
) -> tuple[list[str], list[str]]:
    """Add all else that varies: estimators to the side, and settings to the top unless `swaps`."""
    side, top = (["series" if n == "estimator" else n for n in axis] for axis in (side, top))
    if "series" not in side + top:
        (top if side else side).append("series")
    rest = side if swaps else top
    settings = [
        "metric",
        "statistic",
        "contamination",
        *data_settings(entries),
        "p",
        "n",
        "fraction",
    ]
    if (entries["n"] / entries["p"]).nunique() == 1 and "n" not in side + top:
        settings.remove("n")
    elif "n" in side + top and entries.groupby("n")["p"].nunique().max() == 1:
        settings.remove("p")
    for name in settings:
        others = list({*side, *top, *settings} - {name})
        is_needed = not is_shared(entries, name) or entries.duplicated(others).any()
        if name not in side + top and is_needed and entries[name].nunique(dropna=False) > 1:
            rest.append(name)
    for name in ("case", "intervals"):  # for designs that differ only in their k or their search
        if name in entries and name not in side + top and entries.duplicated(side + top).any():
            rest.append(name)
    return side, top


def describe(cells: Cells) -> str:
    """Return what the entries hold, as in "largest mean LRT distance over k"."""
    goal, quantity, k = cells.goal, cells.quantity, cells.wording.setting("k")
    if "point" in cells.rows:
        is_mean = cells.statistic == "mean"
        return f"worst {quantity} found" if is_mean else f"{quantity} at the worst mean found"
    if not cells.rows.duplicated(CURVE_KEYS).any():
        return quantity
    if goal.target is not None:
        return f"{quantity} furthest from {goal.target:g} over {k}"
    return f"{'largest' if goal.sign > 0 else 'smallest'} {quantity} over {k}"


def reads_down(designs: Axis, entries: pd.DataFrame) -> bool:
    """Return whether a table has a row for each design, and a column for each estimator."""
    is_crowded = len(designs.labels) > _MOST_COLUMNS or len(designs.headings) > 3
    return is_crowded and len(designs.labels) > entries["series"].nunique()


def main_table(standing: Standing, item: Item, entries: pd.DataFrame | None = None) -> Table:
    """Return a table with a row for each estimator or, if they are many, for each design."""
    cells = standing.cells
    entries = cells.with_gaps(standing.entries if entries is None else entries, ["design"])
    series, designs = cells.wording.axis(entries, ["series"]), cells.wording.designs(entries)
    axes = (designs, series) if reads_down(designs, entries) else (series, designs)
    return pivot(item, [standing], entries, axes)


def pivot(
    item: Item, standings: list[Standing], entries: pd.DataFrame, axes: tuple[Axis, Axis]
) -> Table:
    """Lay out entries along the side and the top, with a caption that makes them stand alone."""
    (side, top), wording = axes, standings[0].cells.wording
    body = [[label, *[""] * len(top.labels)] for label in side.labels]
    for i, j, entry in zip(side.position, top.position, entries.itertuples(), strict=True):
        body[i][j + 1] = value_cell(entry, item.cap)
    header = [["", *line] for line in top.headings or [[""]]]
    behind = [s.cells.rows[s.cells.rows["design"].isin(entries["design"])] for s in standings]
    notes = [sentence for rows in behind for sentence in wording.caption(rows)]
    notes += [item.note, *legend(body, entries, behind, is_paired=standings[0].is_paired)]
    note = in_a_paragraph([*notes, _FRESH if "point" in entries else ""])
    return Table(item.file, capitalised(item.title), note, header, body, latex=wording.math)


def value_cell(entry: Any, cap: float | None = None) -> Cell:
    """Return a value with its standard error and its marks, or why there is none."""
    mark, is_capped = getattr(entry, "mark", ""), cap is not None and entry.value > cap
    if entry.status != Status.FINE:
        full = short = _WITHOUT_A_VALUE[entry.status]
    else:
        full, short = [f">{cap:g}"] * 2 if is_capped else with_error(entry.value, entry.error)
    is_fragile = entry.status == Status.FINE and getattr(entry, "few_breakdowns", False)
    signs = {"~": mark == "tied", "†": entry.failures, "‡": is_fragile and not is_capped}
    return Cell(full, short, "".join(sign for sign in signs if signs[sign]), bold=mark == "best")


def legend(
    body: list[list[str]], entries: pd.DataFrame, behind: list[pd.DataFrame], *, is_paired: bool
) -> list[str]:
    """Explain the errors and marks of a table. `behind` has its rows of each metric."""
    shown = [cell for row in body for cell in row if isinstance(cell, Cell)]
    marks = "".join(cell.marks for cell in shown)
    # A fit that failed stands in the entries of every metric and statistic.
    failures = max(int(failed_fits(rows).sum()) for rows in behind)
    is_doubtful = (entries["failures"] > 0) & entries.get("reliable", pd.Series()).eq(False)
    test = "paired" if is_paired else "unpaired"
    sentences = {
        FULL_ERRORS: True,
        f"The best of each design is {BEST_IS_BOLD}.": any(cell.bold for cell in shown),
        f"~ Not distinguishably worse ({test} test, 5%).": "~" in marks,
        "‡ The mean rests on a few breakdowns, so it is uncertain and ties with nothing.": (
            "‡" in marks
        ),
        f"† Holds failed fits ({failures} in all), which are left out.": failures > 0,
        f"Where over {MANY_FAILURES:.0%} failed, only the easier samples may be left, so it counts "
        "as neither best nor tied.": is_doubtful.any(),
        "A dash marks what does not apply.": Status.NOT_APPLICABLE in set(entries["status"]),
    }
    return [sentence for sentence, occurs in sentences.items() if occurs]
