"""Drawing cells against a setting, as curves or as box plots."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from tsgs.core.errors import StudyError
from tsgs.core.formatting import percent
from tsgs.plot.study.grid import Block, Grid, grid_of, share_y
from tsgs.plot.study.marks import (
    DAGGER,
    WITHOUT_A_VALUE,
    has_failures,
    key_to,
    line_styles,
    note_on,
)
from tsgs.plot.style import log_ticks
from tsgs.study.cells import Cells, Names, Status, Where, choose, known_setting, listed, with_series
from tsgs.study.labels import STORED, Renames
from tsgs.study.statistics.comparison import proportion_limits, usable_count
from tsgs.study.statistics.focus import FIRST_STAGE
from tsgs.study.statistics.summary import ERRORS, setting_columns
from tsgs.study.storage.results import open_results

_CURVE = 3  # values of a setting make a curve of it
_MOST_BOXES = 200  # in a panel
_BOX_PARTS = {"q05": "whislo", "q25": "q1", "median": "med", "q75": "q3", "q95": "whishi"}


@dataclass(frozen=True)
class Layout:
    """What the user or the report has chosen for a figure."""

    x: str | None  # None for a box of each series
    as_boxes: bool = False
    cap: float | None = None
    is_log: dict[str, bool] = field(default_factory=dict)  # for the axes whose scale is chosen
    note: bool = True
    remark: str = ""


def curves(
    summary_or_folder: Any,
    x: str | None = "k",
    metric: Names = None,
    *,
    statistic: Names = None,
    estimators: Names = None,
    where: Where = None,
    linear: Names = None,
    log: Names = None,
    cap: float | None = None,
    width: float | None = None,
    names: Renames = None,
    note: bool = True,
) -> Figure:
    """Plot each estimator's mean against a setting, with a panel for each value of the others.

    Parameters
    ----------
    summary_or_folder : Study, DataFrame or path
        What `run_study` returns, a summary or some of its rows, or a results folder.
    x : str or None, default="k"
        Any swept setting, such as "fraction", "n" or "alpha". If k has more than three values too,
        each point is the worst case over k. None takes the setting that suits the study.
    metric : str or list of str, optional
        The metric on the other axis, which is the study's first by default. Several get a row each.
    statistic, estimators, where, names, note : optional
        As for `tsgs.table`.
    linear, log : {"x", "y", "x,y"}, optional
        The axes to give such a scale. Otherwise the range of the values decides.
    cap : float, optional
        End the axis at this value, so that estimators that break down leave the picture. That axis
        is linear unless `log` names it.
    width : float, optional
        In inches; a journal's column is about 3.3. Below 5, the type is 7 points.

    Examples
    --------
    >>> import tsgs
    >>> study = tsgs.run_study(p=4, k=9, fraction=[0.05, 0.1, 0.2], replicates=3, jobs=1)
    >>> tsgs.plot.curves(study, x="fraction").axes[0].get_xlabel()
    'share of outliers'
    """
    chosen = choose(open_results(summary_or_folder), metric, statistic, estimators, where, names)
    x = _along(x, chosen[0])
    if not x and (others := {cells.statistic for cells in chosen} - {"mean", "median"}):
        raise StudyError(
            f"Nothing is swept, and box plots do not show the {others.pop()}. Name an x."
        )
    return draw(chosen, Layout(x, not x, cap, scales(linear, log), note), width)


def boxes(
    study: Any,
    x: str | None = None,
    metric: Names = None,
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
    """Plot the distribution of each estimator's loss: its quartiles, and its 5% and 95% points.

    Parameters
    ----------
    study : Study, DataFrame or path
        What `run_study` returns, a summary or some of its rows, or a results folder.
    x : str, optional
        The setting whose values get a group of boxes each. By default it is k, or what else is
        swept. If k has more than three values too, each box is at the k with the worst `statistic`.
    metric, statistic, estimators, where, linear, log, cap, width, names, note : optional
        As for `curves`.

    Examples
    --------
    >>> import tsgs
    >>> study = tsgs.run_study(p=4, contamination="icm", k=[2, 9, 50], replicates=9, jobs=1)
    >>> tsgs.plot.boxes(study).axes[0].get_ylabel()
    'LRT distance'
    """
    chosen = choose(open_results(study), metric, statistic, estimators, where, names)
    if not set(_BOX_PARTS) <= set(chosen[0].rows):
        raise StudyError(f"Boxes need a summary with the columns {', '.join(_BOX_PARTS)}.")
    return draw(chosen, Layout(_along(x, chosen[0]), True, cap, scales(linear, log), note), width)


def _along(name: str | None, cells: Cells) -> str | None:
    if name and (name != "k" or cells.rows["k"].notna().any()):
        return swept_setting(name, cells)
    name = next(iter(cells.presentation.searched), None) or best_x(cells)
    return name and swept_setting(name, cells)


def swept_setting(name: str, cells: Cells) -> str:
    """Return the column of a setting that a figure can run over."""
    searched = cells.presentation.searched
    if name in searched or (column := known_setting(name, cells.rows)) in searched:
        raise StudyError(
            f"{name} was searched, not swept. The report shows the loss around each worst point."
        )
    return column


def best_x(cells: Cells) -> str | None:
    """Return k if it makes a curve, or else the number with the most values; None for box plots."""
    rows = cells.rows
    numbers = rows[["k", "fraction", "p", "n", *setting_columns(rows)]].select_dtypes("number")
    counts = numbers.drop(columns="seed", errors="ignore").nunique()
    counts["n"] = rows.groupby("p")["n"].nunique().max()  # an n that follows p is not swept
    counts["fraction"] = rows.groupby("contamination")["fraction"].nunique().max()
    if cells.presentation.is_undeclared or counts["k"] >= _CURVE:
        return "k" if counts["k"] else None
    if counts.max() >= _CURVE or (counts["k"] and counts.max() > 1):
        return str(counts.idxmax())
    return None if "median" in rows or not counts["k"] else "k"


def scales(linear: Names, log: Names) -> dict[str, bool]:
    """Return whether each of the named axes is logarithmic."""
    straight, logarithmic = ({*"".join(listed(names))} - {","} for names in (linear, log))
    if (straight | logarithmic) - {"x", "y"} or straight & logarithmic:
        raise StudyError(
            "linear and log each take x, y or x,y, and an axis can be only one of them."
        )
    return {axis: axis in logarithmic for axis in straight | logarithmic}


def _rows_along(rows: pd.DataFrame, x: str | None) -> pd.DataFrame:
    """Return those that have the setting. An estimator that lacks a tuning constant stays."""
    return rows[rows[x].notna()] if x and not x.startswith("estimator.") else rows


def points_along(cells: Cells, x: str | None) -> pd.DataFrame:
    """Return the points along x, with the `panel` that each is in and its `title`."""
    rows, is_tuning = _rows_along(cells.rows, x), str(x).startswith("estimator.")
    over_k = x not in ("k", None) and rows["k"].nunique() > _CURVE
    along = [x, "k"] if over_k else [x]
    rows = with_series(rows, cells.wording, without=[x]).assign(
        panel=STORED.panels(rows, along), title=cells.wording.panels(rows, along), is_worst=over_k
    )
    keys = ["panel", x] if x else ["panel"]
    rows = cells.worst(rows, ["series", *keys]) if over_k else rows
    return rows if is_tuning else cells.with_gaps(rows, keys)


def draw(chosen: list[Cells], layout: Layout, width: float | None = None) -> Figure:
    """Draw each of the chosen metrics and statistics in rows of its own."""
    x, wording = layout.x, chosen[0].wording
    all_points = [points_along(cells, x) for cells in chosen]
    blocks = []
    for cells, points in zip(chosen, all_points, strict=True):
        label = cells.title if layout.as_boxes else cells.quantity
        if points["is_worst"].any():
            k = wording.setting("k")
            label = f"{label} at the worst {k}" if layout.as_boxes else f"worst {label}"
        blocks.append(Block(label, list(points.drop_duplicates("panel")["title"])))
    everything = pd.concat(all_points)
    fractions = 1 if x == "fraction" else everything["fraction"].nunique()
    across = fractions if 1 < fractions <= 4 else 0
    if layout.as_boxes:
        count = max(points["panel"].value_counts().max() for points in all_points)
        if count > _MOST_BOXES:
            raise StudyError(f"That would be {count} boxes in a panel. Choose some with where.")
        across = min(across or 3, max(int(10 * (width or 10) / count), 1))
    styles, notes = line_styles(chosen[0], without=[x]), []
    with grid_of(blocks, width, wording.math, across=across) as grid:
        for cells, points, panels in zip(chosen, all_points, grid.panels, strict=True):
            points = points if layout.as_boxes else _on_shared_replicates(points, cells.statistic)
            _draw_block(grid, panels, cells, points, layout, styles)
            notes += _note(cells, points, layout)
        firsts = everything.drop_duplicates("series")
        lines = {series: styles[series] for series in firsts["series"]} if x else {}
        if layout.as_boxes:
            bar = {"linewidth": 6, "alpha": 0.6, "solid_capstyle": "butt"}
            lines = {series: bar | {"color": line["color"]} for series, line in lines.items()}
        return grid.finish(lines, list(firsts["label"]), notes if layout.note else [])


def _on_shared_replicates(points: pd.DataFrame, statistic: str) -> pd.DataFrame:
    """Give all points of a focused curve the values of its first stage, and set its peak apart.

    Otherwise the curve would leap wherever later replicates hold a rare breakdown.
    """
    if not points["is_rough"].any() or statistic not in ERRORS:
        return points
    is_first = points["planned"] <= FIRST_STAGE  # for a summary that lacks the first stage
    return points.assign(
        peak=points["value"].mask(points["is_rough"].astype(bool)),
        value=points.get(f"first_{statistic}", points["value"].where(is_first)),
        error=points.get(f"first_{ERRORS[statistic]}", points["error"]),
    )


def _draw_block(
    grid: Grid,
    panels: list[Any],
    cells: Cells,
    points: pd.DataFrame,
    layout: Layout,
    styles: dict[str, Any],
) -> None:
    target, cap = cells.goal.target, layout.cap
    values = points.filter(_BOX_PARTS if layout.as_boxes else ["value", "peak"]).to_numpy(float)
    values = values[np.isfinite(values)]
    if cap is not None and values.size and values.min() >= cap:
        raise StudyError(f"Nothing lies below the cap. The lowest value is {values.min():.3g}.")
    values = values if target is None else np.r_[values, target]
    is_wide = values.size > 0 and 0 < 8 * values.min() < values.max()
    is_log = layout.is_log.get("y", is_wide and cap is None and not cells.is_proportion)
    if is_log and not (values.size and values.min() > 0):
        raise StudyError(
            f"The {cells.title} is not positive throughout, so its axis must be linear."
        )
    share_y(panels)
    edge_rows = 0
    for axes, (_, panel) in zip(panels, points.groupby("panel", sort=False), strict=True):
        axes.grid(visible=True, axis="y" if layout.as_boxes else "both", alpha=0.4)
        if layout.as_boxes:
            panel = _boxes(grid, axes, cells, panel, layout.x, styles)
        else:
            panel = _curves(grid, axes, cells, panel, layout, styles, is_log)
        if layout.x:
            grid.label_x(axes, cells.wording.axis_title(layout.x))
        if target is not None:
            axes.axhline(target, color="black", linewidth=0.7, linestyle=(0, (8, 3)))
        edge_rows = max(edge_rows, _mark_the_rest(grid, axes, panel, styles))
    # The marks at the upper edge get a grey strip of their own.
    spare = 1 / (1 - min(edge_rows * grid.size / grid.height, 0.5))
    for axes in panels if edge_rows else []:
        options = {"transform": axes.transAxes, "color": "0.93", "linewidth": 0}
        axes.add_artist(Rectangle((0, 1 / spare), 1, 1 - 1 / spare, zorder=1, **options))
    if is_log:
        low = values.min() / 1.4
        high = cap or low * (1.4 * values.max() / low) ** spare
        panels[0].set(yscale="log", ylim=(low, high))
        log_ticks(panels[0].yaxis, low, high)
    elif cap is not None or edge_rows:
        low, high = (values.min(initial=0), cap) if cap else panels[0].get_ylim()
        panels[0].set_ylim(low, cap or low + (high - low) * spare)


def _curves(
    grid: Grid,
    axes: Any,
    cells: Cells,
    panel: pd.DataFrame,
    layout: Layout,
    styles: dict[str, Any],
    is_log: bool,
) -> pd.DataFrame:
    """Draw a panel's curves, and return its points with their places as `at`."""
    x = str(layout.x)
    is_number, values = pd.api.types.is_numeric_dtype(panel[x]), panel[x].dropna().unique()
    places = values if is_number else np.arange(len(values))
    panel = panel.assign(at=panel[x].map(dict(zip(values, places, strict=True))).astype(float))
    drawn = []
    for index, (series, curve) in enumerate(panel.groupby("series", sort=False)):
        style = {"markersize": 0.42 * grid.size} | styles[series]
        if curve["at"].isna().all():  # an estimator without that parameter is a level
            curve, style = curve.iloc[[0] * len(places)].assign(at=places), style | {"marker": ""}
        drawn.append(curve := curve.sort_values("at"))
        at, is_partial = curve["at"].to_numpy(), has_failures(curve).to_numpy()
        value, error = (
            curve[c].where(np.isfinite(curve[c])).to_numpy() for c in ("value", "error")
        )
        # Markers keep the curves apart in grey. A long curve gets a few, staggered by series.
        step = 1 if len(curve) <= 25 else len(curve) // 6
        is_alone = np.isnan(np.r_[np.nan, value[:-1]]) & np.isnan(np.r_[value[1:], np.nan])
        is_marked = ((np.arange(len(at)) + 2 * index) % step == 0) | is_alone
        axes.plot(at, value, markevery=(is_marked & ~is_partial).tolist(), **style)
        if cells.is_proportion:
            low, high = proportion_limits(value, error, usable_count(curve).to_numpy(), 2)
        else:  # on a log axis the band is that of the log, by the delta method, and stays positive
            spread = np.array([[-2], [2]]) * error
            low, high = value * np.exp(spread / value) if is_log else value + spread
        axes.fill_between(at, low, high, color=style["color"], alpha=0.15, linewidth=0)
        if is_partial.any():
            axes.plot(at[is_partial], value[is_partial], color=style["color"], **DAGGER)
        if "peak" in curve:
            marker = {"marker": style.get("marker") or "o", "markersize": 2 * style["markersize"]}
            axes.plot(at, curve["peak"], ls="", color=style["color"], fillstyle="none", **marker)
    axes.update_datalim([(at, 1) for at in places], updatey=False)  # even where all failed
    if not is_number:
        grid.name_ticks(axes.xaxis, [cells.wording.value(x, v) for v in values], are_numbers=False)
    elif len(places) and layout.is_log.get("x", 0 < 20 * places.min() <= places.max()):
        if places.min() <= 0:
            raise StudyError(f"{x} is not positive throughout, so its axis must be linear.")
        axes.set_xscale("log")
        log_ticks(axes.xaxis, places.min(), places.max() * (10 if grid.width < 130 else 1))
    if x == "fraction":
        axes.xaxis.set_major_formatter(lambda fraction, _: percent(round(fraction, 9)))
    return pd.concat(drawn)


