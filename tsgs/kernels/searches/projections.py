"""Stahel-Donoho outlyingness, one direction in each lane.

The outlyingness of row x_i is the largest, over directions a, of |a'x_i - median| / spread. The
median is that of a'y over the m reference rows y, and the spread is their absolute deviation of
rank (m + p) / 2 from it.
"""

from typing import NamedTuple

import numpy as np

from tsgs.core.arrays import Indices, Reals
from tsgs.kernels.compiler.jit import kernel, routine
from tsgs.kernels.compiler.lanes import (
    Numbers,
    absolute,
    as_lanes,
    constant,
    empty,
    greater,
    where,
    width,
)
from tsgs.kernels.gaussian.moments import four_from
from tsgs.kernels.searches.subsets import gather
from tsgs.kernels.univariate.quantiles import middle_of


class Maxima(NamedTuple):
    """By row and lane, the largest outlyingness and the direction that gave it."""

    outlyingness: Reals
    batch: Reals  # the direction is number batch * (number of lanes) + lane


@kernel("real[:, ::1], real[:, ::1], u4[:, ::1], u4[::1]")
def outlyingness(x: Reals, reference: Reals, rows: Indices, sizes: Indices) -> Maxima:
    """Return, by row and lane, the largest |projection - median| / modified MAD.

    Each direction is normal to the hyperplane through p rows of `reference`, which also gives
    the medians and the MADs, without their consistency factor.
    """
    p, m = reference.shape
    n = x.shape[1]
    result = Maxima(np.full((n, width(x)), 0.0, x.dtype), np.full((n, width(x)), 0.0, x.dtype))
    largest, batch = as_lanes(result.outlyingness), as_lanes(result.batch)
    ones = np.full(m, 1.0, x.dtype)
    for first in range(0, len(rows), width(x)):
        direction = _normal(gather(reference, rows, sizes, first).cells)
        projections = _project(reference, direction)
        median = middle_of(projections, ones, (m + 1) / 2)
        for i in range(m):
            projections[i] = absolute(projections[i] - median)
        spread = middle_of(projections, ones, (m + p) / 2)
        # With no spread the rows off the hyperplane are infinitely far, and those on it are not.
        inverse = where(spread > 1e-12, 1.0 / spread, where(spread <= 1e-12, 1e12, 0.0))
        projections = _project(x, direction)
        for i in range(n):
            r = absolute(projections[i] - median) * inverse
            batch[i] = where(r > largest[i], first // width(x), batch[i])
            largest[i] = greater(r, largest[i])
    return result


@routine
def _normal(points: Numbers) -> Numbers:
    """Return a normal of the hyperplane through p points, scaled to a largest entry of 1.

    The elimination does not pivot, so the axes must be in general position to the data.
    """
    p = len(points)
    zero = constant(points, 0.0)
    # Crout's LU factors of the p - 1 differences from the last point, one in each row.
    factors = empty(points, (p, p))
    for i in range(p - 1):
        for j in range(p):
            entry = points[j, i] - points[j, p - 1]
            for k in range(min(i, j)):
                entry -= factors[i, k] * factors[k, j]
            if j == i:
                factors[i, i] = 1.0 / entry
            else:
                factors[i, j] = entry if j < i else entry * factors[i, i]
    normal = empty(points, (p,))
    normal[p - 1] = longest = constant(points, 1.0)
    for i in range(p - 2, -1, -1):
        entry = zero
        for j in range(i + 1, p):
            entry -= factors[i, j] * normal[j]
        normal[i] = entry
        longest = greater(absolute(entry), longest)
    inverse = 1.0 / longest
    for j in range(p):
        normal[j] *= inverse
    return normal


@routine
def _project(x: Reals, direction: Numbers) -> Numbers:
    p, n = x.shape
    projections = empty(direction, (n,))
    for block in range((n + 3) // 4):
        i0, i1, i2, i3 = four_from(4 * block, n - 1)
        y0 = y1 = y2 = y3 = constant(direction, 0.0)
        for j in range(p):
            y0 += direction[j] * x[j, i0]
            y1 += direction[j] * x[j, i1]
            y2 += direction[j] * x[j, i2]
            y3 += direction[j] * x[j, i3]
        projections[i0], projections[i1], projections[i2], projections[i3] = y0, y1, y2, y3
    return projections
