"""EM for CellMix's main component: multivariate t, with some cells replaced (see `gibbs`).

With w_i the row's probability of that component, y_i the row completed where it is flagged or
missing, C_i the conditional covariance there, and u_i = (nu + k_i) / (nu + d_i), the M-step needs

    the sum of w_i u_i (1, y_i)(1, y_i)', with w_i C_i added to its lower right block.

The clusters are normal, and their rows may have bad cells like any others.
"""

import math
from typing import NamedTuple

import numpy as np

from tsgs.core.arrays import Floats, Mask
from tsgs.kernels.cellmix.gibbs import (
    KEPT,
    LOG_DET,
    D,
    SweepState,
    add_conditional_covariance,
    empty_sweep_state,
    gibbs_pass,
    log_no_bad_cell,
    start_row,
    sweep,
    t_constants,
)
from tsgs.kernels.compiler.jit import kernel, row_routine
from tsgs.kernels.gaussian.matrices import precision_from, whiten
from tsgs.kernels.gaussian.moments import bordered, weighted_sums

_LOG_2_PI = math.log(2 * math.pi)


class Expected(NamedTuple):
    """The results of the E-step: for each row, and last two kinds of sum over the rows."""

    log_density: Floats  # under the whole mixture; NaN if the scatter is singular
    w: Floats  # the probability of the main component
    d: Floats  # the distance there, on the kept cells
    kept: Floats  # the number of cells that are neither flagged nor missing
    counts: Floats  # the sum of w over each column's observed cells
    sums: Floats


@kernel(
    "f8[:, ::1], b1[:, ::1], f8[:, ::1], f8[:, ::1], f8[:, ::1], f8[::1], "
    "f8, f8[::1], f8[::1], f8[:, ::1], f8"
)
def expect(
    x: Floats,
    flagged: Mask,
    mass: Floats,
    odds: Floats,
    uniforms: Floats,
    log_others: Floats,
    share: float,
    eps: Floats,
    mean: Floats,
    scatter: Floats,
    nu: float,
) -> Expected:
    """Redraw `flagged`, and set `mass` to w times each cell's probability of a flag.

    `share` is the main component's share of the rows. `log_others` is the log of share times
    density, summed over the other components.
    """
    n, p = x.shape
    out = Expected(
        np.empty(n), np.empty(n), np.empty(n), np.empty(n), np.zeros(p), np.empty((0, 0))
    )
    whitener, log_det = whiten(mean, scatter)
    precision, c, row = precision_from(whitener), t_constants(p, nu), empty_sweep_state(p)
    completed, weights, covariance = np.empty((p, n)), np.empty(n), np.zeros((p, p))
    _sample_rows(
        x, flagged, mass, odds, uniforms, log_no_bad_cell(x, eps), log_others, mean, precision,
        math.log(share) - 0.5 * log_det, nu, c, row, completed, weights, covariance, out,
    )  # fmt: skip
    sums = weighted_sums(completed, weights)
    for j in range(p):
        for k in range(j + 1):
            sums.second[j, k] += covariance[j, k]
    return Expected(out.log_density, out.w, out.d, out.kept, out.counts, bordered(sums))


@row_routine
def _sample_rows(
    x: Floats,
    flagged: Mask,
    mass: Floats,
    odds: Floats,
    uniforms: Floats,
    log_all_good: Floats,
    log_others: Floats,
    mean: Floats,
    precision: Floats,
    log_constant: float,
    nu: float,
    c: Floats,
    row: SweepState,
    completed: Floats,
    weights: Floats,
    covariance: Floats,
    out: Expected,
) -> None:
    n, p = x.shape
    for i in range(n):
        start_row(x, i, mean, precision, row)
        for j in range(p):
            if flagged[i, j] or np.isnan(x[i, j]):
                sweep(j, precision, row)
        log_main = log_constant + log_all_good[i]
        log_main += gibbs_pass(i, flagged, odds, uniforms, precision, nu, c, row, mass)
        ratio = math.exp(-abs(log_main - log_others[i]))  # of the smaller density to the larger
        out.log_density[i] = max(log_main, log_others[i]) + math.log(1 + ratio)
        out.w[i] = w = (1.0 if log_main > log_others[i] else ratio) / (1 + ratio)
        out.d[i], out.kept[i] = max(row.totals[D], 0.0), row.totals[KEPT]
        weights[i] = w if nu == np.inf else w * (nu + out.kept[i]) / (nu + out.d[i])
        if out.kept[i] < p:
            add_conditional_covariance(precision, row, w, covariance)
        for j in range(p):
            value = mean[j] if np.isnan(x[i, j]) else x[i, j]
            completed[j, i] = value - row.z[j] if row.diagonal[j] < 0 else value
            mass[i, j] *= w
            out.counts[j] += 0.0 if np.isnan(x[i, j]) else w


