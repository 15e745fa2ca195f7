"""How the estimators of a table stand to each other: intervals, marks and ratios to the best."""

from typing import Any

import numpy as np
import pandas as pd

from tsgs.core.code_hash import digest
from tsgs.plot.study.labels import CURVE_KEYS, DESIGN_KEYS
from tsgs.study.config.manifest import Goal
from tsgs.study.statistics.comparison import (
    RISK,
    not_worse,
    not_worse_unpaired,
    peak_interval,
    resampled_means,
)
from tsgs.study.statistics.summary import in_full_count, rests_on_few_breakdowns, worst_points

# What only the replicates tell about one metric, as comparisons.json keeps it: a hash of the means
# that it belongs to, the cells that are not worse than the best, and the ranking's limits.
Paired = dict[str, Any]


def cells_of(rows: pd.DataFrame, goal: Goal) -> pd.DataFrame:
    """Return the worst point of each curve of one metric, with its 95% interval."""
    cells = worst_points(rows, CURVE_KEYS, goal)
    limits = {}
    full = in_full_count(rows, CURVE_KEYS) & rows["mean"].notna()
    for _, curve in rows.groupby(CURVE_KEYS):
        points, (cell,) = curve[full[curve.index]], curve.index.intersection(cells.index)
        if len(points) and pd.notna(mean := cells["mean"][cell]):
            means, errors = points[["mean", "mcse"]].to_numpy(float).T
            counts, origin = points["replicates"] - points["failures"], goal.target or 0
            side = goal.sign if goal.target is None else np.copysign(1, mean - origin)
            found = peak_interval(
                goal.loss(means), errors, counts, len(curve), skewed=goal.target is None
            )
            limits[cell] = sorted(origin + side * limit for limit in found)
    cells = cells.join(pd.DataFrame.from_dict(limits, "index", float, ["low", "high"]))
    return cells.assign(few_breakdowns=rests_on_few_breakdowns(cells) & (goal == Goal()))


def paired_comparisons(
    cells: pd.DataFrame, rows: pd.DataFrame, values: pd.DataFrame, goal: Goal
) -> Paired:
    """Compare the estimators replicate by replicate. `values` has a row for each of `rows`."""
    tied = []
    for design, best in _designs_with_best(cells, goal):
        losses = pd.DataFrame(
            goal.losses(values.loc[design.index].to_numpy().T), columns=design.index
        )
        tied += [index for index in design.index if not_worse(losses[index], losses[best])]
    limits = _ratio_intervals(cells, rows, values, goal).replace(np.nan, None).to_dict("index")
    return {"means": means_hash(rows), "not_worse": _names(cells.loc[tied]), "ranking": limits}


def means_hash(rows: pd.DataFrame) -> str:
    """Hash the means of a summary, to the digits that survive a CSV file."""
    return digest([f"{mean:.6g}" for mean in rows["mean"]])


def with_marks(cells: pd.DataFrame, paired: Paired | None, goal: Goal) -> pd.DataFrame:
    """Add `mark`: "best" for each design, and "tied" for those not distinguishably worse."""
    if cells["series"].nunique() < 2:
        return cells
    marks = pd.Series("", cells.index)
    for design, best in _designs_with_best(cells, goal):
        if paired:
            tied = np.isin(_names(design), paired["not_worse"])
        else:
            behind = goal.loss(design["mean"]) - goal.loss(design["mean"][best])
            errors, count = design["mcse"], design["replicates"].min()
            tied = np.array(
                [not_worse_unpaired(behind[i], errors[[i, best]], count) for i in design.index]
            )
        # A mean of a few breakdowns is too uncertain to win, unless it wins clearly.
        if not (design["few_breakdowns"][best] and tied[design.index != best].any()):
            marks[design.index[tied & ~design["few_breakdowns"]]], marks[best] = "tied", "best"
    return cells.assign(mark=marks)


def _designs_with_best(cells: pd.DataFrame, goal: Goal) -> list[tuple[pd.DataFrame, Any]]:
    designs = cells[cells["reliable"] & cells["mean"].notna()].groupby(DESIGN_KEYS)
    return [
        (design, goal.loss(design["mean"]).idxmin())
        for _, design in designs
        if len(design) == 1 or design["mean"].nunique() > 1  # none is best where all are equal
    ]


def _names(cells: pd.DataFrame) -> list[str]:
    return [" | ".join(map(str, keys)) for keys in cells[CURVE_KEYS].itertuples(False, None)]


def ratios_to_best(cells: pd.DataFrame, means: pd.DataFrame) -> pd.DataFrame:
    """Return each cell's ratio to the best of its design, for each column of `means`.

    An unreliable cell is never the best, and its ratio is infinite. A design without any reliable
    cell has no ratios.
    """
    means = means.loc[cells.index].where(cells["reliable"], axis=0)
    means = means.where(means > 0)  # other ratios mean nothing
    best = means.groupby([cells[key] for key in DESIGN_KEYS]).transform("min")
    return (means / best).fillna(np.inf).where(best.notna())


def typical_and_highest(
    cells: pd.DataFrame, ratios: pd.DataFrame
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return each series' geometric mean and highest ratio, or NaN if any of them is infinite."""
    logs = np.log(ratios).groupby(cells["series"])
    # Rounded, because the last digit of exp and log varies with the processor.
    typical, highest = (np.exp(logs.agg(how)).replace(np.inf, np.nan) for how in ("mean", "max"))
    return typical.round(6), highest.round(9)


def _ratio_intervals(
    cells: pd.DataFrame, rows: pd.DataFrame, values: pd.DataFrame, goal: Goal
) -> pd.DataFrame:
    """Return bootstrap limits of each series' typical ratio and of its rank."""
    rows = rows[in_full_count(rows, CURVE_KEYS) | rows.index.isin(cells.index)]
    means = pd.DataFrame(resampled_means(values.loc[rows.index].to_numpy()), rows.index)
    peaks = goal.relative(means).groupby([rows[key] for key in CURVE_KEYS]).transform("max")
    typical, _ = typical_and_highest(cells, ratios_to_best(cells, peaks))
    limits = {}
    for name, draws in [("ratio", typical), ("rank", typical.rank(method="min"))]:
        limits[f"{name}_low"] = draws.quantile(RISK / 2, axis=1, interpolation="lower")
        limits[f"{name}_high"] = draws.quantile(1 - RISK / 2, axis=1, interpolation="higher")
    return pd.DataFrame(limits)
