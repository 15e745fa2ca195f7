"""Distributions of the clean rows, centred at zero, with `truth` as their scatter matrix."""

import numpy as np
from numpy.random import Generator

from tsgs.core.arrays import Floats


def normal(n: int, truth: Floats, rng: Generator) -> Floats:
    """Draw normal rows."""
    return rng.standard_normal((n, len(truth))) @ np.linalg.cholesky(truth).T


def student_t(n: int, truth: Floats, rng: Generator, df: float = 5) -> Floats:
    """Draw multivariate t rows, whose covariance is df / (df - 2) times the truth."""
    if not df > 0:
        raise ValueError(f"df must be positive, not {df}.")
    return normal(n, truth, rng) / np.sqrt(rng.chisquare(df, (n, 1)) / df)
