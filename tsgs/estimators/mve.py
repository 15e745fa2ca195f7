"""The reweighted minimum volume ellipsoid estimator."""

from typing import Any

from tsgs.core.arrays import Floats
from tsgs.estimators.base import REWEIGHTING, SEARCH, Estimator
from tsgs.fitting.ellipsoids import raw_mve
from tsgs.fitting.estimate import Estimate
from tsgs.fitting.scaling import reweight
from tsgs.fitting.subsets import generator


class MVE(Estimator):
    """The minimum volume ellipsoid, found by subsampling with concentration, then reweighted.

    Parameters
    ----------
    consistency : {"nominal", "observed"}, default="nominal"
        Whether the reweighted scatter is enlarged for the 2.5% of normal rows that reweighting
        drops, or for the share that it did drop. The second, which far outliers inflate, is that
        of the paper and of the R package robustbase before version 0.99.
    n_subsamples : int, default=500
        Random subsets to try.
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
    Maronna, Martin and Yohai (2006), Robust Statistics, section 6.7.3.

    Examples
    --------
    >>> import numpy as np, tsgs
    >>> X = np.random.default_rng(0).normal(size=(300, 3))
    >>> X[:15] += 20
    >>> bool(np.abs(tsgs.MVE().fit(X).location_).max() < 0.5)
    True
    """

    consistency = "observed"  # for fits that were saved before it existed

    _parameter_constraints = {**REWEIGHTING, **SEARCH}

    def __init__(
        self, *, consistency: str = "nominal", n_subsamples: int = 500, random_state: Any = 0
    ) -> None:
        self.consistency = consistency
        self.n_subsamples = n_subsamples
        self.random_state = random_state

    def _estimate(self, z: Floats) -> Estimate:
        raw = raw_mve(z, self.n_subsamples, generator(self.random_state))
        mean, scatter, _ = reweight(z, raw.mean, raw.scatter, self.consistency)
        return Estimate(mean, scatter)
