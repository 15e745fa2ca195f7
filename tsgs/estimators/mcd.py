"""The reweighted minimum covariance determinant estimator."""

import math
from typing import Any

import numpy as np
from numpy.random import Generator

from tsgs.core.arrays import Floats, Mask
from tsgs.core.scikit import between
from tsgs.estimators.base import REWEIGHTING, SEARCH, Estimator
from tsgs.fitting.estimate import Estimate
from tsgs.fitting.scaling import (
    closest,
    distances,
    majority,
    reweight,
    sample_moments,
    trimming_factor,
)
from tsgs.fitting.subsets import best_candidate, generator, random_subsets, search_sample
from tsgs.kernels.searches.mcd_and_fast_s import mcd_search
from tsgs.kernels.searches.subsets import GROW

_MAX_STEPS = 200


def support_size(z: Floats, fraction: float | None) -> int:
    """Return h, which is never below the one of highest breakdown point."""
    return max(majority(z), math.ceil(round((fraction or 0) * z.shape[1], 9)))


def best_subset(z: Floats, fraction: float | None, n_subsamples: int, rng: Generator) -> Mask:
    """Return the h rows of least covariance determinant that FAST-MCD finds."""
    sample = search_sample(z, rng)
    h, sample_h = support_size(z, fraction), support_size(sample, fraction)
    best = best_candidate(
        sample,
        random_subsets(sample, len(z) + 1, n_subsamples, rng, GROW),
        screen=lambda x, subsets: mcd_search(x, *subsets, sample_h, 2),
        finish=lambda x, subsets: mcd_search(x, *subsets, sample_h, _MAX_STEPS),
        keep=10,
    )
    subset = closest(distances(z, best.mean, best.scatter), h)
    for _ in range(0 if sample is z else _MAX_STEPS):
        previous, subset = subset, closest(distances(z, *sample_moments(z, subset)), h)
        if np.count_nonzero(subset != previous) <= 1e-4 * len(subset):
            break
    return subset


def small_sample_factor(n: int, p: int, *, reweighted: bool) -> float:
    """Return 1 / (1 - a / n^b), as fitted by Pison, Van Aelst and Willems (2002)."""
    if p <= 2:
        log_a, b = {
            (1, False): (0.262024, 0.604757),
            (1, True): (1.110981, 1.518289),
            (2, False): (0.673293, 0.691366),
            (2, True): (3.111017, 1.914011),
        }[p, reweighted]
        bias = math.exp(log_a) / n**b
    else:
        # The curve passes through its values at n = 2p^2 and n = 3p^2.
        if reweighted:
            at_2, at_3 = 1.028426 / p**1.676599, 0.268003 / p**1.359686
        else:
            at_2, at_3 = 1.427646 / p**1.262633, 1.061411 / p**1.289080
        bias = at_2 * (2 * p * p / n) ** (math.log(at_2 / at_3) / math.log(1.5))
    # Far below the sizes that it was fitted on, the curve passes 1 and the factor turns negative.
    return float(1 / (1 - min(bias, 0.9)))


class MCD(Estimator):
    """The reweighted minimum covariance determinant, with its small-sample corrections.

    Parameters
    ----------
    support_fraction : float from 0.5 to 1, or None, default=None
        The share of the rows behind the raw estimate. None is (n + p + 1) // 2 rows, which resists
        the most outliers.
    consistency : {"nominal", "observed"}, default="nominal"
        Whether the reweighted scatter is enlarged for the 2.5% of normal rows that reweighting
        drops, or for the share that it did drop. The second, which far outliers inflate, is that
        of the paper and of the R package robustbase before version 0.99.
    n_subsamples : int, default=500
        Random subsets to start from.
    random_state : int, Generator, RandomState or None, default=0
        Seeds the random subsets.

    Attributes
    ----------
    location_ : ndarray of shape (n_features,)
        The estimated location.
    covariance_, precision_ : ndarray of shape (n_features, n_features)
        The estimated scatter, and its inverse.
    dist_ : ndarray of shape (n_samples,)
        The squared Mahalanobis distances of the training rows.
    flagged_cells_ : ndarray of bool, shape (n_samples, n_features)
        All False: this method flags no cells.
    raw_location_, raw_covariance_ : ndarray of shape (n_features,) and (n_features, n_features)
        The estimate before reweighting, correction factors included.
    raw_support_, support_ : ndarray of bool, shape (n_samples,)
        The rows behind the raw and the final estimate.
    n_iter_ : int
        Always 1.
    converged_ : bool
        Always True.
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray of shape (n_features,)
        The names of those columns, if they are all strings.

    References
    ----------
    Rousseeuw and Van Driessen (1999), Technometrics 41, 212-223.
    Pison, Van Aelst and Willems (2002), Metrika 55, 111-123.

    Examples
    --------
    >>> import numpy as np, tsgs
    >>> X = np.random.default_rng(0).normal(size=(300, 3))
    >>> X[:15] += 20
    >>> bool(np.abs(tsgs.MCD().fit(X).location_).max() < 0.5)
    True
    """

    # What the fits ran with that were saved before these parameters existed.
    support_fraction: float | None = None
    consistency = "observed"

    _parameter_constraints = {
        "support_fraction": [*between(0.5, 1, "both"), None],
        **REWEIGHTING,
        **SEARCH,
    }

    def __init__(
        self,
        *,
        support_fraction: float | None = None,
        consistency: str = "nominal",
        n_subsamples: int = 500,
        random_state: Any = 0,
    ) -> None:
        self.support_fraction = support_fraction
        self.consistency = consistency
        self.n_subsamples = n_subsamples
        self.random_state = random_state

    def _estimate(self, z: Floats) -> Estimate:
        p, n = z.shape
        h, rng = support_size(z, self.support_fraction), generator(self.random_state)
        # The small-sample bias is known for the least h, and is gone when no row is trimmed.
        trimmed = (n - h) / (n - majority(z)) if h > majority(z) else 1.0
        self.raw_support_ = best_subset(z, self.support_fraction, self.n_subsamples, rng)
        mean, scatter = sample_moments(z, self.raw_support_)
        scatter *= (
            trimming_factor(p, h / n) * small_sample_factor(n, p, reweighted=False) ** trimmed
        )
        self.raw_location_, self.raw_covariance_ = self._units.restore(mean, scatter)
        mean, scatter, self.support_ = reweight(z, mean, scatter, self.consistency)
        if not self.support_.all():
            scatter *= small_sample_factor(n, p, reweighted=True) ** trimmed
        return Estimate(mean, scatter)
