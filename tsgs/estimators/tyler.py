"""Tyler's M-estimator of shape."""

from tsgs.core.arrays import Floats
from tsgs.core.scikit import one_of
from tsgs.estimators.base import ITERATION, Estimator
from tsgs.fitting.estimate import Estimate
from tsgs.fitting.scaling import median_scaled
from tsgs.kernels.reweighting.tyler import tyler_shape


class Tyler(Estimator):
    """Tyler's shape, sized by the median distance.

    Parameters
    ----------
    centre : {"joint", "median"}, default="joint"
        "joint" estimates it with the shape, as the point from which the rows' directions cancel.
        "median" takes the columns' medians, as the paper does. They can lie off the plane of
        nearly collinear rows, which makes the thin direction far too wide.
    tol : float, default=1e-8
        Stop when no entry of the centre, or of the shape at trace p, moves by this much.
    max_iter : int, default=1000
        The most fixed-point steps.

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
    Hettmansperger and Randles (2002), Biometrika 89, 851-860.

    Examples
    --------
    >>> import numpy as np, tsgs
    >>> X = np.random.default_rng(0).normal(size=(300, 3))
    >>> X[:15] += 20
    >>> bool(np.abs(tsgs.Tyler().fit(X).location_).max() < 0.5)
    True
    """

    centre = "median"  # for fits that were saved before it existed

    _parameter_constraints = {"centre": one_of(["joint", "median"]), **ITERATION}

    def __init__(self, *, centre: str = "joint", tol: float = 1e-8, max_iter: int = 1000) -> None:
        self.centre = centre
        self.tol = tol
        self.max_iter = max_iter

    def _estimate(self, z: Floats) -> Estimate:
        # The table is standardised, so the medians are its origin.
        mean, shape, n_iter, converged = tyler_shape(
            z.copy(), self.centre == "joint", self.tol, self.max_iter
        )
        return Estimate(mean, median_scaled(z, mean, shape), n_iter, converged)
