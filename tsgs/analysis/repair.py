"""Choosing the cells to change, and values for them that their column could have held."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from tsgs.analysis.misfit import Code, cells_with_codes
from tsgs.analysis.model import Model
from tsgs.core.arrays import Floats, Mask
from tsgs.outliers.assessment import Assessment

_DIGITS = 15  # that a double holds


class Limits(NamedTuple):
    """The range and the number of decimals of each column's good cells."""

    low: Floats
    high: Floats
    decimals: list[int]

    def clip(self, values: Floats, columns: np.ndarray) -> Floats:
        """Move each value into the range of its column."""
        return np.clip(values, self.low[columns], self.high[columns])

    def round(self, values: Floats, columns: np.ndarray) -> Floats:
        """Give each value the precision of its column, and keep it in that column's range."""
        scale = 10.0 ** np.array(self.decimals)[columns]
        return self.clip(np.round(values * scale) / scale, columns) + 0.0  # -0.0 becomes 0.0


def limits_of(model: Model, codes: list[Code]) -> Limits:
    """Take the limits from the training cells that are neither flagged nor otherwise suspect."""
    found = model.assessment
    suspect = found.cells.flagged | found.whole_rows[:, None] | cells_with_codes(model.table, codes)
    limits = []
    for column, marked in zip(model.table.to_numpy().T, suspect.T, strict=True):
        observed = ~np.isnan(column)
        good = column[observed & ~marked] if (observed & ~marked).any() else column[observed]
        limits.append((good.min(), good.max(), _decimals(good)))
    low, high, decimals = zip(*limits, strict=True)
    return Limits(np.array(low), np.array(high), list(decimals))


def rows_left_alone(X: pd.DataFrame, found: Assessment, is_misfit: bool) -> Mask:
    """Mark the rows beyond repair, and all suspect rows if the model does not fit.

    A row with under a third of its cells is marked too, since filling it in would invent it.
    """
    alone: Mask = (3 * X.count(axis=1).to_numpy() < X.shape[1]) | found.beyond_repair
    return alone | found.outlying | found.cells.flagged.any(axis=1) if is_misfit else alone


def _decimals(values: Floats) -> int:
    """Return the fewest decimals that hold the values, apart from errors of floating point."""
    values = values[:: len(values) // 10_000 + 1]
    size = np.abs(values).max() or 1.0
    most = max(_DIGITS - int(np.ceil(np.log10(size))), 0)
    for decimals in range(most):
        if np.abs(np.round(values, decimals) - values).max() <= size * 10.0**-_DIGITS:
            return decimals
    return most
