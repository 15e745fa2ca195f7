"""Detecting deviating cells (Rousseeuw and Van den Bossche 2018, arXiv:1601.07251)."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtri

from tsgs.core.arrays import Floats, Mask
from tsgs.core.units import medians
from tsgs.filters.pairs import all_pairs, gk_correlations, in_batches, robust_pair_distances

_TOLERANCE, _CORRELATION_LIMIT = 0.99, 0.5
_NEIGHBOURS = 20


def ddc_flags(z: Floats) -> Mask:
    """Flag the cells that are far from what correlated columns predict."""
    centred = z - _location(z)[:, None]
    residuals, _ = ddc(centred / _scale(centred)[:, None], _TOLERANCE)
    flags: Mask = residuals**2 > chdtri(1, 1 - _TOLERANCE)
    return flags


class Deviations(NamedTuple):
    """What `deviating_cells` finds, laid out like z."""

    residuals: Floats
    flagged: Mask
    predicted: Floats


def deviating_cells(z: Floats, tolerance: float) -> Deviations:
    """Run DDC on any number of columns, predicting each from its closest ones alone."""
    centre = _location(z)[:, None]
    scale = _scale(z - centre)[:, None]
    residuals, predicted = ddc((z - centre) / scale, _TOLERANCE, _NEIGHBOURS)
    flagged = residuals**2 > chdtri(1, 1 - tolerance)
    return Deviations(residuals, flagged, centre + scale * predicted)


@np.errstate(divide="ignore", invalid="ignore")  # pairs with no usable rows give NaN
def ddc(z: Floats, tolerance: float, neighbours: int | None = None) -> tuple[Floats, Floats]:
    """Return the standardised residual and the prediction of every cell of standardised data."""
    cutoff = np.sqrt(chdtri(1, 1 - tolerance))
    u = np.where(np.abs(z) <= cutoff, z, np.nan)

    pairs = _close_pairs(u, neighbours) if neighbours and len(u) > neighbours + 1 else all_pairs(u)
    weights = np.abs(_correlations(u, pairs, tolerance))
    weights[~(weights >= _CORRELATION_LIMIT)] = 0.0
    connected = weights.any(axis=1)
    slopes = np.eye(len(z))
    for j, k in in_batches(np.nonzero(weights), z.shape[1]):
        slopes[j, k] = _slopes(u[j], u[k], cutoff)
    np.fill_diagonal(weights, 1.0)
    predicted = np.nan_to_num((weights * slopes) @ np.nan_to_num(u) / (weights @ ~np.isnan(u)))
    predicted *= (_slopes(z, predicted, cutoff) * connected)[:, None]  # undo the shrinkage
    residuals = z - predicted
    residuals[connected] /= np.maximum(_scale(residuals[connected]), 1e-12)[:, None]
    return residuals, predicted


def _location(columns: Floats) -> Floats:
    """One step of the biweight from the median."""
    centre = medians(columns)[:, None]
    t = (columns - centre) / (3 * medians(np.abs(columns - centre))[:, None])
    weights = np.fmax(1 - t * t, 0) ** 2
    location: Floats = np.nansum(weights * columns, axis=1) / weights.sum(axis=1)
    return location


def _scale(centred: Floats) -> Floats:
    """One step of Huber's scale from the median absolute value."""
    size = np.abs(centred)
    clipped = np.minimum(size, 2.5 * medians(size)[:, None])
    count = np.count_nonzero(clipped >= 0, axis=1)
    np.fmax(clipped, 0, out=clipped)
    scale: Floats = np.sqrt(np.einsum("ji,ji->j", clipped, clipped) / (0.845 * count))
    return scale


def _close_pairs(u: Floats, count: int) -> Iterator[tuple[Any, Any]]:
    """Pair each column with those that a quick correlation of the ordinary cells puts closest."""
    filled = np.nan_to_num(u)
    filled /= np.linalg.norm(filled, axis=1, keepdims=True)
    close = np.zeros((len(u), len(u)), bool)
    for row, column in zip(close, filled, strict=True):
        row[np.argpartition(-np.abs(filled @ column), count)[: count + 1]] = True
    return in_batches(np.nonzero(np.triu(close | close.T, 1)), u.shape[1])


def _correlations(u: Floats, pairs: Iterable[tuple[Any, Any]], tolerance: float) -> Floats:
    """Return the plain correlations of the points inside each pair's robust tolerance ellipse."""
    correlations = np.zeros((len(u), len(u)))
    for j, k in pairs:
        a, b = u[j], u[k]
        rough = gk_correlations(a, b, _scale)
        inside = robust_pair_distances(a, b, rough) < chdtri(2, 1 - tolerance)
        a, b = np.where(inside, a, 0), np.where(inside, b, 0)
        aa, bb, ab = (np.einsum("ji,ji->j", *pair) for pair in [(a, a), (b, b), (a, b)])
        correlations[j, k] = correlations[k, j] = np.where(
            inside.sum(axis=1) > 3, ab / np.sqrt(aa * bb), 0
        )
    return correlations


def _slopes(y: Floats, x: Floats, cutoff: float) -> Floats:
    """Return the least squares slopes through 0 of the points near the median slope."""
    rough = medians(np.where(x != 0, y / x, np.nan))[:, None]
    residuals = y - rough * x
    near = np.abs(residuals) <= cutoff * _scale(residuals)[:, None]
    x, y = np.where(near, x, 0), np.where(near, y, 0)
    slopes: Floats = np.nan_to_num(np.einsum("ji,ji->j", x, y) / np.einsum("ji,ji->j", x, x))
    return slopes
