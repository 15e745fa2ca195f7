"""Conditioning a Gaussian on each row's observed cells, and the EM algorithm.

One inverse of the scatter serves all rows. With K the precision, m a row's missing cells,
r = x - mean and z = K r, solve K[m,m] u = z[m]:

- the conditional mean of the missing cells is x[m] - u, whatever stands in x[m] (here zero),
- their conditional covariance is inv(K[m,m]),
- the distance on the observed cells o is r'K r - z[m]'u,
- log det scatter[o,o] is log det scatter + log det K[m,m].

With y_i a row completed by its conditional means, C_i the conditional covariance of its missing
cells and w_i its weight, an EM step sets

- mean = sum w_i y_i / sum w_i,
- scatter = sum w_i ((y_i - mean)(y_i - mean)' + C_i) / sum w_i.
"""

from typing import NamedTuple

import numpy as np

from tsgs.core.arrays import Floats, Indices
from tsgs.kernels.compiler.jit import kernel, routine
from tsgs.kernels.compiler.lanes import Numbers, anywhere, constant, empty
from tsgs.kernels.gaussian.matrices import precision_from, sum_of_logs, whiten
from tsgs.kernels.gaussian.moments import (
    Iteration,
    Moments,
    Sums,
    centre_sums,
    four_from,
    row_distances,
    weighted_sums,
)


class Table(NamedTuple):
    """A table and an index of its missing cells, which are numbered row by row."""

    x: Floats  # with 0 in the missing cells
    rows: Indices  # of each missing cell
    columns: Indices  # of each missing cell
    starts: Indices  # row i has the missing cells from starts[i] to before starts[i + 1]
    by_column: Indices  # the numbers of the missing cells, column by column
    column_starts: Indices  # where each column begins in `by_column`


class Conditional(NamedTuple):
    """The conditional distribution of the missing cells, given the observed ones."""

    fills: Numbers  # the conditional mean of each missing cell
    pivots: Numbers  # one for each missing cell; a row's product is det K[m,m]
    explained: Numbers  # z[m]'u for each row
    covariance: Numbers  # the weighted sum of the conditional covariances (lower triangle)


class Completion(NamedTuple):
    """A table with its missing cells imputed, and the distances of its rows."""

    table: Floats  # with conditional means in its missing cells
    d: Floats  # each row's distance on its observed cells
    log_dets: Floats  # each row's log det scatter[o,o]
    precision: Floats


@kernel("f8[:, ::1], f8[::1], f8[:, ::1]")
def impute_block(x: Floats, mean: Floats, scatter: Floats) -> Completion:
    """Impute the missing cells by their conditional means, and compute the rows' distances."""
    return complete_rows(index_missing(x), mean, scatter)


@kernel("f8[::1], f8[:, ::1]")
def log_determinant(mean: Floats, scatter: Floats) -> float:
    """Return log det scatter, which is infinite if the scatter is singular to rounding."""
    return float(whiten(mean, scatter).log_det)


@kernel("f8[::1], f8[:, ::1]")
def inverse(mean: Floats, scatter: Floats) -> Floats:
    """Return the inverse of a nonsingular scatter."""
    precision: Floats = precision_from(whiten(mean, scatter).whitener)
    return precision


@kernel("f8[:, ::1], f8[::1]")
def weighted_moments(x: Floats, weights: Floats) -> Moments:
    """Return the weighted mean and covariance of a complete table, over the sum of weights."""
    return centre_sums(weighted_sums(x, weights))


@kernel("f8[:, ::1], f8[::1], f8[::1], f8[:, ::1], f8, i8")
def em(
    x: Floats, weights: Floats, mean: Floats, scatter: Floats, tol: float, max_iter: int
) -> Iteration:
    """Maximise the weighted likelihood until no entry moves by `tol` standard deviations."""
    table = index_missing(x)
    sums = weighted_sums(table.x, weights)
    for iteration in range(max_iter):
        whitener, log_det = whiten(mean, scatter)
        if not np.isfinite(log_det):
            return Iteration(mean, scatter, iteration, False)
        new_mean, new_scatter = em_step(table, weights, sums, mean, precision_from(whitener))
        change = 0.0
        for j in range(len(mean)):
            change = max(change, abs(new_mean[j] - mean[j]) / np.sqrt(scatter[j, j]))
            for k in range(j + 1):
                unit = np.sqrt(scatter[j, j]) * np.sqrt(scatter[k, k])
                change = max(change, abs(new_scatter[j, k] - scatter[j, k]) / unit)
        mean, scatter = new_mean, new_scatter
        if change < tol:
            return Iteration(mean, scatter, iteration + 1, True)
    return Iteration(mean, scatter, max_iter, False)


