"""The two passes over a table that every estimator repeats: distances and weighted moments.

With x_i the rows, w_i their weights and W a whitener of the scatter:

- d_i = |W (x_i - mean)|^2,
- mean = sum w_i x_i / sum w_i, and scatter = sum w_i x_i x_i' / sum w_i - mean mean'.

Both keep six sums at a time, so that the processor need not wait for each addition; more would
not fit the registers of AVX2. Where fewer are left, the last one is simply computed more than once.
"""

from typing import NamedTuple

import numpy as np

from tsgs.core.arrays import Floats
from tsgs.kernels.compiler.jit import routine
from tsgs.kernels.compiler.lanes import Index, Number, Numbers, constant, empty

_CHUNK = 256  # rows that stay in the fastest cache


class Sums(NamedTuple):
    """The weighted sums from which a mean and a covariance follow."""

    total: Number  # of w_i
    first: Numbers  # of w_i x_i
    second: Numbers  # of w_i x_i x_i' (lower triangle)


class Moments(NamedTuple):
    """A location and a scatter."""

    mean: Numbers
    scatter: Numbers


class Iteration(NamedTuple):
    """The last estimate of an iteration, its number of steps and whether it converged."""

    mean: Floats
    scatter: Floats
    steps: int
    converged: bool


@routine
def distances(x: Floats, mean: Numbers, whitener: Numbers) -> Numbers:
    """Return |W (x_i - mean)|^2 for every row."""
    p, n = x.shape
    offset = empty(mean, (p,))
    for j in range(p):
        entry = constant(mean, 0.0)
        for k in range(j + 1):
            entry -= whitener[j, k] * mean[k]
        offset[j] = entry
    d = empty(mean, (n,))
    for block in range((n + 5) // 6):
        i0, i1, i2, i3, i4, i5 = six_from(6 * block, n - 1)
        d0 = d1 = d2 = d3 = d4 = d5 = constant(mean, 0.0)
        for j in range(p):
            y0 = y1 = y2 = y3 = y4 = y5 = offset[j]
            for k in range(j + 1):
                w = whitener[j, k]
                y0, y1, y2 = y0 + w * x[k, i0], y1 + w * x[k, i1], y2 + w * x[k, i2]
                y3, y4, y5 = y3 + w * x[k, i3], y4 + w * x[k, i4], y5 + w * x[k, i5]
            d0, d1, d2 = d0 + y0 * y0, d1 + y1 * y1, d2 + y2 * y2
            d3, d4, d5 = d3 + y3 * y3, d4 + y4 * y4, d5 + y5 * y5
        d[i0], d[i1], d[i2], d[i3], d[i4], d[i5] = d0, d1, d2, d3, d4, d5
    return d


@routine
def row_distances(x: Floats, mean: Floats, whitener: Floats) -> Floats:
    """Return `distances` for one estimate, with the rows side by side instead of the candidates."""
    p, n = x.shape
    d, y = np.full(n, 0.0), np.empty(n)
    for j in range(p):
        for i in range(n):
            y[i] = 0.0
        for k in range(j + 1):
            w, centre = whitener[j, k], mean[k]
            for i in range(n):
                y[i] += w * (x[k, i] - centre)
        for i in range(n):
            d[i] += y[i] * y[i]
    return d


@routine
def weighted_sums(x: Floats, weights: Numbers) -> Sums:
    """Return the weighted sums of the rows and of their products."""
    p, n = x.shape
    zero = constant(weights, 0.0)
    first, second = empty(weights, (p,)), empty(weights, (p, p))
    for j in range(p):
        first[j] = zero
        for k in range(p):
            second[j, k] = zero
    weighted = empty(weights, (_CHUNK,))
    for chunk in range((n + _CHUNK - 1) // _CHUNK):
        start = max(chunk * _CHUNK, 0)
        size = min(_CHUNK, n - start)
        for j in range(p):
            # Column j is weighted in the same pass as its first four sums, which saves a pass.
            k0, k1, k2, k3 = four_from(0, j)
            s, s0, s1, s2, s3 = first[j], second[j, k0], second[j, k1], second[j, k2], second[j, k3]
            for i in range(size):
                weighted[i] = weights[start + i] * x[j, start + i]
                s += weighted[i]
                s0 += weighted[i] * x[k0, start + i]
                s1 += weighted[i] * x[k1, start + i]
                s2 += weighted[i] * x[k2, start + i]
                s3 += weighted[i] * x[k3, start + i]
            first[j], second[j, k0], second[j, k1], second[j, k2], second[j, k3] = s, s0, s1, s2, s3
            for block in range((j + 2) // 6):
                k0, k1, k2, k3, k4, k5 = six_from(4 + 6 * block, j)
                s0, s1, s2 = second[j, k0], second[j, k1], second[j, k2]
                s3, s4, s5 = second[j, k3], second[j, k4], second[j, k5]
                for i in range(size):
                    w, row = weighted[i], start + i
                    s0, s1, s2 = s0 + w * x[k0, row], s1 + w * x[k1, row], s2 + w * x[k2, row]
                    s3, s4, s5 = s3 + w * x[k3, row], s4 + w * x[k4, row], s5 + w * x[k5, row]
                second[j, k0], second[j, k1], second[j, k2] = s0, s1, s2
                second[j, k3], second[j, k4], second[j, k5] = s3, s4, s5
    total = zero
    for i in range(n):
        total += weights[i]
    return Sums(total, first, second)


@routine
def centre_sums(sums: Sums) -> Moments:
    """Turn the sums into a mean and a full covariance with divisor `total`, in place."""
    total, first, second = sums
    share = 1.0 / total
    for j in range(len(first)):
        first[j] *= share
        for k in range(j + 1):
            second[j, k] = second[k, j] = second[j, k] * share - first[j] * first[k]
    return Moments(first, second)


@routine
def bordered(sums: Sums) -> Floats:
    """Return the sums as one matrix, that of w_i (1, x_i)(1, x_i)'."""
    total, first, second = sums
    matrix = np.empty((len(first) + 1, len(first) + 1))
    matrix[0, 0] = total
    for j in range(len(first)):
        matrix[j + 1, 0] = matrix[0, j + 1] = first[j]
        for k in range(j + 1):
            matrix[j + 1, k + 1] = matrix[k + 1, j + 1] = second[j, k]
    return matrix


@routine
def four_from(first: Index, last: Index) -> tuple[int, int, int, int]:
    """Return four indices from `first` on, none of them past `last`."""
    # max(., 0) shows the compiler that no index counts from the end.
    return (
        max(first, 0),
        max(min(first + 1, last), 0),
        max(min(first + 2, last), 0),
        max(min(first + 3, last), 0),
    )


@routine
def six_from(first: Index, last: Index) -> tuple[int, int, int, int, int, int]:
    """Return six indices from `first` on, none of them past `last`."""
    i0, i1, i2, i3 = four_from(first, last)
    return i0, i1, i2, i3, max(min(first + 4, last), 0), max(min(first + 5, last), 0)
