"""Drawing a search: the loss around each estimator's worst point, and a sample from there."""

import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from tsgs.plot.study.labels import axis_title
from tsgs.plot.style import GREY, VERMILION, as_text, log_ticks, new_figure, type_for
from tsgs.study.config.overrides import as_interval

_PROFILES = (
    "Curves: one setting moves away from each worst point, which is circled. They are means of {} "
    "replicates, and a cross at the top marks failed fits."
)
_SAMPLES = (
    "Scatter plots: a sample at each worst point, in Mahalanobis units, along the two directions "
    "in which its contaminated rows (crosses) lie furthest out."
)


def draw_worst_points(
    points: dict[str, Any], styles: dict[str, Any], label: str, width: float | None = None
) -> Figure:
    """Draw one design, given each estimator's entry of search.json."""
    has_profiles = all(point["profiles"] for point in points.values())
    intervals = next(iter(points.values()))["intervals"] if has_profiles else {}
    samples = {name: point["sample"] for name, point in points.items() if point["sample"]}
    with type_for(width) as is_narrow:
        across = 2 if is_narrow else min(max(len(intervals), len(samples), 2), 4)
        upper, lower = math.ceil(len(intervals) / across), math.ceil(len(samples) / across)
        width, heights = width or 2.1 * across + 1, [1.2] * upper + [0.8] * lower
        figure = new_figure(width, sum(heights) * width / (across + 0.4) + 1.1)
        grid, notes = figure.add_gridspec(len(heights), across, height_ratios=heights), []
        if intervals:
            panels = [figure.add_subplot(grid[index]) for index in range(len(intervals))]
            lines = _profiles(panels, points, intervals, styles, label)
            above: Any = "outside upper center"
            figure.legend(lines.values(), lines, loc=above, ncols=across + 1, handlelength=3)
            counts = {p["replicates"] for one in points.values() for p in one["profiles"].values()}
            notes.append(
                _PROFILES.format(" to ".join(map(str, sorted({min(counts), max(counts)}))))
            )
        for index, (name, sample) in enumerate(samples.items(), upper * across):
            _sample(figure.add_subplot(grid[index]), name, sample)
        notes += [_SAMPLES] * bool(samples)
        figure.supxlabel(
            " ".join(notes), fontsize=6 if is_narrow else "small", color="0.3", wrap=True
        )
    return figure


def _profiles(
    panels: list[Any],
    points: dict[str, Any],
    intervals: dict[str, str],
    styles: dict[str, Any],
    label: str,
) -> dict[str, Any]:
    lines, drawn = {}, []
    for axes, (key, text) in zip(panels, intervals.items(), strict=True):
        for name, point in points.items():
            profile = point["profiles"][key]
            values, means = np.array(profile["values"]), np.array(profile["means"], float)
            (lines[as_text(name)],) = axes.plot(values, means, **styles[name] | {"markersize": 3})
            marks = {"color": styles[name]["color"], "linestyle": "", "markersize": 8}
            is_centre = values == point["profile_centre"][key]
            axes.plot(values[is_centre], means[is_centre], marker="o", fillstyle="none", **marks)
            if len(failed := values[np.array(profile["failures"]) > 0]):
                top = axes.get_xaxis_transform()
                axes.plot(failed, [0.97] * len(failed), marker="x", transform=top, **marks)
            drawn += list(means[np.isfinite(means)])
        axes.set_xlabel(as_text(axis_title(key).rpartition(".")[2]))
        axes.grid(visible=True, alpha=0.4)
        if (interval := as_interval(text)) and interval.is_log:
            axes.set_xscale("log")
            log_ticks(axes.xaxis, interval.low, 10 * interval.high)
        if axes is not panels[0]:
            axes.sharey(panels[0])
        is_first = axes.get_subplotspec().is_first_col()
        axes.set_ylabel(as_text(label) * is_first)
        axes.tick_params(labelleft=is_first)
    if drawn and 0 < 8 * min(drawn) < max(drawn):
        panels[0].set_yscale("log")
        log_ticks(panels[0].yaxis, min(drawn), max(drawn))
    return lines


def _sample(axes: Any, name: str, sample: dict[str, Any]) -> None:
    x, y, is_bad = (np.array(sample[key]) for key in ("x", "y", "is_bad"))
    axes.plot(x[~is_bad], y[~is_bad], ".", color=GREY, markersize=3)
    axes.plot(x[is_bad], y[is_bad], "x", color=VERMILION, markersize=4)
    axes.set_title(as_text(name))
    axes.set_aspect("equal", "datalim")
