"""Predicting each cell of a row from its other kept cells, and choosing the cells to flag.

This is the conditioning of `gaussian.em`, one flagged cell at a time so that it also
yields the prediction of every kept cell. With K the precision of the row's kept cells alone,
r = x - mean and z = K r, kept cell j has

- the error z[j] / K[j,j] against its mean given the other kept cells,
- the conditional variance 1 / K[j,j].

Flagging a cell is a sweep of K on it, after which its entries hold its own error and variance.

Row i flags the cells F at penalties q[j,i]. With d_i the distance on the other cells,
its cost is d_i + log det K[F,F] + the sum of q[j,i] over F. A cell with the error e and
the variance v, given the row's other kept cells, is worth flagging if e^2 / v + log v > q[j,i].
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


@routine
def choose_flags(
    x: Floats,
    flagged: Mask,
    mean: Floats,
    precision: Floats,
    q: Floats,
    restart: bool,
    costs: Floats,
) -> None:
    """Minimise each row's cost over F, from its current F and, if `restart`, from no flags."""
    p, n = x.shape
    out, current = empty_predictions(p), np.empty(p, np.bool_)
    for i in range(n):
        had_flags = False
        for j in range(p):
            had_flags |= flagged[j, i] and not np.isnan(x[j, i])
        costs[i] = _descend(x, flagged, i, mean, precision, q, out)
        if had_flags and restart:
            for j in range(p):
                current[j], flagged[j, i] = flagged[j, i], np.isnan(x[j, i])
            restarted = _descend(x, flagged, i, mean, precision, q, out)
            if restarted < costs[i]:
                costs[i] = restarted
            else:
                for j in range(p):
                    flagged[j, i] = current[j]


@row_routine
def _descend(
    x: Floats, flagged: Mask, i: int, mean: Floats, precision: Floats, q: Floats, out: Predictions
) -> float:
    """Flag or restore the cell of row i that gains most, until none gains; return the cost."""
    p = len(mean)
    for moves_left in range(2 * p, -1, -1):
        cost = predict_cells(x, flagged, i, mean, precision, out)
        chosen, best_gain = -1, 1e-9
        for j in range(p):
            if np.isnan(x[j, i]):
                continue
            cost += q[j, i] * flagged[j, i]
            square, variance = out.errors[j] ** 2 / out.variances[j], out.variances[j]
            # 1 - 1/v <= log v <= v - 1 spares most of the logarithms.
            if flagged[j, i]:
                bound = q[j, i] - square - 1.0 + 1.0 / variance
                gain = q[j, i] - square - np.log(variance) if bound > best_gain else 0.0
            else:
                bound = square + variance - 1.0 - q[j, i]
                gain = square + np.log(variance) - q[j, i] if bound > best_gain else 0.0
            if gain > best_gain:
                chosen, best_gain = j, gain
        if chosen < 0 or moves_left == 0:
            break
        flagged[chosen, i] = not flagged[chosen, i]
    return cost


class Residuals(NamedTuple):
    """Each cell's standardised prediction error, and the flags behind it."""

    errors: Floats  # e / sqrt(v)
    flagged: Mask  # worth flagging, or missing


@kernel("f8[:, ::1], f8[:, ::1], f8")
def standardised_errors(x: Floats, precision: Floats, cutoff: float) -> Residuals:
    """Predict each cell from the unflagged cells of its row.

    The data have mean 0 and variance 1. A row's only bad cell is flagged if e^2 / v > cutoff.
    """
    p, n = x.shape
    origin, out, errors = np.full(p, 0.0), empty_predictions(p), np.empty((p, n))
    row, flagged = np.empty((p, 1)), np.empty((p, 1), np.bool_)
    q, cost = np.empty((p, 1)), np.empty(1)
    all_flags = np.empty((p, n), np.bool_)
    for i in range(n):
        for j in range(p):
            row[j, 0], flagged[j, 0] = x[j, i], np.isnan(x[j, i])
        predict_cells(row, flagged, 0, origin, precision, out)
        suspect = False
        for j in range(p):
            suspect |= out.errors[j] ** 2 > cutoff * out.variances[j] or row[j, 0] ** 2 > cutoff
        if suspect:
            # Cells that are bad together can mask each other, so one search starts with
            # every cell flagged that is far out in its column.
            for j in range(p):
                q[j, 0] = cutoff + np.log(out.variances[j])
                flagged[j, 0] |= row[j, 0] ** 2 > cutoff
            choose_flags(row, flagged, origin, precision, q, True, cost)
            predict_cells(row, flagged, 0, origin, precision, out)
        for j in range(p):
            errors[j, i] = out.errors[j] / np.sqrt(out.variances[j])
            all_flags[j, i] = flagged[j, 0]
    return Residuals(errors, all_flags)
