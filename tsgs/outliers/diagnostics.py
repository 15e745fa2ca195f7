"""Outlying cells, pairs of cells and rows under any fit, as in section 5 of the paper.

A fit is anything with `location_` and `covariance_`. Each cut-off allows for the number of
comparisons: with the true parameters, normal data raise no flag with probability `level`.
Missing cells are never flagged.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtri

from tsgs.core.arrays import Mask, observed_counts
from tsgs.core.covariance import pair_distances
from tsgs.fitting.estimate import conditional_impute
from tsgs.outliers.residuals import in_units_of


def cell_outliers(X: ArrayLike, fit: Any, level: float = 0.99) -> Mask:
    """Flag the cells that are far from their column's location; shape (n, p).

    Parameters
    ----------
    X : array-like of shape (n_samples, n_features)
        The table, in which NaN is a missing cell.
    fit : object
        Any fit with the attributes `location_` and `covariance_`.
    level : float, default=0.99
        The probability that a whole clean normal table raises no flag, under its true parameters.

    Examples
    --------
    >>> import numpy as np, tsgs
    >>> X = np.random.default_rng(0).normal(size=(200, 3))
    >>> X[7, 2] = 40
    >>> tsgs.cell_outliers(X, tsgs.TSGS().fit(X))[7]
    array([False, False,  True])
    """
    z, _ = in_units_of(X, fit)
    flags: Mask = z**2 > cutoff(1, z.size, level)
    return flags.T


def pair_outliers(X: ArrayLike, fit: Any, level: float = 0.99) -> Mask:
    """Flag the outlying pairs of cells; shape (n, p (p - 1) / 2), in `np.triu_indices` order.

    Parameters
    ----------
    X : array-like of shape (n_samples, n_features)
        The table, in which NaN is a missing cell.
    fit : object
        Any fit with the attributes `location_` and `covariance_`.
    level : float, default=0.99
        The probability that a whole clean normal table raises no flag, under its true parameters.

    Examples
    --------
    >>> import numpy as np, tsgs
    >>> X = np.random.default_rng(0).normal(size=(200, 3))
    >>> X[7, 2] = 40
    >>> tsgs.pair_outliers(X, tsgs.TSGS().fit(X))[7]
    array([False,  True,  True])
    """
    z, correlation = in_units_of(X, fit)
    pairs = np.transpose(np.triu_indices(len(z), 1))
    flags = np.empty((len(pairs), z.shape[1]), bool)
    limit = cutoff(2, max(flags.size, 1), level)
    for row, (j, k) in zip(flags, pairs, strict=True):
        row[:] = pair_distances(z[j], z[k], correlation[j, k]) > limit
    return flags.T


def case_outliers(X: ArrayLike, fit: Any, level: float = 0.99) -> Mask:
    """Flag the rows that are outlying on all their observed cells; shape (n,).

    Parameters
    ----------
    X : array-like of shape (n_samples, n_features)
        The table, in which NaN is a missing cell.
    fit : object
        Any fit with the attributes `location_` and `covariance_`.
    level : float, default=0.99
        The probability that a whole clean normal table raises no flag, under its true parameters.

    Examples
    --------
    >>> import numpy as np, tsgs
    >>> X = np.random.default_rng(0).normal(size=(200, 3))
    >>> X[7, 2] = 40
    >>> np.flatnonzero(tsgs.case_outliers(X, tsgs.TSGS().fit(X)))
    array([7])
    """
    z, correlation = in_units_of(X, fit)
    d = conditional_impute(z, np.zeros(len(z)), correlation).d
    observed = observed_counts(z)
    limits = cutoff(np.arange(len(z) + 1), len(d), level)
    flags: Mask = (observed > 0) & (d > limits[observed])
    return flags


def cutoff(df: Any, comparisons: int, level: float) -> Any:
    """Return the chi-square quantile at level^(1 / comparisons)."""
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, not {level}.")
    return chdtri(df, -np.expm1(np.log(level) / comparisons))
