"""The Gaussian maximum likelihood estimate."""

import numpy as np

from tsgs.core.arrays import Floats
from tsgs.core.errors import DataError
from tsgs.core.scikit import one_of
from tsgs.core.units import HUGE
from tsgs.core.validation import name_columns
from tsgs.estimators.base import ITERATION, Estimator
from tsgs.fitting.estimate import Estimate
from tsgs.kernels.gaussian.em import em, weighted_moments


def mle(z: Floats, tol: float, max_iter: int) -> Estimate:
    """Return the maximum likelihood estimate, with divisor n."""
    ones = np.ones(z.shape[1])
    if not np.isnan(z).any():
        return Estimate(*weighted_moments(z, ones))
    start = np.nanmean(z, axis=1), np.diag(np.nanvar(z, axis=1))
    return Estimate(*em(z, ones, *start, tol, max_iter))


class MLE(Estimator):
    """The sample mean and covariance, or their EM estimate where cells are missing. Not robust.

    Parameters
    ----------
    ddof : {0, 1}, default=1
        The covariance has the divisor n - ddof. The paper uses n - 1.
    tol : float, default=1e-8
        EM stops when no entry moves by this many standard deviations.
    max_iter : int, default=1000
        The most EM steps.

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
        The number of EM steps; 1 if no cell is missing.
    converged_ : bool
        Whether `tol` was met within `max_iter` steps.
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray of shape (n_features,)
        The names of those columns, if they are all strings.

    Examples
    --------
    >>> import numpy as np, tsgs
    >>> X = np.random.default_rng(0).normal(size=(200, 3))
    >>> np.allclose(tsgs.MLE().fit(X).covariance_, np.cov(X.T))
    True
    """

    _parameter_constraints = {"ddof": one_of([0, 1]), **ITERATION}
    _accepts_missing = True
    _robust = False
    _advised_rows_per_column = 1

    def __init__(self, *, ddof: int = 1, tol: float = 1e-8, max_iter: int = 1000) -> None:
        self.ddof = ddof
        self.tol = tol
        self.max_iter = max_iter

    def _estimate(self, z: Floats) -> Estimate:
        clipped = np.flatnonzero((np.abs(z) >= HUGE).any(axis=1))
        if len(clipped):
            raise DataError(
                f"Values over {HUGE:g} MADs from the median in "
                f"{name_columns(clipped, self._names)} are too large for MLE, which is not "
                "robust. Use TSGS, which sets them aside, or replace them by NaN."
            )
        estimate = mle(z, self.tol, self.max_iter)
        n = z.shape[1]
        return estimate._replace(scatter=estimate.scatter * (n / (n - self.ddof)))
