"""Deciding which cells and rows of a table are outlying under a fit."""

import contextlib
import warnings
from typing import Any, NamedTuple

import numpy as np

from tsgs.core.arrays import Floats, Mask
from tsgs.core.errors import DataError
from tsgs.core.validation import stacked_columns
from tsgs.estimators.mle import MLE
from tsgs.outliers.calibration import Calibration, calibrate, judge_rows
from tsgs.outliers.residuals import CELL_CUTOFF, Cells, judge_cells, neighbours_for
from tsgs.outliers.standardised import is_regularised, row_distances


class Assessment(NamedTuple):
    """The judgement of a table's cells, and arrays with an entry for each row."""

    cells: Cells
    distances: Floats  # squared, on all observed cells
    cutoffs: Floats
    whole_rows: Mask  # the outlying rows that a few cells do not explain

    @property
    def outlying(self) -> Mask:
        """The rows beyond their cut-off."""
        return self.distances > self.cutoffs


def calibrate_and_assess(
    estimator: Any, fit: Any, X: Any, level: float
) -> tuple[Calibration, Assessment]:
    """Find the cut-offs for a fit to X and judge X by them, measuring its rows only once."""
    distances = None if is_regularised(fit) else row_distances(X, fit)
    calibration = calibrate(estimator, fit, X, level, distances)
    return calibration, assess(X, fit, calibration, distances=distances)


def assess(
    X: Any,
    fit: Any,
    calibration: Calibration,
    *,
    training: bool = True,
    distances: Floats | None = None,
) -> Assessment:
    """Judge every row and cell. `distances` may hold the result of `row_distances`.

    A few cells explain an outlying row if they are at most a third of it, and the rest is not
    outlying. In any other outlying row, the choice of cells to blame would be arbitrary, so a cell
    stays flagged only if it is far out in its column or makes over half of the distance.
    """
    table = stacked_columns(X).T
    observed = np.count_nonzero(~np.isnan(table), axis=1)
    training_rows = np.arange(len(table)) if training else np.full(len(table), -1)
    d, cutoffs = judge_rows(X, fit, calibration, training_rows, distances)
    neighbours = neighbours_for(table, fit) if training else None
    cells = judge_cells(X, fit, CELL_CUTOFF * max(calibration.cells, 1), neighbours)
    if neighbours:
        bad = cells.flagged.sum(axis=1)
        return Assessment(cells, d, cutoffs, (d > cutoffs) & ((bad == 0) | (bad > observed // 3)))

    whole_rows = d > cutoffs
    reach = np.sqrt(CELL_CUTOFF * np.diag(fit.covariance_))
    for rows in _in_batches(np.flatnonzero(whole_rows)):
        values, bad = table[rows], cells.flagged[rows]
        count, rest = bad.sum(axis=1), row_distances(np.where(bad, np.nan, values), fit)
        limits = calibration.cutoffs(observed[rows] - count, training)
        whole = ~((count <= np.maximum(observed[rows] // 3, 1)) & (rest <= limits))
        whole_rows[rows] = whole
        rows, values = rows[whole], values[whole]
        spared = np.abs(values - fit.location_) <= reach
        spared &= 2 * cells.residuals[rows] ** 2 < d[rows, None]
        cells.flagged[rows] &= ~spared
        cells.imputed[rows] = np.where(spared, values, cells.imputed[rows])
    return Assessment(cells, d, cutoffs, whole_rows)


def _in_batches(rows: Any) -> list[Any]:
    """Cut the outlying rows into parts, since most rows of a long table may be among them."""
    return [rows[start : start + 100_000] for start in range(0, len(rows), 100_000)]


def classical_distances(X: Any) -> Floats:
    """Return the distances under the MLE, or NaN if huge values or few rows make it singular."""
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(DataError):
        return np.asarray(MLE(tol=1e-4, max_iter=100).fit(X).dist_)
    return np.full(len(X), np.nan)
