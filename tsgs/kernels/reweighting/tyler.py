"""The fixed-point iteration for Tyler's shape, and for the centre that goes with it.

With r_i = x_i - centre and d_i = r_i' inv(shape) r_i, a step

- sets shape to sum_i r_i r_i' / d_i, scaled to trace p (Tyler 1987),
- moves the centre by sum_i (r_i / sqrt d_i) / sum_i (1 / sqrt d_i), which ends where the rows'
  directions cancel (Hettmansperger and Randles 2002).
"""

import numpy as np

from tsgs.core.arrays import Floats
from tsgs.kernels.compiler.jit import kernel, routine
from tsgs.kernels.gaussian.matrices import whiten
from tsgs.kernels.gaussian.moments import Iteration, distances, weighted_sums


@kernel("f8[:, ::1], b1, f8, i8")
def tyler_shape(r: Floats, move_centre: bool, tol: float, max_iter: int) -> Iteration:
    """Iterate from the origin and the identity, centring the table r in place.

    A row at the centre has no direction.
    """
    p, n = r.shape
    origin, centre, shape = np.full(p, 0.0), np.full(p, 0.0), np.full((p, p), 0.0)
    for j in range(p):
        shape[j, j] = 1.0
    for iteration in range(max_iter):
        whitener, log_det = whiten(origin, shape)
        if not np.isfinite(log_det):
            return Iteration(centre, shape, iteration, False)
        weights = distances(r, origin, whitener)
        for i in range(n):
            weights[i] = 1.0 / weights[i] if weights[i] > 0.0 else 0.0
        sums = weighted_sums(r, weights).second
        trace = change = 0.0
        for j in range(p):
            trace += sums[j, j]
        for j in range(p):
            for k in range(j + 1):
                entry = sums[j, k] * p / trace
                change = max(change, abs(entry - shape[j, k]))
                shape[j, k] = shape[k, j] = entry
        if move_centre:
            step = _step_of_centre(r, weights, whitener)
            for j in range(p):
                centre[j] += step[j]
                change = max(change, abs(step[j]))
                for i in range(n):
                    r[j, i] -= step[j]
        # A shape that collapses onto a hyperplane barely moves, but its determinant does.
        if change < tol and abs(whiten(origin, shape).log_det - log_det) < np.sqrt(tol):
            return Iteration(centre, shape, iteration + 1, True)
    return Iteration(centre, shape, max_iter, False)


@routine
def _step_of_centre(r: Floats, inverse_d: Floats, whitener: Floats) -> Floats:
    """Return Weiszfeld's step. Rows at the centre hold it back (Vardi and Zhang 2000)."""
    p, n = r.shape
    pull, total, at_centre = np.full(p, 0.0), 0.0, 0
    for i in range(n):
        weight = np.sqrt(inverse_d[i])
        total += weight
        at_centre += weight == 0.0
        for j in range(p):
            pull[j] += weight * r[j, i]
    strength = np.sqrt(distances(pull.reshape(p, 1), np.full(p, 0.0), whitener)[0])
    share = 1.0 - at_centre / strength if strength > at_centre else 0.0
    for j in range(p):
        pull[j] *= share / total
    return pull
