"""SnipEM's random search for the cells to snip (Farcomeni 2014).

The deviance is the sum over rows of d_i + log det scatter[o,o], on the cells o that are kept. With
e and v a cell's error and variance given its row's other kept cells, the cell adds e^2 / v + log v.
A swap restores one snipped cell and snips one of another row that adds more.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from tsgs.core.arrays import Floats, Indices, Mask
from tsgs.kernels.cellwise.flagging import Predictions, empty_predictions, predict_cells
from tsgs.kernels.compiler.jit import kernel, routine, row_routine
from tsgs.kernels.gaussian.matrices import Whitening, precision_from, whiten
from tsgs.kernels.gaussian.moments import Moments

_PROPOSALS = 1000


class Snipping(NamedTuple):
    """The best state that `snip_search` has visited."""

    mean: Floats
    scatter: Floats
    snipped: Mask
    swaps: int


class _Costs(NamedTuple):
    predictions: Predictions  # work space
    squares: Floats  # e^2 / v, by row and column
    variances: Floats  # v


@kernel("f8[:, ::1], b1[:, ::1], u4[::1], u4[::1], i8, i8, rng")
def snip_search(
    x: Floats,
    snipped: Mask,
    out: Indices,
    kept: Indices,
    max_swaps: int,
    swaps_per_fit: int,
    rng: Generator,
) -> Snipping:
    """Alternate swaps between `out` and `kept` (flat indices) with refits, while the fit improves.

    `snipped` marks the cells in `out` and the missing ones. All three are changed in place.
    """
    p, n = x.shape
    predictions = empty_predictions(p)
    squares, variances = np.empty((n, p)), np.empty((n, p))
    results = _Costs(predictions, squares, variances)
    best, least, swaps = Snipping(np.empty(p), np.empty((p, p)), snipped, 0), np.inf, 0
    while True:
        mean, scatter = _pairwise_moments(x, snipped)
        whitener, log_det = _make_definite(mean, scatter)
        precision = precision_from(whitener)
        deviance = n * log_det
        for i in range(n):
            deviance += _update_row(x, snipped, i, mean, precision, results)
        if swaps > 0 and not deviance < least:
            return best
        best, least = Snipping(mean, scatter, snipped.copy(), swaps), deviance

        goal, misses = min(swaps + swaps_per_fit, max_swaps), 0
        while swaps < goal and misses < _PROPOSALS and len(out) > 0:
            a, b = int(rng.random() * len(out)), int(rng.random() * len(kept))
            j, i = divmod(np.intp(out[a]), n)
            other_j, other_i = divmod(np.intp(kept[b]), n)
            gain = squares[other_i, other_j] - squares[i, j]
            misses += 1
            if i != other_i and gain > np.log(variances[i, j] / variances[other_i, other_j]):
                out[a], kept[b] = kept[b], out[a]
                snipped[j, i], snipped[other_j, other_i] = False, True
                _update_row(x, snipped, i, mean, precision, results)
                _update_row(x, snipped, other_i, mean, precision, results)
                swaps, misses = swaps + 1, 0
        if swaps == best.swaps:
            return best


@row_routine
def _update_row(
    x: Floats,
    snipped: Mask,
    i: int,
    mean: Floats,
    precision: Floats,
    results: _Costs,
) -> float:
    """Store the squared standardised errors and the variances of row i; return its deviance."""
    predictions, squares, variances = results
    deviance = predict_cells(x, snipped, i, mean, precision, predictions)
    for j in range(len(mean)):
        squares[i, j] = predictions.errors[j] ** 2 / predictions.variances[j]
        variances[i, j] = predictions.variances[j]
    return deviance


@routine
def _pairwise_moments(x: Floats, snipped: Mask) -> Moments:
    """Return the column means and the covariances over the rows that keep both cells."""
    p, n = x.shape
    mean, scatter = np.empty(p), np.empty((p, p))
    residuals, present = np.empty((p, n)), np.empty((p, n))
    for j in range(p):
        total = count = 0.0
        for i in range(n):
            present[j, i] = 0.0 if snipped[j, i] else 1.0
            total += 0.0 if snipped[j, i] else x[j, i]
            count += present[j, i]
        mean[j] = total / count
        for i in range(n):
            residuals[j, i] = 0.0 if snipped[j, i] else x[j, i] - mean[j]
        for k in range(j + 1):
            total = count = 0.0
            for i in range(n):
                total += residuals[j, i] * residuals[k, i]
                count += present[j, i] * present[k, i]
            scatter[j, k] = scatter[k, j] = total / max(count - 1.0, 1.0)
    return Moments(mean, scatter)


@routine
def _make_definite(mean: Floats, scatter: Floats) -> Whitening:
    """Shrink the covariances in place until the scatter is definite.

    It takes one step more than needed, since a barely definite scatter gives erratic predictions.
    """
    whitener, log_det = whiten(mean, scatter)
    for _ in range(0 if np.isfinite(log_det) else 500):
        definite = np.isfinite(log_det)
        for j in range(len(mean)):
            for k in range(j):
                scatter[j, k] = scatter[k, j] = 0.98 * scatter[j, k]
        whitener, log_det = whiten(mean, scatter)
        if definite:
            break
    return Whitening(whitener, log_det)
