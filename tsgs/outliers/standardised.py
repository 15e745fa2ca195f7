"""A table in the units of any fit: anything with `location_` and `covariance_`."""

import math
from typing import Any

import numpy as np
import pandas as pd

from tsgs.core.arrays import Floats
from tsgs.core.covariance import as_correlation, cholesky
from tsgs.core.missing import observed_counts
from tsgs.core.threads import by_rows
from tsgs.core.units import Units
from tsgs.core.validation import stacked_columns
from tsgs.fitting.completion import measure


def in_units_of(X: Any, fit: Any) -> tuple[Floats, Floats]:
    """Return the stacked columns at location 0 and variance 1, and the fit's correlation."""
    columns, units, correlation = columns_and_parameters(X, fit)
    return units.standardise(columns), correlation


def columns_and_parameters(X: Any, fit: Any) -> tuple[Floats, Units, Floats]:
    """Check that X suits the fit; return its stacked columns, the fit's units and correlation."""
    names = getattr(fit, "feature_names_in_", None)
    if names is not None and hasattr(X, "iloc") and list(names) != list(X.columns):
        raise ValueError("X must have the columns of the fit, in the same order.")
    columns = stacked_columns(X)
    covariance = np.asarray(fit.covariance_, dtype=np.float64)
    cholesky(covariance, "fitted covariance")
    if len(columns) != len(covariance):
        raise ValueError(f"X must have shape (n, {len(covariance)}), not {columns.T.shape}.")
    units = Units(np.asarray(fit.location_, dtype=np.float64), np.sqrt(np.diag(covariance)))
    return columns, units, np.ascontiguousarray(as_correlation(covariance))


def is_regularised(fit: Any) -> bool:
    """Return whether a fit is shrunk, so that its distances have no known distribution."""
    return hasattr(fit, "held_out_dist_")


def row_distances(X: Any, fit: Any) -> Floats:
    """Return each row's squared distance on its observed cells; NaN for an empty row."""
    if is_regularised(fit):  # MRCD's method is quicker when there are many columns
        return np.asarray(fit.mahalanobis(_named_as_in(fit, X)))
    columns, units, correlation = columns_and_parameters(X, fit)

    def measured(block: Floats) -> tuple[Floats]:
        z = units.standardise(block)
        d, _ = measure(z, np.zeros(len(z)), correlation)
        return (np.where(observed_counts(z) > 0, d, np.nan),)

    return np.asarray(by_rows(measured, columns)[0])


def _named_as_in(fit: Any, X: Any) -> Any:
    """Return X with column names if the fit has them, and only then, or scikit-learn warns."""
    if (names := getattr(fit, "feature_names_in_", None)) is None:
        return stacked_columns(X).T
    return X if hasattr(X, "iloc") else pd.DataFrame(stacked_columns(X).T, columns=names)


def is_training_data(X: Any, fit: Any) -> bool:
    """Return whether the rows have the distances that the fit recorded, up to a common factor."""
    recorded, table = getattr(fit, "dist_", ()), stacked_columns(X).T
    if np.shape(recorded) != table.shape[:1] or table.shape[1:] != np.shape(fit.location_):
        return False
    rows = slice(None, None, math.ceil(len(table) / 1000))
    flagged = getattr(fit, "flagged_cells_", np.zeros(table.shape, bool))
    d = row_distances(np.where(flagged[rows], np.nan, table[rows]), fit)
    found, known = (v / np.nanmedian(v) for v in (d, np.asarray(recorded)[rows]))
    return bool(np.allclose(found, known, rtol=1e-3, atol=1e-6, equal_nan=True))
