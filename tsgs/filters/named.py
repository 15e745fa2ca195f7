"""The filters by name, and their public entry point."""

from collections.abc import Callable

from numpy.typing import ArrayLike

from tsgs.core.arrays import Floats, Mask
from tsgs.core.validation import refuse_infinity, stacked_columns
from tsgs.filters.bivariate import bivariate_flags
from tsgs.filters.ddc import ddc_flags
from tsgs.filters.units import checked_units
from tsgs.filters.univariate import univariate_flags

FILTERS: dict[str, Callable[[Floats, float], Mask]] = {
    "UF": univariate_flags,
    "UBF": bivariate_flags,
    "DDC": lambda z, alpha: ddc_flags(z),
    "UBF-DDC": lambda z, alpha: bivariate_flags(z, alpha) & ddc_flags(z),
}


def filter_cells(X: ArrayLike, filter: str = "UF", *, alpha: float = 0.95) -> Mask:
    """Flag suspect cells, as the first step of `TSGS` does.

    Parameters
    ----------
    X : array-like of shape (n_samples, n_features)
        NaN cells are allowed and never flagged.
    filter : {"UF", "UBF", "DDC", "UBF-DDC"}, default="UF"
        "UF" is the paper's Gervini-Yohai filter, column by column. "UBF" also looks at pairs of
        columns. "DDC" predicts each cell from correlated columns. "UBF-DDC" flags the cells
        that both of those flag.
    alpha : float, default=0.95
        The univariate filter looks for excess cells beyond this normal quantile.

    Returns
    -------
    ndarray of bool, shape (n_samples, n_features)

    Examples
    --------
    >>> import numpy as np, tsgs
    >>> X = np.random.default_rng(0).normal(size=(200, 3))
    >>> X[7, 2] = 40
    >>> tsgs.filter_cells(X)[7]
    array([False, False,  True])
    """
    if filter not in FILTERS:
        raise ValueError(f"filter must be one of {', '.join(FILTERS)}, not {filter!r}.")
    if not 0 < alpha < 1:
        raise ValueError(f"alpha must lie between 0 and 1, not {alpha!r}.")
    columns, names = stacked_columns(X), getattr(X, "columns", None)
    refuse_infinity(columns, names)
    return FILTERS[filter](checked_units(columns, names).standardise(columns), alpha).T
