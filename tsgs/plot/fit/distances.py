"""The plot of each row's robust distance against its classical distance."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from tsgs.core.arrays import Floats, Mask
from tsgs.plot.fit.labels import short_label
from tsgs.plot.style import BLUE, GREY, VERMILION, log_ticks, new_figure

_MANY_POINTS = 20_000  # beyond this, one point stands for all that fall on the same pixel
_PIXELS = 1000  # along each axis
_NAMED_POINTS = 8


def draw_distances(
    robust: Floats,
    cutoffs: Floats,
    flagged: Mask,
    classical: Floats,
    rows: Any,
    ax: Axes | None = None,
) -> Axes:
    """Plot from squared distances. If all classical ones are NaN, x is the number of the row."""
    ax = ax or new_figure(7.5, 5).subplots()
    x, y = np.sqrt(np.maximum([classical, robust], 0.01))
    if np.isnan(x).all():
        x = across = np.arange(1.0, len(y) + 1)
        ax.set(xlabel="row", title="Robust distances")
    else:
        across, ends = np.log(x), (np.nanmin(x), np.nanmax(x))
        ax.plot(ends, ends, color="black", linewidth=0.7, linestyle=":", label="equal distances")
        ax.set(
            xscale="log", xlabel="classical distance", title="Robust against classical distances"
        )
        log_ticks(ax.xaxis, *ends)
    outlying, has_flags = robust > cutoffs, flagged.any(axis=1)
    size = 4.5 if len(y) <= 2000 else 1.5
    for kind, chosen, colour, marker in [
        ("other rows", ~outlying & ~has_flags, "#999999", "o"),
        ("other rows with flagged cells", ~outlying & has_flags, BLUE, "s"),
        ("outlying rows", outlying, VERMILION, "^"),
    ]:
        if count := np.count_nonzero(chosen):
            shown, label = _visible(across, np.log(y), chosen), f"{kind} ({count:,})"
            ax.plot(x[shown], y[shown], marker, ms=size, mew=0, c=colour, alpha=0.7, label=label)
    cutoff = np.sqrt(np.nanmax(cutoffs))
    ax.axhline(cutoff, color=GREY, linewidth=0.7, linestyle="--", label="cut-off for a full row")
    ax.set(yscale="log", ylabel="robust distance")
    log_ticks(ax.yaxis, np.nanmin(y), max(np.nanmax(y), cutoff))
    furthest = np.argsort(-y)[:_NAMED_POINTS]
    _name_points(ax, [(rows[i], x[i], y[i]) for i in furthest if outlying[i]])
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), markerscale=5 / size)
    return ax


def _visible(x: Floats, y: Floats, chosen: Mask) -> Any:
    """Return the indices of the chosen points; of very many, only one for each pixel."""
    indices = np.flatnonzero(chosen)
    if len(indices) <= _MANY_POINTS:
        return indices
    indices = indices[np.isfinite(x[indices] + y[indices])]
    pixels = [(v - v.min()) / (np.ptp(v) or 1) * (_PIXELS - 1) for v in (x[indices], y[indices])]
    canvas = np.full((_PIXELS, _PIXELS), -1)
    canvas[tuple(np.array(pixels, np.intp))] = indices
    return canvas[canvas >= 0]


def _name_points(ax: Axes, points: list[tuple[Any, float, float]]) -> None:
    """Label each point whose label would not overlap an earlier one."""
    ax.autoscale_view()
    named: list[Floats] = []
    for label, x, y in points:
        position = (ax.transScale + ax.transLimits).transform((x, y))
        if all((abs(position - other) > (0.15, 0.03)).any() for other in named):
            named.append(position)
            side = -1 if position[0] > 0.3 else 1
            options: Any = {"ha": "right" if side < 0 else "left", "fontsize": 7}
            text = short_label(label)
            ax.annotate(text, (x, y), (4 * side, 2), textcoords="offset points", **options)
