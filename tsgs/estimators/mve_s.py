"""The bisquare S-estimator, iterated from the minimum volume ellipsoid."""

from typing import ClassVar

from tsgs.core.arrays import Floats
from tsgs.estimators.base import SEstimator
from tsgs.fitting.ellipsoids import raw_mve
from tsgs.fitting.estimate import Estimate
from tsgs.fitting.s_estimate import s_estimate
from tsgs.fitting.scaling import median_scaled
from tsgs.fitting.subsets import generator


class MVES(SEstimator):
    """The bisquare S-estimator from one MVE start, sized by the median distance.

    Not looking for the global minimum is what keeps it away from tight clusters of outliers.

    Parameters
    ----------
    n_subsamples : int, default=500
        Random subsets to start from.
    tol : float, default=1e-7
        Stop when the M-scale changes by less than this, relatively.
    max_iter : int, default=500
        The most reweighting steps.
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
        The number of reweighting steps from the start.
    converged_ : bool
        Whether `tol` was met within `max_iter` steps.
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray of shape (n_features,)
        The names of those columns, if they are all strings.

    References
    ----------
    Maronna, Martin and Yohai (2006), Robust Statistics, section 6.7.5.

    Examples
    --------
    >>> import numpy as np, tsgs
    >>> X = np.random.default_rng(0).normal(size=(300, 3))
    >>> X[:15] += 20
    >>> bool(np.abs(tsgs.MVES().fit(X).location_).max() < 0.5)
    True
    """

    _rocke_quantile: ClassVar[float | None] = None

    def _estimate(self, z: Floats) -> Estimate:
        start = raw_mve(z, self.n_subsamples, generator(self.random_state))
        fit = s_estimate(z, start, self.tol, self.max_iter, self._rocke_quantile)
        return fit._replace(scatter=median_scaled(z, fit.mean, fit.scatter))