@routine
def index_missing(x: Floats) -> Table:
    """Index the NaN cells of x."""
    p, n = x.shape
    filled = np.empty((p, n), x.dtype)
    starts, column_starts = np.empty(n + 1, np.uint32), np.empty(p + 1, np.uint32)
    count = 0
    for j in range(p):
        column_starts[j] = count
        for i in range(n):
            filled[j, i] = 0.0 if np.isnan(x[j, i]) else x[j, i]
            count += np.isnan(x[j, i])
    column_starts[p] = starts[n] = count
    rows, columns = np.empty(count, np.uint32), np.empty(count, np.uint32)
    by_column, next_index = np.empty(count, np.uint32), np.empty(p, np.uint32)
    for j in range(p):
        next_index[j] = column_starts[j]
    cell = 0
    for i in range(n):
        starts[i] = cell
        for j in range(p if cell < count else 0):
            if np.isnan(x[j, i]):
                rows[cell], columns[cell], by_column[next_index[j]] = i, j, cell
                next_index[j] += 1
                cell += 1
    return Table(filled, rows, columns, starts, by_column, column_starts)


@routine
def condition(table: Table, mean: Numbers, precision: Numbers, weights: Numbers) -> Conditional:
    """Condition on the observed cells of the rows with positive weight.

    If `weights` is empty, all rows are used and the covariances are not summed.
    """
    columns, starts = table.columns, table.starts
    p, n = table.x.shape
    zero = constant(mean, 0.0)
    z = _gradients(table, mean, precision)
    fills, pivots = empty(mean, (len(columns),)), empty(mean, (len(columns),))
    explained, row_of_ld, reciprocals = empty(mean, (n,)), empty(mean, (p,)), empty(mean, (p,))
    covariance, lower, block = empty(mean, (p, p)), empty(mean, (p, p)), empty(mean, (p, p))
    for j in range(p):
        for k in range(p):
            covariance[j, k] = zero

    for i in range(n):
        explained[i] = zero
        first = np.intp(starts[i])
        m = np.intp(starts[i + 1]) - first
        if m == 0 or (len(weights) > 0 and not anywhere(weights[i] > 0.0)):
            continue

        # Factor K[m,m] as L D L', and overwrite z[m] with inv(L) z[m]. Going through an inverse
        # instead would square the condition number, which nearly collinear columns cannot afford.
        for a in range(m):
            j = columns[first + a]
            pivot, solved = precision[j, j], z[first + a]
            for b in range(a):
                entry = precision[j, columns[first + b]]
                for c in range(b):
                    entry -= row_of_ld[c] * lower[b, c]
                row_of_ld[b], lower[a, b] = entry, entry * reciprocals[b]
                pivot -= entry * lower[a, b]
                solved -= lower[a, b] * z[first + b]
            pivots[first + a], reciprocals[a], z[first + a] = pivot, 1.0 / pivot, solved
            explained[i] += solved * solved * reciprocals[a]

        # Back substitution gives -u, and inv(K[m,m]) if it is needed.
        for a in range(m - 1, -1, -1):
            fill = zero - z[first + a] * reciprocals[a]
            for c in range(a + 1, m):
                fill -= lower[c, a] * fills[first + c]
            fills[first + a] = fill
            if len(weights) > 0:
                for b in range(m - 1, a - 1, -1):
                    entry = reciprocals[a] if b == a else zero
                    for c in range(a + 1, m):
                        entry -= lower[c, a] * block[b, c]
                    block[a, b] = block[b, a] = entry
                    covariance[columns[first + b], columns[first + a]] += weights[i] * entry
    return Conditional(fills, pivots, explained, covariance)


