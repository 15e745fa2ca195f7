"""Choosing among many subsets: screen them in single precision, finish the best in double.

Single precision is twice as fast. It only ever chooses finalists, and where it is too coarse,
as for a nearly singular scatter, the whole screen is repeated in double.
"""

import math
from collections.abc import Callable

import numpy as np

from tsgs.core.arrays import Floats, Reals
from tsgs.core.threads import in_parallel
from tsgs.fitting.singular import SingularScatter
from tsgs.fitting.subsets import in_parts
from tsgs.kernels.gaussian.moments import Moments
from tsgs.kernels.searches.subsets import Ranking, Subsets

Search = Callable[[Reals, Subsets], Ranking]

_LARGEST_IN_SINGLE = 1e6  # the products of squares that a search forms then stay finite


def in_single_precision(z: Floats) -> Reals | None:
    """Return the table in single precision, unless its cells are too large for that."""
    return None if (np.abs(z) > _LARGEST_IN_SINGLE).any() else z.astype(np.float32)


def best_candidate(
    z: Floats, subsets: Subsets, screen: Search, finish: Search, keep: int
) -> Moments:
    """Return the best that `finish` makes of the `keep` subsets that `screen` ranks first."""
    if len(subsets.rows) > keep and (single := in_single_precision(z)) is not None:
        rough = _ranked(screen, single, subsets)
        if math.isfinite(rough.best_score[0]):
            final = finish(z, _top_subsets(subsets, rough, keep))
            # A finalist that fails in double precision has displaced a sound one.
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


def _winner(ranking: Ranking) -> Moments:
    """Return the best candidate of a search, unless it is an exact fit or there is none."""
    (score,) = ranking.best_score
    if score == np.inf:
        raise SingularScatter
    if score == -np.inf:
        raise SingularScatter(ranking.scatter)
    return Moments(ranking.mean, ranking.scatter)
