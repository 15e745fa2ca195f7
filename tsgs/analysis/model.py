"""Fitting the usable columns of a table, so that it or a later table can be judged."""

import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tsgs.core.arrays import Floats
from tsgs.core.errors import DataError
from tsgs.core.validation import refuse_identical_rows, why_unusable
from tsgs.estimators.base import Estimator
from tsgs.filters.ddc import Neighbours
from tsgs.fitting.exact_fit import DiscreteColumnError, SmallSampleError
from tsgs.outliers.assessment import Assessment, assess, calibrate_and_assess
from tsgs.outliers.calibration import Calibration
from tsgs.outliers.multistart import multistart_fit
from tsgs.preprocessing import RobustPowerTransformer
from tsgs.reading.columns import each_column


class Method(NamedTuple):
    """An estimator that has not been fitted, and its name for the user."""

    label: str
    estimator: Estimator


class Request(NamedTuple):
    """How a table is to be fitted."""

    method: Method
    for_few_rows: Method | None  # used instead below 2p rows, or if `method` refuses the sample
    level: float  # the share of clean rows that stay under the cut-off
    transform: bool
    enlarge_search: bool


@dataclass
class Model:
    """A fit with its cut-offs, and what it shows about its training table."""

    method: Method
    fit: Any
    table: pd.DataFrame  # the fitted columns, in the user's units
    transformer: RobustPowerTransformer | None
    calibration: Calibration
    neighbours: Neighbours | None
    assessment: Assessment  # of `table`, on the scale of the fit
    left_out: dict[str, str]  # the reason for each numeric column that could not be fitted
    notes: list[str]
    warnings: list[str]

    def to_fitted_scale(self, X: pd.DataFrame) -> pd.DataFrame:
        """Return a table of the fitted columns as the estimator sees it."""
        return self.transformer.transform(X) if self.transformer else X

    def assess(self, X: pd.DataFrame) -> Assessment:
        """Judge new rows of the fitted columns."""
        return assess(self.to_fitted_scale(X), self.fit, self.calibration, self.neighbours)

    def expected(self, assessment: Assessment) -> Floats:
        """Return the predictions for flagged and missing cells, in the user's units."""
        if self.transformer is None:
            return assessment.cells.imputed
        # A transformation can have a bounded range, but all between its cells can be inverted.
        low, high = self.to_fitted_scale(self.table.agg(["min", "max"])).to_numpy()
        return self.transformer.inverse_transform(np.clip(assessment.cells.imputed, low, high))


def fit_model(values: pd.DataFrame, request: Request) -> Model:
    """Fit the columns that can be fitted, and judge their cells and rows."""
    reasons = each_column(_why_not_fitted, [column.to_numpy() for _, column in values.items()])
    left_out = {name: why for name, why in zip(values, reasons, strict=True) if why}
    while True:
        X = _usable_columns(values, left_out)
        transformer = RobustPowerTransformer().set_output(transform="pandas")
        Y = transformer.fit_transform(X) if request.transform else X
        try:
            method, fit, messages = _fit(Y, request)
            break
        except DiscreteColumnError as error:
            left_out[X.columns[error.column]] = error.reason
    calibration, found, neighbours = calibrate_and_assess(method.estimator, fit, Y, request.level)
    notes = []
    if method is not request.method:
        notes.append(
            f"{len(X):,} rows are too few for {request.method.label} on {X.shape[1]:,} columns, so "
            f"{method.label} is used, with its own parameters (see --estimator)."
        )
    if request.transform:
        notes.append(
            "Each column was transformed by a Yeo-Johnson power. The location, covariance and "
            "distances are on that scale; cells and imputations are in the file's units."
        )
    return Model(
        method=method,
        fit=fit,
        table=X,
        transformer=transformer if request.transform else None,
        calibration=calibration,
        neighbours=neighbours,
        assessment=found,
        left_out=left_out,
        notes=notes,
        warnings=list(dict.fromkeys(filter(None, [*messages, calibration.warning]))),
    )


def _fit(X: pd.DataFrame, request: Request) -> tuple[Method, Any, list[str]]:
    """Return the method that could fit the table, its fit and its warnings."""
    method = request.method
    if request.for_few_rows and len(X) < 2 * X.shape[1]:
        method = request.for_few_rows
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            fit = multistart_fit(method.estimator, X, enlarge=request.enlarge_search)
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


def _usable_columns(values: pd.DataFrame, left_out: dict[str, str]) -> pd.DataFrame:
    X = values.drop(columns=list(left_out))
    if X.shape[1] == 0:
        if len(values) == 1:
            raise DataError("One row cannot be fitted. To judge it by others, use --reference.")
        refuse_identical_rows(values.to_numpy().T)
        name, reason = next(iter(left_out.items()))
        raise DataError(f"No column can be fitted. For one, {name!r} {reason}.")
    return X
