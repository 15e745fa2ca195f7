"""CellCase's alternation between choosing cells and rows, and EM on what is kept.

Row i flags the cells F and keeps the cells o, on which it has the distance d_i. Its charge is
d_i + log det scatter[o,o] + the sum of q[j,i] over F, and dropping it costs its price r_i instead.
With K the precision, the objective is

    sum_i min(r_i, least charge of row i) + log det scatter + trace(anchor K).
"""

from typing import NamedTuple

import numpy as np

from tsgs.core.arrays import Floats, Mask
from tsgs.kernels.cellwise.flagging import cheapest_cells
from tsgs.kernels.compiler.jit import kernel
from tsgs.kernels.gaussian.conditioning import em_step, find_holes
from tsgs.kernels.gaussian.matrices import precision_from, whiten
from tsgs.kernels.gaussian.moments import weighted_sums
from tsgs.kernels.univariate.quantiles import weighted_quantile

_EM_STEPS = 2


class Descent(NamedTuple):
    """Where `alternate` ended."""

    objective: float  # infinite for a singular scatter
    mean: Floats
    scatter: Floats
    kept: Floats  # 0 or 1 for each row
    steps: int


@kernel("f8[:, ::1], b1[:, ::1], f8[::1], f8[:, ::1], f8[:, ::1], f8[::1], f8[:, ::1], f8, i8")
def alternate(
    x: Floats,
    flagged: Mask,
    mean: Floats,
    scatter: Floats,
    q: Floats,
    row_prices: Floats,
    anchor: Floats,
    tol: float,
    max_iter: int,
) -> Descent:
    """Lower the objective until it falls by under `tol` a row, keeping at least half the rows.

    `flagged` holds the missing cells and each row's set F, and is changed in place. The scatter
    `anchor` counts as one more row.
    """
    p, n = x.shape
    excess, kept, ones = np.empty(n), np.full(n, 1.0), np.full(n, 1.0)
    holed, previous = np.empty((p, n)), np.inf
    for step in range(max_iter + 1):
        whitener, log_det = whiten(mean, scatter)
        if not np.isfinite(log_det):
            return Descent(np.inf, mean, scatter, kept, step)
        precision = precision_from(whitener)
        cheapest_cells(x, flagged, mean, precision, q, step % 3 == 1, excess)
        for i in range(n):
            excess[i] += log_det - row_prices[i]
        limit = max(weighted_quantile(excess, ones, 0.5 * (n + p)), 0.0)
        objective = log_det
        for i in range(n):
            kept[i] = excess[i] <= limit
            objective += row_prices[i] + (excess[i] if kept[i] else 0.0)
        for j in range(p):
            for k in range(p):
                objective += anchor[j, k] * precision[j, k]
            for i in range(n):
                holed[j, i] = np.nan if flagged[j, i] else x[j, i]
        if previous - objective < tol * n or step == max_iter:
            break
        previous = objective

        table = find_holes(holed)
        sums = weighted_sums(table.x, kept)
        for em in range(_EM_STEPS):
            if em > 0:
                precision = precision_from(whiten(mean, scatter).whitener)
            mean, scatter = em_step(table, kept, sums, mean, precision)
            for j in range(p):
                for k in range(p):
                    scatter[j, k] = (sums.total * scatter[j, k] + anchor[j, k]) / (sums.total + 1.0)
    return Descent(objective, mean, scatter, kept, step)
