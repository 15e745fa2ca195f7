"""The cell map: a square for each cell of a table, or for each block of cells."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.patches import Patch

from tsgs.core.arrays import Floats, Mask
from tsgs.plot.fit.labels import short_label
from tsgs.plot.style import BLUE, GREY, VERMILION, new_figure

MAP_SIDE = 60  # the most squares along each side; a larger table is drawn in blocks

_BACKGROUND = "#ececec"
_COLOURS = {
    "missing": "white",
    "in an outlying row": "#b5b5b5",
    "too low": BLUE,
    "too high": VERMILION,
}


def draw_cell_map(
    residuals: Floats,
    flagged: Mask,
    outlying: Mask,
    rows: Any,
    columns: Any,
    title: str,
    ax: Axes | None = None,
) -> Axes:
    """Draw the map. The residual of a missing cell is NaN; `rows` and `columns` are labels."""
    height, width = (math.ceil(size / MAP_SIDE) for size in flagged.shape)
    shares = block_shares(residuals, flagged, outlying, height, width)
    # The most flagged block gets the full colour, or a few cells in a long table would not show.
    most = shares[2:].sum(axis=0).max()
    shares[2:] = np.sqrt(shares[2:] / (most or 1))
    image = np.array(to_rgb(_BACKGROUND))
    for share, colour in zip(shares[..., None], _COLOURS.values(), strict=True):
        image = image + share * (np.array(to_rgb(colour)) - image)

    down, across = image.shape[:2]
    ax = ax or new_figure(min(max(0.2 * across, 3), 9) + 3.5, 0.135 * down + 2).subplots()
    ax.pcolormesh(image, edgecolor="white", linewidth=0.5)
    ax.set_yticks(*_ticks(rows, height), fontsize=7)
    positions, names = _ticks(columns, width)
    upright = max(map(len, names)) > 3 or across > 30
    ax.set_xticks(positions, names, rotation=90 * upright, fontsize=7)
    ax.set_ylim(down, 0)
    ax.xaxis.tick_top()
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    kinds = zip(_COLOURS.items(), shares, strict=True)
    if used := [Patch(fc=colour, ec=GREY, label=kind) for (kind, colour), m in kinds if m.any()]:
        ax.legend(handles=used, loc="center left", bbox_to_anchor=(1, 0.5))
    if height * width > 1:
        title += (
            f"\nin blocks of {height:,} x {width:,} cells, of which up to {most:.0%} are flagged"
        )
    ax.set_title(title)
    return ax


def block_shares(
    residuals: Floats, flagged: Mask, outlying: Mask, height: int, width: int
) -> Floats:
    """Return the shares of each block that are missing, in an outlying row, too low and too high.

    The result has shape (4, blocks down, blocks across).
    """
    n, p = flagged.shape
    starts = np.arange(0, p, width)

    def shares_in(band: slice) -> Floats:
        missing, signs = np.isnan(residuals[band]), residuals[band]
        marks = [missing, outlying[band, None] & ~missing]
        marks += [flagged[band] & (signs < 0), flagged[band] & (signs > 0)]
        by_column = np.array([np.count_nonzero(mark, axis=0) for mark in marks]) / len(missing)
        return np.asarray(np.add.reduceat(by_column, starts, axis=1) / np.diff(starts, append=p))

    return np.stack([shares_in(slice(top, top + height)) for top in range(0, n, height)], axis=1)


def _ticks(labels: Any, block_size: int) -> tuple[Any, list[str]]:
    """Label every single row or column, or every third block by its first member."""
    step = 3 if block_size > 1 else 1
    names = [short_label(label) for label in labels[:: block_size * step]]
    return step * np.arange(len(names)) + 0.5, names