class Main(NamedTuple):
    """The location and the scatter of the main component."""

    mean: Floats
    scatter: Floats


@kernel("f8[:, ::1], f8[::1], f8[::1]")
def maximise(sums: Floats, w: Floats, ridge: Floats) -> Main:
    """Take the M-step from the E-step's sums, with a ridge added to each sum of squares."""
    p, rows = len(ridge), 0.0
    for weight in w:
        rows += weight
    mean, scatter = np.empty(p), np.empty((p, p))
    for j in range(p):
        mean[j] = sums[0, j + 1] / sums[0, 0]
        for k in range(j + 1):
            squares = sums[j + 1, k + 1] - sums[0, j + 1] * mean[k] + (ridge[j] if j == k else 0.0)
            scatter[j, k] = scatter[k, j] = squares / rows
    return Main(mean, scatter)


class InCluster(NamedTuple):
    """How each row looks if it belongs to the cluster."""

    log_density: Floats
    kept: Floats  # the number of cells that are neither flagged nor missing
    completed: Floats  # a (p, n) array, with conditional means in the other cells


@kernel("f8[:, ::1], f8[:, ::1], f8[::1], f8[::1], f8[:, ::1]")
def in_cluster(
    x: Floats, odds: Floats, eps: Floats, centre: Floats, covariance: Floats
) -> InCluster:
    """Flag the likeliest bad cell of each row for as long as that raises its density.

    Most rows are nowhere near a cluster, and sampling their flags would flag every cell. So the
    flags are chosen greedily instead, for up to a quarter of the cells.
    """
    n, p = x.shape
    whitener, log_det = whiten(centre, covariance)
    out = InCluster(log_no_bad_cell(x, eps), np.empty(n), np.empty((p, n)))
    _measure_rows(x, odds, centre, precision_from(whitener), log_det, empty_sweep_state(p), out)
    return out


@row_routine
def _measure_rows(
    x: Floats,
    odds: Floats,
    centre: Floats,
    precision: Floats,
    log_det: float,
    row: SweepState,
    out: InCluster,
) -> None:
    (n, p), totals = x.shape, row.totals
    for i in range(n):
        start_row(x, i, centre, precision, row)
        for j in range(p):
            if np.isnan(x[i, j]):
                sweep(j, precision, row)
        log_odds = 0.0
        for _ in range((int(totals[KEPT]) + 1) // 4):
            worst, largest = 0, 0.0
            for j in range(p):
                if row.diagonal[j] > 0 and row.z[j] ** 2 > largest * row.diagonal[j]:
                    worst, largest = j, row.z[j] ** 2 / row.diagonal[j]
            if largest == 0:
                break
            log_good = 0.5 * (math.log(row.diagonal[worst]) - _LOG_2_PI - largest)
            if math.log(odds[i, worst]) < log_good:
                break
            sweep(worst, precision, row)
            log_odds += math.log(odds[i, worst])
        spread = totals[KEPT] * _LOG_2_PI + log_det + totals[LOG_DET]
        out.log_density[i] += log_odds - 0.5 * (spread + max(totals[D], 0.0))
        out.kept[i] = totals[KEPT]
        for j in range(p):
            value = centre[j] if np.isnan(x[i, j]) else x[i, j]
            out.completed[j, i] = value - row.z[j] if row.diagonal[j] < 0 else value
