"""The adaptive filter of Gervini and Yohai (2002), column by column."""

import numpy as np
from scipy.special import chdtri

from tsgs.core.arrays import Floats, Indices, Mask
from tsgs.core.threads import by_columns
from tsgs.kernels.tails import excess_counts


def univariate_flags(z: Floats, alpha: float) -> Mask:
    """Flag as the paper does: one pass, floor(n d) cells of each standardised column."""
    flags: Mask = by_columns(lambda x: adaptive_flags(x * x, 1, alpha, repeated=False), z)
    return flags


def adaptive_flags(d: Floats, df: int, alpha: float, *, repeated: bool) -> Mask:
    """Flag the largest squared distances in each row of d, as many as chi-square cannot explain.

    The `repeated` form, which the paper's successors use, rounds and makes up to five passes.
    """
    rounding, passes = (0.5, 5) if repeated else (0.0, 1)
    rising = np.sort(d, axis=1)
    counts = excess_counts(rising, df, float(chdtri(df, 1 - alpha)), rounding, passes)
    return largest(d, rising, counts)


def largest(values: Floats, rising: Floats, counts: Indices) -> Mask:
    """Mark exactly counts[j] of the largest values in row j; among ties, the last ones."""
    observed = values.shape[1] - np.isnan(rising).sum(axis=1)
    limits = rising[np.arange(len(values)), observed - np.maximum(counts, 1)][:, None]
    above, tied = values > limits, values == limits
    wanted = counts - above.sum(axis=1)
    if (wanted == tied.sum(axis=1))[counts > 0].all():  # no cut falls among ties
        return np.asarray(above | (tied & (counts > 0)[:, None]))
    place_from_end = np.cumsum(tied[:, ::-1], axis=1, dtype=np.int32)[:, ::-1]
    marked: Mask = above | (tied & (place_from_end <= wanted[:, None]))
    return marked
