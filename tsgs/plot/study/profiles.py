"""Drawing a search: the loss around each estimator's worst point, and a sample from there."""

import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from tsgs.plot.study.labels import axis_title
from tsgs.plot.style import GREY, VERMILION, as_text, log_ticks, new_figure
from tsgs.study.config.interval import as_interval

_ACROSS = 4


def draw_worst_points(points: dict[str, Any], styles: dict[str, Any], label: str) -> Figure:
    """Draw one design, given each estimator's entry of search.json."""
    intervals = next(iter(points.values()))["intervals"]
    intervals = intervals if all(point["profiles"] for point in points.values()) else {}
    samples = {name: point["sample"] for name, point in points.items() if point["sample"]}
    heights = [2.7 * math.ceil(len(intervals) / _ACROSS), 2.1 * math.ceil(len(samples) / _ACROSS)]
    heights = [height + 0.4 for height in heights if height]
    figure = new_figure(9.5, sum(heights) + 0.2)
    parts = list(figure.subfigures(len(heights), height_ratios=heights, squeeze=False)[:, 0])
    if intervals:
        _profiles(parts.pop(0), points, intervals, styles, label)
    if samples:
        _samples(parts.pop(0), samples)
    return figure


def _grid(figure: Any, count: int, across: int, **shared: bool) -> list[Any]:
    grid = figure.subplots(math.ceil(count / across), across, squeeze=False, **shared).ravel()
    for axes in grid[count:]:
        axes.set_axis_off()
    return list(grid[:count])


def _profiles(
    figure: Any,
    points: dict[str, Any],
    intervals: dict[str, str],
    styles: dict[str, Any],
    label: str,
) -> None:
    grid = _grid(figure, len(intervals), min(len(intervals), _ACROSS), sharey=True)
    lines, drawn = {}, []
    for axes, (key, text) in zip(grid, intervals.items(), strict=True):
        for name, point in points.items():
            profile = point["profiles"][key]
            values, means = np.array(profile["values"]), np.array(profile["means"], float)
            (lines[as_text(name)],) = axes.plot(values, means, **styles[name] | {"markersize": 3})
            is_centre, failed = (
                values == point["profile_centre"][key],
                np.array(profile["failures"]) > 0,
            )
            marks = {"color": styles[name]["color"], "linestyle": "", "markersize": 9}
            axes.plot(values[is_centre], means[is_centre], marker="o", fillstyle="none", **marks)
            at_top = {"transform": axes.get_xaxis_transform(), "clip_on": False}
            axes.plot(values[failed], np.ones(failed.sum()), marker="x", **marks, **at_top)
            drawn += list(means[np.isfinite(means)])
        axes.set_xlabel(as_text(axis_title(key).rpartition(".")[2]))
        axes.grid(visible=True, alpha=0.4)
        if (interval := as_interval(text)) and interval.is_log:
            axes.set_xscale("log")
            log_ticks(axes.xaxis, interval.low, 10 * interval.high)
    grid[0].set_ylabel(as_text(label))
    if drawn and 0 < 8 * min(drawn) < max(drawn):
        grid[0].set_yscale("log")
        log_ticks(grid[0].yaxis, min(drawn), max(drawn))
    figure.legend(
        lines.values(), lines, loc="outside upper center", ncols=min(len(lines), 8), handlelength=3
    )
    figure.supxlabel(
        f"One setting moves away from each worst point, which is circled. Means of "
        f"{profile['replicates']} replicates; a cross at the top marks failed fits.",
        fontsize="small",
        color="0.3",
    )


def _samples(figure: Any, samples: dict[str, Any]) -> None:
    for axes, (name, sample) in zip(
        _grid(figure, len(samples), _ACROSS), samples.items(), strict=True
    ):
        x, y, is_bad = (np.array(sample[key]) for key in ("x", "y", "is_bad"))
        axes.plot(x[~is_bad], y[~is_bad], ".", color=GREY, markersize=3)
        axes.plot(x[is_bad], y[is_bad], "x", color=VERMILION, markersize=4)
        axes.set_title(as_text(name))
        axes.set_aspect("equal", "datalim")
    figure.supxlabel(
        "A sample at each worst point, in Mahalanobis units, along the two directions in which "
        "its contaminated rows (crosses) lie furthest out.",
        fontsize="small",
        color="0.3",
    )
