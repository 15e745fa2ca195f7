"""Drawing a search: the loss around each estimator's worst point, and a sample from there."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from tsgs.plot.style import GREY, VERMILION, add_note, as_text, log_ticks, new_figure, type_for
from tsgs.study.config.overrides import as_interval

_PROFILES = (
    "Curves: the {} as one setting moves away from the worst point, which is circled. With {} "
    "replicates they show only the rough shape. A cross at the top marks failed fits."
)
_SAMPLES = (
    "Scatter plots: a sample at the worst point, in Mahalanobis units, along the two directions "
    "in which its contaminated rows (crosses) lie furthest out."
)


def draw_worst_points(
    points: dict[str, Any],
    styles: dict[str, Any],
    label: str,
    note: str,
    width: float | None = None,
) -> Figure:
    """Draw one design with a row for each estimator, given its entry of search.json."""
    has_profiles = all(point["profiles"] for point in points.values())
    has_samples = all(point["sample"] for point in points.values())
    intervals = next(iter(points.values()))["intervals"] if has_profiles else {}
    across, notes = len(intervals) + has_samples, []
    with type_for(min(width or 4, 4)) as is_narrow:  # small type, for many small panels
        figure = new_figure(width or max(1.6 * across + 0.8, 5), 0.85 * len(points) + 1.2)
        grid = figure.subplots(len(points), across, squeeze=False)
        for row, (name, point) in zip(grid, points.items(), strict=True):
            for axes, (key, interval) in zip(row, intervals.items(), strict=False):
                _profile(axes, point, key, interval, styles[name]["color"])
                axes.sharey(row[0])
                axes.tick_params(labelleft=axes is row[0], labelbottom=axes in grid[-1])
            if intervals and row[0].dataLim.y0 > 0:
                row[0].set_ylim(bottom=0)
            if has_samples:
                _sample(row[-1], point["sample"])
            row[0].set_ylabel(as_text(name), fontweight="bold")
        for axes, key in zip(grid[-1], intervals, strict=False):
            axes.set_xlabel(as_text(key.rpartition(".")[2]))
        if intervals:
            counts = [p["replicates"] for one in points.values() for p in one["profiles"].values()]
            notes.append(
                _PROFILES.format(label, " to ".join(map(str, sorted({min(counts), max(counts)}))))
            )
        add_note(figure, " ".join([*notes, *([_SAMPLES] if has_samples else []), note]), is_narrow)
    return figure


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
