"""The fixed-point iteration for Tyler's shape."""

import numpy as np

from tsgs.kernels.jit import Floats, kernel
from tsgs.kernels.matrices import whiten
from tsgs.kernels.moments import distances, weighted_sums


@kernel("f8[:, ::1], f8, i8")
def tyler_shape(x: Floats, tol: float, max_iter: int) -> tuple[Floats, int, bool]:
    """Iterate shape <- sum x_i x_i' / d_i at trace p. A row at the origin has no direction."""
    p = len(x)
    origin, shape = np.full(p, 0.0), np.full((p, p), 0.0)
    for j in range(p):
        shape[j, j] = 1.0
    for iteration in range(max_iter):
        whitener, log_det = whiten(origin, shape)
        if not np.isfinite(log_det):
            return shape, iteration, False
        weights = distances(x, origin, whitener)
        for i in range(len(weights)):
            weights[i] = 1.0 / weights[i] if weights[i] > 0.0 else 0.0
        sums = weighted_sums(x, weights)[2]
        trace = change = 0.0
        for j in range(p):
            trace += sums[j, j]
        for j in range(p):
            for k in range(j + 1):
                entry = sums[j, k] * p / trace
                change = max(change, abs(entry - shape[j, k]))
                shape[j, k] = shape[k, j] = entry
        # A shape that collapses onto a hyperplane barely moves, but its determinant does.
        if change < tol and abs(whiten(origin, shape)[1] - log_det) < np.sqrt(tol):
            return shape, iteration + 1, True
    return shape, max_iter, False
