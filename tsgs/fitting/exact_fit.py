"""Telling the user why a scatter is singular or nearly so.

The causes are tried in this order: a linear relation among the columns, a discrete column, huge
values, repeated rows and a small sample. Where part of the rows has ruined the fit, the error is a
`BreakdownError`; a table that the method cannot take at all gets a plain `DataError`.
"""

import math
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from itertools import combinations
from typing import Any, NamedTuple, NoReturn

import numpy as np
from numpy.random import Generator
from scipy.linalg import eigvalsh
from scipy.special import chdtri

from tsgs.core.arrays import (
    Floats,
    Mask,
    Positions,
    observed_counts,
    without_cells,
    without_incomplete_rows,
)
from tsgs.core.errors import BreakdownError, DataError
from tsgs.core.units import Units, medians
from tsgs.core.validation import Names, copies_of, name_columns, name_rows
from tsgs.fitting.estimate import Estimate, conditional_impute, is_singular
from tsgs.fitting.scaling import chi2_quantile
from tsgs.fitting.subsets import random_subsets, row_hashes, search_sample
from tsgs.kernels.gaussian.em import inverse
from tsgs.kernels.gaussian.matrices import SWAMPED
from tsgs.kernels.searches.mcd_and_fast_s import mcd_search
from tsgs.kernels.searches.subsets import GROW
from tsgs.kernels.univariate.tables import unit_row_products

# A standardised variance below this starts a search for an exact fit; alone it is no error.
_SMALL_VARIANCE = 1 / 200
_NEARLY_COLLINEAR = 1e-4  # the standard deviation about a relation, in MADs
_HUGE_CELL = 1e4  # in MADs; beside it, the other cells of a row can be lost in rounding
_REPEATED = 1 / 20  # a row counts as repeated if this share of the table, and three rows, equal it
_COLLAPSED = 100  # a variance that repeated rows have changed by this factor is no estimate


class Labels(NamedTuple):
    """The names and units that a message needs to describe a standardised table."""

    method: str
    columns: Names
    rows: Names  # None where they have only positions
    positions: Positions  # in X, of the rows that were fitted
    units: Units


class SmallSampleError(DataError):
    """A method needs more rows for so many columns."""


class DiscreteColumnError(BreakdownError):
    """A robust fit collapses onto one value of a column."""

    def __init__(self, message: str, column: int = 0, reason: str = "") -> None:
        super().__init__(message)
        self.column, self.reason = column, reason


class RedundantColumnError(DataError):
    """The other columns determine a column."""

    def __init__(self, message: str, column: int = 0) -> None:
        super().__init__(message)
        self.column = column


class ExactFitError(RedundantColumnError, BreakdownError):
    """They do so in most rows, and a robust fit collapses onto those."""


class _Relation(NamedTuple):
    """The equation normal @ z[columns] = offset, for a normal of length 1."""

    columns: list[int]
    normal: Floats
    offset: float
    spread: float = 0.0  # of the rows that satisfy it best; 0 if their scatter is singular

    @property
    def subject(self) -> int:
        """The place in `columns` of that with the largest coefficient, such as a total."""
        sizes = np.abs(self.normal).round(6)
        return max(range(len(sizes)), key=lambda j: (sizes[j], j))

    def errors(self, z: Floats) -> Floats:
        return np.asarray(self.normal @ z[self.columns] - self.offset)

    def holds(self, z: Floats) -> Mask:
        return np.asarray(np.abs(self.errors(z)) < max(1e-5, 30 * self.spread))


def refuse_dependent_columns(z: Floats, labels: Labels) -> None:
    """Raise an error that names the columns in a linear relation that all rows satisfy."""
    p, complete = len(z), without_incomplete_rows(z) if np.isnan(z).any() else z
    candidates: list[list[int]] = []
    if complete.shape[1] > p + 1:
        if (relation := _shared_relation(complete, range(p))) is None:
            return
        candidates.append(relation.columns)
    if complete is not z:  # too few complete rows may not show even duplicated columns
        candidates += map(list, combinations(range(p), 2))
    for columns in candidates:
        x = z[columns]
        (seen,) = np.nonzero(~np.isnan(x).any(axis=0))
        # Any p points lie on a hyperplane, and a few complete rows may well be copies of so few.
        enough = len(x) + 1 if complete is z else max(2 * len(x) + 2, 10)
        if len(seen) >= enough and (relation := _shared_relation(x.take(seen, 1), columns)):
            moderate = (np.abs(x) < _HUGE_CELL).all(axis=0)
            if len(relation.columns) > 1 and _count_distinct(z[:, moderate]) >= enough:
                column = relation.columns[relation.subject]
                raise RedundantColumnError(_collinear(relation, z, labels), column)


