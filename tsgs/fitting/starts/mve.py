"""The minimum volume ellipsoid, as a start."""

import numpy as np
from numpy.random import Generator

from tsgs.core.arrays import Floats, Reals
from tsgs.fitting.estimate import Estimate
from tsgs.fitting.scaling import chi2_quantile, closest, distances, majority, sample_moments
from tsgs.fitting.screening import best_candidate
from tsgs.fitting.subsets import random_subsets, search_sample
from tsgs.kernels.gaussian.moments import Moments
from tsgs.kernels.searches.ellipsoids import ellipsoid_search
from tsgs.kernels.searches.subsets import SKIP, Ranking, Subsets


def raw_mve(z: Floats, n_subsamples: int, rng: Generator) -> Estimate:
    """Return the moments of the h rows in the smallest ellipsoid found, made consistent."""
    p, n = z.shape
    sample = search_sample(z, rng)
    subsets = random_subsets(sample, p + 1, n_subsamples, rng, SKIP)
    ones = np.ones(sample.shape[1])
    # The paper's text concentrates on n/2 rows. With n near 2p that few are almost singular;
    # h rows give what rrcov gives there, and the same as n/2 at the paper's n = 10p.
    covered = majority(sample)
    mean, scatter = least_ellipsoid(sample, subsets, covered, (ones, ones, ones), covered)
    h = majority(z)
    mean, scatter = sample_moments(z, closest(distances(z, mean, scatter), h))
    radius = np.partition(distances(z, mean, scatter), h - 1)[h - 1]
    return Estimate(mean, scatter * radius / chi2_quantile(p, h / n) * (1 + 15 / (n - p)) ** 2)


def least_ellipsoid(
    z: Floats, subsets: Subsets, half: float, constants: tuple[Floats, ...], covered: float
) -> Moments:
    """Return the winner of `ellipsoid_search`, given its three constants for each row."""

    def search(x: Reals, some: Subsets) -> Ranking:
        c, slopes, weights = (values.astype(x.dtype) for values in constants)
        return ellipsoid_search(x, *some, half, c, slopes, weights, covered)

    return best_candidate(z, subsets, screen=search, finish=search, keep=4)
