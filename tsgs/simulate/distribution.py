"""Distributions of the clean rows.

Each returns rows that are centred at zero and have `truth` as their scatter matrix; or the rows,
their true covariance and their true location.
"""

from collections.abc import Sequence

import numpy as np
from numpy.random import Generator
from scipy.special import ndtr

from tsgs.core.arrays import Floats
from tsgs.fitting.scaling import t_median_size

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(48)


def normal(n: int, truth: Floats, rng: Generator) -> Floats:
    """Draw normal rows."""
    return rng.standard_normal((n, len(truth))) @ np.linalg.cholesky(truth).T


def student_t(
    n: int, truth: Floats, rng: Generator, df: float = 5, median_scaled: bool = False
) -> Floats:
    """Draw multivariate t rows, whose covariance is df / (df - 2) times the truth.

    With `median_scaled`, they are shrunk to the median distance of normal rows, which is how robust
    estimators size a scatter. Losses then measure the shape, and not that convention.
    """
    if not df > 0:
        raise ValueError(f"df must be positive, not {df}.")
    size = t_median_size(len(truth), df) if median_scaled else 1.0
    return normal(n, truth, rng) / np.sqrt(size * rng.chisquare(df, (n, 1)) / df)


def lognormal(
    n: int, truth: Floats, rng: Generator, s: float = 0.5
) -> tuple[Floats, Floats, Floats]:
    """Draw exp(s Z) for normal rows Z."""
    if not s > 0:
        raise ValueError(f"s must be positive, not {s}.")
    mean = np.exp(s**2 * truth.diagonal() / 2)
    return np.exp(s * normal(n, truth, rng)), np.outer(mean, mean) * np.expm1(s**2 * truth), mean


def ordinal(
    n: int, truth: Floats, rng: Generator, thresholds: Sequence[float] = (-1.5, -0.5, 0.5, 1.5)
) -> tuple[Floats, Floats, Floats]:
    """Count, for each standardised cell of normal rows, the thresholds that lie below it."""
    cuts, deviations = np.array(thresholds, np.float64), np.sqrt(truth.diagonal())
    if cuts.ndim != 1 or not (cuts.size and np.isfinite(cuts).all() and (np.diff(cuts) > 0).all()):
        raise ValueError(
            f"thresholds must be a rising list, not {thresholds}. A list is swept, so put it in "
            "another: thresholds=[[-1,0,1]]."
        )
    R, above = truth / np.outer(deviations, deviations), ndtr(-cuts)
    covariance = sum(_covariance_above(a, b, R) for a in cuts for b in cuts) + np.zeros_like(R)
    np.fill_diagonal(covariance, (np.minimum.outer(above, above) - np.outer(above, above)).sum())
    X = np.searchsorted(cuts, normal(n, R, rng)).astype(np.float64)
    return X, covariance, np.full(len(R), above.sum())


def _covariance_above(a: float, b: float, R: Floats) -> Floats:
    """Return the covariance of the events U > a and V > b, for normal pairs with correlations R.

    By Plackett (1954), it is the bivariate density at (a, b) integrated over the correlation from
    0 to R. Writing that as sin(angle) makes the integrand smooth.
    """
    ends = np.arcsin(np.clip(R, -1, 1))
    angles = np.multiply.outer(ends, (_NODES + 1) / 2)
    density = np.exp(-(a**2 + b**2 - 2 * a * b * np.sin(angles)) / (2 * np.cos(angles) ** 2))
    return np.asarray(density @ _WEIGHTS * ends / (4 * np.pi))


def heteroscedastic(n: int, truth: Floats, rng: Generator, s: float = 0.5) -> tuple[Floats, Floats]:
    """Draw an independent first column u, and scale the other normal columns by exp(s u - s^2)."""
    truth = truth.copy()
    truth[0, 1:] = truth[1:, 0] = 0
    X = normal(n, truth, rng)
    u = X[:, :1] / np.sqrt(truth[0, 0])
    X[:, 1:] *= np.exp(s * u - s**2)
    return X, truth
