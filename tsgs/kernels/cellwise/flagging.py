"""Choosing the cells of each row whose flags lower the penalised likelihood criterion.

Row i flags the cells F at penalties q[j,i]. With K the precision and d_i the distance on the other
cells, its cost is d_i + log det K[F,F] + the sum of q[j,i] over F. A cell with the error e and
the variance v, given the row's other kept cells, is worth flagging if e^2 / v + log v > q[j,i].
"""

from typing import NamedTuple

import numpy as np

from tsgs.core.arrays import Floats, Mask
from tsgs.kernels.cellwise.prediction import Predictions, empty_predictions, predict_cells
from tsgs.kernels.compiler.jit import kernel, routine, row_routine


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
