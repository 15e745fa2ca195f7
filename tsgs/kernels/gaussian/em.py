"""Gaussian computations on a table with NaN cells, for Python to call.

With y_i a row completed by its conditional means, C_i the conditional covariance of its missing
cells and w_i its weight, an EM step sets

- mean = sum w_i y_i / sum w_i,
- scatter = sum w_i ((y_i - mean)(y_i - mean)' + C_i) / sum w_i.
"""

import numpy as np

from tsgs.core.arrays import Floats
from tsgs.kernels.compiler.jit import kernel
from tsgs.kernels.gaussian.conditioning import Completion, complete_rows, em_step, index_missing
from tsgs.kernels.gaussian.matrices import precision_from, whiten
from tsgs.kernels.gaussian.moments import Iteration, Moments, centre_sums, weighted_sums


@kernel("f8[:, ::1], f8[::1], f8[:, ::1]")
def complete(x: Floats, mean: Floats, scatter: Floats) -> Completion:
    """Impute the missing cells by their conditional means, and compute the rows' distances."""
    return complete_rows(index_missing(x), mean, scatter)


@kernel("f8[::1], f8[:, ::1]")
def log_determinant(mean: Floats, scatter: Floats) -> float:
    """Return log det scatter, which is infinite if the scatter is singular to rounding."""
    return float(whiten(mean, scatter).log_det)


@kernel("f8[::1], f8[:, ::1]")
def inverse(mean: Floats, scatter: Floats) -> Floats:
    """Return the inverse of a nonsingular scatter."""
    precision: Floats = precision_from(whiten(mean, scatter).whitener)
    return precision


@kernel("f8[:, ::1], f8[::1]")
def weighted_moments(x: Floats, weights: Floats) -> Moments:
    """Return the weighted mean and covariance of a complete table, over the sum of weights."""
    return centre_sums(weighted_sums(x, weights))


@kernel("f8[:, ::1], f8[::1], f8[::1], f8[:, ::1], f8, i8")
def em(
    x: Floats, weights: Floats, mean: Floats, scatter: Floats, tol: float, max_iter: int
) -> Iteration:
    """Maximise the weighted likelihood until no entry moves by `tol` standard deviations."""
    table = index_missing(x)
    sums = weighted_sums(table.x, weights)
    for iteration in range(max_iter):
        whitener, log_det = whiten(mean, scatter)
        if not np.isfinite(log_det):
            return Iteration(mean, scatter, iteration, False)
        new_mean, new_scatter = em_step(table, weights, sums, mean, precision_from(whitener))
        change = 0.0
        for j in range(len(mean)):
            change = max(change, abs(new_mean[j] - mean[j]) / np.sqrt(scatter[j, j]))
            for k in range(j + 1):
                unit = np.sqrt(scatter[j, j]) * np.sqrt(scatter[k, k])
                change = max(change, abs(new_scatter[j, k] - scatter[j, k]) / unit)
        mean, scatter = new_mean, new_scatter
        if change < tol:
            return Iteration(mean, scatter, iteration + 1, True)
    return Iteration(mean, scatter, max_iter, False)