def check_near_singular(estimate: Estimate, z: Floats, labels: Labels) -> None:
    """Look for an exact fit that a floor on the eigenvalues, or an early stop, has hidden."""
    if max(inverse(estimate.mean, estimate.scatter).diagonal().tolist()) > 1 / _SMALL_VARIANCE:
        if relation := _majority_relation(estimate.scatter, z):
            _report_relation(relation, z, labels, fatal=relation.spread == 0)
        _refuse_discrete_columns(estimate.scatter, z, labels)


def check_repeated_rows(
    estimate: Estimate, z: Floats, labels: Labels, refit: Callable[[Floats], Floats | None]
) -> None:
    """Refuse a fit that is far thinner than one without the copies of repeated rows.

    That second fit is made only if over a quarter of the rows are repeated, or if the first did not
    converge. A collapse can then also show as a growing variance.
    """
    if not (groups := _repeated_rows(z, 1 / 4 if estimate.converged else 0)):
        return
    if (scatter := refit(np.delete(z, np.concatenate([g[1:] for g in groups]), axis=1))) is None:
        return
    change = eigvalsh(scatter, estimate.scatter)[-1]
    if not estimate.converged:
        change = max(change, eigvalsh(estimate.scatter, scatter)[-1])
    if change > _COLLAPSED:
        _refuse_repeated_rows(groups, z, labels)
    if change > math.sqrt(_COLLAPSED):
        warnings.warn(
            f"{_identical(groups, z, labels)}. In some direction they change the variance from "
            f"{labels.method} by a factor of {change:.0f}.",
            stacklevel=4,
        )


def check_small_fit(estimate: Estimate, z: Floats, labels: Labels) -> None:
    """Refuse a fit to little more than 2p rows that puts a third of them far out.

    So few rows have subsets that are nearly singular by chance, and the rest then look outlying.
    """
    p, n = z.shape
    if n > 2.5 * p:
        return
    # A cell that is far out in its own column is no evidence against the fit.
    rows = without_cells(z, z**2 > chi2_quantile(1, 1 - 0.01 / z.size))
    d = conditional_impute(rows, estimate.mean, estimate.scatter).d
    if 3 * np.count_nonzero(d > chdtri(observed_counts(rows), 0.01 / n)) >= n:
        _refuse_small_sample(z, labels)


def refuse_singular_fit(scatter: Floats | None, z: Floats, labels: Labels) -> NoReturn:
    """Raise the error that says why a method found only a singular scatter."""
    finite = scatter if scatter is not None and np.isfinite(scatter).all() else None
    if relation := _majority_relation(finite, z):
        _report_relation(relation, z, labels, fatal=True)
    if finite is not None:
        _refuse_discrete_columns(finite, z, labels)
    swamped = np.flatnonzero(scatter is not None and np.diag(scatter) > SWAMPED)
    if len(swamped) and np.nanmax(np.abs(z)) > _HUGE_CELL:
        raise BreakdownError(
            f"Huge values in {name_columns(swamped, labels.columns)} swamp the other rows, so the "
            f"scatter from {labels.method} is singular to rounding. Use TSGS, which sets them "
            "aside, or replace them by NaN."
        ) from None
    if groups := _repeated_rows(z):
        _refuse_repeated_rows(groups, z, labels)
    if np.count_nonzero(~np.isnan(z)) / len(z) < 5 * len(z):
        _refuse_small_sample(z, labels)
    raise BreakdownError(
        f"{labels.method} collapsed onto a part of the rows that lies on a hyperplane, or in a "
        'tight cluster, so its scatter is singular. That of MRCD(filter="DDC"), or ddc_mrcd, '
        "never is."
    ) from None


def _refuse_small_sample(z: Floats, labels: Labels) -> NoReturn:
    (p, n), distinct = z.shape, _count_distinct(z)
    rows = f"{n} rows" if distinct == n else f"{n} rows, of which {distinct} are distinct,"
    raise SmallSampleError(
        f"The sample is too small for {labels.method}: {rows} are too few for {p} columns once "
        'outliers and missing cells are set aside. MRCD(filter="DDC"), or ddc_mrcd, needs no more.'
    ) from None


def _count_distinct(z: Floats) -> int:
    return len(np.unique(row_hashes(z)))


