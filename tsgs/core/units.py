"""Standardising columns by median and MAD."""

from typing import Any, NamedTuple, Self

import numpy as np

from tsgs.core.arrays import Floats
from tsgs.core.threads import by_columns

MAD_TO_SD = 1.4826
# Beyond this a cell is equally outlying to every robust method, and its square stays finite.
HUGE = 1e50


def medians(columns: Floats) -> Floats:
    """Return the median of the values that are not NaN in each of the stacked columns."""
    rising = np.sort(columns, axis=1)
    counts: Any = columns.shape[1]
    which: Any = slice(None)
    if np.isnan(rising[:, -1]).any():
        counts, which = counts - np.isnan(rising).sum(axis=1), np.arange(len(columns))
    middles: Floats = 0.5 * rising[which, (counts - 1) // 2] + 0.5 * rising[which, counts // 2]
    return middles


def _centres_and_scales(columns: Floats) -> Floats:
    centre = medians(columns)
    with np.errstate(over="ignore"):
        return np.array([centre, MAD_TO_SD * medians(np.abs(columns - centre[:, None]))]).T


class Units(NamedTuple):
    """Each column's centre and scale."""

    centre: Floats
    scale: Floats

    @classmethod
    def of(cls, columns: Floats) -> Self:
        """Return the medians and scaled MADs of stacked columns."""
        centre, scale = np.array(by_columns(_centres_and_scales, columns).T, order="C")
        return cls(centre, scale)

    def standardise(self, columns: Floats) -> Floats:
        """Return stacked columns in these units, in the layout that kernels take."""
        with np.errstate(over="ignore"):
            z = np.subtract(columns, self.centre[:, None], order="C")
            z /= self.scale[:, None]
        return np.clip(z, -HUGE, HUGE, out=z)

    def restore(self, mean: Floats, scatter: Floats) -> tuple[Floats, Floats]:
        """Map an estimate on standardised data back to the data's units."""
        return self.centre + self.scale * mean, scatter * np.outer(self.scale, self.scale)
