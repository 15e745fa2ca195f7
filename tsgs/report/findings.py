"""Fitting a sheet, and what that shows about its cells and rows."""

import contextlib
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tsgs.core.arrays import Floats, Mask
from tsgs.core.errors import DataError
from tsgs.core.validation import refuse_identical_rows, why_unusable
from tsgs.estimators.mle import MLE
from tsgs.fitting.exact_fit import DiscreteColumnError
from tsgs.outliers.calibration import Calibration, calibrate
from tsgs.outliers.residuals import CELL_CUTOFF, Cells, judge_cells
from tsgs.outliers.standardised import row_distances
from tsgs.outliers.thorough import thorough_fit
from tsgs.reading.sheet import Sheet


@dataclass
class Findings:
    """A fit and its diagnostics, by the user's own names."""

    sheet: Sheet
    fit: Any
    left_out: dict[str, str]
    warnings: list[str]
    calibration: Calibration
    rows: pd.DataFrame  # one for each row of the sheet
    cells: pd.DataFrame  # one for each cell that contradicts its row, the worst first
    imputed: pd.DataFrame  # the fitted columns
    bad: Mask  # marks `cells` in those


def analyse(
    sheet: Sheet,
    estimator: Any,
    level: float,
    status: Callable[[str], None] = lambda text: None,
    *,
    enlarge_search: bool = True,
) -> Findings:
    """Fit the usable columns, and judge rows at a cut-off that `level` of clean rows stay under."""
    reasons = {name: _why_not_fitted(column.to_numpy()) for name, column in sheet.values.items()}
    unusable = {name: reason for name, reason in reasons.items() if reason}
    while True:
        X = _usable_columns(sheet, unusable)
        status(f"Fitting {len(X):,} rows by {X.shape[1]} columns")
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                fit = thorough_fit(estimator, X, enlarge=enlarge_search)
            break
        except DiscreteColumnError as error:
            unusable[X.columns[error.column]] = error.reason
    status("Calibrating the cut-offs")
    calibration = calibrate(estimator, fit, X.isna().to_numpy(), level)
    status("Measuring distances")
    cells = judge_cells(X, fit, CELL_CUTOFF * max(calibration.cells, 1))
    rows = _rows(sheet, X, fit, calibration, cells)
    messages = [*(str(warning.message) for warning in caught), calibration.doubt]
    return Findings(
        sheet,
        fit,
        sheet.left_out | unusable,
        list(dict.fromkeys(filter(None, messages))),
        calibration,
        rows,
        _cells(sheet, X, cells, rows["whole_row"].to_numpy()),
        pd.DataFrame(cells.imputed, columns=X.columns),
        cells.bad,
    )


def _why_not_fitted(column: Floats) -> str | None:
    reason = why_unusable(column)
    two_values = not reason and len(np.unique(column[:1000][~np.isnan(column[:1000])])) <= 2
    if two_values and len(np.unique(column[~np.isnan(column)])) == 2:
        return "is discrete: it has only two values"
    return reason


def _usable_columns(sheet: Sheet, unusable: dict[str, str]) -> pd.DataFrame:
    X = sheet.values.drop(columns=list(unusable)).set_axis(sheet.labels)
    if X.shape[1] == 0:
        refuse_identical_rows(sheet.values.to_numpy().T)
        name, reason = next(iter(unusable.items()))
        raise DataError(f"No column can be fitted. For one, {name!r} {reason}.")
    return X


def _places(sheet: Sheet, rows: Any) -> dict[str, Any]:
    return {"row": sheet.labels[rows]} | (
        {} if sheet.lines is None else {"line": sheet.lines[rows]}
    )


def _rows(
    sheet: Sheet, X: pd.DataFrame, fit: Any, calibration: Calibration, cells: Cells
) -> pd.DataFrame:
    missing = X.isna().to_numpy()
    observed, bad = np.count_nonzero(~missing, axis=1), cells.bad.sum(axis=1)
    classical = np.full(len(X), np.nan)
    # Huge fill values make the classical covariance singular; the robust fit stands without it.
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(DataError):
        classical = MLE(tol=1e-4, max_iter=100).fit(X).dist_
    d, cutoffs = row_distances(X, fit), calibration.cutoffs(observed)
    rest = row_distances(np.where(cells.bad, np.nan, X), fit)
    explained = (bad <= np.maximum(observed // 3, 1)) & (
        rest <= calibration.cutoffs(observed - bad)
    )
    return pd.DataFrame(
        {
            **_places(sheet, slice(None)),
            "outlying": d > cutoffs,
            "squared_distance": fit.dist_,
            "cutoff": cutoffs,
            "cells_used": np.count_nonzero(~(missing | fit.flagged_cells_), axis=1),
            "cells_flagged": bad,
            "cells_missing": X.shape[1] - observed,
            "squared_distance_all_cells": d,
            "squared_distance_classical": classical,
            "whole_row": (d > cutoffs) & ~explained,
        }
    )


def _cells(sheet: Sheet, X: pd.DataFrame, cells: Cells, whole_rows: Mask) -> pd.DataFrame:
    """List the bad cells. Those of rows that are outlying as a whole come last."""
    rows, columns = np.nonzero(cells.bad)
    order = np.lexsort([-np.abs(cells.residuals[rows, columns]), whole_rows[rows]])
    place = rows, columns = rows[order], columns[order]
    return pd.DataFrame(
        {
            **_places(sheet, rows),
            "column": X.columns[columns],
            "value": X.to_numpy()[place],
            "expected": cells.imputed[place],
            "deviations": cells.residuals[place],
        }
    )
