"""The univariate and bivariate filter of Leung, Yohai and Zamar (2017)."""

import numpy as np
from scipy.special import bdtr

from tsgs.core.arrays import Floats, Mask
from tsgs.core.holes import observed_counts
from tsgs.core.units import medians
from tsgs.filters.pairs import all_pairs, gk_correlations, robust_pair_distances
from tsgs.filters.univariate import adaptive_flags

_PAIR_ALPHA = 0.85
_CHI2_2_MEDIAN = 2 * np.log(2)


def bivariate_flags(z: Floats, alpha: float) -> Mask:
    """Flag univariate outliers, then the cells that are in too many outlying pairs."""
    flagged = adaptive_flags(z * z, 1, alpha, repeated=True)
    kept = np.where(flagged, np.nan, z)
    outlying = np.zeros(z.shape, np.float32)
    for j, k in all_pairs(z):
        d = robust_pair_distances(kept[j], kept[k], gk_correlations(z[j], z[k]))
        with np.errstate(divide="ignore", invalid="ignore"):
            d *= _CHI2_2_MEDIAN / medians(d)[:, None]
        pairs = adaptive_flags(d, 2, _PAIR_ALPHA, repeated=True)
        members = np.zeros((len(z), len(j)), np.float32)
        members[j, np.arange(len(j))] = members[k, np.arange(len(j))] = 1
        outlying += members @ pairs.astype(np.float32)
    entered = np.maximum(observed_counts(kept) - 1, 0)
    # The 0.99 quantile of Binomial(m, 0.1), for each possible m.
    m = np.arange(len(z))
    limits = np.argmax(bdtr(m, m[:, None], 0.1) >= 0.99 - 1e-12, axis=1)
    both: Mask = flagged | (outlying > limits[entered])
    return both
