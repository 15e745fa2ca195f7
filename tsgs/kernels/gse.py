"""The generalized S iteration (Danilov, Yohai and Zamar 2012); plain S if no cell is missing."""

import numpy as np

from tsgs.kernels.conditioning import complete_rows, condition, find_holes
from tsgs.kernels.jit import Floats, kernel
from tsgs.kernels.moments import centre_sums, weighted_sums
from tsgs.kernels.scales import m_scale, rho


@kernel("f8[:, ::1], f8[::1], f8[:, ::1], f8[::1], f8[::1], f8, i8")
def s_iteration(
    x: Floats, mean: Floats, scatter: Floats, c: Floats, gammas: Floats, tol: float, max_iter: int
) -> tuple[Floats, Floats, int, bool]:
    """Iterate from a start that is also Omega; size the result so that its M-scale is 1.

    `c` and `gammas` hold each row's constants. Returns the estimate, the number of steps and
    whether the scale settled. A scatter that turns singular is returned at once.
    """
    table = find_holes(x)
    p, n = x.shape
    g, u, w, v = np.empty(n), np.empty(n), np.empty(n), np.empty(n)
    omega_log_dets = np.empty(0)
    scale, steps, halvings = 1.0, 0, 0
    last_mean, last_scatter = mean, scatter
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
        new_scale = m_scale(u, c, gammas, scale, 1e-9) if regular else np.inf
        # Rocke's weights are not monotone, so a full step can overshoot, or rest on under p rows.
        if gammas[0] > 0.0 and steps > 0 and new_scale > scale * (1.0 + tol) and halvings < 60:
            for j in range(p):
                mean[j] = 0.5 * (mean[j] + last_mean[j])
                for k in range(p):
                    scatter[j, k] = 0.5 * (scatter[j, k] + last_scatter[j, k])
            halvings += 1
            continue
        if not regular:
            return mean, scatter, steps, False
        converged = steps > 0 and abs(new_scale - scale) < tol * scale
        scale, last_mean, last_scatter, halvings = new_scale, mean, scatter, 0
        if converged or steps == max_iter:
            break

        v_total = 0.0
        for i in range(n):
            w[i] = g[i] * rho(u[i] / scale, gammas[i])[1]
            v[i] *= w[i]
            v_total += v[i]
        if v_total == 0.0:  # no row is on the slope of Rocke's rho, so the scale is stationary
            converged = True
            break
        missing_part = condition(table, mean, precision, v).covariance
        w_total, first, second = weighted_sums(completed, w)
        mean, scatter = centre_sums(w_total, first, second)
        for j in range(p):
            for k in range(j + 1):
                entry = (w_total * scatter[j, k] + missing_part[j, k]) / v_total
                scatter[j, k] = scatter[k, j] = entry
        steps += 1

    for i in range(n):
        u[i] = d[i] / c[i]
    size = m_scale(u, c, gammas, 1.0, 1e-9)
    sized = np.empty((p, p))
    for j in range(p):
        for k in range(p):
            sized[j, k] = size * scatter[j, k]
    return mean, sized, steps, converged