def _repeated_rows(z: Floats, more_than: float = 0.0) -> list[Positions]:
    """Return the groups of identical rows, if they hold more than this share of the table."""
    p, n = z.shape
    if n - np.count_nonzero(np.diff(np.sort(z[0])) > 0) <= more_than * n / 2:
        return []  # the quick way out: too few of the first column's cells are tied or missing
    fewest, ties = max(3, _REPEATED * n), np.full(n, n)
    for column in z:  # a row has no more copies than the rarest of its values
        _, places, counts = np.unique(column, return_inverse=True, return_counts=True)
        ties = np.where(np.isnan(column), ties, np.minimum(ties, counts[places]))
        if np.count_nonzero(ties >= fewest) <= more_than * n:
            return []
    groups, left = [], (ties >= fewest) & (2 * observed_counts(z) > p)
    while p > 1 and left.any():
        alike = left & copies_of(z[:, np.argmax(left * ties)], z)
        rows = left & copies_of(medians(z[:, alike]), z)  # the medians fill that row's gaps
        if rows.sum() < fewest:
            break
        groups.append(np.flatnonzero(rows))
        left &= ~rows
    return groups if sum(map(len, groups)) > more_than * n else []


def _identical(groups: list[Positions], z: Floats, labels: Labels) -> str:
    rows = np.sort(np.concatenate(groups))
    within = f" within {len(groups)} groups" if len(groups) > 1 else ""
    names = name_rows(labels.positions[rows], labels.rows)
    return f"{len(rows):,} of the {z.shape[1]:,} rows are identical{within}: {names}"


def _refuse_repeated_rows(groups: list[Positions], z: Floats, labels: Labels) -> NoReturn:
    raise BreakdownError(
        f"{_identical(groups, z, labels)}. {labels.method} collapsed onto them. If they are copies "
        'or placeholders, leave them out; if not, try MRCD(filter="DDC"), or ddc_mrcd.'
    ) from None


def _refuse_discrete_columns(scatter: Floats, z: Floats, labels: Labels) -> None:
    # The filter and missing cells can make one value a majority of the rows that are used.
    for j in np.flatnonzero(np.diag(scatter) < _SMALL_VARIANCE):
        _refuse_discrete_column(int(j), z, labels)


def _refuse_discrete_column(j: int, z: Floats, labels: Labels) -> None:
    values, counts = _value_counts(z[j])
    # If most of the tied cells are in copies of one row, leaving out the column would not help.
    if counts.max() < 3 or counts.max() < 2 * max(map(len, _repeated_rows(z)), default=0):
        return
    value = _sum_or_zero(labels.units.centre[j], labels.units.scale[j] * values[counts.argmax()])
    reason = (
        f"is discrete: {counts.max():,} of its {counts.sum():,} values are {value:g}, and the "
        "robust fit collapses onto those"
    )
    message = f"Exact fit: the {name_columns([j], labels.columns)} {reason}. Leave it out."
    shares = [counts.max() / counts.sum() for _, counts in map(_value_counts, z)]
    if others := [k for k, share in enumerate(shares) if share > 1 / 3 and k != j]:
        message += f" Many values are equal in {name_columns(others, labels.columns)} too."
    raise DiscreteColumnError(message, int(j), reason) from None


def _value_counts(column: Floats) -> Any:
    return np.unique_counts(column[~np.isnan(column)])


def _relation(columns: Sequence[int], normal: Floats, offset: float, spread: float) -> _Relation:
    """Return the relation without the columns whose coefficients are only noise."""
    kept = np.abs(normal) > max(1e-4 * np.abs(normal).max(), 10 * spread)
    length = np.linalg.norm(normal)
    involved = np.asarray(columns)[kept].tolist()
    return _Relation(involved, normal[kept] / length, float(offset / length), spread)


def _shared_relation(x: Floats, columns: Sequence[int]) -> _Relation | None:
    """Return a relation that every row satisfies to rounding; x holds these columns, complete."""
    # Rows of equal length, so that a huge outlier cannot dominate the sum.
    gram = unit_row_products(np.ascontiguousarray(x))
    if not is_singular(np.zeros(len(gram)), gram):
        return None
    sizes = range(2, len(gram) + 1)
    size = next(size for size in sizes if is_singular(np.zeros(size), gram[:size, :size].copy()))
    vector = np.linalg.eigh(gram[:size, :size]).eigenvectors[:, 0]
    return _relation(columns[: size - 1], vector[1:], -vector[0], 0.0)


def _majority_relation(scatter: Floats | None, z: Floats) -> _Relation | None:
    """Return a relation that holds in half of the rows, and in more than chance allows."""
    for columns in _column_sets(scatter, len(z)):
        p, rng = len(columns), np.random.default_rng(0)
        rows = search_sample(z[:, ~np.isnan(z[columns]).any(axis=0)], rng)
        h = max(math.ceil(rows.shape[1] / 2), 2 * p + 2)
        if h > rows.shape[1]:
            continue
        # The search skips singular subsets, so it would miss a relation that has no exception.
        x = np.ascontiguousarray(rows[columns])
        if relation := _shared_relation(x, columns) or _closest_relation(x, columns, h, rng):
            # Rounding, since a tight cluster is no more evidence than its centre.
            distinct = _count_distinct(x[:, relation.holds(rows)].round(3))
            if p == 1 or distinct > (2 * p + 1 if relation.spread else p):
                return relation
    return None


