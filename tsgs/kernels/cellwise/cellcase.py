"""CellCase's alternation between choosing cells and rows, and EM on what is kept.

Row i flags the cells F and keeps the cells o, on which it has the distance d_i. Its cost is
d_i + log det scatter[o,o] + the sum of q[j,i] over F, and dropping it costs the penalty r_i.
With K the precision, the objective is

    sum_i min(r_i, least cost of row i) + log det scatter + trace(prior K).
"""

from typing import NamedTuple

import numpy as np

from tsgs.core.arrays import Floats, Mask
from tsgs.kernels.cellwise.flagging import choose_flags
from tsgs.kernels.compiler.jit import kernel
from tsgs.kernels.gaussian.em import em_step, index_missing
from tsgs.kernels.gaussian.matrices import precision_from, whiten
from tsgs.kernels.gaussian.moments import weighted_sums
from tsgs.kernels.univariate.quantiles import weighted_quantile

_EM_STEPS = 2


class Descent(NamedTuple):
    """The state in which `alternate` stopped."""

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
    row_penalties: Floats,
    prior: Floats,
    tol: float,
    max_iter: int,
) -> Descent:
    """Lower the objective until it falls by under `tol` a row, keeping at least half the rows.

    `flagged` holds the missing cells and each row's set F, and is changed in place. The scatter
    `prior` counts as one more row.
    """
    p, n = x.shape
    excess, kept, ones = np.empty(n), np.full(n, 1.0), np.full(n, 1.0)
    masked, previous = np.empty((p, n)), np.inf
    for step in range(max_iter + 1):
        whitener, log_det = whiten(mean, scatter)
        if not np.isfinite(log_det):
            return Descent(np.inf, mean, scatter, kept, step)
        precision = precision_from(whitener)
        choose_flags(x, flagged, mean, precision, q, step % 3 == 1, excess)
        for i in range(n):
            excess[i] += log_det - row_penalties[i]
        limit = max(weighted_quantile(excess, ones, 0.5 * (n + p)), 0.0)
        objective = log_det
        for i in range(n):
            kept[i] = excess[i] <= limit
            objective += row_penalties[i] + (excess[i] if kept[i] else 0.0)
        for j in range(p):
            for k in range(p):
                objective += prior[j, k] * precision[j, k]
            for i in range(n):
                masked[j, i] = np.nan if flagged[j, i] else x[j, i]
        if previous - objective < tol * n or step == max_iter:
            break
        previous = objective

        table = index_missing(masked)
        sums = weighted_sums(table.x, kept)
        for em in range(_EM_STEPS):
            if em > 0:
                precision = precision_from(whiten(mean, scatter).whitener)
            mean, scatter = em_step(table, kept, sums, mean, precision)
            for j in range(p):
                for k in range(p):
                    scatter[j, k] = (sums.total * scatter[j, k] + prior[j, k]) / (sums.total + 1.0)
    return Descent(objective, mean, scatter, kept, step)
