"""Drawing a search: the loss around each estimator's worst point, and a sample from there."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from tsgs.plot.study.grid import Block, Grid, share_y
from tsgs.plot.study.marks import line_styles
from tsgs.plot.style import GREY, VERMILION, log_ticks, type_for
from tsgs.study.cells import Cells
from tsgs.study.config.overrides import as_interval

_PROFILES = (
    "Curves: the mean {} as one setting moves away from the worst point, which is circled. With {} "
    "replicates they show only the rough shape. A cross at the top marks failed fits."
)
_SAMPLES = (
    "Scatter plots: a sample at the worst point, in Mahalanobis units, along the two directions "
    "in which its contaminated rows (crosses) lie furthest out."
)


def draw_worst_points(cells: Cells, width: float | None = None) -> Figure:
    """Draw the worst points of one design, with a row for each estimator."""
    rows, wording, styles = cells.rows, cells.wording, line_styles(cells)
    has_samples = all(point["sample"] for point in rows["point"])
    has_profiles = all(point["profiles"] for point in rows["point"])
    intervals = rows["point"].iloc[0]["intervals"] if has_profiles else {}
    across, notes = len(intervals) + has_samples, []
    blocks = [Block(label, [""] * across) for label in rows["label"]]
    with type_for(0):  # small type, for many small panels
        grid = Grid(blocks, across, width or max(1.6 * across + 0.8, 5), wording.math, 55, 15)
        for panels, row in zip(grid.panels, rows.itertuples(), strict=True):
            share_y(panels[: len(intervals)])
            for axes, (key, interval) in zip(panels, intervals.items(), strict=False):
                _profile(axes, row.point, key, interval, styles[row.series]["color"])
                grid.label_x(axes, wording.setting(key))
            if intervals and panels[0].dataLim.y0 > 0:
                panels[0].set_ylim(bottom=0)
            if has_samples:
                _sample(panels[-1], row.point["sample"])
        if intervals:
            counts = {p["replicates"] for one in rows["point"] for p in one["profiles"].values()}
            target = "" if cells.goal.target is None else f", from {cells.goal.target:g},"
            span = " to ".join(map(str, sorted({min(counts), max(counts)})))
            notes.append(_PROFILES.format(cells.title + target, span))
        notes += [_SAMPLES if has_samples else "", wording.shared_settings(rows)]
        return grid.finish({}, [], notes)


def _profile(axes: Any, point: dict[str, Any], key: str, text: str, colour: str) -> None:
    profile = point["profiles"][key]
    values, means = np.array(profile["values"]), np.array(profile["means"], float)
    is_centre, failed = values == point["profile_centre"][key], np.array(profile["failures"]) > 0
    axes.plot(values, means, ".-", color=colour, markersize=3)
    axes.plot(values[is_centre], means[is_centre], "o", color=colour, fillstyle="none")
    top = axes.get_xaxis_transform()
    axes.plot(values[failed], [0.93] * failed.sum(), "x", color=colour, transform=top)
    axes.grid(visible=True, alpha=0.4)
    if (interval := as_interval(text)) and interval.is_log:
        axes.set_xscale("log")
        log_ticks(axes.xaxis, interval.low, 10 * interval.high)


def _sample(axes: Any, sample: dict[str, Any]) -> None:
    x, y, is_bad = (np.array(sample[key]) for key in ("x", "y", "is_bad"))
    axes.plot(x[~is_bad], y[~is_bad], ".", color=GREY, markersize=2)
    axes.plot(x[is_bad], y[is_bad], "x", color=VERMILION, markersize=3)
    axes.set_aspect("equal", "datalim")
