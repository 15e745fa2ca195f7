"""The generalized S iteration from a start, with the constants that make it consistent."""

import functools
from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq
from scipy.special import chdtr

from tsgs.core.arrays import Floats
from tsgs.core.missing import observed_counts, pair_counts, without_incomplete_rows
from tsgs.fitting.completion import measure
from tsgs.fitting.estimate import Estimate
from tsgs.fitting.s_iteration import s_iteration
from tsgs.fitting.scaling import chi2_quantile, fewest_rows
from tsgs.fitting.singular import require_regular
from tsgs.kernels.compiler.jit import in_python
from tsgs.kernels.univariate.m_scale import bisquare, rocke


def searched_s_estimate(
    z: Floats,
    search: Callable[[Floats], Estimate],
    tol: float,
    max_iter: int,
    rocke_quantile: float | None = None,
) -> Estimate:
    """Iterate from the start that `search` finds, and from a second if many cells are missing.

    Subsets of all rows say little about two columns that under half of the rows observe together,
    so outliers that show only there would pass. A start from the complete rows sees them.
    """
    fit = s_estimate(z, search(z), tol, max_iter, rocke_quantile)
    if pair_counts(z).min() >= z.shape[1] / 2:
        return fit
    rows = without_incomplete_rows(z)
    if rows.shape[1] < 2 * fewest_rows(z):
        return fit
    other = s_estimate(z, search(rows), tol, max_iter, rocke_quantile)
    return min(fit, other, key=lambda e: measure(z, e.mean, e.scatter)[1].sum())


def s_estimate(
    z: Floats, start: Estimate, tol: float, max_iter: int, rocke_quantile: float | None = None
) -> Estimate:
    """Iterate from a start that is also Omega, with the bisquare or else with Rocke's rho."""
    b = min(0.5, 1 - fewest_rows(z) / z.shape[1])
    c, gammas = _constants_by_dimension(len(z), rocke_quantile, b)
    k = observed_counts(z)
    estimate = s_iteration(z, start, k, c[k - 1], gammas[k - 1], b, tol, max_iter)
    require_regular(estimate.mean, estimate.scatter)
    return estimate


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
