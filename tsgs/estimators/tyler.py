"""Tyler's M-estimator of shape."""

from tsgs.core.arrays import Floats
from tsgs.estimators.base import ITERATION, Estimator
from tsgs.fitting.estimate import Estimate
from tsgs.fitting.scaling import median_scaled
from tsgs.kernels.reweighting.tyler import tyler_shape


class Tyler(Estimator):
    """Tyler's shape about the coordinate-wise median, sized by the median distance.

    Parameters
    ----------
    tol : float, default=1e-8
        Stop when no entry of the shape, kept at trace p, moves by this much.
    max_iter : int, default=1000
        The most fixed-point steps.

    Attributes
    ----------
    location_ : ndarray of shape (n_features,)
        The coordinate-wise median.
    covariance_, precision_ : ndarray of shape (n_features, n_features)
        The estimated scatter, and its inverse.
    dist_ : ndarray of shape (n_samples,)
        The squared Mahalanobis distances of the training rows.
    flagged_cells_ : ndarray of bool, shape (n_samples, n_features)
        All False: this method flags no cells.
    n_iter_ : int
        The number of fixed-point steps.
    converged_ : bool
        Whether `tol` was met within `max_iter` steps.
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray of shape (n_features,)
        The names of those columns, if they are all strings.

    References
    ----------
    Tyler (1987), Annals of Statistics 15, 234-251.

    Examples
    --------
    >>> import numpy as np, tsgs
    >>> X = np.random.default_rng(0).normal(size=(300, 3))
    >>> X[:15] += 20
    >>> bool(np.abs(tsgs.Tyler().fit(X).location_).max() < 0.5)
    True
    """

    _parameter_constraints = ITERATION

    def __init__(self, *, tol: float = 1e-8, max_iter: int = 1000) -> None:
        self.tol = tol
        self.max_iter = max_iter

    def _estimate(self, z: Floats) -> Estimate:
        median, shape, n_iter, converged = tyler_shape(z, self.tol, self.max_iter)
        return Estimate(median, median_scaled(z, median, shape), n_iter, converged)