def _boxes(
    grid: Grid, axes: Any, cells: Cells, panel: pd.DataFrame, x: str | None, styles: dict[str, Any]
) -> pd.DataFrame:
    """Draw a panel's boxes, and return its points with their places as `at`."""
    is_number = bool(x) and pd.api.types.is_numeric_dtype(panel[x])
    groups, values = pd.factorize(panel[x or "series"], sort=is_number, use_na_sentinel=False)
    members = panel.groupby(groups)["series"]
    width = 0.8 / members.size().max()
    order = panel["series"].map({series: i for i, series in enumerate(styles)}).groupby(groups)
    panel = panel.assign(at=groups + width * (order.rank() - (members.transform("size") + 1) / 2))
    # A part of a box may be infinite where the median is not.
    is_broken = np.isinf(panel[list(_BOX_PARTS)]).any(axis=1)
    panel["status"] = panel["status"].mask(is_broken, Status.BREAKDOWN.value)
    parts = panel[list(_BOX_PARTS)].where(np.isfinite).rename(columns=_BOX_PARTS).to_dict("records")
    options = {"showfliers": False, "showcaps": False, "patch_artist": True, "manage_ticks": False}
    drawn = axes.bxp(parts, list(panel["at"]), widths=0.8 * width, **options)
    for index, series in enumerate(panel["series"]):
        colour = styles[series]["color"]
        drawn["boxes"][index].set(facecolor=(colour, 0.4), edgecolor=colour, linewidth=0.7)
        for line in [drawn["medians"][index], *drawn["whiskers"][2 * index : 2 * index + 2]]:
            line.set(color=colour, linewidth=1)
    if len(partial := panel[has_failures(panel)]):
        axes.plot(partial["at"], partial["median"], color="black", **DAGGER)
    labels = panel.drop_duplicates("series")["label"]
    labels = (
        ["" if pd.isna(v) else cells.wording.value(x, v) for v in values] if x else list(labels)
    )
    grid.name_ticks(axes.xaxis, labels, are_numbers=is_number)
    axes.set_xlim(-0.5, len(values) - 0.5)
    return panel


