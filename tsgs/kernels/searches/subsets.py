"""The parts that all subset searches share: drawing subsets and keeping the best candidate.

A subset is some rows of the table, and a candidate the estimate that a search makes from it. Its
score is a logarithm: the lowest wins, -inf is an exact fit and +inf a subset that gave no estimate.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from tsgs.core.arrays import Floats, Indices, Reals
from tsgs.kernels.compiler.jit import kernel, routine, row_routine
from tsgs.kernels.compiler.lanes import (
    Index,
    Number,
    Numbers,
    as_lanes,
    constant,
    empty,
    in_single,
    lane,
    take,
    where,
    width,
)
from tsgs.kernels.gaussian.matrices import SINGULAR_IN_SINGLE, Whitening, whiten
from tsgs.kernels.gaussian.moments import Moments, four_from

# What to do when identical rows leave a subset too few distinct ones, so that it must be singular.
SKIP, GROW, REDRAW = 0, 1, 2  # leave the subset out; add rows; draw each repeated row again


class Subsets(NamedTuple):
    """Subset s is rows[s, :sizes[s]]."""

    rows: Indices
    sizes: Indices


class SubsetCells(NamedTuple):
    """One subset in each lane."""

    cells: Numbers
    weights: Numbers  # of each row: 1, or 0 for padding


class Ranking(NamedTuple):
    """Every candidate's score, and the best candidate."""

    scores: Floats
    best_score: Floats  # one number, in an array so that `rank` can change it
    mean: Floats
    scatter: Floats
    weights: Floats  # of the rows, in that mean and scatter


@kernel("u4[::1], i8, i8, i8, i8, rng")
def draw_subsets(
    labels: Indices, size: int, distinct: int, count: int, remedy: int, rng: Generator
) -> Subsets:
    """Draw `count` subsets of `size` rows, by a partial Fisher-Yates shuffle.

    Identical rows share a label. `remedy` applies to a subset with under `distinct` labels.
    """
    n = len(labels)
    limit = min(n, 4 * size) if remedy == GROW else size
    rows, sizes = np.empty((count, limit), np.uint32), np.empty(count, np.uint32)
    shuffled, seen_in = np.empty(n, np.uint32), np.empty(n, np.intp)
    for i in range(n):
        shuffled[i], seen_in[i] = i, -1
    kept, picks = 0, np.empty(size, np.uint32)
    for subset in range(count):
        taken = different = 0
        for drawn in range(min(size, n)):  # twice as fast as drawing between the swaps
            picks[drawn] = _random_index(drawn, n, rng)
        for drawn in range(n):
            pick = picks[drawn] if drawn < size else _random_index(drawn, n, rng)
            row = shuffled[pick]
            shuffled[pick], shuffled[drawn] = shuffled[drawn], row
            new = seen_in[labels[row]] != subset
            seen_in[labels[row]] = subset
            rows[np.uintp(kept), np.uintp(taken)] = row
            different += new
            taken += new or remedy != REDRAW
            if taken == limit or (taken >= size and different >= distinct):
                break
        sizes[kept] = taken
        kept += different >= distinct
    return Subsets(rows[:kept], sizes[:kept])


@row_routine
def _random_index(low: int, high: int, rng: Generator) -> Index:
    return np.uint32(low + np.intp(rng.random() * (high - low)))


@routine
def gather(x: Reals, rows: Indices, sizes: Indices, first: int) -> SubsetCells:
    """Copy the rows of the subsets from `first` on, one subset into each lane.

    Short subsets are padded with rows of weight 0, and spare lanes repeat the last subset.
    """
    p, lanes = len(x), width(x)
    longest: Index = 0
    for subset in range(first, min(first + lanes, len(rows))):
        longest = max(longest, np.intp(sizes[subset]))
    weights = np.empty((longest, lanes), x.dtype)
    cells = empty(as_lanes(weights), (p, longest))
    members = np.empty((longest, lanes), np.uint32)
    for index in range(lanes):
        subset = min(first + index, len(rows) - 1)
        for i in range(longest):
            weights[i, index] = present = i < sizes[subset]
            members[i, index] = rows[subset, i if present else 0]
    for i in range(longest):
        for j in range(p):
            cells[j, i] = take(x, j, members, i)
    return SubsetCells(cells, as_lanes(weights))


@routine
def subset_moments(x: Reals, rows: Indices, sizes: Indices, first: int) -> Moments:
    """Return the mean and covariance of the subsets from `first` on, one in each lane."""
    cells, weights = gather(x, rows, sizes, first)
    p, size = cells.shape
    total = zero = constant(cells, 0.0)
    for i in range(size):
        total += weights[i]
    share = 1.0 / total
    mean, scatter = empty(cells, (p,)), empty(cells, (p, p))
    for j in range(p):
        entry = zero
        for i in range(size):
            entry += weights[i] * cells[j, i]
        mean[j] = entry * share
        for i in range(size):
            cells[j, i] = weights[i] * (cells[j, i] - mean[j])
        for block in range(j // 4 + 1):
            k0, k1, k2, k3 = four_from(4 * block, j)
            s0 = s1 = s2 = s3 = zero
            for i in range(size):
                s0 += cells[j, i] * cells[k0, i]
                s1 += cells[j, i] * cells[k1, i]
                s2 += cells[j, i] * cells[k2, i]
                s3 += cells[j, i] * cells[k3, i]
            scatter[j, k0], scatter[j, k1], scatter[j, k2], scatter[j, k3] = s0, s1, s2, s3
        for k in range(j + 1):
            scatter[j, k] = scatter[k, j] = scatter[j, k] * share
    return Moments(mean, scatter)


@routine
def whiten_subset(mean: Numbers, scatter: Numbers, sparingly: bool) -> Whitening:
    """Whiten the moments of so few rows that single precision often takes them for singular.

    It adds a ridge for that: to every subset or, if `sparingly`, only to those that need it.
    """
    ridge = constant(mean, 2 * SINGULAR_IN_SINGLE)
    if sparingly:
        ridge = where(whiten(mean, scatter).log_det == -np.inf, ridge, 0.0)
    for j in range(len(mean) if in_single(mean) else 0):
        scatter[j, j] += ridge * (scatter[j, j] + mean[j] * mean[j])
    return whiten(mean, scatter)


@routine
def empty_ranking(count: int, p: int, n: int) -> Ranking:
    """Return a ranking without any candidate."""
    scores, best_score = np.full(count, np.inf), np.full(1, np.inf)
    return Ranking(scores, best_score, np.empty(p), np.empty((p, p)), np.empty(n))


@routine
def rank(
    ranking: Ranking, first: int, score: Number, mean: Numbers, scatter: Numbers, weights: Numbers
) -> bool:
    """Record the candidates from `first` on; return whether an exact fit has ended the search."""
    scores, best_score, best_mean, best_scatter, best_weights = ranking
    score = where(score < np.inf, score, np.inf)
    for index in range(min(width(mean), len(scores) - first)):
        scores[first + index] = lane(score, index)
        if scores[first + index] < best_score[0]:
            best_score[0] = scores[first + index]
            for j in range(len(mean)):
                best_mean[j] = lane(mean[j], index)
                for k in range(len(mean)):
                    best_scatter[j, k] = lane(scatter[j, k], index)
            for i in range(len(weights)):
                best_weights[i] = lane(weights[i], index)
    return bool(best_score[0] == -np.inf)
