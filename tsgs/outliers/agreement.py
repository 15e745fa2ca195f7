"""Clearing flagged cells that agree with each other, such as the two weights of a heavy person.

Each of them is far from what the ordinary cells of its row predict, but the other flagged cells
explain most of its deviation. That asks less of a very extreme cell than the cut-off does, because
errors of measurement tend to grow with the value.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from tsgs.core.arrays import Floats, Mask
from tsgs.core.threads import by_rows
from tsgs.core.units import MAD_TO_SD, medians
from tsgs.core.validation import stacked_columns
from tsgs.filters.ddc import Neighbours
from tsgs.fitting.estimate import conditional_impute
from tsgs.kernels.cellwise.flagging import standardised_errors
from tsgs.outliers.residuals import Cells, columns_and_parameters

_UNEXPLAINED = 0.25  # the most of its deviation that may remain if a cell is to pass


def clear_under_fit(X: Any, fit: Any, cells: Cells, cutoff: float) -> Mask:
    """Update `cells` in place by the fitted distribution; return the rows with cells that agree.

    A row's flagged cells are tested from the worst down, each given all the other cells. One that
    fails supports no other, and once one passes, the rest are cleared with it.
    """
    columns, units, correlation = columns_and_parameters(X, fit)
    precision, origin = np.linalg.inv(correlation).astype(np.float64), np.zeros(len(correlation))

    def residuals(z: Floats) -> Floats:
        found = by_rows(lambda block: standardised_errors(block, precision, np.inf), z.copy())
        return np.asarray(found[0])

    rows = np.flatnonzero(cells.flagged.sum(axis=1) > 1)
    z, first = (units.standardise(part[:, rows]) for part in (columns, cells.imputed.T))
    kept, pending = z.copy(), cells.flagged[rows].T.copy()
    active, cleared = np.arange(len(rows)), np.zeros(len(rows), bool)
    while len(active):
        errors = np.where(pending[:, active], residuals(kept[:, active]) ** 2, -1)
        worst = errors.argmax(axis=0), active
        kept[worst] = np.nan
        filled = conditional_impute(kept[:, active].copy(), origin, correlation).table
        remaining = np.abs(z[worst] - filled[worst[0], np.arange(len(active))])
        passes = errors.max(axis=0) <= cutoff
        passes |= remaining <= _UNEXPLAINED * np.abs(z[worst] - first[worst])
        cleared[active[passes]], pending[worst] = True, passes
        active = active[~passes & (pending[:, active].sum(axis=0) > 1)]
    rows_that_agree: Mask = np.isin(np.arange(len(cells.flagged)), rows[cleared])
    if not cleared.any():
        return rows_that_agree
    rows, z = rows[cleared], z[:, cleared]
    flagged = cells.flagged[rows].T & ~pending[:, cleared]
    good = np.where(flagged, np.nan, z).copy()
    errors, (j, i) = residuals(good), np.nonzero(flagged)
    if len(i):  # Each cell that stays flagged is judged again, by the good cells alone.
        restored, each = good[:, i], np.arange(len(i))
        restored[j, each] = z[j, i]
        errors[j, i] = residuals(restored)[j, each]
    expected = units.centre + units.scale * conditional_impute(good, origin, correlation).table.T
    cells.residuals[rows], cells.flagged[rows] = errors.T, flagged.T
    cells.imputed[rows] = np.where(np.isnan(good.T), expected, columns.T[rows])
    return rows_that_agree


def clear_by_neighbours(X: Any, neighbours: Neighbours, cells: Cells, cutoff: float) -> Mask:
    """Update `cells` in place by DDC's closest columns; return the rows with cells that agree.

    DDC predicts from no extreme cell, so it expects an extreme row at the centre. Here each flagged
    or missing cell is predicted again, from all the good cells of its row. Cells that agree count
    as good if most of their row is flagged. A smaller block of them stays flagged, since it still
    departs from the rest of the row.
    """
    units, ddc, columns = neighbours.units, neighbours.predictor, stacked_columns(X)
    z, flagged = units.standardise(columns), cells.flagged.T
    agreeing = _like_closest_column(ddc, z - units.standardise(cells.imputed.T), flagged)
    rows_that_agree: Mask = 2 * agreeing.sum(axis=0) > flagged.sum(axis=0)
    whole = rows_that_agree & (2 * flagged.sum(axis=0) > np.count_nonzero(~np.isnan(z), axis=0))
    good = np.where(flagged & ~(agreeing & whole), np.nan, z)
    expected = _predict_all(_from_other_cells(ddc), good)
    residuals = np.where(flagged, (z - expected) / ddc.scales[:, None], cells.residuals.T)
    if whole.any():  # Such a row follows the usual pattern less closely, so it has its own scale.
        residuals[:, whole] /= np.maximum(MAD_TO_SD * medians(np.abs(residuals.T[whole])), 1)
    cells.residuals[:], cells.flagged[:] = residuals.T, (flagged & (residuals**2 > cutoff)).T
    expected = units.centre + units.scale * expected.T
    cells.imputed[:] = np.where(cells.flagged | np.isnan(columns.T), expected, columns.T)
    return rows_that_agree


def _like_closest_column(ddc: Any, deviations: Floats, flagged: Mask) -> Mask:
    """Mark the flagged cells whose most correlated column deviates alike, to within a half."""
    weights, columns = _without_diagonal(ddc.weights), np.arange(len(flagged))
    closest = np.asarray(weights.argmax(axis=1)).ravel()  # SciPy 1.13 gives a column
    signs = np.sign(ddc.slopes[columns, closest] * weights[columns, closest])[:, None]
    alike = np.abs(deviations - signs * deviations[closest]) < np.abs(deviations) / 2
    return np.asarray(flagged & flagged[closest] & alike)


def _without_diagonal(matrix: Any) -> Any:
    matrix = matrix.copy()
    matrix[np.diag_indices(matrix.shape[0])] = 0
    return matrix


def _from_other_cells(ddc: Any) -> Callable[[Floats], Floats]:
    """Return DDC's predictor from the other cells that are not NaN; it gives NaN if it has none."""
    slopes, weights = _without_diagonal(ddc.slopes), _without_diagonal(ddc.weights)

    @np.errstate(invalid="ignore")
    def predict(z: Floats) -> Floats:
        mean = slopes @ np.nan_to_num(z) / (weights @ ~np.isnan(z))
        return np.asarray(ddc.stretches[:, None] * mean)

    return predict


def _predict_all(predict: Callable[[Floats], Floats], good: Floats) -> Floats:
    """Predict every cell. A long gap is filled from its ends, and a cell out of reach gets 0."""
    expected = predict(good)
    while True:
        further = predict(np.where(np.isnan(good), expected, good))
        if not (reached := np.isnan(expected) & ~np.isnan(further)).any():
            return np.nan_to_num(expected)
        expected[reached] = further[reached]
