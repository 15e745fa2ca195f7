"""The generalized S iteration, on blocks of rows. `kernels.reweighting.gse` has the formulas."""

import functools
import math

import numpy as np

from tsgs.core.arrays import Counts, Floats
from tsgs.core.threads import in_parallel, joined, row_blocks
from tsgs.fitting.estimate import Estimate
from tsgs.kernels.gaussian.em import complete
from tsgs.kernels.reweighting.gse import Weights, next_estimate, reweigh, step_sums

_HALVINGS = 60


class _Point:
    """A location and a scatter, with the imputed table and the distances under them."""

    def __init__(self, blocks: list[Floats], mean: Floats, scatter: Floats) -> None:
        self.blocks, self.mean, self.scatter = blocks, mean, scatter
        self.parts = in_parallel(lambda x: complete(x, mean, scatter), blocks)
        self.d = joined([part.d for part in self.parts])
        self.log_dets = joined([part.log_dets for part in self.parts])
        self.regular = math.isfinite(self.log_dets[0])

    def step(self, weights: Weights) -> tuple[Floats, Floats]:
        """Return the next location and scatter."""
        slices = row_blocks(len(self.d))

        def sums_of(index: int) -> Floats:
            x, rows, (y, _, _, precision) = self.blocks[index], slices[index], self.parts[index]
            return step_sums(x, y, self.mean, precision, weights.w[rows], weights.v[rows])

        sums = functools.reduce(np.add, in_parallel(sums_of, range(len(slices))))
        return next_estimate(sums, weights.v_total)


def s_iteration(
    z: Floats,
    start: Estimate,
    k: Counts,
    c: Floats,
    gammas: Floats,
    b: float,
    tol: float,
    max_iter: int,
) -> Estimate:
    """Iterate from a start that is also Omega; size the result so that its M-scale is 1.

    A scatter that turns singular is returned at once.
    """
    blocks = [np.ascontiguousarray(z[:, rows]) for rows in row_blocks(z.shape[1])]
    point = _Point(blocks, start.mean, start.scatter)
    if not point.regular:
        return start._replace(n_iter=0, converged=False)
    omega_log_dets = point.log_dets

    def weights_at(point: _Point, scale: float) -> Weights:
        return reweigh(point.d, point.log_dets, omega_log_dets, k, c, gammas, b, scale)

    weights, steps, converged = weights_at(point, 1.0), 0, False
    # With no row on the slope of Rocke's rho, the scale is stationary.
    while steps < max_iter and not (converged := converged or weights.v_total == 0):
        last_mean, last_scatter, scale = point.mean, point.scatter, weights.scale
        mean, scatter = point.step(weights)
        if b < 0.5:
            scatter += (0.5 - b) * (weights.mean_g * start.scatter - scatter)
        steps += 1
        # Rocke's weights are not monotone, so a full step can overshoot, or use under p rows.
        for _ in range(1 + (_HALVINGS if gammas[0] > 0 else 0)):
            del point  # its completed table is as large as z
            point = _Point(blocks, mean, scatter)
            if point.regular and (weights := weights_at(point, scale)).scale <= scale * (1 + tol):
                break
            mean, scatter = (mean + last_mean) / 2, (scatter + last_scatter) / 2
        if not point.regular:
            return Estimate(point.mean, point.scatter, steps, False)
        converged = abs(weights.scale - scale) < tol * scale
    size = reweigh(point.d, point.log_dets, point.log_dets, k, c, gammas, b, 1.0).scale
    return Estimate(point.mean, size * point.scatter, steps, converged)
