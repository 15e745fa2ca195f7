"""Errors that tell the user why a scatter is singular or nearly so."""

import math
import re
from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import Any, NamedTuple, NoReturn

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtri

from tsgs.core.arrays import Floats, Mask, observed_counts, without_cells, without_incomplete_rows
from tsgs.core.errors import DataError
from tsgs.core.units import Units
from tsgs.core.validation import Names, listed, name_columns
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


class Labels(NamedTuple):
    """The names and units that a message needs to describe a standardised table."""

    columns: Names
    rows: Sequence[Any] | None  # None where they have only positions
    positions: NDArray[np.intp]  # in X, of the rows that were fitted
    units: Units


class SmallSampleError(DataError):
    """A method needs more rows for so many columns."""


class DiscreteColumnError(DataError):
    """A robust fit collapses onto one value of a column."""

    def __init__(self, message: str, column: int = 0, reason: str = "") -> None:
        super().__init__(message)
        self.column, self.reason = column, reason


def check_near_singular(estimate: Estimate, z: Floats, labels: Labels) -> None:
    """Look for an exact fit that a floor on the eigenvalues, or an early stop, has hidden."""
    if max(inverse(estimate.mean, estimate.scatter).diagonal().tolist()) > 1 / _SMALL_VARIANCE:
        _refuse_exact_fit(estimate.scatter, z, labels)


def refuse_singular_fit(scatter: Floats | None, z: Floats, labels: Labels, method: str) -> NoReturn:
    """Raise the error that says why a method found only a singular scatter."""
    _refuse_exact_fit(scatter, z, labels)
    swamped = np.flatnonzero(scatter is not None and np.diag(scatter) > SWAMPED)
    if len(swamped) and np.nanmax(np.abs(z)) ** 2 > SWAMPED:
        raise DataError(
            f"Huge values in {name_columns(swamped, labels.columns)} swamp the other rows, so the "
            f"scatter from {method} is singular to rounding. Use TSGS, which sets them aside, or "
            "replace them by NaN."
        ) from None
    _refuse_small_sample(z, method)


def check_small_fit(estimate: Estimate, z: Floats, method: str) -> None:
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
        _refuse_small_sample(z, method)


def _refuse_small_sample(z: Floats, method: str) -> NoReturn:
    p, n = z.shape
    distinct = len(np.unique(row_hashes(z)))
    rows = f"{n} rows" if distinct == n else f"{n} rows, of which {distinct} are distinct,"
    raise SmallSampleError(
        f"The sample is too small for {method}: {rows} are too few for {p} columns once outliers "
        'and missing cells are set aside. MRCD(filter="DDC"), or ddc_mrcd, needs no more.'
    ) from None


def _refuse_exact_fit(scatter: Floats | None, z: Floats, labels: Labels) -> None:
    usable = scatter is not None and np.isfinite(scatter).all()
    for columns in _column_sets(scatter if usable else None, len(z)):
        seen = np.flatnonzero(~np.isnan(z[columns]).any(axis=0))
        if found := _hyperplane(np.ascontiguousarray(z[columns][:, seen])):
            normal = np.zeros(len(z))
            normal[columns] = found.normal
            _refuse_relation(normal, found.offset, z, labels)
    # The filter and missing cells can make one value a majority of the rows that are used.
    for j in np.flatnonzero(usable and np.diag(np.asarray(scatter)) < _SMALL_VARIANCE):
        _refuse_discrete_column(int(j), z, labels)


def _column_sets(scatter: Floats | None, p: int) -> Iterator[list[int]]:
    """Yield all columns, then those in the direction of least variance, which more rows observe."""
    yield list(range(p))
    if scatter is not None:
        direction = np.abs(np.linalg.eigh(scatter).eigenvectors[:, 0])
        if len(columns := np.flatnonzero(direction > 0.02 * direction.max())) < p:
            yield columns.tolist()


class _Plane(NamedTuple):
    normal: Floats
    offset: float


def _hyperplane(z: Floats) -> _Plane | None:
    """Return a hyperplane that holds half of these complete rows, and more than chance allows."""
    p, rng = len(z), np.random.default_rng(0)
    sample = search_sample(z, rng)
    h = max(math.ceil(sample.shape[1] / 2), 2 * p + 2)
    if h > sample.shape[1]:
        return None
    found = mcd_search(sample, *random_subsets(sample, p + 1, 48, rng, GROW), h, 20)
    if found.best_score[0] > -np.inf:
        return None
    normal = np.linalg.eigh(found.scatter).eigenvectors[:, 0]
    plane = _Plane(normal, float(normal @ found.mean))
    on_it = sample[:, _on_plane(plane, sample)]
    return plane if p == 1 or len(np.unique(row_hashes(on_it))) > p else None


