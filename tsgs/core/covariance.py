"""Helpers for covariance matrices and distances."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import lapack
from scipy.special import chdtri

from tsgs.core.arrays import Floats

CELL_RATE = 0.001  # the share of clean cells that are flagged
CELL_CUTOFF = float(chdtri(1, CELL_RATE))  # for a cell's squared standardised residual


def cholesky(matrix: ArrayLike, name: str) -> Floats:
    """Return the lower Cholesky factor, or raise an error that says why this is no covariance."""
    a = np.asarray(matrix, dtype=np.float64)
    if a.ndim != 2 or a.shape[0] != a.shape[1] or a.size == 0:
        raise ValueError(f"The {name} must be a square matrix, not of shape {a.shape}.")
    root: Floats
    root, failed = lapack.dpotrf(a, lower=1)
    require_finite(a, name)
    require_symmetric(a, name)
    if failed:
        raise ValueError(f"The {name} is not positive definite.")
    return root


def require_finite(matrix: Floats, name: str) -> None:
    """Raise an error if a matrix holds NaN or an infinity."""
    if np.count_nonzero(np.isfinite(matrix)) < matrix.size:  # twice as fast as `all`
        raise ValueError(f"The {name} is not finite.")


def require_symmetric(matrix: Floats, name: str) -> None:
    """Raise an error unless a finite matrix is symmetric but for rounding."""
    if matrix.tobytes() != matrix.T.tobytes():
        deviations = np.sqrt(np.abs(matrix.diagonal()))
        if (np.abs(matrix - matrix.T) > 1e-6 * np.outer(deviations, deviations)).any():
            raise ValueError(f"The {name} is not symmetric.")


def as_correlation(scatter: Floats) -> Floats:
    """Return the scatter with unit diagonal."""
    deviations = np.sqrt(np.diag(scatter))
    correlation: Floats = (scatter + scatter.T) / (2 * np.outer(deviations, deviations))
    return correlation


def pair_distances(a: Floats, b: Floats, r: Floats | float) -> Floats:
    """Return the squared distances of points (a, b) from 0, at unit variances and correlation r."""
    return a * a + (b - r * a) ** 2 / (1 - r * r)