def _closest_relation(x: Floats, columns: list[int], h: int, rng: Generator) -> _Relation | None:
    """Return the thinnest direction of the MCD's h rows, if they are nearly collinear in it."""
    found = mcd_search(x, *random_subsets(x, len(x) + 1, 48, rng, GROW), h, 20)
    if found.best_score[0] == np.inf:
        return None
    values, vectors = np.linalg.eigh(found.scatter)
    spread = 0.0 if found.best_score[0] == -np.inf else math.sqrt(max(values[0], 1e-14))
    if spread > _NEARLY_COLLINEAR:
        return None
    return _relation(columns, vectors[:, 0], vectors[:, 0] @ found.mean, spread)


def _column_sets(scatter: Floats | None, p: int) -> Iterator[list[int]]:
    """Yield all columns, then those in the direction of least variance, which more rows observe."""
    yield list(range(p))
    if scatter is not None:
        direction = np.abs(np.linalg.eigh(scatter).eigenvectors[:, 0])
        if len(columns := np.flatnonzero(direction > 0.02 * direction.max())) < p:
            yield columns.tolist()


def _report_relation(relation: _Relation, z: Floats, labels: Labels, *, fatal: bool) -> None:
    """Raise the error that gives the relation or, if the fit can stand, warn of it."""
    columns = relation.columns
    if len(columns) == 1:
        if fatal:
            _refuse_discrete_column(columns[0], z, labels)
        return
    seen, holds = ~np.isnan(relation.errors(z)), relation.holds(z)
    if not fatal:
        warnings.warn(_collinear(relation, z[:, holds], labels), stacklevel=5)
    elif holds.sum() == seen.sum():
        raise RedundantColumnError(
            _collinear(relation, z, labels), columns[relation.subject]
        ) from None
    else:
        # Each column's rounding may be off by half of the least step between its values.
        steps = [np.diff(np.unique(z[j, seen])).min() for j in columns]
        wrong = ~holds & (np.abs(relation.errors(z)) > np.abs(relation.normal) @ steps / 2)
        rounded = np.count_nonzero(seen & ~holds & ~wrong)
        others = f"It holds up to rounding in {rounded:,} more. " if rounded else ""
        if wrong.any():
            others += f"It fails in {name_rows(labels.positions[wrong], labels.rows)}. "
        raise ExactFitError(
            f"Exact fit: {_equation(relation, z[:, holds], labels)} in {holds.sum():,} of the "
            f"{seen.sum():,} rows with {name_columns(columns, labels.columns)}. {others}"
            "The robust scatter is singular: leave out one of those columns.",
            columns[relation.subject],
        ) from None


def _collinear(relation: _Relation, z: Floats, labels: Labels) -> str:
    if _typical_error(relation, z):
        kind = "nearly collinear"
    elif len(relation.columns) == 2:
        kind = "duplicates of each other, up to their units"
    else:
        kind = "collinear"
    return (
        f"The {name_columns(relation.columns, labels.columns)} are {kind}: "
        f"{_equation(relation, z, labels)}. Leave one out."
    )


def _typical_error(relation: _Relation, z: Floats) -> float:
    """Return the rows' median error, or 0 if rounding explains it."""
    error = float(np.nanmedian(np.abs(relation.errors(z))))
    return error if error > 1e-10 else 0.0


def _equation(relation: _Relation, z: Floats, labels: Labels) -> str:
    """Write the relation in the data's units, solved for the column of largest coefficient."""
    columns, normal = relation.columns, relation.normal
    centre, scale = (values[columns] for values in labels.units)
    names = [f"x{j}" if labels.columns is None else labels.columns[j] for j in columns]
    left = relation.subject
    right, unit = [j for j in range(len(columns)) if j != left], scale[left] / normal[left]
    slopes, error = -(normal / scale)[right] * unit, _typical_error(relation, z) * abs(unit)
    constant = _sum_or_zero(centre[left], relation.offset * unit, *(-slopes * centre[right]))
    terms = [f"{slope:+.5g} {names[j]}" for slope, j in zip(slopes, right, strict=True)]
    terms = [re.sub(r"^([+-])(1 )?", r"\1 ", term) for term in [*terms, f"{constant:+.5g}"]]
    total = " ".join(terms if abs(constant) > error else terms[:-1]).removeprefix("+ ")
    return f"{names[left]} = {total}" + (f", to about {error:.1g}" if error else "")


def _sum_or_zero(*terms: float) -> float:
    """Return a sum, or 0 if it is only what rounding leaves of its terms."""
    total = math.fsum(terms)
    return total if abs(total) > 1e-8 * max(map(abs, terms)) else 0.0
