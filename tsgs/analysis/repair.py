"""Choosing the flagged cells that are clearly errors, and the values to write in their place.

Real columns have longer tails than normal ones, so a residual is measured in widths: the size that
95% of its column's residuals stay under. `benchmarks/repairs.py` measures the rule.
"""

import contextlib
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import clone

from tsgs.analysis.model import Model, sample_of
from tsgs.core.arrays import Floats, Mask, Positions, observed_counts
from tsgs.core.covariance import as_correlation
from tsgs.core.threads import in_parallel
from tsgs.outliers.assessment import Assessment
from tsgs.outliers.residuals import cell_residuals
from tsgs.preprocessing import RobustPowerTransformer
from tsgs.reading.columns import each_column
from tsgs.reading.numbers import fewest_decimals

_BULK, _NORMAL_WIDTH = 0.95, 1.96
_FAR = 2.5  # widths, which is about 5 standard deviations in a normal column
_APART = 2  # times the next residual
_COMMON = 0.04  # the share of far cells in a typical column that long tails do not reach
_ORDINARY = 2.58  # standard deviations, which hold 99% of normal cells
_ODDS = 20  # that a cell is the wrong one of its row
_BLOCK = 20_000  # rows
_SLACK = 2  # standard deviations by which a new value may miss its prediction


class _Widths(NamedTuple):
    """Each field is a number for one column, or an array for all."""

    plain: Any
    trimmed: Any  # once the far cells are set aside
    largest: Any  # residual within `_FAR` plain widths


@np.errstate(all="ignore")  # for good cells, which deviate by 0, and fill values such as 1e300
def clear_errors(model: Model, X: pd.DataFrame, found: Assessment) -> Mask:
    """Mark the flagged cells of X that are far out, and show a second sign of being wrong.

    The cell may stand apart from the rest of its column, or fit its row once its decimal point is
    moved by one place. Or far cells may be common in most columns.
    """
    widths = _Widths(*np.transpose(each_column(_widths, list(model.assessment.cells.residuals.T))))
    rows = found.cells.flagged.any(axis=1)
    if model.neighbours:  # In a wide table, such a row has a whole block of cells that deviate.
        rows &= ~found.beyond_repair
    far, clear_if_common, clear = (np.zeros(X.shape, bool) for _ in range(3))

    def judge(part: Positions) -> None:
        far[part], clear_if_common[part], clear[part] = _signs(model, X, found, part, widths)

    in_parallel(judge, _in_blocks(rows))
    counts = X.count().to_numpy()
    if np.median(far.sum(axis=0) - np.maximum(_COMMON * counts, 1)) > 0:
        clear = clear_if_common
    clear &= ~_unpredictable_whole_numbers(model)
    if clear.any() and not (model.transformer or model.neighbours):
        _unmark_skew(model, X, clear)
    # Only new rows can be far in more of a column than that. Then its units have changed.
    return np.asarray(clear & (clear.sum(axis=0) <= _most_errors(counts)))


def _in_blocks(rows: Any) -> list[Positions]:
    """Split the marked rows, so that a long table needs little memory."""
    (positions,) = rows.nonzero()
    return [positions[start : start + _BLOCK] for start in range(0, len(positions), _BLOCK)]


def _signs(
    model: Model, X: pd.DataFrame, found: Assessment, rows: Positions, widths: _Widths
) -> tuple[Mask, Mask, Mask]:
    """Mark the far cells of some rows, those of them to blame, and those with a second sign."""
    table, predicted = X.iloc[rows], found.cells.imputed[rows]
    values, residuals = table.to_numpy(), found.cells.residuals[rows]
    flagged = found.cells.flagged[rows]
    per_unit = residuals / (model.to_fitted_scale(table).to_numpy() - predicted)
    as_given, tenth, tenfold = (
        np.abs((_on_open_scale(model, table * factor) - predicted) * per_unit)
        for factor in (1, 0.1, 10)
    )
    sizes = np.where(flagged, np.fmax(as_given, np.abs(residuals)), np.abs(residuals))
    slipped = np.minimum(tenth, tenfold) < widths.plain
    # A row of one value throughout is a code or a careless respondent, not a slip.
    varies = np.fmin.reduce(values, axis=1) < np.fmax.reduce(values, axis=1)
    far = _far(sizes / widths.trimmed) & (varies | (observed_counts(values.T) < 3))[:, None]
    to_blame = far & (_to_blame(residuals, flagged, model.fit.precision_) | (slipped & flagged))
    is_apart = slipped | (sizes > _APART * widths.largest)
    return far, to_blame, to_blame & is_apart & _far(sizes / widths.plain)


def _unpredictable_whole_numbers(model: Model) -> Mask:
    """Mark the whole-numbered columns of which the others say no more than chance would.

    They may be identifiers in any order, and a new value would only be the column's centre.
    """
    (n, p), fit, X = model.table.shape, model.fit, sample_of(model.table)
    explained = 1 - 1 / (fit.precision_.diagonal() * fit.covariance_.diagonal())
    is_whole = ((X.round() == X) | X.isna()).all().to_numpy()
    return np.asarray(is_whole & (explained < min(0.1 + 3 * p / n, 0.5)))


def _on_open_scale(model: Model, X: pd.DataFrame) -> Floats:
    """Return rows on the scale of the fit, continued by its tangents beyond the good cells.

    A transformation draws a long tail in, and with it an error of any size.
    """
    if model.transformer is None:
        return np.asarray(X)
    inside = X.clip(*model.good_cells.agg(["min", "max"]).to_numpy(), axis=1)
    edge, next_to_it = (model.to_fitted_scale(Y) for Y in (inside, inside + 1e-6 * (X - inside)))
    return np.asarray(edge + 1e6 * (next_to_it - edge))


