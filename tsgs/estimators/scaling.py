"""Constants and rescalings that make a scatter consistent at the normal distribution."""

import functools

import numpy as np
from scipy.optimize import brentq
from scipy.special import chdtr, chdtri, gammaln

from tsgs.estimators.singular import SingularScatter, require_regular
from tsgs.kernels.gaussian import complete, weighted_moments
from tsgs.kernels.jit import Floats, Mask


@functools.cache
def chi2_quantile(df: int, probability: float) -> float:
    """Return a quantile of the chi-square distribution."""
    return float(chdtri(df, 1 - probability))


def chi2_density(x: Floats, df: Floats) -> Floats:
    """Return the chi-square density."""
    density: Floats = np.exp((df / 2 - 1) * np.log(x / 2) - x / 2 - gammaln(df / 2)) / 2
    return density


def rocke_gamma(df: int, probability: float) -> float:
    """Return the half-width of Rocke's rho that rejects beyond the given chi-square quantile."""
    return min(chi2_quantile(df, probability) / df - 1, 1.0)


@functools.cache
def tuning_constant(df: int, gamma: float) -> float:
    """Return the c with E rho(chi2_df / c) = 1/2, for Rocke's rho or (gamma 0) the bisquare."""
    u = np.polynomial.Polynomial([0, 1])
    if gamma == 0:
        low, high, rho = 0.0, 1.0, 1 - (1 - u) ** 3
    else:
        t = (u - 1) / gamma
        low, high, rho = 1 - gamma, 1 + gamma, 0.5 + t * (3 - t**2) / 4

    def excess(c: float) -> float:
        # E[X^k; X <= x] = df (df + 2) ... (df + 2k - 2) F_(df + 2k)(x) for X ~ chi2_df.
        total, moment = 0.5 - chdtr(df, c * high), 1.0
        for k, coefficient in enumerate(map(float, rho.coef)):
            mass = chdtr(df + 2 * k, c * high) - chdtr(df + 2 * k, c * low)
            total += coefficient * moment * mass
            moment *= (df + 2 * k) / c
        return float(total)

    return float(brentq(excess, 0.1 * df, 10.0 * df, xtol=1e-13))


def distances(z: Floats, mean: Floats, scatter: Floats) -> Floats:
    """Return the rows' squared distances under a scatter that must be regular."""
    require_regular(mean, scatter)
    return complete(z, mean, scatter)[1]


def median_scaled(z: Floats, mean: Floats, scatter: Floats) -> Floats:
    """Scale the scatter so that the median distance is the chi-square median."""
    factor = np.median(distances(z, mean, scatter)) / chi2_quantile(len(z), 0.5)
    return scatter * float(factor)


def closest(d: Floats, count: int) -> Mask:
    """Mark the `count` rows with the smallest distances."""
    chosen = np.zeros(len(d), bool)
    chosen[np.argpartition(d, count - 1)[:count]] = True
    return chosen


def sample_moments(z: Floats, rows: Mask) -> tuple[Floats, Floats]:
    """Return the mean and the covariance, with divisor count - 1, of the marked rows."""
    count = np.count_nonzero(rows)
    if count <= len(z):
        raise SingularScatter
    mean, scatter = weighted_moments(z, rows.astype(np.float64))
    return mean, scatter * (count / (count - 1))


def trimming_factor(p: int, share: float) -> float:
    """Return what makes the covariance of the central `share` of normal rows consistent."""
    return float(share / chdtr(p + 2, chdtri(p, 1 - share)))


def reweight(z: Floats, mean: Floats, scatter: Floats) -> tuple[Floats, Floats, Mask]:
    """Return the consistent moments of the rows within the 0.975 quantile, and those rows."""
    kept = distances(z, mean, scatter) <= chi2_quantile(len(z), 0.975)
    mean, scatter = sample_moments(z, kept)
    return mean, scatter * trimming_factor(len(z), float(kept.mean())), kept


def majority(z: Floats) -> int:
    """Return h, the number of rows that gives the highest breakdown point."""
    return (sum(z.shape) + 1) // 2
