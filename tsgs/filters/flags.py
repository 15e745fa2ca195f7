"""The adaptive filter of Gervini and Yohai (2002), on columns and on pairs; all filters by name."""

import threading
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import bdtr, chdtri

from tsgs.core.arrays import Floats, Mask, observed_counts
from tsgs.core.threads import by_columns, in_parallel
from tsgs.core.units import medians
from tsgs.core.validation import refuse_infinity, stacked_columns
from tsgs.filters.ddc import ddc_flags
from tsgs.filters.pairs import Pairs, all_pairs, gk_correlations, in_batches, robust_pair_distances
from tsgs.filters.units import checked_units
from tsgs.kernels.univariate.tables import excess_counts, largest

_PAIR_ALPHA = 0.85
_CHI2_2_MEDIAN = 2 * np.log(2)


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


def bivariate_flags(z: Floats, alpha: float) -> Mask:
    """Flag univariate outliers, then the cells that are in too many outlying pairs.

    After Leung, Yohai and Zamar (2017).
    """
    flagged = adaptive_flags(z * z, 1, alpha, repeated=True)
    kept = np.where(flagged, np.nan, z)
    outlying, lock = np.zeros(z.shape, np.float32), threading.Lock()

    def count_outlying(pairs: Pairs) -> None:
        j, k = pairs
        d = robust_pair_distances(kept[j], kept[k], gk_correlations(z[j], z[k]))
        with np.errstate(divide="ignore", invalid="ignore"):
            d *= _CHI2_2_MEDIAN / medians(d)[:, None]
        far = adaptive_flags(d, 2, _PAIR_ALPHA, repeated=True)
        columns = np.union1d(j, k)
        members = (columns[:, None] == j) | (columns[:, None] == k)
        counts = members.astype(np.float32) @ far.astype(np.float32)
        with lock:  # whole numbers, so the order does not matter
            outlying[columns] += counts

    in_parallel(count_outlying, in_batches(all_pairs(z), z.shape[1]))
    n_pairs = np.maximum(observed_counts(kept) - 1, 0)
    # The 0.99 quantile of Binomial(m, 0.1), for each possible m.
    m = np.arange(len(z))
    limits = np.argmax(bdtr(m, m[:, None], 0.1) >= 0.99 - 1e-12, axis=1)
    both: Mask = flagged | (outlying > limits[n_pairs])
    return both


FILTERS: dict[str, Callable[[Floats, float], Mask]] = {
    "UF": univariate_flags,
    "UBF": bivariate_flags,
    "DDC": lambda z, alpha: ddc_flags(z),
    "UBF-DDC": lambda z, alpha: bivariate_flags(z, alpha) & ddc_flags(z),
}


def filter_cells(X: ArrayLike, filter: str = "UF", *, alpha: float = 0.95) -> Mask:
    """Flag suspect cells, as the first step of `TSGS` does.

    Parameters
    ----------
    X : array-like of shape (n_samples, n_features)
        NaN cells are allowed and never flagged.
    filter : {"UF", "UBF", "DDC", "UBF-DDC"}, default="UF"
        "UF" is the paper's Gervini-Yohai filter, column by column. "UBF" also looks at pairs of
        columns. "DDC" predicts each cell from correlated columns. "UBF-DDC" flags the cells
        that both of those flag.
    alpha : float, default=0.95
        The univariate filter looks for excess cells beyond this normal quantile.

    Returns
    -------
    ndarray of bool, shape (n_samples, n_features)

    Examples
    --------
    >>> import numpy as np, tsgs
    >>> X = np.random.default_rng(0).normal(size=(200, 3))
    >>> X[7, 2] = 40
    >>> tsgs.filter_cells(X)[7]
    array([False, False,  True])
    """
    if filter not in FILTERS:
        raise ValueError(f"filter must be one of {', '.join(FILTERS)}, not {filter!r}.")
    if not 0 < alpha < 1:
        raise ValueError(f"alpha must lie between 0 and 1, not {alpha!r}.")
    columns, names = stacked_columns(X), getattr(X, "columns", None)
    refuse_infinity(columns, names)
    return FILTERS[filter](checked_units(columns, names).standardise(columns), alpha).T
