"""The bisquare S-estimator, searched for its global minimum."""

from tsgs.core.arrays import Floats
from tsgs.estimators.base import SEstimator
from tsgs.fitting.estimate import Estimate
from tsgs.fitting.s_estimate import s_estimate
from tsgs.fitting.subsets import best_candidate, generator, random_subsets, search_sample
from tsgs.kernels.searches.mcd_and_fast_s import s_search
from tsgs.kernels.searches.subsets import GROW


class FastS(SEstimator):
    """The bisquare S-estimator with breakdown point 1/2, by the fast-S algorithm.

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
        The number of reweighting steps on all rows, after the search.
    converged_ : bool
        Whether `tol` was met within `max_iter` steps.
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray of shape (n_features,)
        The names of those columns, if they are all strings.

    References
    ----------
    Salibian-Barrera and Yohai (2006), J. Comput. Graph. Statist. 15, 414-427.

    Examples
    --------
    >>> import numpy as np, tsgs
    >>> X = np.random.default_rng(0).normal(size=(300, 3))
    >>> X[:15] += 20
    >>> bool(np.abs(tsgs.FastS().fit(X).location_).max() < 0.5)
    True
    """

    def _estimate(self, z: Floats) -> Estimate:
        rng = generator(self.random_state)
        sample = search_sample(z, rng)
        best = best_candidate(
            sample,
            random_subsets(sample, len(z) + 1, self.n_subsamples, rng, GROW),
            screen=lambda x, subsets: s_search(x, *subsets, self.tol, 2),
            finish=lambda x, subsets: s_search(x, *subsets, self.tol, self.max_iter),
            keep=5,
        )
        return s_estimate(z, Estimate(best.mean, best.scatter), self.tol, self.max_iter)
