"""The types of the arrays that all layers pass around, and helpers for their missing cells.

Users give a table X of n rows and p columns. Inside, it is usually transposed: a (p, n) array of
"stacked columns", named `columns`, or `z` once standardised. "Row" still means a row of X.
"""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.uint32]
Positions: TypeAlias = NDArray[np.intp]  # of rows or columns, outside the kernels
Mask: TypeAlias = NDArray[np.bool_]
Reals: TypeAlias = NDArray[Any]  # floats in single or double precision
Counts: TypeAlias = NDArray[np.intp]


def observed_counts(z: Floats) -> Counts:
    """Return the number of observed cells in each row of the table."""
    counts: Counts = len(z) - np.add.reduce(np.isnan(z), axis=0, dtype=np.intp)
    return counts


def without_incomplete_rows(z: Floats) -> Floats:
    """Return the table's rows that have no missing cell."""
    return z.compress(~np.isnan(z).any(axis=0), axis=1)


def without_cells(z: Floats, flagged: Mask) -> Floats:
    """Return the table with NaN in the flagged cells, less the rows that this leaves empty."""
    filtered = np.where(flagged, np.nan, z)
    empty = np.isnan(filtered).all(axis=0)
    return filtered.compress(~empty, axis=1) if empty.any() else filtered


def pair_counts(z: Floats) -> NDArray[np.float32]:
    """Return the number of rows that observe each pair of columns."""
    observed = (~np.isnan(z)).astype(np.float32)
    return observed @ observed.T
