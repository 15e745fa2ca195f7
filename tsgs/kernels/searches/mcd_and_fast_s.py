"""The subset searches of MCD and the fast S-estimator, one subset in each lane.

From a subset's mean and scatter, with d_i the distances under them, each search repeats one step:

- MCD takes the moments of the h rows of least d_i. The score is log det scatter.
- Fast S takes the moments with weights rho'(d_i / s), where s is the M-scale of the d_i. The score
  is log s + log det scatter / p, which is the log M-scale at determinant 1.
"""

import numpy as np

from tsgs.core.arrays import Indices, Reals
from tsgs.kernels.compiler.jit import kernel
from tsgs.kernels.compiler.lanes import (
    absolute,
    anywhere,
    constant,
    empty,
    in_single,
    log,
    where,
    width,
)
from tsgs.kernels.gaussian.matrices import whiten
from tsgs.kernels.gaussian.moments import centre_sums, distances, weighted_sums
from tsgs.kernels.searches.subsets import (
    Ranking,
    empty_ranking,
    rank,
    subset_moments,
    whiten_subset,
)
from tsgs.kernels.univariate.m_scale import m_scale, rho
from tsgs.kernels.univariate.quantiles import smallest


@kernel("real[:, ::1], u4[:, ::1], u4[::1], i8, i8")
def mcd_search(x: Reals, rows: Indices, sizes: Indices, h: int, max_steps: int) -> Ranking:
    """Concentrate each subset on its h closest rows; score by the log determinant."""
    ranking = empty_ranking(len(rows), *x.shape)
    ones = np.full(x.shape[1], 1.0, x.dtype)
    for first in range(0, len(rows), width(x)):
        mean, scatter = subset_moments(x, rows, sizes, first)
        whitener, log_det = whiten_subset(mean, scatter, False)
        usable = absolute(log_det) < np.inf
        score, closest = constant(mean, np.inf), empty(mean, (0,))
        for _ in range(max_steps):
            closest = smallest(distances(x, mean, whitener), ones, float(h))
            mean, scatter = centre_sums(weighted_sums(x, closest))
            whitener, log_det = whiten(mean, scatter)
            previous, score = score, where(usable, log_det, np.inf)
            if anywhere(score == -np.inf) or not anywhere(score < previous):
                break
        if rank(ranking, first, score, mean, scatter, closest):
            break
    return ranking


@kernel("real[:, ::1], u4[:, ::1], u4[::1], f8, i8")
def s_search(x: Reals, rows: Indices, sizes: Indices, tol: float, max_steps: int) -> Ranking:
    """Reweight each subset with the bisquare; score by the log M-scale at determinant 1."""
    p, n = x.shape
    ranking = empty_ranking(len(rows), p, n)
    equal, bisquare = np.full(n, 1.0, x.dtype), np.full(n, 0.0, x.dtype)
    accuracy = 1e-2 if in_single(x) else np.sqrt(tol) / 10  # Newton's error is its square
    for first in range(0, len(rows), width(x)):
        mean, scatter = subset_moments(x, rows, sizes, first)
        whitener, log_det = whiten_subset(mean, scatter, False)
        usable = absolute(log_det) < np.inf
        score, weights = constant(mean, np.inf), empty(mean, (0,))
        for step in range(max_steps + 1):
            d = distances(x, mean, whitener)
            scale = m_scale(d, equal, bisquare, 0.5, constant(mean, 5.0 * p), accuracy)
            previous, score = score, where(usable, log(scale) + log_det / p, np.inf)
            converged = not anywhere(score < previous - tol)
            if step == max_steps or converged or anywhere(score == -np.inf):
                break
            weights, inverse = d, 1.0 / scale
            for i in range(n):
                weights[i] = rho(d[i] * inverse, 0.0).slope
            mean, scatter = centre_sums(weighted_sums(x, weights))
            whitener, log_det = whiten(mean, scatter)
        if rank(ranking, first, score, mean, scatter, weights):
            break
    return ranking
