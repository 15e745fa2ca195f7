"""The worst point of each curve over k, and whether it can be relied on."""

from typing import Any

import numpy as np
import pandas as pd

from tsgs.study.config.presentation import Goal

MANY_FAILURES = 0.05  # of the fits at any one k


def worst_points(rows: pd.DataFrame, keys: list[str], goal: Goal) -> pd.DataFrame:
    """Return each curve's row with the worst mean, with its failures at any k.

    If every fit failed at some k, that is the worst point and has no mean. `reliable` is false
    there; where many fits failed, since the easier samples will have survived; and where a partial
    run lacks some k of a series, the first of the keys.
    """
    curves: Any = [rows[key] for key in keys]
    failed = rows["failures"] / rows["replicates"]
    badness = goal.loss(rows["mean"]).where(in_full_count(rows, keys)).fillna(-np.inf)
    chosen = badness.mask(failed == 1, np.inf).groupby(curves, sort=False, dropna=False).idxmax()
    points = failed.groupby(curves, dropna=False).transform("size")
    is_whole = points == points.groupby(curves[1:], dropna=False).transform("max")
    return rows.assign(
        failures=rows["failures"].groupby(curves, dropna=False).transform("sum"),
        reliable=is_whole
        & (failed.groupby(curves, dropna=False).transform("max") <= MANY_FAILURES),
    ).loc[chosen]


def in_full_count(rows: pd.DataFrame, keys: list[str]) -> pd.Series:
    """Mark the points that a focused study kept to the end. The others are only rough."""
    if "planned" not in rows:
        return pd.Series(True, rows.index)
    return ~(rows["planned"] < rows.groupby(keys, dropna=False)["planned"].transform("max"))


def rests_on_few_breakdowns(rows: pd.DataFrame) -> pd.Series:
    """Mark the means of a positive loss that come mostly from under a third of the replicates.

    The effective number of replicates is (sum x)^2 / sum x^2 = n / (1 + variance / mean^2), so
    that is where the variance is over twice the squared mean. Such a mean is far from normal, and
    its standard error is no guide.
    """
    usable = rows["replicates"] - rows["failures"] - rows.get("undefined", 0)
    is_positive = rows.get("q05", rows["mean"]) > 0
    return is_positive & (usable * rows["mcse"] ** 2 > 2 * rows["mean"] ** 2)
