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
    random_state : int, Generator, RandomState or None, default=0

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