@routine
def _gradients(table: Table, mean: Numbers, precision: Numbers) -> Numbers:
    """Return z = K (x_i - mean) at every missing cell, four cells of one column at a time."""
    x, rows, _, _, by_column, column_starts = table
    p = len(x)
    z = empty(mean, (len(rows),))
    for j in range(p):
        offset = constant(mean, 0.0)
        for k in range(p):
            offset -= precision[j, k] * mean[k]
        stop = np.intp(column_starts[j + 1])
        for index in range(np.intp(column_starts[j]), stop, 4):
            a, b, c, d = four_from(index, stop - 1)
            h0, h1, h2, h3 = by_column[a], by_column[b], by_column[c], by_column[d]
            i0, i1, i2, i3 = rows[h0], rows[h1], rows[h2], rows[h3]
            z0 = z1 = z2 = z3 = offset
            for k in range(p):
                z0 += precision[j, k] * x[k, i0]
                z1 += precision[j, k] * x[k, i1]
                z2 += precision[j, k] * x[k, i2]
                z3 += precision[j, k] * x[k, i3]
            z[h0], z[h1], z[h2], z[h3] = z0, z1, z2, z3
    return z


@routine
def complete_rows(table: Table, mean: Floats, scatter: Floats) -> Completion:
    """Impute the missing cells by their conditional means, and compute the rows' distances.

    A row's distance on its observed cells is the full distance of the completed row. Unlike
    r'K r - z[m]'u, that stays accurate when the scatter is nearly singular.
    """
    x, _, columns, starts, _, _ = table
    p, n = x.shape
    whitener, log_det = whiten(mean, scatter)
    precision = precision_from(whitener)
    conditional = condition(table, mean, precision, np.empty(0))
    completed, log_dets = np.empty((p, n)), np.empty(n)
    for j in range(p):
        for i in range(n):
            completed[j, i] = x[j, i]
    for i in range(n):
        first, stop = np.intp(starts[i]), np.intp(starts[i + 1])
        log_dets[i] = log_det
        if stop > first:
            log_dets[i] += sum_of_logs(conditional.pivots, first, stop)
        for cell in range(first, stop):
            completed[columns[cell], i] = conditional.fills[cell]
    return Completion(completed, row_distances(completed, mean, whitener), log_dets, precision)


@routine
def em_step(
    table: Table,
    weights: Numbers,
    sums: Sums,
    mean: Numbers,
    precision: Numbers,
) -> Moments:
    """Return the next EM estimate, given the `weighted_sums` of `table.x`.

    Those sums stay the same from step to step, so only the terms with a filled cell are added.
    """
    x, rows, columns, starts, by_column, column_starts = table
    p = len(x)
    zero = constant(mean, 0.0)
    total, observed_first, observed_second = sums
    fills, weighted, _, second = condition(table, mean, precision, weights)
    for cell in range(len(rows)):
        weight = weights[rows[cell]]
        weighted[cell] = zero
        if anywhere(weight > 0.0):
            weighted[cell] = weight * fills[cell]
            for other in range(starts[rows[cell]], cell + 1):
                second[columns[cell], columns[other]] += weighted[cell] * fills[other]
    first, cross = empty(mean, (p,)), empty(mean, (p, p))
    for j in range(p):
        entry = observed_first[j]
        for index in range(column_starts[j], column_starts[j + 1]):
            entry += weighted[by_column[index]]
        first[j] = entry
        for block in range((p + 3) // 4):
            k0, k1, k2, k3 = four_from(4 * block, p - 1)
            s0 = s1 = s2 = s3 = zero
            for index in range(column_starts[j], column_starts[j + 1]):
                fill, i = weighted[by_column[index]], rows[by_column[index]]
                s0 += fill * x[k0, i]
                s1 += fill * x[k1, i]
                s2 += fill * x[k2, i]
                s3 += fill * x[k3, i]
            cross[j, k0], cross[j, k1], cross[j, k2], cross[j, k3] = s0, s1, s2, s3
    for j in range(p):
        for k in range(j + 1):
            second[j, k] += observed_second[j, k] + cross[j, k] + cross[k, j]
    return centre_sums(Sums(total, first, second))
