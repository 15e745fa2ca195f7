"""Distributions of the clean rows, centred at zero, with `truth` as their scatter matrix."""

import numpy as np
from numpy.random import Generator

from tsgs.core.arrays import Floats
from tsgs.fitting.scaling import t_median_size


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
