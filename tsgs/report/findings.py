"""Fitting a sheet, and what that shows about its cells and rows."""

import contextlib
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtri

from tsgs.core.errors import DataError
from tsgs.core.validation import refuse_identical_rows, why_unusable
from tsgs.estimators.mle import MLE
from tsgs.outliers.calibration import Cutoff, calibrate, tail_probabilities
from tsgs.reading.sheet import Sheet


@dataclass
class Findings:
    """A fit and its diagnostics, by the user's own names."""

    sheet: Sheet
    fit: Any
    left_out: dict[str, str]
    warnings: list[str]
    level: float
    cutoff: Cutoff
    rows: pd.DataFrame  # one for each row of the sheet
    cells: pd.DataFrame  # one for each flagged cell, the worst first
    imputed: pd.DataFrame  # the fitted columns


def analyse(
    sheet: Sheet, estimator: Any, level: float, status: Callable[[str], None] = lambda text: None
) -> Findings:
    """Fit the usable columns, and judge rows at a cut-off that `level` of clean rows stay under."""
    reasons = {name: why_unusable(column.to_numpy()) for name, column in sheet.values.items()}
    unusable = {name: reason for name, reason in reasons.items() if reason}
    X = sheet.values.drop(columns=list(unusable))
    if X.shape[1] == 0:
        refuse_identical_rows(sheet.values.to_numpy().T)
        name, reason = next(iter(unusable.items()))
        raise DataError(f"No column can be fitted. For one, {name!r} {reason}.")
    missing = X.isna().to_numpy()

    status(f"Fitting {len(X):,} rows by {X.shape[1]} columns")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = estimator.fit(X)
    status("Calibrating the cut-off for rows")
    cutoff = calibrate(fit, missing, level)
    status("Measuring distances")
    imputed = fit.impute(X)
    return Findings(
        sheet,
        fit,
        sheet.left_out | unusable,
        list(dict.fromkeys(str(warning.message) for warning in caught)),
        level,
        cutoff,
        _rows(sheet, X, fit, cutoff),
        _cells(sheet, X, fit, imputed),
        imputed,
    )


def _places(sheet: Sheet, rows: Any) -> dict[str, Any]:
    return {"row": sheet.labels[rows]} | (
        {} if sheet.lines is None else {"line": sheet.lines[rows]}
    )


def _rows(sheet: Sheet, X: pd.DataFrame, fit: Any, cutoff: Cutoff) -> pd.DataFrame:
    missing = X.isna().to_numpy()
    used = np.count_nonzero(~(missing | fit.flagged_cells_), axis=1)
    flagged = fit.flagged_cells_.sum(axis=1)
    classical = np.full(len(X), np.nan)
    # Huge fill values make the classical covariance singular; the robust fit stands without it.
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(DataError):
        classical = MLE(tol=1e-4, max_iter=100).fit(X).dist_
    return pd.DataFrame(
        {
            **_places(sheet, slice(None)),
            "outlying": (tail_probabilities(fit, missing) < cutoff.tail) | (flagged > used),
            "squared_distance": fit.dist_,
            "cutoff": np.r_[np.nan, chdtri(np.arange(1, X.shape[1] + 1), cutoff.tail)][used],
            "cells_used": used,
            "cells_flagged": flagged,
            "cells_missing": missing.sum(axis=1),
            "squared_distance_all_cells": fit.mahalanobis(X),
            "squared_distance_classical": classical,
        }
    )


def _cells(sheet: Sheet, X: pd.DataFrame, fit: Any, imputed: pd.DataFrame) -> pd.DataFrame:
    rows, columns = np.nonzero(fit.flagged_cells_)
    value, expected = X.to_numpy()[rows, columns], imputed.to_numpy()[rows, columns]
    with np.errstate(over="ignore"):
        deviations = (value - expected) / np.sqrt(np.diag(fit.covariance_))[columns]
    cells = {"column": X.columns[columns], "value": value, "expected": expected}
    frame = pd.DataFrame({**_places(sheet, rows), **cells, "deviations": deviations})
    return frame.sort_values("deviations", key=abs, ascending=False, kind="stable")
