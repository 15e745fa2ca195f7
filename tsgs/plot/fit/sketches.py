"""What the pictures of a fit show, cut down to what can be seen. `drawing` draws them.

A sketch is small and needs only NumPy, so another process can draw it.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from tsgs.core.arrays import Floats, Mask

MAP_SIDE = 60  # squares; a larger table is drawn in blocks
MANY_POINTS = 20_000  # beyond this, one point stands for all that fall on the same pixel
_PIXELS = 1000  # along each axis


class CellMap(NamedTuple):
    """A square for each cell or block of cells."""

    title: str
    shares: Floats  # of each block that is missing, in an outlying row, too low and too high
    height: int  # of a block
    width: int
    rows: list[str]  # the label of each block's first row
    columns: list[str]


class Points(NamedTuple):
    """Rows of one kind in a plot of distances."""

    total: int
    x: Floats
    y: Floats


class DistancePlot(NamedTuple):
    """Robust distances against classical ones, or against the rows' places if there are none."""

    has_classical: bool
    plain: Points
    with_flags: Points
    outlying: Points
    x_range: tuple[float, float]
    y_range: tuple[float, float]
    cutoff: float
    furthest: list[tuple[str, float, float]]


Sketch = CellMap | DistancePlot


def sketch_cells(
    residuals: Floats, bad: Mask, outlying: Mask, rows: Any, columns: Any, title: str
) -> CellMap:
    """Sketch a map from arrays that are laid out like the table."""
    n, p = bad.shape
    height, width = math.ceil(n / MAP_SIDE), math.ceil(p / MAP_SIDE)

    def shares_in(band: slice) -> Floats:
        missing, signs = np.isnan(residuals[band]), residuals[band]
        marks = [missing, outlying[band, None] & ~missing]
        marks += [bad[band] & (signs < 0), bad[band] & (signs > 0)]
        by_column = np.array([np.count_nonzero(mark, axis=0) for mark in marks]) / len(missing)
        starts = np.arange(0, p, width)
        return np.asarray(np.add.reduceat(by_column, starts, axis=1) / np.diff(starts, append=p))

    shares = [shares_in(slice(top, top + height)) for top in range(0, n, height)]
    names = list(map(str, rows[::height])), list(map(str, columns[::width]))
    return CellMap(title, np.stack(shares, axis=1), height, width, *names)


def sketch_distances(
    d: Floats, cutoffs: Floats, bad: Mask, classical: Floats, rows: Any
) -> DistancePlot:
    """Sketch a plot from the rows' squared distances on all observed cells, and the bad cells."""
    has_flags = np.asarray(bad.any(axis=1))
    outlying, (x, y) = d > cutoffs, np.sqrt(np.maximum([classical, d], 0.01))
    if not (has_classical := not np.isnan(x).all()):
        x = np.arange(1.0, len(y) + 1)

    def points(chosen: Mask) -> Points:
        shown = np.flatnonzero(chosen)
        if len(shown) > MANY_POINTS:
            shown = shown[np.isfinite(x[shown] + y[shown])]
            across = np.log(x[shown]) if has_classical else x[shown]
            shown = shown[_one_for_each_pixel(across, np.log(y[shown]))]
        return Points(int(chosen.sum()), x[shown], y[shown])

    count = min(8, len(y))
    furthest = np.argpartition(-np.nan_to_num(y), count - 1)[:count]
    return DistancePlot(
        has_classical,
        points(~outlying & ~has_flags),
        points(~outlying & has_flags),
        points(outlying),
        (np.nanmin(x), np.nanmax(x)),
        (np.nanmin(y), np.nanmax(y)),
        np.sqrt(np.nanmax(cutoffs)),
        [(str(rows[i]), x[i], y[i]) for i in furthest[np.argsort(-y[furthest])] if outlying[i]],
    )


def _one_for_each_pixel(x: Floats, y: Floats) -> Any:
    places = [((v - v.min()) / (np.ptp(v) or 1) * (_PIXELS - 1)).astype(np.intp) for v in (x, y)]
    canvas = np.full((_PIXELS, _PIXELS), -1)
    canvas[tuple(places)] = np.arange(len(x))
    return canvas[canvas >= 0]
