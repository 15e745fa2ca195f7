"""The univariate and bivariate filter of Leung, Yohai and Zamar (2017)."""

import threading

import numpy as np
from scipy.special import bdtr

from tsgs.core.arrays import Floats, Mask
from tsgs.core.missing import observed_counts
from tsgs.core.threads import in_parallel
from tsgs.core.units import medians
from tsgs.filters.pairs import Pairs, all_pairs, gk_correlations, in_batches, robust_pair_distances
from tsgs.filters.univariate import adaptive_flags

_PAIR_ALPHA = 0.85
_CHI2_2_MEDIAN = 2 * np.log(2)


def bivariate_flags(z: Floats, alpha: float) -> Mask:
    """Flag univariate outliers, then the cells that are in too many outlying pairs."""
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
