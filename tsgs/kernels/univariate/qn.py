"""Order statistics of the gaps x_i - x_h, i > h, of sorted values, without forming them all."""

import numpy as np

from tsgs.core.arrays import Floats
from tsgs.kernels.compiler.jit import kernel, row_routine

_FEW = 48


@kernel("f8[:, ::1], i8")
def first_quartile_gaps(rising: Floats, h: int) -> Floats:
    """Return the gap of rank h (h - 1) / 2 in each of the stacked sorted columns.

    One pass counts the gaps up to a trial value. Interpolation between the counts brackets the rank
    in a few passes, and the gaps that are left between the two values are then sorted.
    """
    p, n = rising.shape
    rank, found, between = h * (h - 1) // 2, np.empty(p), np.empty(_FEW)
    for j in range(p):
        x, high = rising[j], np.inf
        for i in range(n - h + 1):  # any h neighbours have so many gaps
            high = min(high, x[i + h - 1] - x[i])
        # The gap is in (low, high]; `under` and `over` count those up to each.
        low, under, over, passes = -1.0, 0, n * n, 0
        trial = high / 3  # as for normal data
        while over - under > _FEW and low < trial < high:
            count = _count_up_to(x, trial)
            if count >= rank:
                high, over = trial, count
            else:
                low, under = trial, count
            passes += 1
            aim = (
                rank + (-_FEW if count >= rank else _FEW) / 4
            )  # just past it, to close the bracket
            if over == n * n or under == 0:
                trial *= aim / max(count, 1)
            else:
                trial = low + (high - low) * (aim - under) / (over - under)
            if passes > 5 or not max(low, 0.0) < trial < high:
                trial = 0.0 if low < 0 else low + (high - low) / 2
        if over - under > _FEW:  # ties: no number lies between low and high
            found[j] = high
        else:
            found[j] = _ranked_between(x, low, high, rank - under, between)
    return found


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
            gap, place = x[i] - x[other], size
            if gap <= low:
                break
            while place > 0 and gaps[place - 1] > gap:
                gaps[place] = gaps[place - 1]
                place -= 1
            gaps[place] = gap
            size += 1
    return float(gaps[rank - 1])
