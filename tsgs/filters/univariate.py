"""The adaptive filter of Gervini and Yohai (2002), column by column."""

import numpy as np
from scipy.special import chdtri

from tsgs.core.arrays import Floats, Mask
from tsgs.core.threads import by_columns
from tsgs.kernels.univariate.tables import largest
from tsgs.kernels.univariate.tails import excess_counts


def univariate_flags(z: Floats, alpha: float) -> Mask:
    """Flag as the paper does: one pass, floor(n d) cells of each standardised column."""
    return by_columns(lambda x: adaptive_flags(x * x, 1, alpha, repeated=False), z)


def adaptive_flags(d: Floats, df: int, alpha: float, *, repeated: bool) -> Mask:
    """Flag the largest squared distances in each row of d, as many as chi-square cannot explain.

    The `repeated` form, which the paper's successors use, rounds and makes up to five passes.
    """
    rounding, passes = (0.5, 5) if repeated else (0.0, 1)
    d = np.ascontiguousarray(d)
    ordered = np.sort(d, axis=1)
    counts = excess_counts(ordered, df, float(chdtri(df, 1 - alpha)), rounding, passes)
    return largest(d, ordered, counts)
