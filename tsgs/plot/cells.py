"""Pictures of a table's suspect cells and rows."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from tsgs.core.arrays import Floats, Mask
from tsgs.plot.style import BESIDE, BLUE, GREY, VERMILION, log_ticks

_KINDS = {
    "flagged, too low": BLUE,
    "not flagged": "#ececec",
    "flagged, too high": VERMILION,
    "rest of an outlying row": "#a8a8a8",
    "missing": "white",
}


def cell_map(
    signs: Floats, outlying: Mask, rows: Sequence[Any], columns: Sequence[Any], title: str
) -> Figure:
    """Draw one square a cell. `signs` is -1 or 1 where flagged, 0 where not and NaN if missing."""
    n, p = signs.shape
    kinds = np.where(np.isnan(signs), 4, np.where((signs == 0) & outlying[:, None], 3, signs + 1))
    figure = Figure(figsize=(_width(p) + 2.2, 0.145 * n + 1.8))
    axes = figure.subplots()
    colours = ListedColormap(list(_KINDS.values()))
    axes.pcolormesh(
        kinds, cmap=colours, vmin=0, vmax=4, edgecolor="white", linewidth=0.5 * (p < 99)
    )
    axes.set_yticks(np.arange(n) + 0.5, [_short(row) for row in rows], fontsize=7)
    _label_columns(axes, columns)
    used = [Patch(fc=c, ec=GREY, label=k) for i, (k, c) in enumerate(_KINDS.items()) if i in kinds]
    figure.legend(handles=used, loc=BESIDE)
    figure.suptitle(title, fontsize=11)
    return figure


def block_map(flagged: Mask, columns: Sequence[Any]) -> Figure:
    """Draw the share of flagged cells in each column and block of consecutive rows."""
    n, p = flagged.shape
    edges = np.linspace(0, n, min(n // 2, 50) + 1).round().astype(int)
    shares = 100 * np.add.reduceat(flagged, edges[:-1], dtype=float) / np.diff(edges)[:, None]
    figure = Figure(figsize=(_width(p) + 2.2, 5.5))
    axes = figure.subplots()
    mesh = axes.pcolormesh(np.arange(p + 1), edges, shares, cmap="Oranges", vmin=0)
    _label_columns(axes, columns)
    axes.set_ylabel("row")
    axes.yaxis.set_major_formatter("{x:,.0f}")
    figure.colorbar(mesh, label="% of cells flagged", shrink=0.7)
    figure.suptitle("Flagged cells along the whole table", fontsize=11)
    return figure


def distance_plot(
    classical: Floats, robust: Floats, outlying: Mask, has_flags: Mask, rows: Sequence[Any]
) -> Figure:
    """Plot each row's robust against its classical distance, both on all its observed cells."""
    x, y = np.sqrt(np.maximum(classical, 0.01)), np.sqrt(np.maximum(robust, 0.01))
    figure = Figure(figsize=(7.5, 5.5))
    axes = figure.subplots()
    groups = [
        ("other rows", ~outlying & ~has_flags, "#999999", "o"),
        ("rows with flagged cells", has_flags & ~outlying, BLUE, "s"),
        ("outlying rows", outlying, VERMILION, "^"),
    ]
    size = 4.5 if len(x) <= 2000 else 1.5
    for label, chosen, colour, marker in groups:
        if chosen.any():
            label += f" ({chosen.sum():,})"
            axes.plot(
                x[chosen], y[chosen], marker, ms=size, mew=0, c=colour, alpha=0.7, label=label
            )
    ends = [np.nanmin(x), np.nanmax(x)]
    axes.plot(ends, ends, color="black", linewidth=0.7, linestyle=":", label="equal distances")
    axes.set(xscale="log", yscale="log", xlabel="classical distance", ylabel="robust distance")
    log_ticks(axes.xaxis, *ends)
    log_ticks(axes.yaxis, np.nanmin(y), np.nanmax(y))
    named: list[Floats] = []
    for i in np.argsort(-np.nan_to_num(y))[:8]:
        place = (axes.transScale + axes.transLimits).transform((x[i], y[i]))
        if (outlying[i] or has_flags[i]) and all(
            (abs(place - q) > (0.12, 0.03)).any() for q in named
        ):
            named.append(place)
            axes.annotate(
                _short(rows[i]),
                (x[i], y[i]),
                (-4, 2),
                textcoords="offset points",
                ha="right",
                fontsize=7,
            )
    axes.legend(loc="upper left", markerscale=5 / size)
    figure.suptitle("Robust against classical distances", fontsize=11)
    return figure


def _width(p: int) -> float:
    return min(max(0.26 * p + 1, 4.5), 13.0)


def _label_columns(axes: Any, columns: Sequence[Any]) -> None:
    step = len(columns) // 90 + 1
    names = [_short(column) for column in columns][::step]
    upright = max(map(len, names)) > 3 or len(names) > 45
    axes.set_xticks(
        np.arange(0, len(columns), step) + 0.5, names, rotation=90 * upright, fontsize=7
    )
    axes.invert_yaxis()
    axes.xaxis.tick_top()
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)


def _short(label: Any) -> str:
    text = " ".join(str(label).split())
    return text if len(text) <= 24 else text[:23] + "…"