def _on_plane(plane: _Plane, z: Floats) -> Mask:
    on_it: Mask = np.abs(plane.normal @ z - plane.offset) < 1e-5  # in MADs
    return on_it


def _refuse_relation(normal: Floats, offset: float, z: Floats, labels: Labels) -> None:
    columns = involved_columns(normal)
    if len(columns) == 1:
        _refuse_discrete_column(columns[0], z, labels)
    seen = ~np.isnan(z[columns]).any(axis=0)
    holds = _on_plane(_Plane(normal[columns], offset), z[columns])
    exceptions = labels.positions[seen & ~holds]
    others = f"It fails in {_name_rows(exceptions, labels)}. " if len(exceptions) else ""
    raise DataError(
        f"Exact fit: {_equation(normal, offset, columns, labels)} in {holds.sum():,} of the "
        f"{seen.sum():,} rows with {name_columns(columns, labels.columns)}. {others}The robust "
        "scatter is singular: leave out one of those columns."
    ) from None


def _refuse_discrete_column(j: int, z: Floats, labels: Labels) -> None:
    values, counts = _value_counts(z[j])
    if counts.max() < 3:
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


def _equation(normal: Floats, offset: float, columns: list[int], labels: Labels) -> str:
    """Write the relation in the data's units, solved for the column of largest coefficient."""
    centre, scale = labels.units
    left = max(columns, key=lambda j: (round(abs(float(normal[j])), 6), j))
    right = [j for j in columns if j != left]
    slopes = -(normal / scale)[right] / (normal / scale)[left]
    constant = _sum_or_zero(
        centre[left], offset * scale[left] / normal[left], *(-slopes * centre[right])
    )
    names = [f"x{j}" for j in range(len(normal))] if labels.columns is None else labels.columns
    terms = [f"{slope:+.5g} {names[j]}" for slope, j in zip(slopes, right, strict=True)]
    terms = [re.sub(r"^([+-])(1 )?", r"\1 ", term) for term in [*terms, f"{constant:+.5g}"]]
    return f"{names[left]} = {' '.join(terms if constant else terms[:-1]).removeprefix('+ ')}"


def _sum_or_zero(*terms: float) -> float:
    """Return a sum, or 0 if it is only what rounding leaves of its terms."""
    total = math.fsum(terms)
    return total if abs(total) > 1e-8 * max(map(abs, terms)) else 0.0


def _name_rows(positions: NDArray[np.intp], labels: Labels) -> str:
    if labels.rows is None:
        return f"{listed('row', map(str, positions))} (counting from 0)"
    return listed("row", (str(labels.rows[i]) for i in positions))


def refuse_dependent_columns(z: Floats, names: Names) -> None:
    """Raise an error that names the columns in an exact linear relation, if there is one."""
    involved = _dependent_columns(z)
    if len(involved) == 2:
        raise DataError(
            f"The {name_columns(involved, names)} are duplicates of each other, up to their "
            "units, so the scatter is singular. Leave one out."
        )
    if len(involved):
        raise DataError(
            f"The {name_columns(involved, names)} are collinear: one is a linear combination "
            "of the others, so the scatter is singular. Leave one out."
        )


def _dependent_columns(z: Floats) -> list[int]:
    p = len(z)
    complete = without_incomplete_rows(z) if np.isnan(z).any() else z
    if complete.shape[1] <= p + 1:
        return _dependent_pair(z) if p > 2 else []
    # Rows of equal length, so that a huge outlier cannot dominate the sum.
    gram = unit_row_products(np.ascontiguousarray(complete))
    if not is_singular(np.zeros(p + 1), gram):
        return []
    if np.count_nonzero((complete**2).sum(axis=0) < 1e8) <= p + 1:
        return []
    size = next(
        size for size in range(2, p + 2) if is_singular(np.zeros(size), gram[:size, :size].copy())
    )
    return involved_columns(np.linalg.eigh(gram[:size, :size])[1][1:, 0])


def _dependent_pair(z: Floats) -> list[int]:
    """Look for duplicated columns in a table that has too few complete rows to show them."""
    for pair in combinations(range(len(z)), 2):
        both = without_incomplete_rows(z[list(pair)])[:, :50]
        if both.shape[1] >= 10 and len(_dependent_columns(both)) == 2:
            return list(pair)
    return []


def involved_columns(normal: Floats) -> list[int]:
    """Return the columns that take part in the linear relation with these coefficients."""
    return [int(j) for j in np.flatnonzero(np.abs(normal) > 1e-4 * np.abs(normal).max())]
