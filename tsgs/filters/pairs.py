"""Working on all pairs of columns, in batches that fit in memory."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from tsgs.filters.units import MAD_TO_SD, medians
from tsgs.kernels.jit import Floats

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


def mad_correlations(a: Floats, b: Floats) -> Floats:
    """Return Gnanadesikan and Kettenring's correlation of stacked standardised columns."""
    return (_mad(a + b) ** 2 - _mad(a - b) ** 2) / 4


def pair_distances(a: Floats, b: Floats, correlations: Floats) -> Floats:
    """Return the squared distances of points (a, b) from 0, for unit variances."""
    r = np.clip(np.nan_to_num(correlations), -0.99, 0.99)[:, None]
    return a * a + (b - r * a) ** 2 / (1 - r * r)


def _mad(columns: Floats) -> Floats:
    return MAD_TO_SD * medians(np.abs(columns - medians(columns)[:, None]))
