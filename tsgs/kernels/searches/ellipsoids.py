"""The search for a minimum volume ellipsoid: EMVE, which is MVE when no cell is missing.

Row i has k_i observed cells o and the distance d_i on them. With c_i the median and f the density
of chi-square with k_i degrees of freedom:

- the scale s is the weighted median of d_i / c_i, with weights c_i^3 f(c_i) / k_i,
- the score is log s + sum_i log det scatter[o,o] / sum_i k_i, a log volume for each cell.
"""

from typing import NamedTuple

import numpy as np

from tsgs.core.arrays import Indices, Reals
from tsgs.kernels.compiler.jit import kernel, routine
from tsgs.kernels.compiler.lanes import (
    Number,
    Numbers,
    absolute,
    anywhere,
    constant,
    empty,
    exp,
    greater,
    log,
    where,
    width,
)
from tsgs.kernels.gaussian.em import Table, condition, em_step, index_missing
from tsgs.kernels.gaussian.matrices import precision_from, sum_of_logs, whiten
from tsgs.kernels.gaussian.moments import Moments, centre_sums, distances, weighted_sums
from tsgs.kernels.searches.subsets import (
    Ranking,
    empty_ranking,
    rank,
    subset_moments,
    whiten_subset,
)
from tsgs.kernels.univariate.quantiles import smallest, weight_up_to, weighted_quantile

EM_STEPS = 5


class _Ratios(NamedTuple):
    ratios: Numbers  # d_i / c_i
    missing_log_det: Number  # the sum over rows of log det K[m,m]


@kernel("real[:, ::1], u4[:, ::1], u4[::1], f8, real[::1], real[::1], real[::1], f8, i8, b1")
def ellipsoid_search(
    x: Reals,
    rows: Indices,
    sizes: Indices,
    half: float,
    medians: Reals,
    slopes: Reals,
    weights: Reals,
    covered: float,
    steps: int,
    refine: bool,
) -> Ranking:
    """Concentrate each subset `steps` times on its `half` closest rows; score by the log volume.

    `medians` holds each row's chi-square median c_i and `slopes` c_i f(c_i). The scale s is the
    value of d_i / c_i up to which `weights` sum to `covered`. With `refine`, tied rows enter the
    half together and every candidate is scored. Without, they share what room is left, and a
    candidate that cannot win is not scored.
    """
    table = index_missing(x)
    p, n = x.shape
    ones, offset = np.full(n, 1.0, x.dtype), np.sqrt(p)
    incomplete = len(table.rows) > 0
    observed_cells = n * p - len(table.rows)
    ranking = empty_ranking(len(rows), p, n)
    for first in range(0, len(rows), width(x)):
        mean, scatter = subset_moments(table.x, rows, sizes, first)
        whitener, log_det = whiten_subset(mean, scatter, refine)
        usable = absolute(log_det) < np.inf
        ratios, missing_log_det = _distance_ratios(table, mean, whitener, medians)
        closest = empty(mean, (0,))
        for _ in range(steps):
            if incomplete:
                # Rank rows by their chi-square probability. The cut falls where it is one half, so
                # its tangent at the median ranks them as the function itself would. The offset
                # keeps the keys positive, which is quicker to bisect.
                inverse = 1.0 / weighted_quantile(ratios, weights, covered)
                for i in range(n):
                    ratios[i] = offset + slopes[i] * (ratios[i] * inverse - 1.0)
            closest = smallest(ratios, ones, half)
            if refine:
                # A small share of a far point mass would give the half a direction at little cost.
                for i in range(n):
                    closest[i] = where(closest[i] > 0.0, constant(closest, 1.0), 0.0)
            mean, scatter = _moments_of_half(table, closest)
            whitener, log_det = whiten(mean, scatter)
            ratios, missing_log_det = _distance_ratios(table, mean, whitener, medians)
            if anywhere(where(usable, log_det, 0.0) == -np.inf):  # an exact fit ends the search
                break
        log_size = where(usable, (n * log_det + missing_log_det) / observed_cells, np.inf)
        scale_to_beat = where(log_size == -np.inf, np.inf, exp(ranking.best_score[0] - log_size))
        if refine or anywhere(covered <= weight_up_to(ratios, weights, scale_to_beat)):
            scale = weighted_quantile(ratios, weights, covered)
            if rank(ranking, first, log(scale) + log_size, mean, scatter, closest):
                break
    return ranking


@routine
def _moments_of_half(table: Table, closest: Numbers) -> Moments:
    """Return the moments of the closest rows: by EM from the identity if cells are missing.

    The volume counts every row, but only half of them need lie in the ellipsoid. A direction that
    few rows observe could therefore shrink without raising the scale. EM from the subset's own
    scatter would keep a variance that is small by chance; EM from the identity does not.
    """
    sums = weighted_sums(table.x, closest)
    if len(table.rows) == 0:
        return centre_sums(sums)
    p = len(table.x)
    mean, scatter = empty(closest, (p,)), empty(closest, (p, p))
    for j in range(p):
        mean[j] = constant(closest, 0.0)
        for k in range(p):
            scatter[j, k] = constant(closest, 1.0 if j == k else 0.0)
    for step in range(EM_STEPS):
        precision = precision_from(whiten(mean, scatter).whitener) if step > 0 else scatter
        mean, scatter = em_step(table, closest, sums, mean, precision)
    return Moments(mean, scatter)


@routine
def _distance_ratios(table: Table, mean: Numbers, whitener: Numbers, medians: Reals) -> _Ratios:
    """Return each row's distance on its observed cells, over its chi-square median."""
    d = distances(table.x, mean, whitener)
    pivots = empty(mean, (0,))
    if len(table.rows) > 0:
        _, pivots, explained, _ = condition(table, mean, precision_from(whitener), pivots)
        for i in range(len(d)):
            d[i] = greater(d[i] - explained[i], 0.0)
    for i in range(len(d)):
        d[i] *= 1.0 / medians[i]
    return _Ratios(d, sum_of_logs(pivots, 0, len(pivots)))
