"""Drawing each estimator's worst case against its efficiency on clean data."""

from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from tsgs.core.errors import StudyError
from tsgs.plot.study.curves import Layout, scales
from tsgs.plot.study.grid import MOST_PANELS, Block, grid_of, share_y
from tsgs.plot.study.marks import DAGGER, has_failures, line_styles, note_on
from tsgs.plot.style import log_ticks
from tsgs.study.cells import (
    MANY_FAILURES,
    Cells,
    Names,
    Status,
    Where,
    choose_one,
    conditions,
    known_setting,
    with_series,
)
from tsgs.study.config.manifest import Goal
from tsgs.study.labels import STORED, Renames
from tsgs.study.storage.results import open_results

_OF_OUTLIERS = ("contamination", "fraction", "k", "jitter")
_HIDDEN = {
    Status.FINE: "since not run on every design",
    Status.NOT_APPLICABLE: "since the metric does not apply",
    Status.FAILED: "for failures",
    Status.BREAKDOWN: "for breakdowns",
}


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
    names: Renames = None,
    note: bool = True,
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
    metric, statistic, estimators, where, linear, log, cap, width, names, note : optional
        As for `curves`.

    Examples
    --------
    >>> import tsgs
    >>> study = tsgs.run_study(None, "estimator.tsgs.alpha=0.8,0.99", p=4, k=[2, 9],
    ...                        contamination=["clean", "icm"], replicates=3, jobs=1)
    >>> tsgs.plot.tradeoff(study).axes[0].get_xlabel()
    'efficiency on clean data'
    """
    studies, wanted = open_results(study), conditions(where)
    chosen = choose_one(studies, metric, statistic, estimators, wanted)
    # Choosing among the contaminations must not leave out the clean data.
    others = {k: v for k, v in wanted.items() if k not in (*_OF_OUTLIERS[:2], "study", "case")}
    cells = choose_one(studies, metric, statistic, estimators, others, names)
    cells = cells.of(cells.rows[cells.rows.index.isin(chosen.rows.index) | _is_clean(cells)])
    if reason := why_no_tradeoff(cells):
        raise StudyError(reason)
    along = along and known_setting(along, cells.rows)
    if along and not along.startswith("estimator."):
        raise StudyError(f"The lines of a trade-off join an estimator's parameter, not {along}.")
    return draw_tradeoff(cells, Layout(along, False, cap, scales(linear, log), note), width)


def _is_clean(cells: Cells) -> pd.Series:
    """Mark the clean data. Those of a plug-in are the ones that have been given an efficiency."""
    rows, known = cells.rows, cells.presentation.packaged_contaminations
    if "efficiency" in rows:
        known |= set(rows.loc[rows["efficiency"].notna(), "contamination"])
    return (rows["fraction"] == 0) & rows["k"].isna() & rows["contamination"].isin(known)


def why_no_tradeoff(cells: Cells) -> str | None:
    """Return why these cells allow no trade-off, if they do not."""
    if cells.presentation.searched:
        return "A trade-off needs a sweep, and this study is a search."
    if cells.goal != Goal() or (cells.rows["mean"] <= 0).any():
        return f"An efficiency needs a positive loss, which the {cells.quantity} is not."
    if not 0 < _points(cells)["panel"].nunique() <= MOST_PANELS:
        present = ", ".join(cells.rows["contamination"].unique())
        return (
            f"A trade-off needs clean and contaminated data of the same size, in at most "
            f"{MOST_PANELS} panels. There is: {present}. Add clean to the contaminations."
        )
    return None


def _points(cells: Cells) -> pd.DataFrame:
    """Return each series' worst point for each kind of clean data, with its efficiency there."""
    rows, is_clean = cells.rows, _is_clean(cells)
    along = [column for column in rows if column.partition(".")[0] in _OF_OUTLIERS]
    rows = rows.assign(panel=STORED.panels(rows, along), title=cells.wording.panels(rows, along))
    clean = rows[is_clean].drop_duplicates(["series", "panel"])
    gives_up = clean["failures"] > MANY_FAILURES * clean["replicates"]
    losses = clean["mean"].mask(gives_up)
    to_best = losses.groupby(clean["panel"]).transform("min") / losses
    clean = clean.reindex(columns=["series", "panel", "efficiency", "efficiency_mcse"])
    clean = clean.assign(is_to_best=clean["efficiency"].isna() & ~gives_up, gives_up=gives_up)
    worst = cells.worst(rows[~is_clean], ["series", "panel"])
    worst = worst.drop(columns=["efficiency", "efficiency_mcse"], errors="ignore")
    return worst.merge(clean.fillna({"efficiency": to_best}))


