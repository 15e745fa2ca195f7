"""Recognising a last row of column sums that no label marks as such."""

from typing import Any

import numpy as np
import pyarrow as pa

from tsgs.core.arrays import Floats
from tsgs.reading import numbers
from tsgs.reading.layout import Grid
from tsgs.reading.values import is_text


@np.errstate(over="ignore", invalid="ignore")
def ends_in_totals(values: Floats) -> bool:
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


def without_text_in_last_row(grid: Grid) -> Grid:
    """Blank the cells of the last row that are not numbers."""

    def blanked(column: Any) -> Any:
        if not is_text(column) or numbers.decimals_of(column[-1].as_py() or ""):
            return column
        return pa.chunked_array([*column[:-1].chunks, pa.array([""])])

    return grid._replace(columns=[blanked(column) for column in grid.columns])


def without_totals(grid: Grid) -> Grid:
    """Remove the last row, with a note for the user."""
    row = "the last row" if grid.lines is None else f"line {grid.lines[-1]}"
    return grid._replace(
        columns=[column[:-1] for column in grid.columns],
        lines=None if grid.lines is None else grid.lines[:-1],
        notes=[*grid.notes, f"Skipped {row}, which holds column sums (see --keep-totals)."],
    )
