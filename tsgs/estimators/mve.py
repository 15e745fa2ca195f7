"""The reweighted minimum volume ellipsoid estimator."""

from typing import Any

import numpy as np
from numpy.random import Generator

from tsgs.estimators.base import SEARCH, Estimate, Estimator
from tsgs.estimators.scaling import (
    chi2_quantile,
    closest,
    distances,
    majority,
    reweight,
    sample_moments,
)
from tsgs.estimators.subsets import generator, random_subsets, search_sample, winner
from tsgs.kernels.ellipsoids import ellipsoid_search
from tsgs.kernels.jit import Floats
from tsgs.kernels.subsets import SKIP


def raw_mve(z: Floats, n_subsamples: int, rng: Generator) -> Estimate:
    """Return the moments of the h rows in the smallest ellipsoid found, made consistent."""
    p, n = z.shape
    sample = search_sample(z, rng)
    subsets = random_subsets(sample, p + 1, n_subsamples, rng, SKIP)
    ones = np.ones(sample.shape[1])
    # The paper's text concentrates on n/2 rows. With n near 2p that few are almost singular;
    # h rows give what rrcov gives there, and the same as n/2 at the paper's n = 10p.
    covered = majority(sample)
    mean, scatter = winner(ellipsoid_search(sample, *subsets, covered, ones, ones, ones, covered))
    h = majority(z)
    mean, scatter = sample_moments(z, closest(distances(z, mean, scatter), h))
    reach = np.partition(distances(z, mean, scatter), h - 1)[h - 1]
    return Estimate(mean, scatter * reach / chi2_quantile(p, h / n) * (1 + 15 / (n - p)) ** 2)


class MVE(Estimator):
    """The minimum volume ellipsoid, found by subsampling with concentration, then reweighted.

    Parameters
    ----------
    n_subsamples : int, default=500
        Random subsets to try.
    random_state : int, Generator, RandomState or None, default=0

    References
    ----------
    Maronna, Martin and Yohai (2006), Robust Statistics, section 6.7.3.
    """

    _parameter_constraints = SEARCH

    def __init__(self, *, n_subsamples: int = 500, random_state: Any = 0) -> None:
        self.n_subsamples = n_subsamples
        self.random_state = random_state

    def _estimate(self, z: Floats) -> Estimate:
        raw = raw_mve(z, self.n_subsamples, generator(self.random_state))
        mean, scatter, _ = reweight(z, raw.mean, raw.scatter)
        return Estimate(mean, scatter)
