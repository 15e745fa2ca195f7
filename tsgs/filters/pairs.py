"""Working on all pairs of columns, in batches that fit in memory."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from tsgs.core.arrays import Floats
from tsgs.core.covariance import pair_distances
from tsgs.filters.units import robust_units

_BATCH = 500_000  # cells


def in_batches(pairs: tuple[Any, ...], n: int) -> Iterator[tuple[Any, Any]]:
    """Yield the column indices of some pairs at a time."""
    first, second = pairs
    size = max(_BATCH // n, 1)
    for start in range(0, len(first), size):
        yield first[start : start + size], second[start : start + size]


def all_pairs(z: Floats) -> Iterator[tuple[Any, Any]]:
    """Yield every pair j < k, in batches."""
    return in_batches(np.triu_indices(len(z), 1), z.shape[1])


def mads(columns: Floats) -> Floats:
    """Return the scaled MAD of each of the stacked columns."""
    return robust_units(columns).scale


def gk_correlations(a: Floats, b: Floats, scale: Callable[[Floats], Floats] = mads) -> Floats:
    """Return Gnanadesikan and Kettenring's correlation of stacked standardised columns."""
    return (scale(a + b) ** 2 - scale(a - b) ** 2) / 4


def robust_pair_distances(a: Floats, b: Floats, correlations: Floats) -> Floats:
    """Return `pair_distances` under robust correlations, which may be NaN or beyond 1."""
    return pair_distances(a, b, np.clip(np.nan_to_num(correlations), -0.99, 0.99)[:, None])
