"""The conditional mean and variance of each cell of a row, given the row's other kept cells.

This is the conditioning of `gaussian.conditioning`, one flagged cell at a time so that it also
yields the prediction of every kept cell. With K the precision of the row's kept cells alone,
r = x - mean and z = K r, kept cell j has

- the error z[j] / K[j,j] against its mean given the other kept cells,
- the conditional variance 1 / K[j,j].

Flagging a cell is a sweep of K on it, after which its entries hold its own error and variance.
"""

from typing import NamedTuple

import numpy as np

from tsgs.core.arrays import Floats, Mask
from tsgs.kernels.compiler.jit import kernel, routine, row_routine
from tsgs.kernels.gaussian.matrices import precision_from, whiten


class Predictions(NamedTuple):
    """The results of `predict_cells`, with its work space; reused from row to row."""

    errors: Floats  # each cell minus its conditional mean
    variances: Floats  # its conditional variance
    updates: Floats


@routine
def empty_predictions(p: int) -> Predictions:
    """Allocate the results of `predict_cells`."""
    return Predictions(np.empty(p), np.empty(p), np.empty((p, p)))


@row_routine
def predict_cells(
    x: Floats, flagged: Mask, i: int, mean: Floats, precision: Floats, out: Predictions
) -> float:
    """Predict each cell of row i from the other kept ones; return d + log det K[m,m].

    Keeping a cell adds error^2 / variance + log variance to that sum.
    """
    z, diagonal, updates = out
    p = len(mean)
    for j in range(p):
        z[j], diagonal[j] = 0.0, precision[j, j]
    for j in range(p):
        if not flagged[j, i]:
            residual = x[j, i] - mean[j]
            for k in range(p):
                z[k] += precision[j, k] * residual

    # Sweep K on each flagged cell. Only its diagonal and z are kept up to date; a column is
    # rebuilt from the earlier rank-one updates when its turn comes.
    m, cost, determinant = 0, 0.0, 1.0
    for j in range(p):
        if not flagged[j, i]:
            continue
        for k in range(p):
            updates[m, k] = precision[j, k]
        earlier = 0
        for swept in range(j):
            if flagged[swept, i]:
                factor, updates[m, swept] = updates[earlier, j], 0.0
                for k in range(p):
                    updates[m, k] -= factor * updates[earlier, k]
                earlier += 1
        pivot = max(diagonal[j], 1e-300)
        root = 1.0 / np.sqrt(pivot)
        step = z[j] * root
        updates[m, j] = -1.0
        z[j] = diagonal[j] = 0.0
        for k in range(p):
            updates[m, k] *= root
            z[k] -= step * updates[m, k]
            diagonal[k] -= updates[m, k] * updates[m, k]
        determinant *= pivot
        if not 1e-100 < determinant < 1e100:
            cost, determinant = cost + np.log(determinant), 1.0
        m += 1

    for j in range(p):
        residual = x[j, i] - mean[j]
        if flagged[j, i]:
            z[j], diagonal[j] = residual + z[j], -diagonal[j]
        else:
            cost += residual * z[j]
            diagonal[j] = 1.0 / diagonal[j]
            z[j] *= diagonal[j]
    return float(cost + np.log(determinant))


@kernel("f8[:, ::1], f8[::1], f8[:, ::1], f8")
def flag_cells(x: Floats, mean: Floats, scatter: Floats, cutoff: float) -> Mask:
    """Flag each row's worst cell while its squared standardised error is above the cutoff."""
    p, n = x.shape
    precision = precision_from(whiten(mean, scatter).whitener)
    out = empty_predictions(p)
    flagged = np.empty((p, n), np.bool_)
    for i in range(n):
        for j in range(p):
            flagged[j, i] = np.isnan(x[j, i])
        while True:
            predict_cells(x, flagged, i, mean, precision, out)
            worst, highest = -1, cutoff
            for j in range(p):
                if not flagged[j, i] and out.errors[j] ** 2 > highest * out.variances[j]:
                    worst, highest = j, out.errors[j] ** 2 / out.variances[j]
            if worst < 0:
                break
            flagged[worst, i] = True
    return flagged
