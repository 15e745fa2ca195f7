"""Order statistics of the gaps x_i - x_h, i > h, of sorted values, without forming them all."""

import numpy as np

from tsgs.core.arrays import Floats
from tsgs.kernels.compiler.jit import kernel, row_routine

_MAX_SORTED = 48  # gaps; the bracket is narrowed until it holds no more


@kernel("f8[:, ::1], i8")
def first_quartile_gaps(ordered: Floats, h: int) -> Floats:
    """Return the gap of rank h (h - 1) / 2 for each row of `ordered`, which is sorted.

    One pass counts the gaps up to a trial value. Interpolation between the counts brackets the rank
    in a few passes, and the gaps that are left between the two values are then sorted.
    """
    p, n = ordered.shape
    rank, result, between = h * (h - 1) // 2, np.empty(p), np.empty(_MAX_SORTED)
    for j in range(p):
        x, high = ordered[j], np.inf
        for i in range(n - h + 1):  # any h consecutive values have `rank` gaps among them
            high = min(high, x[i + h - 1] - x[i])
        # The gap is in (low, high]; `under` and `over` count those up to each.
        low, under, over, passes = -1.0, 0, n * n, 0
        trial = high / 3  # as for normal data
        while over - under > _MAX_SORTED and low < trial < high:
            count = _count_up_to(x, trial)
            if count >= rank:
                high, over = trial, count
            else:
                low, under = trial, count
            passes += 1
            # Aim just past the rank, so that the bracket closes from the other side.
            aim = rank + (-_MAX_SORTED if count >= rank else _MAX_SORTED) / 4
            if over == n * n or under == 0:
                trial *= aim / max(count, 1)
            else:
                trial = low + (high - low) * (aim - under) / (over - under)
            if passes > 5 or not max(low, 0.0) < trial < high:
                trial = 0.0 if low < 0 else low + (high - low) / 2
        if over - under > _MAX_SORTED:  # ties: no number lies between low and high
            result[j] = high
        else:
            result[j] = _ranked_between(x, low, high, rank - under, between)
    return result


@row_routine
def _count_up_to(x: Floats, gap: float) -> int:
    n, count, first, i = len(x), 0, 0, 0
    while i < n:  # without branches, which the processor could not predict
        is_near = x[i] - x[first] <= gap
        count += is_near * (i - first)
        i, first = i + is_near, first + (not is_near)
    return count


@row_routine
def _ranked_between(x: Floats, low: float, high: float, rank: int, gaps: Floats) -> float:
    """Return the gap of some rank among the few in (low, high]."""
    first = size = 0
    for i in range(len(x)):
        while x[i] - x[first] > high:
            first += 1
        for other in range(first, i):
            gap, index = x[i] - x[other], size
            if gap <= low:
                break
            while index > 0 and gaps[index - 1] > gap:
                gaps[index] = gaps[index - 1]
                index -= 1
            gaps[index] = gap
            size += 1
    return float(gaps[rank - 1])