def _unmark_skew(model: Model, X: pd.DataFrame, clear: Mask) -> None:
    """Take the mark from the cells that are ordinary under a fit to the transformed table."""
    transformer = RobustPowerTransformer()
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(ValueError):
        fit = clone(model.method.estimator).fit(transformer.fit_transform(sample_of(model.table)))

        def unmark(rows: Positions) -> None:
            residuals = cell_residuals(transformer.transform(X.iloc[rows]), fit)
            clear[rows] &= ~(np.abs(residuals) < _ORDINARY)

        in_parallel(unmark, _in_blocks(clear.any(axis=1)))


def _most_errors(cells: Any) -> Any:
    """Return how many errors a column may hold, with room for chance if a tenth are wrong."""
    return cells // 6 + 2


def _widths(residuals: Floats) -> _Widths:
    residuals = residuals[~np.isnan(residuals)]
    sizes, n = np.sort(np.abs(residuals)), len(residuals)
    # Set aside as many cells as are far from those that remain.
    remaining = np.arange(max(n - _most_errors(n), 1), n + 1)
    candidates = np.maximum(sizes[(_BULK * (remaining - 1)).astype(int)], _NORMAL_WIDTH)
    first = np.argmax(np.r_[sizes, np.inf][remaining] > _FAR * candidates)
    kept, trimmed = remaining[first], candidates[first]
    plain = max(sizes[min(int(_BULK * n), max(n - 3, 0))], _NORMAL_WIDTH)
    # Over 5% of far cells widen their column, and so hide each other. That is right for a long
    # tail, which leaves no gap, and for a second group, whose residuals lie close together.
    if n - kept > 2 and sizes[kept] > _APART * sizes[kept - 1]:
        low, high = np.quantile(residuals[np.abs(residuals) >= sizes[kept]], [0.25, 0.75])
        plain = trimmed if high - low > _APART * trimmed else plain
    return _Widths(plain, trimmed, sizes[sizes <= _FAR * plain][-1])


def _far(sizes: Floats) -> Mask:
    """Mark the residuals, given in widths, that are far out for their column and for their row.

    A row whose other cells also deviate is an unusual case, so it is allowed more. If most of its
    cells are far, nothing is left to tell which of them is wrong.
    """
    far: Mask = sizes > _FAR
    observed = np.count_nonzero(~np.isnan(sizes), axis=1)
    far[2 * far.sum(axis=1) > np.maximum(observed, 2)] = False
    # The median of the other cells: a far cell lies above it, or else is not far for its row.
    rows = np.flatnonzero(far.any(axis=1) & (observed > 1))
    ordered, others = np.sort(sizes[rows], axis=1), observed[rows, None] - 1
    middle = (np.take_along_axis(ordered, k, axis=1) for k in ((others - 1) // 2, others // 2))
    far[rows] &= sizes[rows] > _FAR * _NORMAL_WIDTH * sum(middle) / 2
    return far


def _to_blame(residuals: Floats, flagged: Mask, precision: Floats) -> Mask:
    """Mark the flagged cells that explain their row far better than an error in another would.

    Of two measurements that only disagree with each other, either may be the wrong one.
    """
    marked, good = flagged.copy(), np.where(flagged, np.nan, residuals)
    partial = as_correlation(precision)
    for j in np.flatnonzero(marked.any(axis=0)):
        own = residuals[marked[:, j], j]
        others = np.nan_to_num(good[marked[:, j]] + np.outer(own, partial[j]))  # if j were kept
        marked[marked[:, j], j] = own**2 - (others**2).max(axis=1) > 2 * np.log(_ODDS)
    return marked


def new_values(model: Model, found: Assessment, old: Floats, i: Any, j: Any) -> Floats:
    """Return a value for each cell (i, j) that now holds `old`, or `old` if there is no better.

    A prediction beyond the column's good cells may be impossible, like a rating of 6 out of 5. It
    moves to the last of them if the row allows that too, or if it has a sign that none of them has.
    """
    good = model.good_cells
    ends = good.agg(["min", "max"])
    (low, high), predicted = ends.to_numpy()[:, j], found.cells.imputed[i, j]
    miss = np.clip(predicted, *model.to_fitted_scale(ends).to_numpy()[:, j]) - predicted
    allowed = miss**2 * np.diag(model.fit.precision_)[j] <= _SLACK**2

    expected = model.expected(found)[i, j]
    scale, origin, step = np.transpose([_grid(cells.dropna()) for _, cells in good.items()])[:, j]
    new = (origin + step * np.round((expected * scale - origin) / step)) / scale
    impossible = (np.sign(new) < np.sign(low)) | (np.sign(new) > np.sign(high))
    impossible |= np.isinf(new)
    new = np.where(allowed | impossible, np.clip(new, low, high), new) + 0.0  # -0.0 becomes 0.0
    # The halfway point shows which is nearer, even if the expected value is infinite.
    is_nearer = np.where(new < old, expected < (new + old) / 2, expected > (new + old) / 2)
    return np.where(np.where(np.isnan(old), allowed | ~impossible, is_nearer), new, old)


def _grid(cells: pd.Series) -> tuple[float, float, float]:
    """Return the power of ten that makes some cells whole, and then one of them and their step."""
    scale = 10.0 ** fewest_decimals(cells)
    whole = np.round(cells.to_numpy()[:: len(cells) // 100_000 + 1] * scale)
    if not len(whole) or np.abs(whole).max() > 2**53:
        return scale, 0, 1
    return scale, whole[0], max(np.gcd.reduce((whole - whole[0]).astype(np.int64)), 1)
