"""Pictures of a table's suspect cells and rows."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.patches import Patch
from matplotlib.ticker import EngFormatter, MaxNLocator
from numpy.typing import ArrayLike

from tsgs.core.arrays import Floats, Mask
from tsgs.core.formatting import in_full
from tsgs.outliers.assessment import Assessment, assess, calibrate_and_assess, classical_distances
from tsgs.outliers.calibration import Calibration, calibrate
from tsgs.outliers.residuals import is_regularised, is_training_data
from tsgs.plot.style import BLUE, GREY, VERMILION, as_text, log_ticks, new_figure
from tsgs.preprocessing import check_columns, column_names

MAP_SIDE = 60  # the most squares along each side; a larger table is drawn in blocks

_BACKGROUND = "#ececec"
_COLOURS = {
    "missing": "white",
    "in an outlying row": "#b5b5b5",
    "too low": BLUE,
    "too high": VERMILION,
}
_MANY_POINTS = 20_000  # beyond this, one point stands for all that fall on the same pixel
_PIXELS = 1000  # along each axis
_NAMED_POINTS = 8
_MOST_POINTS = 2000
_REACH = 8  # times the spread of the central 80%; a value further out would flatten the plot


def cell_map(X: ArrayLike, fit: Any, ax: Axes | None = None) -> Axes:
    """Draw the cells that contradict their row, and the outlying rows, as `tsgs fit` finds them.

    Above 60 rows or columns, a square stands for a block of cells.

    Parameters
    ----------
    X : array-like of shape (n_samples, n_features)
        The table, in which NaN is a missing cell.
    fit : object
        Any fit with the attributes `location_` and `covariance_`.
    ax : matplotlib Axes, optional
        Where to draw; on a new figure by default.

    Examples
    --------
    >>> import numpy as np, tsgs
    >>> X = np.random.default_rng(0).normal(size=(50, 4))
    >>> tsgs.plot.cell_map(X, tsgs.MLE().fit(X)).get_title()
    'Cell map'
    """
    found = _assessment(X, fit)
    residuals, flagged = found.cells.residuals, found.cells.flagged
    return draw_cell_map(residuals, flagged, found.outlying, *_labels(X), "Cell map", ax)


def distances(X: ArrayLike, fit: Any, ax: Axes | None = None) -> Axes:
    """Plot each row's robust distance against its classical one, or its number if there is none.

    Parameters
    ----------
    X : array-like of shape (n_samples, n_features)
        The table, in which NaN is a missing cell.
    fit : object
        Any fit with the attributes `location_` and `covariance_`.
    ax : matplotlib Axes, optional
        Where to draw; on a new figure by default.

    Examples
    --------
    >>> import numpy as np, tsgs
    >>> X = np.random.default_rng(0).normal(size=(2000, 4))
    >>> tsgs.plot.distances(X, tsgs.TSGS().fit(X)).get_ylabel()
    'robust distance'
    """
    found, (rows, _) = _assessment(X, fit), _labels(X)
    classical = classical_distances(X)
    return draw_distances(found.distances, found.cutoffs, found.cells.flagged, classical, rows, ax)


def _assessment(X: Any, fit: Any) -> Assessment:
    check_columns(X, fit)
    if hasattr(fit, "get_params") and is_training_data(X, fit):
        _, found, _ = calibrate_and_assess(fit, fit, X, 0.99)
        return found
    if not is_regularised(fit):
        return assess(X, fit, Calibration(0.99))
    # Only the size of the training data is used.
    return assess(X, fit, calibrate(fit, fit, np.zeros(fit.flagged_cells_.shape), 0.99))


def _labels(X: Any) -> tuple[Any, Any]:
    n, p = np.shape(X)
    return X.index if hasattr(X, "iloc") else range(n), column_names(X) or range(p)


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
    ax.set_xticks(positions, names, rotation=90 if upright else 0, fontsize=7)
    ax.set_ylim(down, 0)
    ax.xaxis.tick_top()
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    kinds = zip(_COLOURS.items(), shares, strict=True)
    if used := [Patch(fc=colour, ec=GREY, label=kind) for (kind, colour), m in kinds if m.any()]:
        ax.legend(handles=used, loc="center left", bbox_to_anchor=(1, 0.5))
    if height * width > 1:
        blocks = f"blocks of {height:,} x {width:,} cells"
        title += f"\nin {blocks}, of which up to {most:.0%} are flagged"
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
    """Label every single row or column, or every third block by its first and last members."""
    step = 3 if block_size > 1 else 1
    blocks = (labels[i : i + block_size] for i in range(0, len(labels), block_size * step))
    ends = ([block[0], block[-1]][: len(block)] for block in blocks)
    names = [" to ".join(map(short_label, pair)) for pair in ends]
    return step * np.arange(len(names)) + 0.5, names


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
        ax.set(xscale="log", xlabel="classical distance")
        ax.set_title("Robust against classical distances")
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
        if all((abs(position - other) > (0.3, 0.03)).any() for other in named):
            named.append(position)
            side = -1 if position[0] > 0.3 else 1
            options: Any = {"ha": "right" if side < 0 else "left", "fontsize": 7}
            text = short_label(label)
            ax.annotate(text, (x, y), (4 * side, 2), textcoords="offset points", **options)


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
    arrows = {"^": y < point[1], "v": y > point[1], ">": x < point[0], "<": x > point[0]}
    marker = next((arrow for arrow, is_beyond in arrows.items() if is_beyond), "o")
    ax.plot(x, y, marker, ms=6, c=VERMILION)
    if y != point[1]:
        side = -1 if x > np.mean(ax.get_xlim()) else 1
        style: Any = {"ha": "right" if side < 0 else "left", "va": "center", "c": VERMILION}
        label = in_full(point[1], 4)
        ax.annotate(label, (x, y), (6 * side, 0), textcoords="offset points", **style)
    ax.set(xlabel=short_label(names[0]), ylabel=short_label(names[1], 22))
    ax.tick_params(labelsize=8)
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator(4))
        if np.ptp(axis.get_view_interval()) > 1e4:
            axis.set_major_formatter(EngFormatter(sep=""))
    return ax


def short_label(label: Any, length: int = 24) -> str:
    """Return a label on one line, cut to a length, that matplotlib will show as it is."""
    text = " ".join(str(label).split())
    return as_text(text if len(text) <= length else text[: length - 1] + "…")
