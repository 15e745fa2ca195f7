"""Recognising the last rows of a table that only sum up the others."""

import re
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from tsgs.core.arrays import Floats
from tsgs.reading.numbers import fewest_decimals

_STATISTICS: dict[str, Callable[[Floats], Any]] = {
    r"(grand )?totals?\b.*|sum|summe|gesamt": np.nansum,
    "mean|average": np.nanmean,
    "median": np.nanmedian,
    "min": np.nanmin,
    "max": np.nanmax,
    r"sd|st\.? ?dev|std": lambda x: [np.nanstd(x, ddof=1), np.nanstd(x)],
    "count": lambda x: np.count_nonzero(~np.isnan(x)),
}


def statistic_named(label: str) -> Callable[[Floats], Any] | None:
    """Return the statistic that a row's label, such as "Total", announces."""
    matching = (f for words, f in _STATISTICS.items() if re.fullmatch(f"(?i)({words})[.:]?", label))
    return next(matching, None)


def holds_statistic(row: Floats, above: Floats, statistic: Callable[[Floats], Any]) -> bool:
    """Return whether at least half of a row's numbers are that of their columns, up to rounding."""
    matches = []
    with warnings.catch_warnings(action="ignore"):  # of empty columns
        for j in np.flatnonzero(np.isfinite(row)):
            slack = max(1e-3 * abs(row[j]), 0.51 * 10.0 ** -fewest_decimals([row[j]]))
            matches.append(np.any(np.abs(statistic(above[:, j]) - row[j]) <= slack))
    return bool(2 * sum(matches) >= len(matches))


@np.errstate(over="ignore", invalid="ignore")
def ends_in_sums(values: Floats) -> bool:
    """Return whether most numbers in the last row, and at least two, are their columns' sums."""
    if len(values) <= 5:
        return False
    above, last = values[:-1], np.nan_to_num(values[-1])
    # The cells may have been rounded, so the sums need not be exact.
    agree = np.abs(np.array([np.nansum(column) for column in above.T]) - last) < 1e-3 * np.abs(last)
    # A sum that one cell dominates is more likely a repeated fill value, such as 1e37.
    sizes = np.abs(np.nan_to_num(above[:, agree]))
    sums = np.count_nonzero(sizes.max(axis=0) < 0.99 * sizes.sum(axis=0))
    return bool(sums >= 2 and 2 * sums > np.count_nonzero(last))
