"""Inverting a matrix that need not be positive definite."""

import numpy as np

from tsgs.core.arrays import Floats


def is_singular(matrix: Floats) -> bool:
    """Return whether a matrix is singular to rounding, whatever the units of its columns."""
    scales = np.sqrt(np.abs(matrix.diagonal()))
    scales[scales == 0] = 1
    return bool(np.linalg.matrix_rank(matrix / np.outer(scales, scales)) < len(matrix))


def inverse(matrix: Floats, name: str) -> Floats:
    """Return the inverse, which is symmetric if the matrix is, or say that there is none."""
    if is_singular(matrix):
        raise ValueError(f"The {name} is singular, so it has no inverse.")
    result = np.asarray(np.linalg.inv(matrix), np.float64)
    return (result + result.T) / 2 if np.allclose(matrix, matrix.T, atol=0) else result
