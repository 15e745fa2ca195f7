"""The E-step of CellMix. A row comes from

- the main component: multivariate t about `mean`, with some cells replaced (see `gibbs`),
- a cluster N(centre, tau scatter),
- or the far component, whose log density is given.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from tsgs.core.arrays import Floats, Mask
from tsgs.kernels.cellmix.bad_values import BadCells
from tsgs.kernels.cellmix.gibbs import (
    KEPT,
    LOG_DET,
    D,
    SweepState,
    add_conditional_covariance,
    empty_sweep_state,
    gibbs_pass,
    start_row,
    sweep,
    t_constants,
)
from tsgs.kernels.compiler.jit import routine, row_routine
from tsgs.kernels.gaussian.matrices import precision_from, whiten

DEGREES = (3.0, 4.0, 6.0, 10.0, 20.0, 50.0, np.inf)  # the choices of nu


class Main(NamedTuple):
    """The main component."""

    mean: Floats
    scatter: Floats
    nu_index: Floats  # one number: the index of nu in DEGREES
    flagged: Mask


class Clusters(NamedTuple):
    """The other components."""

    shares: Floats  # of each cluster, 0 once it is dropped, and last of the far rows
    centres: Floats
    taus: Floats


class Expected(NamedTuple):
    """The results of the E-step for each row."""

    w: Floats  # its probability of the main component
    d: Floats  # its distance there, on its kept cells
    kept: Floats  # the number of its cells that are neither flagged nor missing
    completed: Floats  # a (p, n) array, with conditional means in the other cells
    mass: Floats  # w times each cell's probability of a flag
    covariance: Floats  # the sum of w times the conditional covariance of the cells not kept
    members: Floats  # its probability of each cluster, and last of the far component
    cluster_d: Floats  # its distance from each cluster's centre


@routine
def empty_expected(n: int, p: int, clusters: int) -> Expected:
    """Allocate the results of `expect`."""
    by_cluster = np.zeros((clusters + 1, n)), np.zeros((clusters, n))
    by_cell = np.empty((p, n)), np.empty((n, p)), np.empty((p, p))
    return Expected(np.empty(n), np.empty(n), np.empty(n), *by_cell, *by_cluster)


@routine
def expect(
    x: Floats,
    far: Floats,
    main: Main,
    bad_cells: BadCells,
    clusters: Clusters,
    penalty: float,
    rng: Generator,
    out: Expected,
) -> float:
    """Redraw the flags and fill in `out`; return the log-likelihood, penalised for each flag."""
    n, p = x.shape
    whitener, log_det = whiten(main.mean, main.scatter)
    if not np.isfinite(log_det):
        return -np.inf
    precision, nu = precision_from(whitener), DEGREES[int(main.nu_index[0])]
    row, logs, uniforms = empty_sweep_state(p), np.empty(n), np.empty((n, p))
    log_keeps, discount = np.empty(p), math.exp(-penalty)
    for j in range(p):
        log_keeps[j] = math.log(1 - bad_cells.eps[j])
        for k in range(p):
            out.covariance[j, k] = 0.0
    log_main = _other_components(x, far, precision, log_det, clusters, row, out)
    odds = bad_cells.odds
    for i in range(n):
        logs[i] = log_main - 0.5 * log_det
        for j in range(p):
            uniforms[i, j] = rng.random()
            odds[i, j] *= discount
            logs[i] += 0.0 if np.isnan(x[i, j]) else log_keeps[j]
    return _sample_rows(x, main, odds, uniforms, precision, nu, t_constants(p, nu), logs, row, out)


@row_routine
def _other_components(
    x: Floats,
    far: Floats,
    precision: Floats,
    log_det: float,
    clusters: Clusters,
    row: SweepState,
    out: Expected,
) -> float:
    """Put log(share * density) of these in `members`; return the main component's log share."""
    (n, p), last, main_share = x.shape, len(clusters.taus), 1.0
    for g in range(last + 1):
        share = clusters.shares[g]
        main_share -= share
        log_share = math.log(share) if share > 0 else -np.inf
        if g == last or share == 0:
            for i in range(n):
                out.members[g, i] = log_share + far[i]
            continue
        tau, centre = clusters.taus[g], clusters.centres[g]
        log_size = math.log(2 * math.pi * tau)
        for i in range(n):
            start_row(x, i, centre, precision, row)
            for j in range(p):
                if np.isnan(x[i, j]):
                    sweep(j, precision, row)
            out.cluster_d[g, i] = d = max(row.totals[D], 0.0)
            spread = row.totals[KEPT] * log_size + log_det + row.totals[LOG_DET]
            out.members[g, i] = log_share - 0.5 * (spread + d / tau)
    return math.log(main_share)


@row_routine
def _sample_rows(
    x: Floats,
    main: Main,
    odds: Floats,
    uniforms: Floats,
    precision: Floats,
    nu: float,
    c: Floats,
    logs: Floats,
    row: SweepState,
    out: Expected,
) -> float:
    """Make one Gibbs pass over every row; return the log-likelihood."""
    (n, p), total = x.shape, 0.0
    for i in range(n):
        start_row(x, i, main.mean, precision, row)
        for j in range(p):
            if main.flagged[i, j] or np.isnan(x[i, j]):
                sweep(j, precision, row)
        log_main = logs[i] + gibbs_pass(
            i, main.flagged, odds, uniforms, precision, nu, c, row, out.mass
        )
        total += _weigh_components(i, log_main, out)
        out.d[i], out.kept[i] = max(row.totals[D], 0.0), row.totals[KEPT]
        if out.kept[i] < p:
            add_conditional_covariance(precision, row, out.w[i], out.covariance)
        for j in range(p):
            value = main.mean[j] if np.isnan(x[i, j]) else x[i, j]
            out.completed[j, i] = value - row.z[j] if row.diagonal[j] < 0 else value
            out.mass[i, j] *= out.w[i]
    return total


@row_routine
def _weigh_components(i: int, log_main: float, out: Expected) -> float:
    """Turn a row's log densities into probabilities; return the log of their sum."""
    members, largest = out.members, log_main
    for g in range(len(members)):
        largest = max(largest, members[g, i])
    w = density = math.exp(log_main - largest)
    for g in range(len(members)):
        members[g, i] = math.exp(members[g, i] - largest) if members[g, i] > largest - 40 else 0.0
        density += members[g, i]
    for g in range(len(members)):
        members[g, i] /= density
    out.w[i] = w / density
    return float(largest + math.log(density))
