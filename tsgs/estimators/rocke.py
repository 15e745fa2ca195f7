"""The S-estimator with Rocke's rho."""

from tsgs.estimators.mve_s import MVES


class Rocke(MVES):
    """The S-estimator with Rocke's rho from one MVE start, sized by the median distance.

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
    Rocke (1996), Annals of Statistics 24, 1327-1345.

    Examples
    --------
    >>> import numpy as np, tsgs
    >>> X = np.random.default_rng(0).normal(size=(300, 3))
    >>> X[:15] += 20
    >>> bool(np.abs(tsgs.Rocke().fit(X).location_).max() < 0.5)
    True
    """

    _rocke_quantile = 0.9
