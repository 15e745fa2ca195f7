"""Single passes over a table that every fit makes, where NumPy's overhead would dominate."""

import math

import numpy as np
from numpy.typing import NDArray

from tsgs.core.arrays import Floats, Indices, Mask
from tsgs.kernels.compiler.jit import kernel, routine
from tsgs.kernels.gaussian.moments import bordered, weighted_sums


@kernel("f8[:, ::1]")
def medians_and_mads(ordered: Floats) -> Floats:
    """Return the median and the median absolute deviation of each sorted row, NaN last."""
    result = np.empty((len(ordered), 2))
    for j in range(len(ordered)):
        n = observed_length(ordered[j])
        if n == 0:
            result[j, 0] = result[j, 1] = np.nan
            continue
        x = ordered[j][:n]
        median = 0.5 * x[(n - 1) // 2] + 0.5 * x[n // 2]
        lower, upper = _radius(x, median, (n + 1) // 2), _radius(x, median, n // 2 + 1)
        result[j, 0], result[j, 1] = median, 0.5 * lower + 0.5 * upper
    return result


@routine
def _radius(ordered: Floats, centre: float, count: int) -> float:
    """Return the least distance from the centre within which `count` of the values lie."""
    least = np.inf
    for first in range(len(ordered) - count + 1):
        least = min(least, max(centre - ordered[first], ordered[first + count - 1] - centre))
    return float(least)


@routine
def observed_length(ordered: Floats) -> int:
    """Return the number of sorted values that come before the NaN."""
    n = len(ordered)
    while n > 0 and np.isnan(ordered[n - 1]):
        n -= 1
    return n


@kernel("f8[:, ::1], f8[:, ::1], u4[::1]")
def largest(values: Floats, ordered: Floats, counts: Indices) -> Mask:
    """Mark exactly counts[j] of the largest values in row j; among ties, the last ones."""
    p, n = values.shape
    marked = np.empty((p, n), np.bool_)
    for j in range(p):
        wanted = np.intp(counts[j])
        limit = ordered[j, observed_length(ordered[j]) - wanted] if wanted > 0 else np.inf
        for i in range(n):
            marked[j, i] = values[j, i] > limit
            wanted -= marked[j, i]
        for i in range(n - 1, -1, -1):
            if wanted > 0 and values[j, i] == limit:
                marked[j, i] = True
                wanted -= 1
    return marked


@kernel("f8[:, ::1]")
def hash_rows(x: Floats) -> NDArray[np.uint64]:
    """Return a 64-bit hash of each row. Saved fits hold these, so the hash must never change."""
    p, n = x.shape
    hashes = np.full(n, np.uint64(0))
    for j in range(p):
        odd = np.uint64(2 * j + 1) * np.uint64(0x9E3779B97F4A7C15)
        for i in range(n):
            cell = np.float64(np.inf if np.isnan(x[j, i]) else x[j, i] + 0.0)  # -0.0 is 0.0
            bits = cell.view(np.uint64) * odd
            hashes[i] += (bits ^ (bits >> np.uint64(31))) * odd
    return hashes


@kernel("f8[:, ::1]")
def unit_row_products(x: Floats) -> Floats:
    """Return the sum of y_i y_i' over complete rows, where y_i is (1, x_i) scaled to length 1."""
    p, n = x.shape
    weights = np.full(n, 1.0)
    for j in range(p):
        for i in range(n):
            weights[i] += x[j, i] * x[j, i]
    for i in range(n):
        weights[i] = 1.0 / weights[i]
    return bordered(weighted_sums(x, weights))


@kernel("f8[:, ::1], i8, f8, f8, i8")
def excess_counts(ordered: Floats, df: int, eta: float, rounding: float, passes: int) -> Indices:
    """Return floor(n d + rounding) for each sorted row of squared distances, NaN last.

    With F the chi-square distribution with `df` (1 or 2) degrees of freedom and F_n the empirical
    one, the excess share d is the largest F(t) - F_n(t-) over t >= eta, or 0 if that is negative
    (Gervini and Yohai 2002). Each further pass looks at what remains.
    """
    counts = np.empty(len(ordered), np.uint32)
    for j in range(len(ordered)):
        n = observed = observed_length(ordered[j])
        for _ in range(passes):
            excess = 0.0
            i = n - 1
            while i >= 0 and ordered[j, i] >= eta:
                half = 0.5 * ordered[j, i]
                tail = math.erfc(math.sqrt(half)) if df == 1 else math.exp(-half)
                excess = max(excess, (n - i) - n * tail)
                i -= 1
            n -= int(excess + rounding)
        counts[j] = observed - n
    return counts
