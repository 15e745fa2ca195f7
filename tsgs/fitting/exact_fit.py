"""Telling the user why a scatter is singular, or all but singular."""

import numpy as np

from tsgs.core.arrays import Floats
from tsgs.core.errors import DataError
from tsgs.core.holes import without_incomplete_rows
from tsgs.core.validation import Names, name_columns
from tsgs.fitting.scaling import majority
from tsgs.fitting.singular import involved_columns
from tsgs.fitting.subsets import random_subsets, search_sample
from tsgs.kernels.searches import mcd_search
from tsgs.kernels.subsets import GROW


def refuse_exact_fit(z: Floats, names: Names) -> None:
    """Raise an error that names the columns if most complete rows obey one linear relation."""
    p, rng = len(z), np.random.default_rng(0)
    complete = without_incomplete_rows(z)
    sample = search_sample(complete, rng)
    h = majority(sample)
    if h < 2 * p + 2:
        return  # so few rows are nearly on a hyperplane whatever they are
    subsets = random_subsets(sample, p + 1, 48, rng, GROW)
    _, (score,), mean, scatter = mcd_search(sample, *subsets, h, 20)
    if score > -np.inf:
        return
    normal = np.linalg.eigh(scatter)[1][:, 0]
    on_plane = np.abs(normal @ (complete - mean[:, None])) < 1e-5
    if np.unique(complete[:, on_plane][:, :5000], axis=1).shape[1] > p:
        raise DataError(
            f"Exact fit: {on_plane.sum()} of the {len(on_plane)} complete rows lie on one "
            f"hyperplane in {name_columns(involved_columns(normal), names)}, so the robust "
            "scatter is singular. Leave out one of those columns."
        ) from None


def explain(scatter: Floats | None, z: Floats, names: Names, method: str) -> DataError:
    """Return the error for a singular fit that no linear relation accounts for."""
    p, n = z.shape
    swamped = np.flatnonzero(scatter is not None and np.diag(scatter) > 1e8)
    if len(swamped) and np.abs(z[~np.isnan(z)]).max() > 1e4:
        return DataError(
            f"Huge values in {name_columns(swamped, names)} swamp the other rows, so the scatter "
            f"from {method} is singular to rounding. Use TSGS, which sets them aside, or replace "
            "them by NaN."
        )
    return DataError(
        f"Exact fit: the rows that {method} relies on lie on one hyperplane, so its scatter is "
        f"singular. Many rows may be identical, or {n} rows may be too few for {p} columns once "
        "outliers and missing cells are set aside."
    )
