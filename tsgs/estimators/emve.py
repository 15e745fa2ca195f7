"""The extended minimum volume ellipsoid, for tables with missing cells."""

from typing import Any

from tsgs.core.arrays import Floats
from tsgs.estimators.base import SEARCH, Estimator
from tsgs.fitting.ellipsoids import emve
from tsgs.fitting.estimate import Estimate
from tsgs.fitting.subsets import generator


class EMVE(Estimator):
    """The extended minimum volume ellipsoid: a robust start for data with missing cells.

    Parameters
    ----------
    refine : bool, default=True
        Let identical rows enter the half together, and give the 16 best subsets three
        concentration steps. That resists tight clusters better.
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
        The squared Mahalanobis distances of the training rows, on their observed cells; NaN for a
        row with none.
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
    Danilov, Yohai and Zamar (2012), JASA 107, 1178-1186.

    Examples
    --------
    >>> import numpy as np, tsgs
    >>> X = np.random.default_rng(0).normal(size=(300, 3))
    >>> X[:15] += 20
    >>> bool(np.abs(tsgs.EMVE().fit(X).location_).max() < 0.5)
    True
    """

    refine = False  # for fits that were saved before it existed

    _parameter_constraints = {"refine": ["boolean"], **SEARCH}
    _accepts_missing = True
    _advised_rows_per_column = 5

    def __init__(
        self, *, refine: bool = True, n_subsamples: int = 500, random_state: Any = 0
    ) -> None:
        self.refine = refine
        self.n_subsamples = n_subsamples
        self.random_state = random_state

    def _estimate(self, z: Floats) -> Estimate:
        return emve(z, self.n_subsamples, generator(self.random_state), refine=self.refine)
