"""The fixed-point iteration for Tyler's shape.

With d_i = x_i' inv(shape) x_i, a step sets shape to sum_i x_i x_i' / d_i, scaled to trace p.
"""

import numpy as np

from tsgs.core.arrays import Floats
from tsgs.kernels.compiler.jit import kernel
from tsgs.kernels.gaussian.matrices import whiten
from tsgs.kernels.gaussian.moments import Iteration, distances, weighted_sums


@kernel("f8[:, ::1], f8, i8")
def tyler_shape(x: Floats, tol: float, max_iter: int) -> Iteration:
    """Iterate from the identity. A row at the origin has no direction."""
    p = len(x)
    origin, shape = np.full(p, 0.0), np.full((p, p), 0.0)
    for j in range(p):
        shape[j, j] = 1.0
    for iteration in range(max_iter):
        whitener, log_det = whiten(origin, shape)
        if not np.isfinite(log_det):
            return Iteration(origin, shape, iteration, False)
        weights = distances(x, origin, whitener)
        for i in range(len(weights)):
            weights[i] = 1.0 / weights[i] if weights[i] > 0.0 else 0.0
        sums = weighted_sums(x, weights).second
        trace = change = 0.0
        for j in range(p):
            trace += sums[j, j]
        for j in range(p):
            for k in range(j + 1):
                entry = sums[j, k] * p / trace
                change = max(change, abs(entry - shape[j, k]))
                shape[j, k] = shape[k, j] = entry
        # A shape that collapses onto a hyperplane barely moves, but its determinant does.
        if change < tol and abs(whiten(origin, shape).log_det - log_det) < np.sqrt(tol):
            return Iteration(origin, shape, iteration + 1, True)
    return Iteration(origin, shape, max_iter, False)
