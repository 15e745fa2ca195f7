"""Drawing each estimator's worst case against its efficiency on clean data."""

import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from tsgs.core.errors import StudyError
from tsgs.core.formatting import slug
from tsgs.plot.study.curves import MOST_PANELS, scales
from tsgs.plot.style import (
    Picture,
    add_legend,
    add_note,
    as_text,
    check_width,
    line_styles,
    log_ticks,
    new_figure,
    type_for,
)
from tsgs.study.config.manifest import Goal
from tsgs.study.labels import axis_title, caption, data_settings, in_words, joined, series_of
from tsgs.study.selection import Names, Selection, Where, conditions, known_setting, select
from tsgs.study.statistics.comparison import MANY_FAILURES, worst_points
from tsgs.study.storage.results import open_results


def tradeoff(
    study: Any,
    along: str | None = None,
    metric: str | None = None,
    *,
    statistic: str | None = None,
    estimators: Names = None,
    where: Where = None,
    linear: Names = None,
    log: Names = None,
    cap: float | None = None,
    width: float | None = None,
) -> Figure:
    """Plot each estimator's worst case against its efficiency on clean data.

    The worst case is over every k, fraction and contamination that `where` leaves. The efficiency
    is the mean loss of the study's baseline over the estimator's own, or that of the best
    estimator if there is no baseline. The best place is at the lower right.

    Parameters
    ----------
    study : Study, DataFrame or path
        One with clean data among its contaminations.
    along : str, optional
        The tuning constant whose values are joined by a line. By default it is, for each
        estimator, the one with the most values. Any other gets a line for each of its values.
    metric, statistic, estimators, where, linear, log, cap, width : optional
        As for `curves`.

    Examples
    --------
    >>> import tsgs
    >>> study = tsgs.run_study(None, "estimator.tsgs.alpha=0.8,0.99", p=4, k=[2, 9],
    ...                        contamination=["clean", "icm"], replicates=3, jobs=1)
    >>> tsgs.plot.tradeoff(study).axes[0].get_xlabel()
    'efficiency on clean data'
    """
    check_width(width)
    studies, wanted = open_results(study), conditions(where)
    chosen = select(studies, metric, statistic, estimators, wanted)
    # Choosing among the contaminations must not leave out the clean data.
    choices = ("contamination", "fraction", "study", "case")
    others = {key: values for key, values in wanted.items() if key not in choices}
    everything = select(studies, metric, statistic, estimators, others)
    rows = everything.rows
    selection = everything.of(rows[rows.index.isin(chosen.rows.index) | _is_clean(rows)])
    if reason := _why_not(selection):
        raise StudyError(reason)
    along = along and known_setting(along, selection.rows)
    if along and not along.startswith("estimator."):
        raise StudyError(f"The lines of a trade-off join an estimator's parameter, not {along}.")
    return _draw(selection, along, scales(linear, log), cap, width)


def tradeoff_figures(selection: Selection) -> Iterator[Picture]:
    """Yield the figure for a report, if the study sweeps a tuning constant and allows one."""
    is_tuned = (selection.rows.filter(regex=r"^estimator\.").nunique() > 1).any()
    if is_tuned and not _why_not(selection) and not selection.presentation.omits("figures"):
        draw = functools.partial(_draw, selection, None, {}, None)
        title = f"Worst {selection.quantity} against efficiency"
        yield Picture(slug(f"tradeoff {selection.metric}"), title, draw, resizable=True)


def _is_clean(rows: pd.DataFrame) -> pd.Series:
    return (rows["fraction"] == 0) & rows["k"].isna()


def _why_not(selection: Selection) -> str | None:
    rows = selection.rows
    if selection.goal != Goal() or (rows["mean"] <= 0).any():
        return f"An efficiency needs a positive loss, which the {selection.title} is not."
    if not 0 < _points(selection)["panel"].nunique() <= MOST_PANELS:
        present = ", ".join(rows["contamination"].unique())
        return (
            f"A trade-off needs clean and contaminated data of the same size, in at most "
            f"{MOST_PANELS} panels. There is: {present}. Add clean to the contaminations."
        )
    return None


def _points(selection: Selection) -> pd.DataFrame:
    """Return each series' worst point for each kind of clean data, with its efficiency there."""
    rows, is_clean = selection.rows, _is_clean(selection.rows)
    shared = [
        c for c in data_settings(rows) if c != "jitter" and not c.startswith("contamination.")
    ]
    varying = [c for c in ["p", "n", *shared] if rows[c].nunique(dropna=False) > 1]
    rows = rows.assign(panel=joined(rows, varying))
    clean = rows[is_clean & (rows["failures"] <= MANY_FAILURES * rows["replicates"])]
    clean = clean.drop_duplicates(["series", "panel"])
    best = clean.groupby("panel")["mean"].transform("min") / clean["mean"]
    clean = clean.assign(is_relative_to_best=clean.get("efficiency", best * np.nan).isna())
    clean["efficiency"] = clean.get("efficiency", best).fillna(best)
    clean = clean.filter(
        ["series", "panel", "efficiency", "efficiency_mcse", "is_relative_to_best"]
    )
    worst = worst_points(rows[~is_clean], ["series", "panel"], Goal())
    return worst.drop(columns=["efficiency", "efficiency_mcse"], errors="ignore").merge(clean)


