"""Residuals of cells and distances of rows, under any fit with `location_` and `covariance_`."""

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from tsgs.core.arrays import Floats, Mask, observed_counts
from tsgs.core.covariance import CELL_CUTOFF, as_correlation, cholesky
from tsgs.core.threads import by_rows
from tsgs.core.units import Units
from tsgs.core.validation import stacked_columns
from tsgs.filters.ddc import Neighbours
from tsgs.fitting.estimate import conditional_impute, measure
from tsgs.kernels.cellwise.flagging import standardised_errors
from tsgs.preprocessing import check_columns


class Cells(NamedTuple):
    """Arrays laid out like the table."""

    residuals: Floats  # in conditional standard deviations
    flagged: Mask
    imputed: Floats  # the table, with conditional means in its flagged and missing cells


def cell_residuals(X: ArrayLike, fit: Any) -> Floats:
    """Return each cell's error given its row's good cells, in conditional standard deviations.

    A cell is good unless it contradicts the other good cells of its row: by more than 3.29, which
    one normal cell in a thousand does. A missing cell gets NaN. The training rows of an MRCD
    fit with under 5p rows would predict themselves, so their cells are judged by DDC.

    Parameters
    ----------
    X : array-like of shape (n_samples, n_features)
        The table, in which NaN is a missing cell.
    fit : object
        Any fit with the attributes `location_` and `covariance_`.

    Examples
    --------
    >>> import numpy as np, tsgs
    >>> X = np.random.default_rng(0).normal(size=(200, 1)) + np.zeros(4)
    >>> X += 0.1 * np.random.default_rng(1).normal(size=X.shape)
    >>> X[7] = 1, 1, -1, 1  # each cell is ordinary in its column
    >>> np.abs(tsgs.cell_residuals(X, tsgs.TSGS().fit(X))[7]) > 3.29
    array([False, False,  True, False])
    """
    predicts_itself = is_regularised(fit) and is_training_data(X, fit)
    neighbours = neighbours_for(X, fit) if predicts_itself else None
    return judge_cells(X, fit, neighbours=neighbours).residuals


def neighbours_for(X: Any, fit: Any) -> Neighbours | None:
    """Return DDC of the training table if the fit is so wide that those rows predict themselves."""
    if not is_regularised(fit) or len(fit.dist_) >= 5 * len(fit.location_):
        return None
    return fit.neighbours() or Neighbours(np.clip(stacked_columns(X), -1e150, 1e150))


def judge_cells(
    X: Any, fit: Any, cutoff: float = CELL_CUTOFF, neighbours: Neighbours | None = None
) -> Cells:
    """Find and impute the cells whose squared residual passes the cut-off."""
    if neighbours:
        residuals, flagged, predicted = neighbours.judge(columns := stacked_columns(X), cutoff)
        imputed = np.where(flagged | np.isnan(columns), predicted, columns)
        return Cells(residuals.T, flagged.T, imputed.T)
    columns, units, correlation = columns_and_parameters(X, fit)
    precision = np.linalg.inv(correlation).astype(np.float64)

    def judged(block: Floats) -> tuple[Floats, Mask, Floats]:
        z = units.standardise(block)
        errors, unused = standardised_errors(z, precision, cutoff)
        filled = conditional_impute(
            np.where(unused, np.nan, z), np.zeros(len(z)), correlation
        ).table
        expected = units.centre[:, None] + units.scale[:, None] * filled
        return errors, unused & ~np.isnan(z), np.where(unused, expected, block)

    return Cells._make(part.T for part in by_rows(judged, columns))


def in_units_of(X: Any, fit: Any) -> tuple[Floats, Floats]:
    """Return the stacked columns at location 0 and variance 1, and the fit's correlation."""
    columns, units, correlation = columns_and_parameters(X, fit)
    return units.standardise(columns), correlation


def columns_and_parameters(X: Any, fit: Any) -> tuple[Floats, Units, Floats]:
    """Check that X suits the fit; return its stacked columns, the fit's units and correlation."""
    check_columns(X, fit)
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
    check_columns(X, fit)
    if (names := getattr(fit, "feature_names_in_", None)) is None:
        return stacked_columns(X).T
    return pd.DataFrame(stacked_columns(X).T, columns=names)


def is_training_data(X: Any, fit: Any) -> bool:
    """Return whether the rows have the distances that the fit recorded, up to a common factor."""
    check_columns(X, fit)
    recorded, table = getattr(fit, "dist_", ()), stacked_columns(X).T
    if np.shape(recorded) != table.shape[:1] or table.shape[1:] != np.shape(fit.location_):
        return False
    rows = slice(None, None, math.ceil(len(table) / 1000))
    flagged = getattr(fit, "flagged_cells_", np.zeros(table.shape, bool))
    d = row_distances(np.where(flagged[rows], np.nan, table[rows]), fit)
    found, known = (v / np.nanmedian(v) for v in (d, np.asarray(recorded)[rows]))
    return bool(np.allclose(found, known, rtol=1e-3, atol=1e-6, equal_nan=True))
