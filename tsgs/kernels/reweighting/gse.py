"""A step of the generalized S iteration (Danilov, Yohai and Zamar 2012).

Row i has k_i observed cells o, the distance d_i on them, and the tuning constant c_i for k_i
dimensions. Omega is the start. With no missing cell, this is the ordinary S iteration.

- g_i = (det scatter[o,o] / det Omega[o,o])^(1 / k_i), so that d_i g_i does not depend on the size
  of the scatter,
- u_i = d_i g_i / c_i, and the scale s that is minimised solves sum c_i (rho(u_i / s) - b) = 0,
- w_i = g_i rho'(u_i / s) is the row's weight, and v_i = w_i d_i / k_i that of its missing cells.

With y_i the completed row and C_i the conditional covariance of its missing cells, a step sets

- mean = sum w_i y_i / sum w_i,
- scatter = sum (w_i (y_i - mean)(y_i - mean)' + v_i C_i) / sum v_i.

By default b is 1/2 unless the sample is very small. Then a share 1/2 - b of each new scatter is
Omega, at the same size, since too few rows are left to keep every direction from collapsing.
"""

from typing import NamedTuple

import numpy as np

from tsgs.core.arrays import Counts, Floats
from tsgs.kernels.compiler.jit import kernel
from tsgs.kernels.gaussian.em import condition, index_missing
from tsgs.kernels.gaussian.moments import Moments, bordered, weighted_sums
from tsgs.kernels.univariate.m_scale import m_scale, rho


class Weights(NamedTuple):
    """The M-scale and the rows' weights at one estimate."""

    scale: float  # s
    w: Floats
    v: Floats
    v_total: float
    mean_g: float


@kernel("f8[::1], f8[::1], f8[::1], i8[::1], f8[::1], f8[::1], f8, f8")
def reweigh(
    d: Floats,
    log_dets: Floats,
    omega_log_dets: Floats,
    k: Counts,
    c: Floats,
    gammas: Floats,
    b: float,
    scale: float,
) -> Weights:
    """Solve for s, starting from `scale`, and weigh the rows.

    `gammas` holds each row's half-width of Rocke's rho, or 0 for the bisquare.
    """
    n = len(d)
    g, u, w, v = np.empty(n), np.empty(n), np.empty(n), np.empty(n)
    for i in range(n):
        g[i] = np.exp((log_dets[i] - omega_log_dets[i]) / k[i])
        u[i] = d[i] * g[i] / c[i]
    scale = m_scale(u, c, gammas, b, scale, 1e-9)
    v_total = g_total = 0.0
    for i in range(n):
        w[i] = g[i] * rho(u[i] / scale, gammas[i]).slope
        v[i] = w[i] * d[i] / k[i]
        v_total += v[i]
        g_total += g[i]
    return Weights(scale, w, v, v_total, g_total / n)


@kernel("f8[:, ::1], f8[:, ::1], f8[::1], f8[:, ::1], f8[::1], f8[::1]")
def step_sums(
    x: Floats, y: Floats, mean: Floats, precision: Floats, w: Floats, v: Floats
) -> Floats:
    """Return the sum of w_i (1, y_i)(1, y_i)', with that of v_i C_i added to its last block."""
    conditional = condition(index_missing(x), mean, precision, v).covariance
    sums = weighted_sums(y, w)
    for j in range(len(x)):
        for k in range(j + 1):
            sums.second[j, k] += conditional[j, k]
    return bordered(sums)


@kernel("f8[:, ::1], f8")
def next_estimate(sums: Floats, v_total: float) -> Moments:
    """Return the mean and the scatter of a step, from `step_sums` over all the rows."""
    p = len(sums) - 1
    mean, scatter = np.empty(p), np.empty((p, p))
    for j in range(p):
        mean[j] = sums[0, j + 1] / sums[0, 0]
        for k in range(j + 1):
            scatter[j, k] = (sums[j + 1, k + 1] - sums[0, 0] * mean[j] * mean[k]) / v_total
            scatter[k, j] = scatter[j, k]
    return Moments(mean, scatter)
