"""Noticing values that look like codes for missing, such as 0, -200 or 9999."""

import shlex
from typing import NamedTuple

import numpy as np
import pandas as pd

from tsgs.core.arrays import Floats, Mask
from tsgs.core.validation import listed
from tsgs.reading.columns import each_column

_OUTERMOST = 3  # distinct values at each end may be codes, as 97, 98 and 99 are in surveys
_NEAREST = 10  # steps between the next distinct values show what a usual step is
_APART = 3  # times the usual step, which a series such as 1, 2, 5, 10 does not exceed
_BESIDE = 8  # values within a gap's width of it; with fewer, it may well be empty by chance
_ODDS = 1000  # against so many equal values beyond the gap


class Code(NamedTuple):
    """A suspect value, and its count in each column where it lies apart."""

    value: float
    counts: dict[str, int]
    is_ordinary_elsewhere: bool

    @property
    def text(self) -> str:
        """The value as the user would type it."""
        return repr(self.value).removesuffix(".0")

    @property
    def flag(self) -> str:
        """The option that makes it missing in its columns, and in no other."""
        if not self.is_ordinary_elsewhere:
            return f"--na={self.text}"
        return " ".join(f"--na {shlex.quote(f'{name}={self.text}')}" for name in self.counts)

    def notice(self) -> str:
        """Return the sentence for the user."""
        columns = listed("column", (f"{name!r} ({n:,} cells)" for name, n in self.counts.items()))
        total = f", {sum(self.counts.values()):,} cells in all" if len(self.counts) > 1 else ""
        return (
            f"{self.text} looks like a code for missing values in {columns}{total}: it is repeated "
            f"and lies apart from the rest. It was read as a number. If it is a code, use "
            + self.flag
        )


def find_codes(values: pd.DataFrame) -> list[Code]:
    """Return the suspect values of a table, the commonest first."""
    found = each_column(_codes_in, [column.to_numpy() for _, column in values.items()])
    counts: dict[float, dict[str, int]] = {}
    for name, codes in zip(values, found, strict=True):
        for value, count in codes.items():
            counts.setdefault(value, {})[name] = count
    return [
        Code(value, columns, int((values == value).any().sum()) > len(columns))
        for value, columns in sorted(counts.items(), key=lambda item: -sum(item[1].values()))
    ]


def cells_with_codes(values: pd.DataFrame, codes: list[Code]) -> Mask:
    """Mark the cells of a table that hold one of the codes of their column."""
    marked = np.zeros(values.shape, bool, order="F")
    for code in codes:
        for name in code.counts.keys() & set(values.columns):
            marked[:, values.columns.get_loc(name)] |= values[name].to_numpy() == code.value
    return marked


def _codes_in(column: Floats) -> dict[float, int]:
    values, counts = np.unique(column[~np.isnan(column)], return_counts=True)
    return _codes_at_start(values, counts) | _codes_at_start(values[::-1], counts[::-1])


@np.errstate(over="ignore")
def _codes_at_start(values: Floats, counts: np.ndarray) -> dict[float, int]:
    """Return the repeated values that a gap separates from the rest of some sorted values.

    A gap of g usual steps could hold g values, so k true values beyond it would all be equal with
    a chance of about g^(1 - k). Counts and rounded values repeat too, but leave no gap. Where
    the values next to the gap are scattered and yet repeated, as in a replicated experiment, k
    counts such sets of replicates.
    """
    steps, codes = np.abs(np.diff(values[: _OUTERMOST + _NEAREST + 1])), {}
    for last in range(min(_OUTERMOST, (len(values) - 1) // 2)):
        inner = steps[last + 1 :][:_NEAREST]
        beside = counts[last + 1 :][np.abs(values[last + 1 :] - values[last + 1]) <= steps[last]]
        if steps[last] > _APART * max(inner[0], inner.mean()) and beside.sum() >= _BESIDE:
            is_scattered = inner.mean() > 2 * inner.min()
            replicates = np.median(counts[last + 1 :][:_NEAREST]) if is_scattered else 1
            gap = min(steps[last] / inner.mean(), 1e300)
            log_odds = (counts[: last + 1] / replicates - 1) * np.log(gap)
            for i in np.flatnonzero(log_odds > np.log(_ODDS)):
                codes[float(values[i]) + 0.0] = int(counts[i])
    return codes
