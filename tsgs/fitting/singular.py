"""Detecting a singular scatter, and columns that are linearly dependent.

There is one rule, in `kernels.gaussian.matrices`: a scatter is singular if some column's variance
given all the others is lost in rounding. `is_singular` applies it.
"""

import math
from itertools import combinations

import numpy as np

from tsgs.core.arrays import Floats
from tsgs.core.errors import DataError
from tsgs.core.missing import without_incomplete_rows
from tsgs.core.validation import Names, name_columns
from tsgs.kernels.gaussian.em import log_determinant
from tsgs.kernels.univariate.tables import unit_row_products


class SingularScatter(Exception):  # noqa: N818
    """A fit ran into a singular scatter. `exact_fit` turns this into an error for the user."""

    def __init__(self, scatter: Floats | None = None) -> None:
        super().__init__()
        self.scatter = scatter


def is_singular(mean: Floats, scatter: Floats) -> bool:
    """Return whether, to rounding, some column is a combination of the others."""
    return not math.isfinite(log_determinant(mean, scatter))


def require_regular(mean: Floats, scatter: Floats) -> None:
    """Raise `SingularScatter` if the scatter is singular."""
    if is_singular(mean, scatter):
        raise SingularScatter(scatter)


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
