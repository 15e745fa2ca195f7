"""Order statistics of the gaps x_i - x_h, i > h, of sorted values, without forming them all."""

import numpy as np

from tsgs.core.arrays import Floats, Indices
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
    # For each i, the lowest index whose value is within the trial gap of x[i], or within a bound.
    first, at_high, at_low = np.empty(n, np.uint32), np.empty(n, np.uint32), np.empty(n, np.uint32)
    for j in range(p):
        x, high = ordered[j], np.inf
        for i in range(n - h + 1):  # any h consecutive values have `rank` gaps among them
            high = min(high, x[i + h - 1] - x[i])
        for i in range(n):
            at_high[i], at_low[i] = 0, i
        # The gap is in (low, high]; `under` and `over` count those up to each.
        low, under, over, passes = -1.0, 0, n * n, 0
        trial = high / 3  # as for normal data
        while over - under > _MAX_SORTED and low < trial < high:
            count = _count_up_to(x, trial, at_high, at_low, first)
            if count >= rank:
                high, over = trial, count
                first, at_high = at_high, first
            else:
                low, under = trial, count
                first, at_low = at_low, first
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
            result[j] = _ranked_between(x, at_high, at_low, rank - under, between)
    return result


@row_routine
def _count_up_to(x: Floats, gap: float, least: Indices, most: Indices, first: Indices) -> int:
    """Count the gaps up to `gap`, by finding each first[i] between least[i] and most[i].

    All n bisections advance together, so that none of them waits for its own last step.
    """
    n, count, span = len(x), 0, np.intp(1)
    for i in range(n):
        first[i], span = least[i], max(np.intp(most[i]) - np.intp(least[i]) + 1, span)
    while span > 1:
        step = np.uint32(span // 2)
        for i in range(n):
            first[i] += step * (x[i] - x[min(first[i] + step - np.uint32(1), most[i])] > gap)
        span -= span // 2
    for i in range(n):
        count += i - first[i]
    return count


@row_routine
def _ranked_between(x: Floats, start: Indices, stop: Indices, rank: int, gaps: Floats) -> float:
    """Return the gap of some rank among the few from x[start[i] : stop[i]] to x[i]."""
    size = 0
    for i in range(len(x)):
        for other in range(start[i], stop[i]):
            gap, index = x[i] - x[other], size
            while index > 0 and gaps[index - 1] > gap:
                gaps[index] = gaps[index - 1]
                index -= 1
            gaps[index] = gap
            size += 1
    return float(gaps[rank - 1])
