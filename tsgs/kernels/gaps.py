"""Order statistics of the gaps x_i - x_h, i > h, of sorted values, without forming them all."""

import numpy as np

from tsgs.core.arrays import Floats
from tsgs.kernels.jit import kernel


@kernel("f8[:, ::1], i8")
def first_quartile_gaps(rising: Floats, h: int) -> Floats:
    """Return the gap of rank h (h - 1) / 2 in each of the stacked sorted columns.

    One pass counts the gaps up to a trial value and finds those next to it on either side, so the
    bisection moves from gap to gap and ends exactly.
    """
    p, n = rising.shape
    rank, found = h * (h - 1) // 2, np.empty(p)
    for j in range(p):
        x, low, high = rising[j], 0.0, np.inf
        for i in range(n - h + 1):  # any h neighbours have so many gaps
            high = min(high, x[i + h - 1] - x[i])
        while low < high:
            trial = 0.5 * (low + high)
            trial = trial if trial < high else low
            count, first, below, above = 0, 0, 0.0, np.inf
            for i in range(n):
                while x[i] - x[first] > trial:
                    first += 1
                count += i - first
                below = max(below, x[i] - x[first])
                if first > 0:
                    above = min(above, x[i] - x[first - 1])
            low, high = (low, below) if count >= rank else (above, high)
        found[j] = high
    return found
