"""A small scatter plot that shows one flagged cell among the other rows."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter, MaxNLocator

from tsgs.core.arrays import Floats
from tsgs.core.formatting import in_full
from tsgs.plot.fit.labels import short_label
from tsgs.plot.style import BLUE, VERMILION, new_figure

_MOST_POINTS = 2000
_REACH = 8  # times the spread of the central 80%; a value further out would flatten the plot


def draw_cell(
    others: Floats, point: tuple[float, float], expected: float, names: tuple[str, str]
) -> Axes:
    """Draw a cell's value and its expected value over the x and y of the other rows.

    A value that is too far out for the scale is drawn at the edge, as a labelled arrowhead.
    """
    others = others[:, :: others.shape[1] // _MOST_POINTS + 1]
    low, high = np.nanquantile(others, [0.1, 0.9], axis=1)
    reach = _REACH * np.where(high > low, high - low, np.inf)
    low, high = low - reach, high + reach
    x, y = np.clip(point, low, high)
    expected = np.clip(expected, low[1], high[1])
    inside = ((low <= others.T) & (high >= others.T)).all(axis=1)

    figure = new_figure(2.6, 2)
    figure.set_layout_engine(None)  # Fixed margins halve the time, and align the panels.
    ax = figure.add_axes((0.26, 0.21, 0.67, 0.72))
    ax.plot(*others[:, inside], "o", ms=2.5, mew=0, c="#888888", alpha=0.5)
    ax.plot([x, x], [y, expected], c=VERMILION, linewidth=0.8, linestyle=":")
    ax.plot(x, expected, "o", ms=6, mfc="none", mec=BLUE, mew=1.3)
    marker = (
        "^"
        if y < point[1]
        else "v"
        if y > point[1]
        else ">"
        if x < point[0]
        else "<"
        if x > point[0]
        else "o"
    )
    ax.plot(x, y, marker, ms=6, c=VERMILION)
    if y != point[1]:
        side = -1 if x > np.mean(ax.get_xlim()) else 1
        align: Any = {"ha": "right" if side < 0 else "left", "va": "center"}
        ax.annotate(
            in_full(point[1], 4),
            (x, y),
            (6 * side, 0),
            textcoords="offset points",
            c=VERMILION,
            **align,
        )
    ax.set(xlabel=short_label(names[0]), ylabel=short_label(names[1], 22))
    ax.tick_params(labelsize=8)
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator(4))
        if np.ptp(axis.get_view_interval()) > 1e4:
            axis.set_major_formatter(EngFormatter(sep=""))
    return ax
