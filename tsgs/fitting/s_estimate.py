"""The generalized S iteration and its constants. `kernels.reweighting.gse` has the formulas."""

import functools
import math
from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq
from scipy.special import chdtr

from tsgs.core.arrays import Floats, observed_counts, pair_counts, without_incomplete_rows
from tsgs.core.threads import in_parallel, joined, row_blocks
from tsgs.fitting.estimate import Estimate, SingularScatter, measure, require_regular
from tsgs.fitting.scaling import chi2_quantile, fewest_rows
from tsgs.kernels.compiler.jit import in_python
from tsgs.kernels.gaussian.em import impute_block
from tsgs.kernels.reweighting.gse import Weights, next_estimate, reweigh, step_sums
from tsgs.kernels.univariate.m_scale import bisquare, rocke

_HALVINGS = 60


class _Point:
    """A location and a scatter, with the imputed table and the distances under them."""

    def __init__(self, blocks: list[Floats], mean: Floats, scatter: Floats) -> None:
        self.blocks, self.mean, self.scatter = blocks, mean, scatter
        self.parts = in_parallel(lambda x: impute_block(x, mean, scatter), blocks)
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


def searched_s_estimate(
    z: Floats,
    search: Callable[[Floats], Estimate],
    tol: float,
    max_iter: int,
    rocke_quantile: float | None = None,
    b: float | None = None,
) -> Estimate:
    """Iterate from the start that `search` finds, and from a second if many cells are missing.

    Subsets of all rows say little about two columns that under half of the rows observe together,
    so outliers that show only there would pass. A start from the complete rows sees them.
    """
    fit = s_estimate(z, search(z), tol, max_iter, rocke_quantile, b)
    if pair_counts(z).min() >= z.shape[1] / 2:
        return fit
    rows = without_incomplete_rows(z)
    if rows.shape[1] < 2 * fewest_rows(z):
        return fit
    other = s_estimate(z, search(rows), tol, max_iter, rocke_quantile, b)
    return min(fit, other, key=lambda e: measure(z, e.mean, e.scatter)[1].sum())


def s_estimate(
    z: Floats,
    start: Estimate,
    tol: float,
    max_iter: int,
    rocke_quantile: float | None = None,
    b: float | None = None,
) -> Estimate:
    """Iterate from a start that is also Omega, with the bisquare or else with Rocke's rho.

    The result is sized so that its M-scale is 1. Unless b is given, a small sample is safeguarded.
    """
    if z.shape[1] <= len(z) + 1:  # a filter can leave so few rows
        raise SingularScatter
    share_of_omega = 0.0
    if b is None:
        b = min(0.5, 1 - fewest_rows(z) / z.shape[1])
        share_of_omega = 0.5 - b
    k = observed_counts(z)
    c, gammas = (values[k - 1] for values in _constants_by_dimension(len(z), rocke_quantile, b))
    blocks = [np.ascontiguousarray(z[:, rows]) for rows in row_blocks(z.shape[1])]
    point = _Point(blocks, start.mean, start.scatter)
    if not point.regular:
        raise SingularScatter(start.scatter)
    omega_log_dets = point.log_dets

    def weights_at(point: _Point, scale: float) -> Weights:
        return reweigh(point.d, point.log_dets, omega_log_dets, k, c, gammas, b, scale)

    weights, steps, converged = weights_at(point, 1.0), 0, False
    # With no row on the slope of Rocke's rho, the scale is stationary.
    while steps < max_iter and not (converged := converged or weights.v_total == 0):
        last_mean, last_scatter, scale = point.mean, point.scatter, weights.scale
        mean, scatter = point.step(weights)
        if share_of_omega:
            scatter += share_of_omega * (weights.mean_g * start.scatter - scatter)
        steps += 1
        # Rocke's weights are not monotone, so a full step can overshoot, or use under p rows.
        for _ in range(1 + (_HALVINGS if gammas[0] > 0 else 0)):
            del point  # its completed table is as large as z
            point = _Point(blocks, mean, scatter)
            if point.regular and (weights := weights_at(point, scale)).scale <= scale * (1 + tol):
                break
            mean, scatter = (mean + last_mean) / 2, (scatter + last_scatter) / 2
        if not point.regular:
            raise SingularScatter(point.scatter)
        converged = abs(weights.scale - scale) < tol * scale
    size = reweigh(point.d, point.log_dets, point.log_dets, k, c, gammas, b, 1.0).scale
    require_regular(point.mean, size * point.scatter)
    return Estimate(point.mean, size * point.scatter, steps, converged)


@functools.cache
def _constants_by_dimension(
    p: int, rocke_quantile: float | None, b: float
) -> tuple[Floats, Floats]:
    dimensions = range(1, p + 1)
    gammas = [rocke_gamma(k, rocke_quantile) if rocke_quantile else 0.0 for k in dimensions]
    return np.array([tuning_constant(k, gammas[k - 1], b) for k in dimensions]), np.array(gammas)


def rocke_gamma(df: int, probability: float) -> float:
    """Return the half-width of Rocke's rho that rejects beyond the given chi-square quantile."""
    return min(chi2_quantile(df, probability) / df - 1, 1.0)


@functools.cache
def tuning_constant(df: int, gamma: float, b: float = 0.5) -> float:
    """Return the c with E rho(chi2_df / c) = b, for Rocke's rho or (gamma 0) the bisquare."""
    u = np.polynomial.Polynomial([0, 1])
    if gamma == 0:
        low, high, rho = 0.0, 1.0, in_python(bisquare)(1 - u).value
    else:
        low, high, rho = 1 - gamma, 1 + gamma, in_python(rocke)((u - 1) / gamma).value

    def excess(c: float) -> float:
        # E[X^k; X <= x] = df (df + 2) ... (df + 2k - 2) F_(df + 2k)(x) for X ~ chi2_df.
        total, moment = 1 - b - chdtr(df, c * high), 1.0
        for k, coefficient in enumerate(map(float, rho.coef)):
            mass = chdtr(df + 2 * k, c * high) - chdtr(df + 2 * k, c * low)
            total += coefficient * moment * mass
            moment *= (df + 2 * k) / c
        return float(total)

    return float(brentq(excess, 0.1 * df, 10.0 * df / b, xtol=1e-13))
