"""Working on all pairs of columns, in batches that fit in memory."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from tsgs.core.arrays import Floats
from tsgs.core.covariance import pair_distances
from tsgs.core.threads import in_parallel
from tsgs.filters.units import mads

Pairs: TypeAlias = tuple[Any, ...]  # the indices of the first columns, and of the second
Scale: TypeAlias = Callable[[Floats], Floats]  # of each column of a (p, n) array

_BATCH = 500_000  # cells


def all_pairs(z: Floats) -> Pairs:
    """Return every pair j < k."""
    return np.triu_indices(len(z), 1)


def in_batches(pairs: Pairs, n: int) -> list[Pairs]:
    """Split pairs of columns of n rows into batches."""
    (j, k), size = pairs, max(_BATCH // n, 1)
    return [(j[start : start + size], k[start : start + size]) for start in range(0, len(j), size)]


def of_pairs(function: Callable[[Floats, Floats], Floats], z: Floats, pairs: Pairs) -> Floats:
    """Return function(a, b) for each pair, with a its first column and b its second."""
    results = in_parallel(
        lambda batch: function(z[batch[0]], z[batch[1]]), in_batches(pairs, z.shape[1])
    )
    return np.concatenate([np.empty(0), *results])


def pair_matrix(function: Callable[[Floats, Floats], Floats], z: Floats, pairs: Pairs) -> Floats:
    """Return `of_pairs` as a symmetric matrix, with 1 on the diagonal and 0 for other pairs."""
    matrix = np.eye(len(z))
    matrix[pairs] = matrix.T[pairs] = of_pairs(function, z, pairs)
    return matrix


def gk_correlations(a: Floats, b: Floats, scale: Scale = mads) -> Floats:
    """Return Gnanadesikan and Kettenring's correlation of each standardised a[j] with b[j]."""
    return (scale(a + b) ** 2 - scale(a - b) ** 2) / 4


def robust_pair_distances(a: Floats, b: Floats, correlations: Floats) -> Floats:
    """Return `pair_distances` under robust correlations, which may be NaN or beyond 1."""
    return pair_distances(a, b, np.clip(np.nan_to_num(correlations), -0.99, 0.99)[:, None])
