"""The extended minimum volume ellipsoid, for tables with missing cells."""

import functools
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.special import chdtri

from tsgs.estimators.base import SEARCH, Estimate, Estimator
from tsgs.estimators.restarts import with_restarts
from tsgs.estimators.scaling import chi2_density, distances
from tsgs.estimators.subsets import Subsets, generator, random_subsets, search_sample, winner
from tsgs.filters.holes import observed_counts
from tsgs.filters.units import medians
from tsgs.kernels.ellipsoids import ellipsoid_search
from tsgs.kernels.jit import Floats
from tsgs.kernels.subsets import SKIP


def emve(z: Floats, n_subsamples: int, rng: Generator) -> Estimate:
    """Search random subsets for the ellipsoid of least volume."""
    sample = search_sample(z, rng)
    # Rows with equally many holes side by side make the kernel's branches predictable.
    sample = sample.take(np.argsort(np.isnan(sample).sum(axis=0), kind="stable"), axis=1)
    size = subset_size(sample)
    subsets = random_subsets(sample, size, n_subsamples, rng, SKIP)
    return best_ellipsoid(z, sample, subsets)


def subset_size(z: Floats) -> int:
    """Return the size of a subset that holds p + 1 observed cells a column on average."""
    p, n = z.shape
    return int(min((p + 1) * z.size // np.count_nonzero(~np.isnan(z)), n))


def best_ellipsoid(z: Floats, sample: Floats, subsets: Subsets) -> Estimate:
    """Return the best ellipsoid from subsets of `sample`, scaled on all the rows of z."""
    p, n = sample.shape
    # The kernel starts with zeros in the holes, which must be the column medians.
    centre = medians(sample)
    c, slopes, weights = _row_constants(sample)
    half = max(n // 2, p + 1)
    mean, scatter = winner(
        ellipsoid_search(
            sample - centre[:, None], *subsets, half, c, slopes, weights, _half_of(weights)
        )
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
    slopes = c * chi2_density(c, k)
    return c, slopes, c**2 * slopes / k


class EMVE(Estimator):
    """The extended minimum volume ellipsoid: a robust start for data with missing cells.

    Parameters
    ----------
    n_subsamples : int, default=500
        Random subsets to try.
    random_state : int, Generator, RandomState or None, default=0

    References
    ----------
    Danilov, Yohai and Zamar (2012), JASA 107, 1178-1186.
    """

    _parameter_constraints = SEARCH
    _accepts_missing = True
    _advised_rows_per_column = 5

    def __init__(self, *, n_subsamples: int = 500, random_state: Any = 0) -> None:
        self.n_subsamples = n_subsamples
        self.random_state = random_state

    def _estimate(self, z: Floats) -> Estimate:
        rng = generator(self.random_state)
        return with_restarts(z, lambda: emve(z, self.n_subsamples, rng))
