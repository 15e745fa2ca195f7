"""Counting the values that a chi-square tail cannot account for (Gervini and Yohai 2002)."""

import math

import numpy as np

from tsgs.kernels.jit import Floats, Indices, kernel


@kernel("f8[:, ::1], i8, f8, f8, i8")
def excess_counts(rising: Floats, df: int, eta: float, rounding: float, passes: int) -> Indices:
    """Return floor(n d + rounding) for each sorted row of squared distances, NaN last.

    n d is the most by which the count from some value >= eta on exceeds its expectation under
    chi-square with `df` (1 or 2) degrees of freedom. Each further pass looks at what remains.
    """
    counts = np.empty(len(rising), np.uint32)
    for j in range(len(rising)):
        observed = rising.shape[1]
        while observed > 0 and np.isnan(rising[j, observed - 1]):
            observed -= 1
        n = observed
        for _ in range(passes):
            excess = 0.0
            i = n - 1
            while i >= 0 and rising[j, i] >= eta:
                half = 0.5 * rising[j, i]
                tail = math.erfc(math.sqrt(half)) if df == 1 else math.exp(-half)
                excess = max(excess, (n - i) - n * tail)
                i -= 1
            n -= int(excess + rounding)
        counts[j] = observed - n
    return counts
