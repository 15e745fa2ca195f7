"""The M-step of CellMix, and the loop of its stochastic EM. `e_step` has the model.

With w_i the row's probability of the main component, y_i the row completed where it is flagged or
missing, C_i the conditional covariance there, and u_i = (nu + k_i) / (nu + d_i), a step sets

- mean = sum w_i u_i y_i / sum w_i u_i,
- scatter = (sum w_i (u_i (y_i - mean)(y_i - mean)' + C_i) + ridge I) / sum w_i.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from tsgs.core.arrays import Floats, Indices, Mask
from tsgs.kernels.cellmix.bad_values import BadCells, Grid, learn_odds
from tsgs.kernels.cellmix.e_step import DEGREES, Clusters, Expected, Main, empty_expected, expect
from tsgs.kernels.cellmix.gibbs import log_t, t_constants
from tsgs.kernels.compiler.jit import kernel, routine, row_routine
from tsgs.kernels.gaussian.moments import centre_sums, weighted_sums

LEAST_TAU = 1e-3  # or repeated rows would have infinite likelihood
_RIDGE = 0.05  # a twentieth of a row, so that flags cannot make the scatter singular
MOST_BAD_ROWS = 0.45
_FEWEST_MEMBERS = 2.5  # any two rows look like a cluster


class Table(NamedTuple):
    """The data, and the constants that follow from them."""

    x: Floats
    far: Floats  # the log density of each row in the far component
    sizes: Floats  # for each of DEGREES, the median distance over the normal's
    grid: Grid


class Averages(NamedTuple):
    """Means over the last steps of a run."""

    log_likelihood: float  # -inf if the scatter became singular
    mean: Floats
    scatter: Floats  # sized by the median distance
    cells: Floats  # the probability that the row is main and the cell bad
    w: Floats


@kernel(
    "f8[:, ::1], f8[::1], f8[::1], u4[:, ::1], f8[:, ::1], f8[:, ::1], "  # Table
    "f8[::1], f8[:, ::1], f8[::1], b1[:, ::1], "  # Main
    "f8[:, ::1], f8[::1], f8[::1], "  # BadCells
    "f8[::1], f8[:, ::1], f8[::1], "  # Clusters
    "i8, i8, f8, f8, rng"
)
def run_chain(
    x: Floats,
    far: Floats,
    sizes: Floats,
    bins: Indices,
    slopes: Floats,
    broad: Floats,
    mean: Floats,
    scatter: Floats,
    nu_index: Floats,
    flagged: Mask,
    odds: Floats,
    eps: Floats,
    a: Floats,
    shares: Floats,
    centres: Floats,
    taus: Floats,
    steps: int,
    averaged: int,
    penalty: float,
    share: float,
    rng: Generator,
) -> Averages:
    """Take steps on a `Table`, updating a `Main`, `BadCells` and `Clusters` in place.

    A positive `share` fixes eps at that value, and keeps nu unchanged.
    """
    n, p = x.shape
    main, bad_cells = Main(mean, scatter, nu_index, flagged), BadCells(odds, eps, a)
    clusters, expected = Clusters(shares, centres, taus), empty_expected(n, p, len(taus))
    total = 0.0
    means, scatters, cells, w = np.zeros(p), np.zeros((p, p)), np.zeros((n, p)), np.zeros(n)
    for step in range(steps):
        log_likelihood = expect(x, far, main, bad_cells, clusters, penalty, rng, expected)
        if not np.isfinite(log_likelihood):
            return Averages(-np.inf, means, scatters, cells, w)
        counts = _update_main(x, main, expected)
        _update_clusters(x, clusters, expected)
        if share == 0:
            _update_nu(main, expected, sizes)
        learn_odds(Grid(bins, slopes, broad), expected.mass, counts, share, bad_cells)
        if step >= steps - averaged:
            total += log_likelihood / averaged
            _add(means, mean, 1 / averaged)
            _add(scatters.ravel(), scatter.ravel(), sizes[int(nu_index[0])] / averaged)
            _add(cells.ravel(), expected.mass.ravel(), 1 / averaged)
            _add(w, expected.w, 1 / averaged)
    return Averages(total, means, scatters, cells, w)


@row_routine
def _add(total: Floats, values: Floats, weight: float) -> None:
    for i in range(len(total)):
        total[i] += weight * values[i]


@routine
def _update_main(x: Floats, main: Main, expected: Expected) -> Floats:
    """Set the mean and the scatter; return each column's count of cells in the main component."""
    n, p = x.shape
    nu, weights, counts, total = DEGREES[int(main.nu_index[0])], np.empty(n), np.full(p, 1e-9), 1e-9
    for i in range(n):
        weights[i] = expected.w[i] * (
            1.0 if nu == np.inf else (nu + expected.kept[i]) / (nu + expected.d[i])
        )
        total += expected.w[i]
        for j in range(p):
            counts[j] += 0.0 if np.isnan(x[i, j]) else expected.w[i]
    sums = weighted_sums(expected.completed, weights)
    mean, scatter = centre_sums(sums)
    for j in range(p):
        main.mean[j] = mean[j]
        for k in range(j + 1):
            entry = sums.total * scatter[j, k] + expected.covariance[j, k] + _RIDGE * (j == k)
            main.scatter[j, k] = main.scatter[k, j] = entry / total
    return counts


@routine
def _update_clusters(x: Floats, clusters: Clusters, expected: Expected) -> None:
    n, p = x.shape
    last, total = len(clusters.taus), 0.0
    for g in range(last + 1):
        members = 0.0
        for i in range(n):
            members += expected.members[g, i]
        clusters.shares[g] = (
            max(members, 0.1) / n if g == last or members > _FEWEST_MEMBERS else 0.0
        )
        total += clusters.shares[g]
    for g in range(last):
        if clusters.shares[g] == 0:
            continue
        members = clusters.shares[g] * n
        sums, counts, cells, spread = np.zeros(p), np.full(p, 1e-9), 0.0, 0.0
        for i in range(n):
            r = expected.members[g, i]
            if r > 0:
                spread += r * expected.cluster_d[g, i]
                for j in range(p):
                    if not np.isnan(x[i, j]):
                        sums[j] += r * x[i, j]
                        counts[j] += r
                        cells += r
        for j in range(p):
            clusters.centres[g, j] = sums[j] / counts[j]
        clusters.taus[g] = max(spread / (cells * (1 - 1 / members)), LEAST_TAU)
    for g in range(last + 1):
        clusters.shares[g] *= min(1.0, MOST_BAD_ROWS / total)


@routine
def _update_nu(main: Main, expected: Expected, sizes: Floats) -> None:
    """Move nu to a neighbour if that is likelier at the same median distance."""
    p, current = len(main.mean), int(main.nu_index[0])
    best, highest = current, -np.inf
    for index in range(max(current - 1, 0), min(current + 2, len(DEGREES))):
        nu, ratio, total = DEGREES[index], sizes[index] / sizes[current], 0.0
        c, log_ratio = t_constants(p, nu), math.log(ratio)
        for i in range(len(expected.w)):
            k = int(expected.kept[i])
            total += expected.w[i] * (log_t(expected.d[i] * ratio, k, nu, c) + 0.5 * k * log_ratio)
        if total > highest:
            best, highest = index, total
    for j in range(p):
        for k in range(p):
            main.scatter[j, k] *= sizes[current] / sizes[best]
    main.nu_index[0] = best
