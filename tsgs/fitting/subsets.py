"""Drawing random subsets of rows, and hashing rows to recognise repeated ones."""

import math
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from tsgs.core.arrays import Floats
from tsgs.kernels.searches.subsets import GROW, SKIP, Subsets, draw_subsets
from tsgs.kernels.univariate.tables import hash_rows

_PART = 5e7  # multiplications in one thread's task, which take some milliseconds


def generator(random_state: Any) -> Generator:
    """Return a generator for a seed, a generator, a legacy RandomState or None."""
    if isinstance(random_state, np.random.RandomState):
        random_state = random_state.randint(2**31 - 1, size=4)
    return np.random.default_rng(random_state)


def search_sample(z: Floats, rng: Generator) -> Floats:
    """Return the table itself or, if it is large, enough random rows to find a start on."""
    p, n = z.shape
    limit = max(2000, 20 * p)
    return z if n <= limit else z.take(np.sort(rng.choice(n, limit, replace=False)), axis=1)


def row_hashes(z: Floats) -> NDArray[np.uint64]:
    """Return a 64-bit hash of each row."""
    return hash_rows(z if z.flags.carray else z.copy())


def random_subsets(z: Floats, size: int, count: int, rng: Generator, remedy: int) -> Subsets:
    """Draw `count` subsets, with a remedy from `kernels.searches.subsets` for repeated rows.

    If repeated rows are so common that nine in ten would be skipped, they are grown after all.
    """
    hashes = row_hashes(z)
    labels = np.sort(hashes).searchsorted(hashes).astype(np.uint32)
    distinct = min(size, len(z) + 1)
    subsets = draw_subsets(labels, size, distinct, count, remedy, rng)
    if remedy == SKIP and 10 * len(subsets.rows) < count:
        return draw_subsets(labels, size, distinct, count, GROW, rng)
    return subsets


def places_among(known: Any, hashes: Any) -> Any:
    """Return the position of each hash among the known ones, or -1."""
    if np.array_equal(hashes, known):
        return np.arange(len(known))
    order = np.argsort(known)
    match = order[np.searchsorted(known, hashes, sorter=order) % len(order)]
    return np.where(known[match] == hashes, match, -1)


def in_parts(subsets: Subsets, work: float) -> list[Subsets]:
    """Split the subsets, at `work` multiplications each, into tasks for threads."""
    size = 16 * math.ceil(_PART / (16 * work))
    if len(subsets.rows) <= size:
        return [subsets]
    starts = range(0, len(subsets.rows), size)
    return [Subsets(*(part[start : start + size] for part in subsets)) for start in starts]
