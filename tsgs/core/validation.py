"""Checks on a table that filters and estimators share, with errors that name the cause."""

import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from tsgs.core.arrays import Floats, Mask, observed_counts, pair_counts
from tsgs.core.errors import BreakdownError, DataError
from tsgs.core.units import medians

Names = Sequence[Any] | None


def listed(noun: str, labels: Iterable[str]) -> str:
    """Return "row 3" or "rows 0, 2 and 3", cutting a long list short."""
    *first, last = labels
    if not first:
        return f"{noun} {last}"
    if len(first) > 11:
        first, last = first[:10], f"{len(first) - 9:,} more"
    return f"{noun}s {', '.join(first)} and {last}"


def name_columns(indices: Iterable[Any], names: Names) -> str:
    """Return "column 'a'" or "columns 0, 2 and 3"."""
    return listed("column", (str(j) if names is None else repr(str(names[j])) for j in indices))


def name_rows(positions: Iterable[Any], names: Names) -> str:
    """Return "rows a and b", or "rows 0 and 2 (counting from 0)" if they have no names."""
    if names is None:
        return f"{listed('row', map(str, positions))} (counting from 0)"
    return listed("row", (str(names[i]) for i in positions))


def with_nan(X: Any) -> Any:
    """Turn masked cells into NaN, and refuse by name the columns that are not numbers."""
    if isinstance(X, np.ma.MaskedArray):
        return np.ma.filled(X.astype(np.float64), np.nan)
    if isinstance(X, np.matrix):
        return np.asarray(X)
    if hasattr(X, "iloc") and X.ndim == 2:
        for j, kind in enumerate(X.dtypes):
            if kind.kind in "biuf":
                continue
            try:
                if kind.kind in "mMc":
                    raise TypeError
                X = X.copy(deep=False)
                X.isetitem(j, X.iloc[:, j].to_numpy(dtype=np.float64, na_value=np.nan))
            except (TypeError, ValueError):
                raise DataError(
                    f"The {name_columns([j], X.columns)} holds {kind} values, not real numbers."
                ) from None
    return X


def stacked_columns(X: Any) -> Floats:
    """Return any table of real numbers as a (p, n) array, with NaN in its missing cells."""
    if type(X) is np.ndarray and X.dtype == np.float64 and X.ndim == 2 and X.size > 0:
        return X.T  # scikit-learn's checks cost as much as a small fit
    from sklearn.utils import check_array  # slow to import, and our messages need none of it

    columns: Floats = check_array(with_nan(X), dtype=np.float64, ensure_all_finite=False).T
    return columns


def refuse_infinity(columns: Floats, names: Names) -> None:
    """Raise an error that gives the position of the first infinite cell."""
    infinite = np.isinf(columns)
    if infinite.any():
        i, j = np.argwhere(infinite.T)[0]
        raise DataError(
            f"X contains infinity at row {i} (counting from 0), {name_columns([j], names)}. "
            "Replace it by NaN to treat it as missing."
        )


def why_unusable(column: Floats) -> str | None:
    """Return why a column has no robust scale, or None if it has one."""
    values, counts = np.unique(column[~np.isnan(column)], return_counts=True)
    if len(values) == 0:
        return "has no observed value"
    if len(values) == 1:
        return f"is constant ({values[0]:g})"
    if 2 * counts.max() > counts.sum():
        return (
            f"has over half of its values equal ({counts.max()} of {counts.sum()} are "
            f"{values[counts.argmax()]:g}), so its robust scale is zero"
        )
    return None


def copies_of(row: Floats, columns: Floats) -> Mask:
    """Mark the rows of a (p, n) array that equal this one in all the cells that both observe."""
    same = columns == row[:, None]
    return np.asarray(same.any(axis=0) & (same | np.isnan(columns + row[:, None])).all(axis=0))


def refuse_identical_rows(columns: Floats) -> None:
    """Raise an error if most rows are identical."""
    p, n = columns.shape
    same = np.flatnonzero(copies_of(medians(columns), columns))
    if 2 * len(same) > n and p > 1:
        raise BreakdownError(
            f"{len(same):,} of the {n:,} rows are identical: {name_rows(same, None)}. So in every "
            "column over half of the values are equal, and the robust scatter is zero."
        )


def warn_of_unpaired_columns(z: Floats, names: Names) -> None:
    """Warn if two columns are never observed in the same row, or too seldom to be trusted."""
    p, n = z.shape
    enough = min(4 * p, n / 2)
    if n - np.count_nonzero(np.isnan(z)) >= enough or (observed_counts(z) == p).sum() >= enough:
        return
    together = pair_counts(z)
    j, k = np.unravel_index(together.argmin(), together.shape)
    if len(apart := np.argwhere(np.triu(together == 0))):
        more = f" The same holds for {len(apart) - 1} more pairs." if len(apart) > 1 else ""
        problem = (
            f"are never observed together, so the data do not determine their covariance.{more}"
        )
    elif together[j, k] < enough:
        k = k if k != j else (j + 1) % p
        problem = (
            f"are observed together in only {together[j, k]:.0f} rows, so their covariance is "
            "uncertain, and outliers in it can pass unseen."
        )
    else:
        return
    warnings.warn(f"The {name_columns(sorted({j, k}), names)} {problem}", stacklevel=4)