def draw_tradeoff(cells: Cells, layout: Layout, width: float | None = None) -> Figure:
    """Draw it, with lines along the parameter `layout.x` where an estimator has that."""
    points, wording, cap = _points(cells), cells.wording, layout.cap
    counts = points.filter(regex=r"^estimator\.").groupby(points["estimator"]).nunique()
    joins = {
        label: layout.x if layout.x in own[own > 1] else own.idxmax()
        for label, own in counts.iterrows()
        if (own > 1).any()
    }
    is_shown = points["reliable"] & ~points["gives_up"] & (points["status"] == Status.FINE)
    shown = with_series(points[is_shown], cells.wording, without=list(joins.values()))
    styles, values, numbers = line_styles(cells, joins.values()), shown["value"], []
    titles = points.drop_duplicates("panel").set_index("panel")["title"]
    block = Block(f"worst {cells.quantity}", list(titles))
    with grid_of([block], width, wording.math, across=1 if (width or 5) < 5 else 2) as grid:
        share_y(panels := grid.panels[0])
        for axes, panel in zip(panels, titles.index, strict=True):
            for series, line in shown[shown["panel"] == panel].groupby("series", sort=False):
                constant, style = joins.get(line["estimator"].iloc[0]), styles[series]
                _line(axes, line.sort_values(constant) if constant else line, style)
                for _, point in line.iterrows() if constant else []:
                    text = grid.fitted(wording.value(str(constant), point[constant]), grid.width)
                    numbers.append(_number(axes, text, point, style["color"]))
            grid.label_x(axes, "efficiency on clean data")
            axes.set_xscale("log" if layout.is_log.get("x") else "linear")
            axes.grid(visible=True, alpha=0.4)
        if len(values) and layout.is_log.get("y", not cap and 8 * values.min() < values.max()):
            panels[0].set(yscale="log", ylim=(values.min() / 1.4, cap or 1.4 * values.max()))
            log_ticks(panels[0].yaxis, *panels[0].get_ylim())
        elif cap is not None:
            panels[0].set_ylim(0, cap)
        firsts = shown.drop_duplicates("series")
        lines = {series: styles[series] for series in firsts["series"]}
        note = _note(cells, points, points[~is_shown], joins) if layout.note else []
        figure = grid.finish(lines, list(firsts["label"]), note)
        _keep_apart(figure, numbers)
    return figure


def _line(axes: Any, points: pd.DataFrame, style: dict[str, Any]) -> None:
    x, y, is_partial = points["efficiency"], points["value"], has_failures(points)
    bars = {"ecolor": style["color"], "elinewidth": 0.6, "alpha": 0.4, "fmt": "none"}
    axes.errorbar(x, y, *(2 * points[c].fillna(0) for c in ("error", "efficiency_mcse")), **bars)
    axes.plot(x, y, markevery=list(~is_partial), **style)
    if is_partial.any():
        axes.plot(x[is_partial], y[is_partial], color=style["color"], **DAGGER)


def _number(axes: Any, text: str, point: pd.Series, colour: str) -> Any:
    place = {"xytext": (3, 3), "textcoords": "offset points", "in_layout": False}
    at = point["efficiency"], point["value"]
    return axes.annotate(text, at, fontsize="small", color=colour, **place)


def _keep_apart(figure: Figure, numbers: list[Any]) -> None:
    """Move each number to a free corner of its point within its panel, or else leave it out."""
    taken: list[Any] = []
    if numbers:
        figure.draw_without_rendering()
    for text in numbers:
        for x, y in [(3, 3), (3, -3), (-3, 3), (-3, -3)]:
            text.set(
                position=(x, y), ha="left" if x > 0 else "right", va="bottom" if y > 0 else "top"
            )
            box, panel = text.get_window_extent(), text.axes.bbox
            if not box.count_overlaps(taken) and panel.count_contains(box.corners()) == 4:
                taken.append(box)
                break
        else:
            text.remove()


def _note(
    cells: Cells, points: pd.DataFrame, hidden: pd.DataFrame, joins: dict[Any, Any]
) -> list[str]:
    wording, bad = cells.wording, cells.rows[~_is_clean(cells)]
    kinds = " and ".join(wording.column(bad, "contamination").unique())
    shares = ", ".join(filter(None, wording.column(bad, "fraction").unique()))
    baseline = wording.title("estimator", cells.presentation.baseline or "the study's baseline")
    reference = "the best estimator" if points["is_to_best"].any() else baseline
    notes = [
        f"The worst case is over {kinds}{shares and f' with {shares} outliers'}.",
        f"Efficiency is by the mean loss, relative to {reference}. Bars: ± 2 standard errors.",
    ]
    for label, constant in joins.items():
        notes.append(
            f"Numbers: {wording.setting(constant)} of {wording.title('estimator', label)}."
        )
    has_failed = (hidden["failures"] > 0) | hidden["gives_up"]
    reasons = hidden["status"].map(_HIDDEN).mask(has_failed, _HIDDEN[Status.FAILED])
    for reason, labels in hidden["label"].groupby(reasons):
        notes.append(f"Not shown, {reason}: {', '.join(labels.unique())}.")
    return note_on(cells, points.drop(hidden.index), *notes)