def _draw(
    selection: Selection,
    along: str | None,
    is_log: dict[str, bool],
    cap: float | None,
    width: float | None = None,
) -> Figure:
    points, presentation = _points(selection), selection.presentation
    counts = points.filter(regex=r"^estimator\.").groupby(points["estimator"]).nunique()
    joins = {
        label: along if along in own[own > 1] else own.idxmax()
        for label, own in counts.iterrows()
        if (own > 1).any()
    }
    points["series"] = series_of(points, without=joins.values())
    everyone = [*series_of(selection.estimators, without=joins.values()), *points["series"]]
    styles = line_styles(everyone, presentation)
    is_shown = points["reliable"] & np.isfinite(points["value"])
    values, lines = points["value"][is_shown], {}
    with type_for(width) as is_narrow:
        count = points["panel"].nunique()
        across = min(count, 1 if is_narrow else 2)
        down, width = math.ceil(count / across), width or 4.2 * across + 2.4
        figure = new_figure(width, (2.4 if is_narrow else 3.4) * down + 1)
        grid = figure.subplots(down, across, squeeze=False, sharey=True).ravel()
        for axes, (title, panel) in zip(grid, points.groupby("panel", sort=False), strict=False):
            for series, line in panel[is_shown[panel.index]].groupby("series", sort=False):
                constant = joins.get(line["estimator"].iloc[0])
                lines[series] = _line(axes, line, constant, styles[series])
            axes.set(title=as_text(str(title)), xlabel="efficiency on clean data")
            axes.set_xscale("log" if is_log.get("x") else "linear")
            axes.grid(visible=True, alpha=0.4)
            if axes.get_subplotspec().is_first_col():
                axes.set_ylabel(as_text(f"worst {selection.quantity}", presentation.math))
        for axes in grid[count:]:
            axes.remove()
        if len(values) and is_log.get("y", cap is None and 8 * values.min() < values.max()):
            grid[0].set(yscale="log", ylim=(values.min() / 1.4, cap or 1.4 * values.max()))
            log_ticks(grid[0].yaxis, *grid[0].get_ylim())
        elif cap is not None:
            grid[0].set_ylim(0, cap)
        if lines:
            add_legend(figure, lines, presentation.math, is_narrow)
        add_note(figure, _note(selection, points, points[~is_shown], joins), is_narrow)
    return figure


def _line(axes: Any, points: pd.DataFrame, constant: str | None, style: dict[str, Any]) -> Any:
    points = points.sort_values(constant) if constant else points
    x, y = points["efficiency"], points["value"]
    spread = 2 * points.get("efficiency_mcse", 0 * x).fillna(0)
    bars = {"ecolor": style["color"], "elinewidth": 0.6, "alpha": 0.4, "fmt": "none"}
    (line,) = axes.plot(x, y, **style)
    axes.errorbar(x, y, 2 * points["error"].fillna(0), spread, **bars)
    for value, *at in zip(points[constant], x, y, strict=True) if constant else []:
        text = f"{value:.12g}" if isinstance(value, float) else as_text(str(value))
        place = {"xytext": (3, 3), "textcoords": "offset points", "in_layout": False}
        axes.annotate(text, at, fontsize="small", color=style["color"], **place)
    return line


def _note(
    selection: Selection, points: pd.DataFrame, hidden: pd.DataFrame, joins: dict[Any, Any]
) -> str:
    rows, presentation = selection.rows, selection.presentation
    bad = rows[~_is_clean(rows)]
    kinds = " and ".join(in_words(bad, "contamination", presentation).unique())
    shares = ", ".join(filter(None, in_words(bad, "fraction", presentation).unique()))
    baseline = presentation.baseline or "the study's baseline"
    reference = "the best estimator" if points["is_relative_to_best"].any() else baseline
    notes = [
        f"The worst case is over {kinds}{shares and f' with {shares} outliers'}.",
        f"Efficiency is by the mean loss, relative to {reference}. Bars: ± 2 standard errors.",
        *(f"Numbers: {axis_title(constant)} of {label}." for label, constant in joins.items()),
        caption(rows, presentation),
    ]
    has_failed = (hidden["failures"] > 0) | ~np.isfinite(hidden["value"])
    for some, why in [
        (hidden[has_failed], "for breakdowns or failures"),
        (hidden[~has_failed], "since not run on every design"),
    ]:
        if len(some):
            notes.append(f"Not shown, {why}: {', '.join(series_of(some).unique())}.")
    return " ".join(notes)
