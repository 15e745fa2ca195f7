"""One Gibbs pass over the flags of a row of CellMix's main component.

The row's kept cells o are multivariate t with nu degrees of freedom; with k of them at the squared
distance d, and K the precision, their log density is

    c_k - (nu + k)/2 log(1 + d/nu) - (log det scatter + log det K[m,m]) / 2,

where m holds the flagged and missing cells. Flipping the flag of cell j is a sweep of K on j. With
A the swept matrix and z the swept K (x - mean), it changes d by -z[j]^2 / A[j,j] and the last
determinant by the factor |A[j,j]|. A sweep clears row and column j of A, and then subtracts h v v',
so only z, the diagonal of A and the list of these updates are kept. Clearing by subtraction would
lose the conditional covariances of nearly collinear columns.

Tables are row by row here, x[i, j], since all the work is within a row.
"""

import math
from typing import NamedTuple

import numpy as np

from tsgs.core.arrays import Floats, Indices, Mask
from tsgs.kernels.compiler.jit import routine, row_routine


class SweepState(NamedTuple):
    """One row's state, reused from row to row."""

    z: Floats
    diagonal: Floats
    v: Floats  # a row for each update
    h: Floats
    swept: Indices  # the cell of each update
    totals: Floats  # d, log det K[m,m], k and the number of updates


D, LOG_DET, KEPT, UPDATES = range(4)


@routine
def empty_sweep_state(p: int) -> SweepState:
    """Allocate a row's state. A pass can flip each cell once, after flagging all of them."""
    v, h, swept = np.empty((2 * p, p)), np.empty(2 * p), np.empty(2 * p, np.uint32)
    return SweepState(np.empty(p), np.empty(p), v, h, swept, np.empty(4))


@routine
def t_constants(p: int, nu: float) -> Floats:
    """Return c_k for k = 0..p."""
    c = np.empty(p + 1)
    for k in range(p + 1):
        c[k] = -0.5 * k * math.log(2 * math.pi)
        if nu < np.inf:
            c[k] += math.lgamma((nu + k) / 2) - math.lgamma(nu / 2) - 0.5 * k * math.log(nu / 2)
    return c


@row_routine
def log_t(d: float, k: int, nu: float, c: Floats) -> float:
    """Return the log density without its determinant terms."""
    return float(c[k] - 0.5 * (d if nu == np.inf else (nu + k) * math.log(1.0 + max(d, 0.0) / nu)))


@routine
def log_no_bad_cell(x: Floats, eps: Floats) -> Floats:
    """Return, for each row, the sum of log(1 - eps) over its observed cells."""
    sums = np.zeros(len(x))
    for j in range(len(eps)):
        log_good = math.log1p(-eps[j])
        for i in range(len(x)):
            sums[i] += 0.0 if np.isnan(x[i, j]) else log_good
    return sums


@row_routine
def start_row(x: Floats, i: int, mean: Floats, precision: Floats, row: SweepState) -> None:
    """Begin with every cell kept. A missing one stands at its mean until it is swept."""
    z, p, d = row.z, len(mean), 0.0
    for j in range(p):
        z[j], row.diagonal[j] = 0.0, precision[j, j]
    for j in range(p):
        residual = 0.0 if np.isnan(x[i, j]) else x[i, j] - mean[j]
        for k in range(p):
            z[k] += precision[j, k] * residual
    for j in range(p):
        d += 0.0 if np.isnan(x[i, j]) else z[j] * (x[i, j] - mean[j])
    row.totals[D], row.totals[LOG_DET], row.totals[KEPT], row.totals[UPDATES] = d, 0.0, p, 0


@row_routine
def sweep(j: int, precision: Floats, row: SweepState) -> None:
    """Flag cell j, or restore it: its diagonal entry is negative exactly when it is flagged."""
    z, diagonal, v, h, swept, totals = row
    p, m, pivot = len(z), int(totals[UPDATES]), diagonal[j]
    sign = 1.0 if pivot > 0 else -1.0
    for k in range(p):
        v[m, k] = precision[j, k]
    for earlier in range(m):
        factor, v[m, swept[earlier]] = h[earlier] * v[earlier, j], 0.0
        stays = swept[earlier] != j
        for k in range(p):
            v[m, k] = stays * v[m, k] - factor * v[earlier, k]
    v[m, j], h[m], swept[m] = -sign, 1.0 / pivot, j
    step, inverse = z[j] / pivot, h[m]
    totals[D] -= z[j] * step
    for k in range(p):
        z[k] -= step * v[m, k]
        diagonal[k] -= inverse * v[m, k] * v[m, k]
    z[j], diagonal[j] = sign * step, -inverse
    totals[LOG_DET] += math.log(abs(pivot))
    totals[KEPT] -= sign
    totals[UPDATES] += 1


@row_routine
def gibbs_pass(
    i: int,
    flagged: Mask,
    odds: Floats,
    uniforms: Floats,
    precision: Floats,
    nu: float,
    c: Floats,
    row: SweepState,
    probabilities: Floats,
) -> float:
    """Redraw each flag given the others; `odds` holds eps f(x) / (1 - eps), or 0 if x is missing.

    Store each cell's probability of a flag, given the other flags at the end of the pass. Return
    the log of the row's density over all flags, without log det scatter and the factors 1 - eps.
    That is taken as the density with these flags, times 1 + the odds of a flip for each cell.
    """
    p, totals = len(row.z), row.totals
    log_now = log_t(totals[D], int(totals[KEPT]), nu, c)
    end, visit = p, 0
    # A flip changes the probabilities of the cells before it, so those are then visited again.
    while visit < end:
        j = visit if visit < p else visit - p
        visit += 1
        if odds[i, j] == 0.0:
            probabilities[i, j] = 0.0
            continue
        pivot, is_flagged = row.diagonal[j], flagged[i, j]
        k = int(totals[KEPT]) + (1 if is_flagged else -1)
        log_flipped = log_t(totals[D] - row.z[j] ** 2 / pivot, k, nu, c)
        prior = 1.0 / odds[i, j] if is_flagged else odds[i, j]
        flip = math.exp(min(log_flipped - log_now, 300.0)) * (prior / math.sqrt(abs(pivot)))
        if visit <= p and uniforms[i, j] * (1.0 + flip) < flip:
            sweep(j, precision, row)
            flagged[i, j], log_now, flip, end = not is_flagged, log_flipped, 1.0 / flip, p + j
        probabilities[i, j] = flip

    log_density, product = log_now - 0.5 * totals[LOG_DET], 1.0
    for j in range(p):
        flip = probabilities[i, j]
        probabilities[i, j] = (1.0 if flagged[i, j] else flip) / (1.0 + flip)
        product *= (1.0 + flip) * (odds[i, j] if flagged[i, j] else 1.0)
        if not 1e-100 < product < 1e100:
            log_density, product = log_density + math.log(product), 1.0
    return float(log_density + math.log(product))


@row_routine
def add_conditional_covariance(
    precision: Floats, row: SweepState, weight: float, total: Floats
) -> None:
    """Add -A[m,m], the conditional covariance of the cells m, to a lower triangle."""
    for j in range(len(row.z)):
        if row.diagonal[j] > 0:
            continue
        total[j, j] -= weight * row.diagonal[j]
        for k in range(j):
            if row.diagonal[k] < 0:
                entry = precision[j, k]
                for m in range(int(row.totals[UPDATES])):
                    if row.swept[m] == j or row.swept[m] == k:
                        entry = 0.0
                    entry -= row.h[m] * row.v[m, j] * row.v[m, k]
                total[j, k] -= weight * entry
