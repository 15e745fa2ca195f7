"""The choice of cells and rows in one step of CellCase."""

import numpy as np

from tsgs.kernels.cells import Predictions, predict_cells, room_for_predictions
from tsgs.kernels.jit import Floats, Mask, kernel, routine
from tsgs.kernels.matrices import precision_from, whiten


@kernel("f8[:, ::1], b1[:, ::1], f8[::1], f8[:, ::1], f8")
def charge_rows(
    x: Floats, flagged: Mask, mean: Floats, scatter: Floats, q: float
) -> tuple[Floats, Floats]:
    """Return each row's least d + log det scatter[o,o] + q |F| found, and the precision.

    `flagged` holds the missing cells and each row's set F, and is improved in place: the search
    goes on from the present set, and also from none.
    """
    p, n = x.shape
    whitener, log_det = whiten(mean, scatter)
    precision = precision_from(whitener)
    out, present, charges = room_for_predictions(p), np.empty(p, np.bool_), np.empty(n)
    for i in range(n):
        had_flags = False
        for j in range(p):
            had_flags |= flagged[j, i] and not np.isnan(x[j, i])
        best = _descend(x, flagged, i, mean, precision, q, out)
        if had_flags:
            for j in range(p):
                present[j], flagged[j, i] = flagged[j, i], np.isnan(x[j, i])
            fresh = _descend(x, flagged, i, mean, precision, q, out)
            if fresh < best:
                best = fresh
            else:
                for j in range(p):
                    flagged[j, i] = present[j]
        charges[i] = best + log_det
    return charges, precision


@routine
def _descend(
    x: Floats, flagged: Mask, i: int, mean: Floats, precision: Floats, q: float, out: Predictions
) -> float:
    """Flag or restore the cell of row i that gains most, until none gains; return the charge."""
    p = len(mean)
    for moves_left in range(2 * p, -1, -1):
        charge = predict_cells(x, flagged, i, mean, precision, out)
        chosen, most = -1, 1e-9
        for j in range(p):
            if np.isnan(x[j, i]):
                continue
            charge += q * flagged[j, i]
            square, variance = out.errors[j] ** 2 / out.variances[j], out.variances[j]
            # 1 - 1/v <= log v <= v - 1 spares most of the logarithms.
            if flagged[j, i]:
                hope = q - square - 1.0 + 1.0 / variance
                gain = q - square - np.log(variance) if hope > most else 0.0
            else:
                hope = square + variance - 1.0 - q
                gain = square + np.log(variance) - q if hope > most else 0.0
            if gain > most:
                chosen, most = j, gain
        if chosen < 0 or moves_left == 0:
            break
        flagged[chosen, i] = not flagged[chosen, i]
    return charge