def _mark_the_rest(grid: Grid, axes: Any, panel: pd.DataFrame, styles: dict[str, Any]) -> int:
    """Mark the points without a value at the upper edge, and return the rows that this takes."""
    rest = panel[panel["status"] != Status.FINE]
    is_crowded = rest["at"].duplicated().any()
    rows = pd.factorize(rest["series"])[0] * is_crowded
    for (row, series, status), points in rest.groupby([rows, "series", "status"]):
        heights = [1 - (row + 0.5) * grid.size / grid.height] * len(points)
        style = {"color": styles[series]["color"], "markersize": 0.65 * grid.size, "linestyle": ""}
        marker, edge = WITHOUT_A_VALUE[status][0], axes.get_xaxis_transform()
        axes.plot(points["at"], heights, marker=marker, transform=edge, scaley=False, **style)
    return int(rows.max(initial=-1)) + 1


def _note(cells: Cells, points: pd.DataFrame, layout: Layout) -> list[str]:
    limits = "Wilson's limits at" if cells.is_proportion else "±"
    bands = f"Bands: {limits} 2 standard errors."
    remarks = [
        layout.remark,
        "Boxes: quartiles; whiskers: 5% and 95%." if layout.as_boxes else bands,
    ]
    if "peak" in points and points["peak"].notna().any():
        remarks.append(f"Lines: the first {FIRST_STAGE} replicates. Large open markers: all.")
    if cells.goal.target is not None:
        remarks.append("The long dashes are the target.")
    if layout.as_boxes and np.isinf(points[list(_BOX_PARTS)]).any(axis=None):
        remarks.append(key_to(Status.BREAKDOWN))
    return note_on(cells.of(_rows_along(cells.rows, layout.x)), points, *remarks)
