"""The parts that all subset searches share: drawing subsets and keeping the best candidate."""

import numpy as np
from numpy.random import Generator

from tsgs.kernels.jit import Floats, Index, Indices, Number, Numbers, kernel, routine
from tsgs.kernels.lanes import WIDTH, as_lanes, constant, empty, lane, where

# What to do when identical rows leave a subset too few distinct ones, so that it must be singular.
SKIP, GROW, REDRAW = 0, 1, 2  # leave the subset out; add rows; draw each repeated row again


@kernel("u4[::1], i8, i8, i8, i8, rng")
def draw_subsets(
    labels: Indices, size: int, distinct: int, count: int, remedy: int, rng: Generator
) -> tuple[Indices, Indices]:
    """Draw `count` subsets of `size` rows with `distinct` labels; return their rows and sizes."""
    n = len(labels)
    limit = min(n, 4 * size) if remedy == GROW else size
    rows, sizes = np.empty((count, limit), np.uint32), np.empty(count, np.uint32)
    deck, seen_in = np.empty(n, np.uint32), np.empty(n, np.intp)
    for i in range(n):
        deck[i], seen_in[i] = i, -1
    kept = 0
    for subset in range(count):
        taken = different = 0
        for drawn in range(n):
            pick = np.uint32(drawn + np.intp(rng.random() * (n - drawn)))
            row = deck[pick]
            deck[pick], deck[drawn] = deck[drawn], row
            new = seen_in[labels[row]] != subset
            seen_in[labels[row]] = subset
            rows[kept, taken] = row
            different += new
            taken += new or remedy != REDRAW
            if taken == limit or (taken >= size and different >= distinct):
                break
        sizes[kept] = taken
        kept += different >= distinct
    return rows[:kept], sizes[:kept]


@routine
def gather(x: Floats, rows: Indices, sizes: Indices, first: int) -> tuple[Numbers, Numbers]:
    """Lay the subsets from `first` on along the lanes; return their cells and row weights.

    Short subsets are padded with rows of weight 0, and spare lanes repeat the last subset.
    """
    p = len(x)
    longest: Index = 0
    for subset in range(first, min(first + WIDTH, len(rows))):
        longest = max(longest, np.intp(sizes[subset]))
    members, weights = np.empty(longest * WIDTH, np.uint32), np.empty((longest, WIDTH))
    for index in range(WIDTH):
        subset = min(first + index, len(rows) - 1)
        for i in range(longest):
            weights[i, index] = present = i < sizes[subset]
            members[i * WIDTH + index] = rows[subset, i if present else 0]
    cells = np.empty((p, longest, WIDTH))
    for j in range(p):
        for i in range(longest):
            for index in range(WIDTH):
                cells[j, i, index] = x[j, members[i * WIDTH + index]]
    return as_lanes(cells), as_lanes(weights)


@routine
def subset_moments(x: Floats, rows: Indices, sizes: Indices, first: int) -> tuple[Numbers, Numbers]:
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
        for k in range(j + 1):
            entry = zero
            for i in range(size):
                entry += cells[j, i] * cells[k, i]
            scatter[j, k] = scatter[k, j] = entry * share
    return mean, scatter


@routine
def empty_ranking(count: int, p: int) -> tuple[Floats, Floats, Floats, Floats]:
    """Return every subset's score, and the best score, mean and scatter: none so far."""
    return np.full(count, np.inf), np.full(1, np.inf), np.empty(p), np.empty((p, p))


@routine
def rank(
    ranking: tuple[Floats, Floats, Floats, Floats],
    first: int,
    score: Number,
    mean: Numbers,
    scatter: Numbers,
) -> None:
    """Enter the candidates from `first` on in the ranking. The lowest score is the best."""
    scores, best_score, best_mean, best_scatter = ranking
    score = where(score < np.inf, score, np.inf)
    for index in range(min(WIDTH, len(scores) - first)):
        scores[first + index] = lane(score, index)
        if scores[first + index] < best_score[0]:
            best_score[0] = scores[first + index]
            for j in range(len(mean)):
                best_mean[j] = lane(mean[j], index)
                for k in range(len(mean)):
                    best_scatter[j, k] = lane(scatter[j, k], index)
