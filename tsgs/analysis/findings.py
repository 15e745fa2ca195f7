"""Fitting a sheet, and what that shows about its cells and rows."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tsgs.core.arrays import Floats
from tsgs.core.errors import DataError
from tsgs.core.validation import refuse_identical_rows, why_unusable
from tsgs.estimators.base import Estimator
from tsgs.fitting.exact_fit import DiscreteColumnError, SmallSampleError
from tsgs.outliers.assessment import Assessment, calibrate_and_assess, classical_distances
from tsgs.outliers.calibration import Calibration
from tsgs.outliers.multistart import multistart_fit
from tsgs.preprocessing import RobustPowerTransformer, skewed_columns
from tsgs.reading.columns import each_column
from tsgs.reading.sheet import Sheet


class Request(NamedTuple):
    """How a sheet is to be fitted."""

    method: tuple[str, Estimator]  # with its label
    for_few_rows: tuple[str, Estimator] | None  # to use instead, below 2p rows or if it refuses
    level: float  # the share of clean rows that stay under the cut-off
    transform: bool
    enlarge_search: bool


@dataclass
class Findings:
    """A fit and its diagnostics, by the user's own names."""

    sheet: Sheet
    method: str
    fit: Any
    lambdas: Floats | None  # if the fit is on a transformed scale
    skewed: list[str]  # the columns that would gain from that
    left_out: dict[str, str]
    notes: list[str]  # on how it was fitted
    warnings: list[str]
    calibration: Calibration
    assessment: Assessment  # on the scale of the fit
    rows: pd.DataFrame  # one for each row of the sheet
    cells: pd.DataFrame  # one for each cell that contradicts its row, the worst first
    imputed: pd.DataFrame  # the fitted columns, in the user's units


def analyse(
    sheet: Sheet, request: Request, status: Callable[[str], None] = lambda text: None
) -> Findings:
    """Fit the usable columns, and judge their cells and rows."""
    reasons = each_column(
        _why_not_fitted, [column.to_numpy() for _, column in sheet.values.items()]
    )
    unusable = {name: why for name, why in zip(sheet.values, reasons, strict=True) if why}
    while True:
        X = _usable_columns(sheet, unusable)
        status(f"Fitting {len(X):,} rows by {X.shape[1]} columns")
        scale = RobustPowerTransformer().set_output(transform="pandas")
        Y = scale.fit_transform(X) if request.transform else X
        try:
            (label, estimator), fit, messages = _fit(Y, request)
            break
        except DiscreteColumnError as error:
            unusable[X.columns[error.column]] = error.reason
    status("Calibrating the cut-offs and measuring distances")
    classical = classical_distances(Y)  # first, so that its memory is free again for the rest
    calibration, assessment = calibrate_and_assess(estimator, fit, Y, request.level)
    imputed, notes = assessment.cells.imputed, []
    if estimator is not request.method[1]:
        notes.append(
            f"{len(X):,} rows are too few for {request.method[0]} on {X.shape[1]:,} columns, so "
            f"{label} is used, with its own parameters (see --estimator)."
        )
    if request.transform:
        # A transformation can have a bounded range, but all between its cells can be inverted.
        back = scale.inverse_transform(np.clip(imputed, Y.min().to_numpy(), Y.max().to_numpy()))
        back = np.fmax(np.fmin(back, X.max().to_numpy()), X.min().to_numpy())
        imputed = np.where(assessment.cells.flagged | X.isna(), back, X)
        notes.append(
            "Each column was transformed by a Yeo-Johnson power. The location, covariance and "
            "distances are on that scale; cells and imputations are in the file's units."
        )
    return Findings(
        sheet,
        label,
        fit,
        scale.lambdas_ if request.transform else None,
        [] if request.transform else _skewed(X, assessment),
        sheet.left_out | unusable,
        notes,
        list(dict.fromkeys(filter(None, [*messages, calibration.warning]))),
        calibration,
        assessment,
        _rows(sheet, Y, fit, assessment, classical),
        _cells(sheet, X, imputed, assessment),
        pd.DataFrame(imputed, columns=X.columns, copy=False),
    )


def _fit(X: pd.DataFrame, request: Request) -> tuple[tuple[str, Estimator], Any, list[str]]:
    """Return the method that could fit the table, its fit and its warnings."""
    method = request.method
    if request.for_few_rows and len(X) < 2 * X.shape[1]:
        method = request.for_few_rows
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            fit = multistart_fit(method[1], X, enlarge=request.enlarge_search)
    except SmallSampleError:
        if request.for_few_rows is None:
            raise
        return _fit(X, request._replace(method=request.for_few_rows, for_few_rows=None))
    return method, fit, [str(warning.message) for warning in caught]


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


def _skewed(X: pd.DataFrame, assessment: Assessment) -> list[str]:
    return list(X.columns[skewed_columns(X.to_numpy(), np.flatnonzero(~assessment.whole_rows))])


def _row_identifiers(sheet: Sheet, rows: Any) -> dict[str, Any]:
    return {"row": sheet.labels[rows]} | (
        {} if sheet.lines is None else {"line": sheet.lines[rows]}
    )


def _rows(
    sheet: Sheet, X: pd.DataFrame, fit: Any, assessment: Assessment, classical: Floats
) -> pd.DataFrame:
    missing = X.isna().to_numpy()
    return pd.DataFrame(
        {
            **_row_identifiers(sheet, slice(None)),
            "outlying": assessment.outlying,
            "squared_distance": fit.dist_,
            "cutoff": assessment.cutoffs,
            "cells_used": np.count_nonzero(~(missing | fit.flagged_cells_), axis=1),
            "cells_flagged": assessment.cells.flagged.sum(axis=1),
            "cells_missing": missing.sum(axis=1),
            "squared_distance_all_cells": assessment.distances,
            "squared_distance_classical": classical,
            "whole_row": assessment.whole_rows,
        }
    )


def _cells(sheet: Sheet, X: pd.DataFrame, imputed: Floats, assessment: Assessment) -> pd.DataFrame:
    residuals, (columns, rows) = assessment.cells.residuals, np.nonzero(assessment.cells.flagged.T)
    values, expected, gaps = (part[rows, columns] for part in (X.to_numpy(), imputed, residuals))
    order = np.argsort(-np.abs(gaps), kind="stable")
    rows, columns = rows[order], columns[order]
    return pd.DataFrame(
        {
            **_row_identifiers(sheet, rows),
            "column": X.columns.take(columns),
            "value": values[order],
            "expected": expected[order],
            "deviations": gaps[order],
        }
    )
