"""Deciding which cells and rows of a table are outlying under a fit."""

import contextlib
import warnings
from typing import Any, NamedTuple

import numpy as np

from tsgs.core.arrays import Floats, Mask
from tsgs.core.covariance import CELL_CUTOFF
from tsgs.core.errors import DataError
from tsgs.core.validation import stacked_columns
from tsgs.estimators.mle import MLE
from tsgs.filters.ddc import Neighbours
from tsgs.outliers.agreement import clear_by_neighbours, clear_under_fit
from tsgs.outliers.calibration import Calibration, calibrate, judge_rows
from tsgs.outliers.residuals import (
    Cells,
    is_regularised,
    judge_cells,
    neighbours_for,
    row_distances,
)


class Assessment(NamedTuple):
    """The judgement of a table's cells, and arrays with an entry for each row."""

    cells: Cells
    distances: Floats  # squared, on all observed cells
    cutoffs: Floats
    whole_rows: Mask  # the outlying rows that a few cells do not explain
    beyond_repair: Mask  # the outlying rows that give no safe ground for imputing

    @property
    def outlying(self) -> Mask:
        """The rows beyond their cut-off."""
        return self.distances > self.cutoffs


def calibrate_and_assess(
    estimator: Any,
    fit: Any,
    X: Any,
    level: float,
    known: Calibration | None = None,
    simulated: dict[Any, Calibration] | None = None,
) -> tuple[Calibration, Assessment, Neighbours | None]:
    """Find the cut-offs for a fit to X and judge X; also return what judges a wide fit's cells."""
    distances = None if is_regularised(fit) else row_distances(X, fit)
    calibration = known or calibrate(estimator, fit, X, level, distances, simulated)
    neighbours = neighbours_for(X, fit)
    found = assess(X, fit, calibration, neighbours, training=True, distances=distances)
    return calibration, found, neighbours


def assess(
    X: Any,
    fit: Any,
    calibration: Calibration,
    neighbours: Neighbours | None = None,
    *,
    training: bool = False,
    distances: Floats | None = None,
) -> Assessment:
    """Judge every row and cell. `distances` may hold the result of `row_distances`.

    An outlying row is beyond repair if most of its cells are flagged, or if it has extreme cells
    that agree with the rest of it: those are true values, or else codes for missing ones.
    """
    table = stacked_columns(X).T
    observed = np.count_nonzero(~np.isnan(table), axis=1)
    training_rows = np.arange(len(table)) if training else np.full(len(table), -1)
    distances, cutoffs = judge_rows(X, fit, calibration, training_rows, distances)
    outlying = distances > cutoffs
    cutoff = CELL_CUTOFF * max(calibration.cells if training else calibration.new_cells, 1)
    cells = judge_cells(X, fit, cutoff, neighbours)
    reach = np.sqrt(CELL_CUTOFF * np.diag(fit.covariance_))
    extreme = (table > fit.location_ + reach) | (table < fit.location_ - reach)
    if neighbours:
        agree = clear_by_neighbours(X, neighbours, cells, cutoff)
    else:
        agree = clear_under_fit(X, fit, cells, cutoff)
        agree |= (extreme & ~cells.flagged).any(axis=1)
    count = cells.flagged.sum(axis=1)
    beyond_repair = outlying & (agree | (2 * count > observed))

    # A few cells explain an outlying row if they are at most a third of it, and the rest is not
    # outlying. A wide fit has no cut-off for the rest.
    whole_rows = outlying & ((count == 0) | (count > np.maximum(observed // 3, 1)) | agree)
    for rows in [] if neighbours else _in_batches(np.flatnonzero(outlying)):
        rest = row_distances(np.where(cells.flagged[rows], np.nan, table[rows]), fit)
        whole_rows[rows] |= ~(rest <= calibration.cutoffs(observed[rows] - count[rows], training))
        # In such a row the choice of cells to blame would be arbitrary, so a cell stays flagged
        # only if it is extreme in its column or makes over half of the distance.
        rows = rows[whole_rows[rows]]
        spared = ~extreme[rows] & (2 * cells.residuals[rows] ** 2 < distances[rows, None])
        cells.flagged[rows] &= ~spared
        cells.imputed[rows] = np.where(spared, table[rows], cells.imputed[rows])
    return Assessment(cells, distances, cutoffs, whole_rows, beyond_repair)


def _in_batches(rows: Any) -> list[Any]:
    """Cut the outlying rows into parts, since most rows of a long table may be among them."""
    return [rows[start : start + 100_000] for start in range(0, len(rows), 100_000)]


def classical_distances(X: Any, new: Any = None) -> Floats:
    """Return the distances of X, or of new rows, under the MLE of X; NaN if that is singular."""
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(DataError):
        fit = MLE(tol=1e-4, max_iter=100).fit(X)
        return np.asarray(fit.dist_ if new is None else fit.mahalanobis(new))
    return np.full(len(X if new is None else new), np.nan)
