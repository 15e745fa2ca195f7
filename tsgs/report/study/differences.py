"""Whether two estimators really differ, and how many replicates it would take to tell."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tsgs.core.errors import StudyError
from tsgs.core.formatting import capitalised, number, with_error
from tsgs.report.formats import Cell, Table
from tsgs.report.page import save_table
from tsgs.report.study.standing import Standing
from tsgs.report.study.tables import describe, legend, main_cells, value_cell
from tsgs.study.cells import CURVE_KEYS, Cells, Names, Where, choose, known_series
from tsgs.study.config.manifest import SCENARIO_COLUMNS, Goal
from tsgs.study.labels import Renames, data_settings, in_a_paragraph
from tsgs.study.statistics.comparison import RISK, excess, holm, replicates_needed
from tsgs.study.storage.results import open_results

_RESULTS = ["difference", "mcse", "pairs", "failures", "low", "high", "p_value", "p_holm", "needed"]


def compare(
    folder: Any,
    first: str,
    second: str,
    metric: Names = None,
    *,
    worst: bool = False,
    statistic: Names = None,
    where: Where = None,
    names: Renames = None,
    note: bool = True,
    out: str | Path | None = None,
) -> pd.DataFrame:
    """Return the mean of `first`'s metric minus `second`'s, with a row for each scenario.

    Parameters
    ----------
    folder : Study, DataFrame or path
        What `run_study` returns, or a results folder. A summary alone gives an unpaired test.
    first, second : str
        Labels or names of estimators; for a swept one, as in ``"2SGS (alpha=0.9)"``.
    metric : str or list of str, optional
        The metric to compare them by, which is the study's first by default.
    worst : bool, default=False
        Compare the entries of the main table as its marks do, with a row for each design. Each
        estimator is at its own worst k, which `k_first` and `k_second` give, and the test allows
        for that choice. For a metric with a target, the distances to it are compared.
    statistic, where, names, note, out : optional
        As for `tsgs.table`.

    Returns
    -------
    DataFrame
        The settings; `difference` and its Monte Carlo standard error `mcse`, over the `pairs`
        replicates in which both have a value; and `failures`, the number in which either failed.
        `low` and `high` are its 95% interval, `p_value` is two-sided, and `p_holm` allows for all
        the rows. With `needed` replicates, a true difference of this size would be found four
        times in five.

    Examples
    --------
    >>> import tsgs
    >>> study = tsgs.run_study(p=4, contamination="icm", k=20, replicates=9, jobs=1)
    >>> found = tsgs.compare(study, "2SGS", "MLE")
    >>> bool(found["high"][0] < 0), bool(found["p_holm"][0] < 0.05)
    (True, True)
    """
    choices = metric, statistic, where, names
    shown = comparison_table(folder, first, second, *choices, worst=worst, note=note)
    if out is not None:
        save_table(shown, Path(out).expanduser())
    return pd.DataFrame(shown.data)


def comparison_table(
    folder: Any,
    first: str,
    second: str,
    metric: Names,
    statistic: Names,
    where: Where,
    names: Renames,
    *,
    worst: bool,
    note: bool,
) -> Table:
    """Return the table that the arguments of `compare` describe."""
    chosen = (main_cells if worst else choose)(
        open_results(folder), metric, statistic, [first, second], where, names
    )
    chosen = [cells if worst else cells.at_each_k() for cells in chosen]
    standings = [Standing(cells) for cells in chosen]
    lines = pd.concat([_lines(each, first, second, worst) for each in standings], ignore_index=True)
    lines["p_holm"] = holm(lines["p_value"])
    lines["needed"] = replicates_needed(lines["difference"], lines["mcse"], lines["count"])
    lines["needed"] = lines["needed"].mask(lines["difference"] == 0, np.inf)
    columns = [*SCENARIO_COLUMNS[:-1], *(["k_first", "k_second"] if worst else ["k"])]
    columns += [*data_settings(lines), "case", "study", "metric", "statistic", *_RESULTS]
    shown = _as_table(lines, standings, worst)
    return replace(shown, data=lines.filter(columns), note=shown.note if note else "")


def _lines(standing: Standing, first: str, second: str, worst: bool) -> pd.DataFrame:
    """Return the first estimator's entries, with how each differs from the second's."""
    cells, sides = standing.cells, []
    if cells.statistic == "efficiency":
        raise StudyError(
            "Two efficiencies differ as the mean losses on clean data do. Compare those."
        )
    for word in (first, second):
        series, *others = known_series(word, cells)
        if others:
            raise StudyError(f"{word!r} is swept. Choose from: {'; '.join([series, *others])}.")
        points = standing.points[standing.points["series"] == series]
        sides.append({point.design: point for point in points.itertuples()})
    if cells.rows["series"].nunique() < 2:
        raise StudyError(f"{first!r} and {second!r} are the same estimator.")
    goal, lines = cells.goal if worst else Goal(), {}
    for design in filter(sides[1].__contains__, sides[0]):
        a, b = sides[0][design], sides[1][design]
        peaks = standing.peak(a, goal), standing.peak(b, goal)
        above, below = excess(*peaks), excess(*peaks[::-1])
        sign = goal.sign if goal.target is None else 1
        low, high = (sign * end for end in [above.low, -below.low][::sign])
        lines[a.Index] = {
            "k_first": a.k,
            "k_second": b.k,
            "difference": sign * above.size,
            "mcse": above.error,
            "count": above.replicates,
            "pairs": 0 if cells.replicates is None else above.replicates,
            "failures": _failures(cells, a.Index, b.Index),
            "low": low,
            "high": high,
            "p_value": np.minimum(2 * np.minimum(above.p_value, below.p_value), 1),
            "entries": [value_cell(a), value_cell(b)],
            "reliable": a.reliable and b.reliable,
            "labels": [a.label, b.label],
        }
    results = pd.DataFrame.from_dict(lines, "index")
    if not lines or not results["count"].any():
        raise StudyError(
            f"{first} and {second} share no replicate in which both have a {cells.title}."
        )
    entries = standing.points.loc[results.index].drop(columns=["failures", "mcse", "reliable"])
    if worst:  # in the order of the main table
        entries = entries.loc[cells.wording.designs(entries).position.sort_values().index]
    return entries.join(results).assign(statistic=cells.statistic)


def _failures(cells: Cells, first: Any, second: Any) -> int:
    """Count the replicates that either row lost to a failure or a breakdown."""
    rows = cells.rows.loc[[first, second]]
    lost = int(rows.filter(["failures", "breakdowns"]).sum().sum())
    if cells.replicates is None or not lost:
        return lost
    values = cells.replicates.loc[rows.index].to_numpy()[:, : rows["replicates"].min()]
    return min(lost, int((~np.isfinite(values)).any(axis=0).sum()))


def _as_table(lines: pd.DataFrame, standings: list[Standing], worst: bool) -> Table:
    chosen = [standing.cells for standing in standings]
    wording, body = chosen[0].wording, []
    designs = wording.designs(lines if worst else lines.assign(design=lines["curve"]))
    extra = [c for c in ["metric", "statistic"] if lines[c].nunique() > 1] + ["k"] * (not worst)
    details = [wording.column(lines, column) for column in extra]
    for line in lines.itertuples():
        parts = [designs.labels[designs.position[line.Index]], *(d[line.Index] for d in details)]
        has_limits = np.isfinite([line.low, line.high]).all()
        body.append(
            [
                ", ".join(filter(None, parts)),
                *line.entries,
                Cell(
                    *with_error(line.difference, line.mcse),
                    bold=line.p_holm < RISK and line.reliable,
                ),
                f"{number(line.low, 2)} to {number(line.high, 2)}" if has_limits else "-",
                *map(_p_text, (line.p_value, line.p_holm)),
                f"{line.needed:,.0f}" if np.isfinite(line.needed) else "-",
            ]
        )
    labels, is_paired = lines["labels"].iloc[0], chosen[0].replicates is not None
    what = "; ".join(dict.fromkeys(map(describe, chosen)))
    notes = [sentence for cells in chosen for sentence in wording.caption(cells.rows)]
    points = pd.concat([standing.points for standing in standings], ignore_index=True)
    notes += legend(
        [row[:3] for row in body], points, [cells.rows for cells in chosen], is_paired=True
    )
    if worst and any(cells.goal.target is not None for cells in chosen):
        notes.append("With a target, the difference is that of the distances to it.")
    is_chosen = any(cells.rows.duplicated(CURVE_KEYS).any() for cells in chosen)
    notes += [
        "The test is paired." if is_paired else "The replicates are gone, so the test is unpaired.",
        "It uses the replicates that both have." if is_paired and lines["failures"].any() else "",
        f"It allows for the choice of {wording.setting('k')}." if is_chosen else "",
        f"Holm's p allows for all {lines['p_value'].count()} lines, and a difference that it puts "
        "under 5% is in bold. With the needed replicates, a true difference of that size would be "
        "found four times in five.",
    ]
    header = ["", *labels, "difference", "95% interval", "p", "Holm's p", "needed"]
    title = f"{capitalised(what)}: {labels[0]} minus {labels[1]}"
    return Table("comparison", title, in_a_paragraph(notes), [header], body, latex=wording.math)


def _p_text(p_value: float) -> str:
    return "<0.001" if p_value < 0.001 else "-" if np.isnan(p_value) else f"{p_value:.3f}"
