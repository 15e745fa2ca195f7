"""A table in the units of any fit: anything with `location_` and `covariance_`."""

import warnings
from typing import Any

import numpy as np

from tsgs.core.arrays import Floats
from tsgs.core.covariance import as_correlation, cholesky
from tsgs.core.holes import observed_counts
from tsgs.core.units import Units
from tsgs.core.validation import stacked_columns
from tsgs.fitting.completion import measure


def in_units_of(X: Any, fit: Any) -> tuple[Floats, Floats]:
    """Return the stacked columns at location 0 and variance 1, and the fit's correlation."""
    names = getattr(fit, "feature_names_in_", None)
    if names is not None and hasattr(X, "iloc") and list(names) != list(X.columns):
        raise ValueError("X must have the columns of the fit, in the same order.")
    columns = stacked_columns(X)
    covariance = np.asarray(fit.covariance_, dtype=np.float64)
    cholesky(covariance, "fitted covariance")
    if len(columns) != len(covariance):
        raise ValueError(f"X must have shape (n, {len(covariance)}), not {columns.T.shape}.")
    units = Units(np.asarray(fit.location_, dtype=np.float64), np.sqrt(np.diag(covariance)))
    return units.standardise(columns), np.ascontiguousarray(as_correlation(covariance))


def is_regularised(fit: Any) -> bool:
    """Return whether a fit is shrunk, so that its distances and residuals follow no known law."""
    return hasattr(fit, "held_out_dist_")


def row_distances(X: Any, fit: Any) -> Floats:
    """Return each row's squared distance on its observed cells; NaN for an empty row."""
    if is_regularised(fit):  # which has a quicker way for many columns
        with warnings.catch_warnings(action="ignore"):  # of feature names
            return np.asarray(fit.mahalanobis(X))
    z, correlation = in_units_of(X, fit)
    return np.where(observed_counts(z) > 0, measure(z, np.zeros(len(z)), correlation)[0], np.nan)
