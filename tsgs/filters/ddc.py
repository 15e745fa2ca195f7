"""Detecting deviating cells (Rousseeuw and Van den Bossche 2018, arXiv:1601.07251)."""

import copy
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.special import chdtri

from tsgs.core.arrays import Floats, Mask
from tsgs.core.units import Units, medians
from tsgs.filters.pairs import (
    Pairs,
    all_pairs,
    gk_correlations,
    of_pairs,
    pair_matrix,
    robust_pair_distances,
)

_TOLERANCE, _CORRELATION_LIMIT = 0.99, 0.5
_NEIGHBOURS = 20


def ddc_flags(z: Floats) -> Mask:
    """Flag the cells that are far from what correlated columns predict."""
    centred = z - _location(z)[:, None]
    residuals, _ = ddc(centred / _scale(centred)[:, None], _TOLERANCE)
    flags: Mask = residuals**2 > chdtri(1, 1 - _TOLERANCE)
    return flags


class Predictor(NamedTuple):
    """DDC's fitted model for standardised columns, which applies to new rows too."""

    cutoff: float  # a cell beyond this is not used to predict others
    slopes: Any  # of column j on column k, times weights[j, k]
    weights: Any  # absolute correlations, or 0 below the limit
    stretches: Floats  # factors that undo the shrinkage of the predictions
    scales: Floats  # of the residuals

    @np.errstate(divide="ignore", invalid="ignore")
    def __call__(self, z: Floats) -> tuple[Floats, Floats]:
        """Return the standardised residual and the prediction of every cell."""
        usable = np.abs(z) <= self.cutoff
        predicted = np.nan_to_num(self.slopes @ np.where(usable, z, 0) / (self.weights @ usable))
        predicted *= self.stretches[:, None]
        return (z - predicted) / self.scales[:, None], predicted


def ddc(z: Floats, tolerance: float) -> tuple[Floats, Floats]:
    """Return the standardised residual and the prediction of every cell of standardised data."""
    return _fit_predictor(z, tolerance)(z)


class Deviations(NamedTuple):
    """The result of DDC for each cell, as (p, n) arrays."""

    residuals: Floats
    flagged: Mask
    predicted: Floats


class Neighbours:
    """DDC for any number of columns, each of which is predicted from its closest ones alone."""

    def __init__(self, columns: Floats) -> None:
        centre = _location(columns)
        self._units = Units(centre, _scale(columns - centre[:, None]))
        self._predictor = _fit_predictor(self._units.standardise(columns), _TOLERANCE, _NEIGHBOURS)

    @property
    def units(self) -> Units:
        """The units of the columns that `predictor` takes."""
        return self._units

    @property
    def predictor(self) -> Predictor:
        """The fitted model."""
        return self._predictor

    def before(self, units: Units) -> "Neighbours":
        """Return this model for the columns as they were before `units` standardised them."""
        other, (centre, scale) = copy.copy(self), self._units
        other._units = Units(units.centre + units.scale * centre, units.scale * scale)
        return other

    def judge(self, columns: Floats, cutoff: float) -> Deviations:
        """Flag the cells whose squared residual passes a cut-off."""
        residuals, predicted = self._predictor(self._units.standardise(columns))
        centre, scale = self._units
        return Deviations(residuals, residuals**2 > cutoff, (centre + scale * predicted.T).T)


@np.errstate(divide="ignore", invalid="ignore")  # pairs with no usable rows give NaN
def _fit_predictor(z: Floats, tolerance: float, neighbours: int | None = None) -> Predictor:
    cutoff, ones = np.sqrt(chdtri(1, 1 - tolerance)), np.ones(len(z))
    u = np.where(np.abs(z) <= cutoff, z, np.nan)
    is_wide = neighbours is not None and len(u) > neighbours + 1
    pairs = _close_pairs(u, neighbours) if neighbours and is_wide else all_pairs(u)
    weights = pair_matrix(lambda a, b: np.abs(_correlations(a, b, tolerance)), u, pairs)
    weights[~(weights >= _CORRELATION_LIMIT)] = 0.0
    np.fill_diagonal(weights, 0.0)
    connected = weights.any(axis=1)
    slopes, pairs = np.eye(len(z)), np.nonzero(weights)
    slopes[pairs] = of_pairs(lambda y, x: _slopes(y, x, cutoff), u, pairs) * weights[pairs]
    np.fill_diagonal(weights, 1.0)
    # Regress each column on its raw prediction, then take the scale of what is left.
    stored = csr_array if is_wide else np.asarray
    rough = Predictor(cutoff, stored(slopes), stored(weights), ones, ones)
    stretched = rough._replace(stretches=_slopes(z, rough(z)[1], cutoff) * connected)
    scales = np.where(connected, np.maximum(_scale(stretched(z)[0]), 1e-12), 1.0)
    return stretched._replace(scales=scales)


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


def _close_pairs(u: Floats, count: int) -> Pairs:
    """Pair each column with the `count` others that are most correlated with it, roughly."""
    filled = np.nan_to_num(u)
    filled /= np.linalg.norm(filled, axis=1, keepdims=True)
    close = np.zeros((len(u), len(u)), bool)
    for row, column in zip(close, filled, strict=True):
        row[np.argpartition(-np.abs(filled @ column), count)[: count + 1]] = True
    return np.nonzero(np.triu(close | close.T, 1))


def _correlations(a: Floats, b: Floats, tolerance: float) -> Floats:
    """Return the plain correlations of the points inside each pair's robust tolerance ellipse."""
    rough = gk_correlations(a, b, _scale)
    inside = robust_pair_distances(a, b, rough) < chdtri(2, 1 - tolerance)
    a, b = np.where(inside, a, 0), np.where(inside, b, 0)
    aa, bb, ab = (np.einsum("ji,ji->j", *pair) for pair in [(a, a), (b, b), (a, b)])
    return np.where(inside.sum(axis=1) > 3, ab / np.sqrt(aa * bb), 0)


def _slopes(y: Floats, x: Floats, cutoff: float) -> Floats:
    """Return the least squares slopes through 0 of the points near the median slope."""
    rough = medians(np.where(x != 0, y / x, np.nan))[:, None]
    residuals = y - rough * x
    near = np.abs(residuals) <= cutoff * _scale(residuals)[:, None]
    x, y = np.where(near, x, 0), np.where(near, y, 0)
    slopes: Floats = np.nan_to_num(np.einsum("ji,ji->j", x, y) / np.einsum("ji,ji->j", x, x))
    return slopes
