"""Counting the values that a chi-square tail cannot account for (Gervini and Yohai 2002).

With F the chi-square distribution and F_n the empirical one of n squared distances, the excess
share is d = max over t >= eta of F(t) - F_n(t-), or 0 if that is negative.
"""

import math

import numpy as np

from tsgs.core.arrays import Floats, Indices
from tsgs.kernels.compiler.jit import kernel
from tsgs.kernels.univariate.tables import observed_length


@kernel("f8[:, ::1], i8, f8, f8, i8")
def excess_counts(ordered: Floats, df: int, eta: float, rounding: float, passes: int) -> Indices:
    """Return floor(n d + rounding) for each sorted row of squared distances, NaN last.

    F has `df` (1 or 2) degrees of freedom. Each further pass looks at what remains.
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
