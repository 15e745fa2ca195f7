"""The extended minimum volume ellipsoid (Danilov, Yohai and Zamar 2012), as a start."""

import functools
import math

import numpy as np
from numpy.random import Generator
from scipy.special import chdtri
from scipy.stats import chi2

from tsgs.core.arrays import Floats
from tsgs.core.missing import observed_counts
from tsgs.core.units import medians
from tsgs.fitting.estimate import Estimate
from tsgs.fitting.scaling import distances, fewest_rows
from tsgs.fitting.starts.mve import least_ellipsoid
from tsgs.fitting.subsets import random_subsets, search_sample
from tsgs.kernels.searches.subsets import SKIP, Subsets


def emve(z: Floats, n_subsamples: int, rng: Generator) -> Estimate:
    """Search random subsets for the ellipsoid of least volume."""
    sample = search_sample(z, rng)
    # Rows with equally many missing cells, side by side, make the kernel's branches predictable.
    sample = sample.take(np.argsort(np.isnan(sample).sum(axis=0), kind="stable"), axis=1)
    subsets = random_subsets(sample, subset_size(sample), n_subsamples, rng, SKIP)
    return best_ellipsoid(z, sample, subsets)


def subset_size(z: Floats) -> int:
    """Return the size of a subset that holds p + 1 observed cells a column on average."""
    p, n = z.shape
    return int(min((p + 1) * z.size // np.count_nonzero(~np.isnan(z)), n))


def best_ellipsoid(z: Floats, sample: Floats, subsets: Subsets) -> Estimate:
    """Return the best ellipsoid from subsets of `sample`, scaled on all the rows of z."""
    n = sample.shape[1]
    # The kernel starts with zeros in the missing cells, which must be the column medians.
    centre = medians(sample)
    c, slopes, weights = _row_constants(sample)
    half = max(n // 2, math.ceil(fewest_rows(sample)))
    covered = _half_of(weights) * max(1, 2 * half / n)
    mean, scatter = least_ellipsoid(
        sample - centre[:, None], subsets, half, (c, slopes, weights), covered
    )
    mean += centre
    c, _, weights = _row_constants(z)
    ratios = distances(z, mean, scatter) / c
    order = np.argsort(ratios)
    scale = ratios[order[np.searchsorted(np.cumsum(weights[order]), _half_of(weights))]]
    return Estimate(mean, scatter * scale)


def _half_of(weights: Floats) -> float:
    # Equal weights reach exactly one half, and rounding must not decide on which side.
    return float(weights.sum()) * (0.5 - 1e-12)


def _row_constants(z: Floats) -> tuple[Floats, Floats, Floats]:
    c, slopes, weights = _constants_by_dimension(len(z))
    index = observed_counts(z) - 1
    return c[index], slopes[index], weights[index]


@functools.cache
def _constants_by_dimension(p: int) -> tuple[Floats, Floats, Floats]:
    """Return the chi-square medians c, and c f(c) and c^3 f(c) / k, for k = 1..p cells."""
    k = np.arange(1.0, p + 1)
    c = chdtri(k, 0.5)
    slopes = c * chi2.pdf(c, k)
    return c, slopes, c**2 * slopes / k
