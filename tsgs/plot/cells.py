"""Pictures of a table's suspect cells and rows."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.patches import Patch
from numpy.typing import ArrayLike

from tsgs.core.arrays import Floats, Mask
from tsgs.outliers.calibration import Calibration, calibrate
from tsgs.outliers.residuals import Cells
from tsgs.outliers.standardised import is_regularised
from tsgs.outliers.verdict import Verdict, classical_distances, verdict_on
from tsgs.plot.style import BLUE, GREY, VERMILION, as_text, log_ticks, new_figure

MAP_SIDE = 60  # squares; a larger table is drawn in blocks
_PLAIN = "#ececec"
_KINDS = {
    "missing": "white",
    "in an outlying row": "#b5b5b5",
    "too low": BLUE,
    "too high": VERMILION,
}


def cell_map(X: ArrayLike, fit: Any, ax: Axes | None = None) -> Axes:
    """Draw the cells that contradict their row, and the outlying rows, as `tsgs fit` finds them.

    Above 60 rows or columns, a square stands for a block of cells.

    Examples
    --------
    >>> import numpy as np, tsgs
    >>> X = np.random.default_rng(0).normal(size=(50, 4))
    >>> tsgs.plot.cell_map(X, tsgs.MLE().fit(X)).get_title()
    'Cell map'
    """
    verdict, (rows, columns) = _verdict(X, fit), _labels(X)
    return draw_cells(verdict.cells, verdict.outlying, rows, columns, "Cell map", ax)


def distances(X: ArrayLike, fit: Any, ax: Axes | None = None) -> Axes:
    """Plot each row's robust distance against its classical one, or its place if there is none.

    Examples
    --------
    >>> import numpy as np, tsgs
    >>> X = np.random.default_rng(0).normal(size=(2000, 4))
    >>> tsgs.plot.distances(X, tsgs.TSGS().fit(X)).get_ylabel()
    'robust distance'
    """
    return draw_distances(_verdict(X, fit), classical_distances(X), _labels(X)[0], ax)


def draw_cells(
    cells: Cells, outlying: Mask, rows: Any, columns: Any, title: str, ax: Axes | None = None
) -> Axes:
    """Draw a square for each cell or block of cells."""
    n, p = cells.bad.shape
    height, width = math.ceil(n / MAP_SIDE), math.ceil(p / MAP_SIDE)
    marks = [
        np.isnan(cells.residuals),
        outlying[:, None] & ~np.isnan(cells.residuals),
        cells.bad & (cells.residuals < 0),
        cells.bad & (cells.residuals > 0),
    ]
    shares = np.array([_block_means(mark, height, width) for mark in marks])
    # The most flagged block gets the full colour, or a few cells in a long table would not show.
    most = shares[2:].sum(axis=0).max()
    shares[2:] = np.sqrt(shares[2:] / (most or 1))
    image = np.array(to_rgb(_PLAIN))
    for share, colour in zip(shares[..., None], _KINDS.values(), strict=True):
        image = image + share * (np.array(to_rgb(colour)) - image)

    down, across = image.shape[:2]
    ax = ax or new_figure(min(max(0.2 * across, 3), 9) + 3.5, 0.135 * down + 2).subplots()
    ax.pcolormesh(image, edgecolor="white", linewidth=0.5)
    skip_down, skip_across = (3 if size > 1 else 1 for size in (height, width))  # blocks need few
    names = [_short(row) for row in rows[:: height * skip_down]]
    ax.set_yticks(np.arange(0, down, skip_down) + 0.5, names, fontsize=7)
    names = [_short(column) for column in columns[:: width * skip_across]]
    upright = max(map(len, names)) > 3 or across > 30
    ax.set_xticks(np.arange(0, across, skip_across) + 0.5, names, rotation=90 * upright, fontsize=7)
    ax.set_ylim(down, 0)
    ax.xaxis.tick_top()
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    kinds = zip(_KINDS.items(), marks, strict=True)
    if used := [Patch(fc=colour, ec=GREY, label=kind) for (kind, colour), m in kinds if m.any()]:
        ax.legend(handles=used, loc="center left", bbox_to_anchor=(1, 0.5))
    if height * width > 1:
        title += (
            f"\nin blocks of {height:,} x {width:,} cells, of which up to {most:.0%} are flagged"
        )
    ax.set_title(title)
    return ax


def draw_distances(verdict: Verdict, classical: Floats, rows: Any, ax: Axes | None = None) -> Axes:
    """Plot distances on all observed cells, marking the outlying rows."""
    ax = ax or new_figure(7.5, 5).subplots()
    outlying, has_flags = verdict.outlying, verdict.cells.bad.any(axis=1)
    x, y = np.sqrt(np.maximum([classical, verdict.d], 0.01))
    if np.isnan(x).all():
        x = np.arange(1.0, len(y) + 1)
        ax.set(xlabel="row", title="Robust distances")
    else:
        ends = [np.nanmin(x), np.nanmax(x)]
        ax.plot(ends, ends, color="black", linewidth=0.7, linestyle=":", label="equal distances")
        ax.set(
            xscale="log", xlabel="classical distance", title="Robust against classical distances"
        )
        log_ticks(ax.xaxis, *ends)
    size = 4.5 if len(x) <= 2000 else 1.5
    for label, chosen, colour, marker in [
        ("other rows", ~outlying & ~has_flags, "#999999", "o"),
        ("other rows with flagged cells", has_flags & ~outlying, BLUE, "s"),
        ("outlying rows", outlying, VERMILION, "^"),
    ]:
        if chosen.any():
            label += f" ({chosen.sum():,})"
            ax.plot(x[chosen], y[chosen], marker, ms=size, mew=0, c=colour, alpha=0.7, label=label)
    cutoff = np.sqrt(np.nanmax(verdict.cutoffs))
    ax.axhline(cutoff, color=GREY, linewidth=0.7, linestyle="--", label="cut-off for a full row")
    ax.set(yscale="log", ylabel="robust distance")
    log_ticks(ax.yaxis, np.nanmin(y), max(np.nanmax(y), cutoff))
    furthest = [i for i in np.argsort(-np.nan_to_num(y))[:8] if outlying[i]]
    _name_points(ax, [(rows[i], x[i], y[i]) for i in furthest])
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), markerscale=5 / size)
    return ax


def _verdict(X: Any, fit: Any) -> Verdict:
    training = len(getattr(fit, "dist_", ())) == len(X)
    if training and hasattr(fit, "get_params"):
        return verdict_on(X, fit, calibrate(fit, fit, X, 0.99))
    plain = calibrate(fit, fit, X, 0.99) if is_regularised(fit) else Calibration(0.99)
    return verdict_on(X, fit, plain, training=False)


def _labels(X: Any) -> tuple[Any, Any]:
    return (X.index, X.columns) if hasattr(X, "iloc") else (range(len(X)), range(len(X[0])))


def _block_means(marks: Mask, height: int, width: int) -> Floats:
    means: Any = marks
    for axis, size in enumerate((height, width)):
        starts = np.arange(0, marks.shape[axis], size)
        counts = np.expand_dims(np.diff(starts, append=marks.shape[axis]), 1 - axis)
        means = np.add.reduceat(means, starts, axis=axis, dtype=float) / counts
    return np.asarray(means)


def _name_points(ax: Axes, points: list[tuple[Any, float, float]]) -> None:
    """Label each point that is clear of those before it."""
    ax.autoscale_view()
    named: list[Floats] = []
    for label, x, y in points:
        place = (ax.transScale + ax.transLimits).transform((x, y))
        if all((abs(place - other) > (0.15, 0.03)).any() for other in named):
            named.append(place)
            side = -1 if place[0] > 0.3 else 1
            options: Any = {"ha": "right" if side < 0 else "left", "fontsize": 7}
            ax.annotate(_short(label), (x, y), (4 * side, 2), textcoords="offset points", **options)


def _short(label: Any) -> str:
    text = " ".join(str(label).split())
    return as_text(text if len(text) <= 24 else text[:23] + "…")
