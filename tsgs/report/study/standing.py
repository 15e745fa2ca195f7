"""How the estimators of a table stand to each other: intervals, marks and ratios to the best."""

import numpy as np
import pandas as pd

from tsgs.report.study.pivot import COLUMN_KEYS
from tsgs.study.statistics.comparison import RISK, not_worse, peak_interval, resampled_means
from tsgs.study.statistics.worst_case import in_full_count

CURVE_KEYS = ["series", *COLUMN_KEYS]


def with_intervals(cells: pd.DataFrame, rows: pd.DataFrame, sign: int) -> pd.DataFrame:
    """Add `low` and `high` to the worst points of curves."""
    limits = {}
    full = in_full_count(rows, CURVE_KEYS) & rows["mean"].notna()
    for _, curve in rows.groupby(CURVE_KEYS):
        points = curve[full[curve.index]]
        (cell,) = curve.index.intersection(cells.index)
        if len(points) and pd.notna(cells["mean"][cell]):
            means, errors = points[["mean", "mcse"]].to_numpy(float).T
            counts = points["replicates"] - points["failures"]
            found = peak_interval(sign * means, errors, counts, len(curve))
            limits[cell] = sorted(sign * limit for limit in found)
    return cells.join(pd.DataFrame.from_dict(limits, "index", float, ["low", "high"]))


def with_marks(cells: pd.DataFrame, values: pd.DataFrame | None, sign: int) -> pd.DataFrame:
    """Add `mark`: "best" in each column, and "tied" for those not distinguishably worse.

    `values` has a row for each summary row and a column for each replicate.
    """
    if values is None or cells["series"].nunique() < 2:
        return cells
    marks = pd.Series("", cells.index)
    for _, column in cells[cells["reliable"] & cells["mean"].notna()].groupby(COLUMN_KEYS):
        best = (sign * column["mean"]).idxmin()
        losses = sign * values.loc[column.index]
        tied = [i for i in column.index if not_worse(losses.loc[i], losses.loc[best])]
        marks[tied], marks[best] = "tied", "best"
    return cells.assign(mark=marks)


def ratios(cells: pd.DataFrame, means: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return each series' geometric mean and highest ratio to the best, for each set of means.

    An unreliable cell is never the best, and leaves its series without ratios, unless no series
    is reliable in that column.
    """
    columns = [cells[key] for key in COLUMN_KEYS]
    means = means.loc[cells.index].where(cells["reliable"], axis=0)
    means = means.where(means > 0)  # other ratios mean nothing
    best = means.groupby(columns).transform("min")
    logs = np.log(means / best).fillna(np.inf).where(best.notna()).groupby(cells["series"])
    # Rounded, because the last digit of exp and log varies with the processor.
    typical, highest = (np.exp(logs.agg(how)).replace(np.inf, np.nan) for how in ("mean", "max"))
    return typical.round(6), highest.round(9)


def ratio_intervals(
    cells: pd.DataFrame, rows: pd.DataFrame, values: pd.DataFrame, sign: int
) -> pd.DataFrame:
    """Return bootstrap limits of each series' typical ratio and of its rank."""
    rows = rows[in_full_count(rows, CURVE_KEYS) | rows.index.isin(cells.index)]
    means = pd.DataFrame(resampled_means(values.loc[rows.index].to_numpy()), rows.index)
    peaks = (means**sign).groupby([rows[key] for key in CURVE_KEYS]).transform("max")
    typical, _ = ratios(cells, peaks)
    limits = {}
    for name, draws in [("ratio", typical), ("rank", typical.rank(method="min"))]:
        limits[f"{name}_low"] = draws.quantile(RISK / 2, axis=1, interpolation="lower")
        limits[f"{name}_high"] = draws.quantile(1 - RISK / 2, axis=1, interpolation="higher")
    return pd.DataFrame(limits)
