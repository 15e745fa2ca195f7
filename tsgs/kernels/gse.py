"""The generalized S iteration (Danilov, Yohai and Zamar 2012); plain S if no cell is missing.

Row i has k_i observed cells o, the distance d_i on them, and the tuning constant c_i for k_i
dimensions. Omega is the start. Then

- g_i = (det scatter[o,o] / det Omega[o,o])^(1 / k_i), so that d_i g_i does not depend on the size
  of the scatter,
- u_i = d_i g_i / c_i, and the scale s that is minimised solves sum c_i (rho(u_i / s) - b) = 0,
- w_i = g_i rho'(u_i / s) is the weight of the row, and v_i = w_i d_i / k_i that of its holes.

With y_i the completed row and C_i the conditional covariance of its holes, a step sets

- mean = sum w_i y_i / sum w_i,
- scatter = sum (w_i (y_i - mean)(y_i - mean)' + v_i C_i) / sum v_i.

b is 1/2 unless the sample is very small. Then a share 1/2 - b of each new scatter is Omega, at the
same size, since too few rows are left to keep every direction from collapsing.
"""

import numpy as np

from tsgs.core.arrays import Floats
from tsgs.kernels.conditioning import complete_rows, condition, find_holes
from tsgs.kernels.jit import kernel
from tsgs.kernels.moments import Iteration, centre_sums, weighted_sums
from tsgs.kernels.scales import m_scale, rho


@kernel("f8[:, ::1], f8[::1], f8[:, ::1], f8[::1], f8[::1], f8, f8, i8")
def s_iteration(
    x: Floats,
    mean: Floats,
    scatter: Floats,
    c: Floats,
    gammas: Floats,
    b: float,
    tol: float,
    max_iter: int,
) -> Iteration:
    """Iterate from a start that is also Omega; size the result so that its M-scale is 1.

    `gammas` holds each row's half-width of Rocke's rho, or 0 for the bisquare. A scatter that turns
    singular is returned at once.
    """
    table = find_holes(x)
    p, n = x.shape
    g, u, w, v = np.empty(n), np.empty(n), np.empty(n), np.empty(n)
    omega_log_dets = np.empty(0)
    scale, steps, halvings = 1.0, 0, 0
    last_mean, last_scatter, omega = mean, scatter, scatter
    while True:
        completed, d, log_dets, precision = complete_rows(table, mean, scatter)
        regular = np.isfinite(log_dets[0])
        if steps == 0:
            omega_log_dets = log_dets
        for i in range(n):
            observed = p - np.intp(table.starts[i + 1] - table.starts[i])
            g[i] = np.exp((log_dets[i] - omega_log_dets[i]) / observed)
            u[i] = d[i] * g[i] / c[i]
            v[i] = d[i] / observed
        new_scale = m_scale(u, c, gammas, b, scale, 1e-9) if regular else np.inf
        # Rocke's weights are not monotone, so a full step can overshoot, or rest on under p rows.
        if gammas[0] > 0.0 and steps > 0 and new_scale > scale * (1.0 + tol) and halvings < 60:
            for j in range(p):
                mean[j] = 0.5 * (mean[j] + last_mean[j])
                for k in range(p):
                    scatter[j, k] = 0.5 * (scatter[j, k] + last_scatter[j, k])
            halvings += 1
            continue
        if not regular:
            return Iteration(mean, scatter, steps, False)
        converged = steps > 0 and abs(new_scale - scale) < tol * scale
        scale, last_mean, last_scatter, halvings = new_scale, mean, scatter, 0
        if converged or steps == max_iter:
            break

        v_total = relative_size = 0.0
        for i in range(n):
            w[i] = g[i] * rho(u[i] / scale, gammas[i]).slope
            v[i] *= w[i]
            v_total += v[i]
            relative_size += g[i] / n
        if v_total == 0.0:  # no row is on the slope of Rocke's rho, so the scale is stationary
            converged = True
            break
        missing_part = condition(table, mean, precision, v).covariance
        sums = weighted_sums(completed, w)
        mean, scatter = centre_sums(sums)
        for j in range(p):
            for k in range(j + 1):
                entry = (sums.total * scatter[j, k] + missing_part[j, k]) / v_total
                if b < 0.5:
                    entry += (0.5 - b) * (relative_size * omega[j, k] - entry)
                scatter[j, k] = scatter[k, j] = entry
        steps += 1

    for i in range(n):
        u[i] = d[i] / c[i]
    size = m_scale(u, c, gammas, b, 1.0, 1e-9)
    sized = np.empty((p, p))
    for j in range(p):
        for k in range(p):
            sized[j, k] = size * scatter[j, k]
    return Iteration(mean, sized, steps, converged)
