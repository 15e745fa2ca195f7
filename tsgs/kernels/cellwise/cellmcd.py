"""The choice of cells in a concentration step of cellMCD.

With e and v a cell's error and variance given its row's other kept cells, keeping it adds
e^2 / v + log v to the objective, and flagging it adds its column's penalty. Column j keeps at least
h[j] cells.
"""

import numpy as np

from tsgs.core.arrays import Floats, Indices, Mask
from tsgs.kernels.cellwise.flagging import Predictions, empty_predictions, predict_cells
from tsgs.kernels.compiler.jit import kernel, row_routine
from tsgs.kernels.univariate.quantiles import weighted_quantile


@kernel("f8[:, ::1], b1[:, ::1], f8[::1], f8[:, ::1], f8[:, ::1], i8, i8")
def fill_costs(
    x: Floats, flagged: Mask, mean: Floats, precision: Floats, costs: Floats, start: int, stop: int
) -> None:
    """Store in `costs` what keeping each cell adds, for the rows from `start` to before `stop`."""
    out = empty_predictions(len(x))
    for i in range(start, min(stop, x.shape[1])):
        _update_costs(x, flagged, i, mean, precision, out, costs)


@kernel("f8[:, ::1], b1[:, ::1], f8[::1], f8[:, ::1], f8[:, ::1], f8[::1], u4[::1], u4[::1]")
def choose_cells(
    x: Floats,
    flagged: Mask,
    mean: Floats,
    precision: Floats,
    costs: Floats,
    penalties: Floats,
    h: Indices,
    order: Indices,
) -> None:
    """Flag in place, column by column, the cells that cost more than the penalty."""
    p, n = x.shape
    out, ones = empty_predictions(p), np.full(n, 1.0)
    for j in order:
        limit, n_kept = penalties[j], 0
        for i in range(n):
            n_kept += costs[j, i] <= limit
        if n_kept < h[j]:
            limit = weighted_quantile(costs[j], ones, float(h[j]))
        for i in range(n):
            if flagged[j, i] == (costs[j, i] <= limit):
                flagged[j, i] = not flagged[j, i]
                _update_costs(x, flagged, i, mean, precision, out, costs)


@row_routine
def _update_costs(
    x: Floats,
    flagged: Mask,
    i: int,
    mean: Floats,
    precision: Floats,
    out: Predictions,
    costs: Floats,
) -> None:
    """Store what keeping each cell of row i adds to the objective; NaN for a missing cell."""
    predict_cells(x, flagged, i, mean, precision, out)
    for j in range(len(mean)):
        costs[j, i] = out.errors[j] ** 2 / out.variances[j] + np.log(out.variances[j])
