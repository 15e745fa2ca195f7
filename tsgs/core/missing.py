"""Helpers for missing values in (p, n) arrays."""

import numpy as np
from numpy.typing import NDArray

from tsgs.core.arrays import Counts, Floats, Mask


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
