"""Drawing random subsets of rows, recognising repeated rows, and choosing the best subset."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from tsgs.core.arrays import Floats, Reals
from tsgs.core.threads import in_parallel
from tsgs.fitting.estimate import SingularScatter
from tsgs.kernels.searches.subsets import GROW, SKIP, Ranking, Subsets, draw_subsets
from tsgs.kernels.univariate.tables import hash_rows

Search = Callable[[Reals, Subsets], Ranking]

_PART = 5e7  # multiplications in one thread's task, which take some milliseconds
_LARGEST_IN_SINGLE = 1e6  # the products of squares that a search forms then stay finite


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


def in_single_precision(z: Floats) -> Reals | None:
    """Return the table in single precision, unless its cells are too large for that."""
    return None if (np.abs(z) > _LARGEST_IN_SINGLE).any() else z.astype(np.float32)


def best_candidate(
    z: Floats,
    subsets: Subsets,
    screen: Search,
    finish: Search,
    keep: int,
    *,
    in_single: bool = False,
) -> Ranking:
    """Return the best that `finish` makes of the `keep` subsets that `screen` ranks first.

    The screen runs in single precision, which is twice as fast. So does `finish` if `in_single`,
    and then only the winner's weights are exact. Where single precision is too coarse, as for a
    nearly singular scatter, both are repeated in double.
    """
    if len(subsets.rows) > keep and (single := in_single_precision(z)) is not None:
        rough = _ranked(screen, single, subsets)
        if math.isfinite(rough.best_score[0]):
            final = finish(single if in_single else z, _top_subsets(subsets, rough, keep))
            # A finalist that fails now has displaced a sound one.
            if math.isfinite(final.best_score[0]) and np.inf not in final.scores.tolist():
                return _winner(final)
    ranking = _ranked(screen, z, subsets)
    best = _winner(ranking)
    return best if finish is screen else _winner(finish(z, _top_subsets(subsets, ranking, keep)))


def _ranked(search: Search, z: Reals, subsets: Subsets) -> Ranking:
    rankings = in_parallel(lambda part: search(z, part), in_parts(subsets, z.size * len(z)))
    if len(rankings) == 1:
        return rankings[0]
    best = min(rankings, key=lambda ranking: ranking.best_score[0])
    return best._replace(scores=np.concatenate([ranking.scores for ranking in rankings]))


def _top_subsets(subsets: Subsets, ranking: Ranking, count: int) -> Subsets:
    best = ranking.scores.argsort(kind="stable")[:count]
    return Subsets(subsets.rows.take(best, axis=0), subsets.sizes.take(best))


def _winner(ranking: Ranking) -> Ranking:
    """Return a ranking, unless its best candidate is an exact fit or there is none."""
    (score,) = ranking.best_score
    if score == np.inf:
        raise SingularScatter
    if score == -np.inf:
        raise SingularScatter(ranking.scatter)
    return ranking
