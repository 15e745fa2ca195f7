"""How the estimators of a table stand to each other: intervals, marks and ratios to the best."""

import functools
from typing import Any

import numpy as np
import pandas as pd

from tsgs.core.code_hash import digest
from tsgs.study.config.manifest import Goal
from tsgs.study.labels import CURVE_KEYS
from tsgs.study.selection import Selection
from tsgs.study.statistics.comparison import (
    RISK,
    not_worse,
    peak_interval,
    peak_proportion_interval,
    resampled,
    rests_on_few_breakdowns,
    usable_count,
    within_error,
    worst_points,
)

BREAKDOWN_RATIO = 2  # in a ranking, times the worst finite value of its design

# What only the replicates tell about one metric, as comparisons.json keeps it: a hash of the values
# that it belongs to, the cells that are not worse than the best, and the ranking's limits.
Paired = dict[str, Any]


class Standing:
    """The worst point of each estimator on each design of a selection, and how they compare."""

    def __init__(self, selection: Selection) -> None:
        self.selection, self._rows, self._goal = selection, selection.rows, selection.goal

    @functools.cached_property
    def cells(self) -> pd.DataFrame:
        """The points with a `mark`: "best", or "tied" if not distinguishably worse than that."""
        cells = self._points
        if cells["series"].nunique() < 2:
            return cells
        marks = pd.Series("", cells.index)
        for design, best in self._designs_with_best():
            if self.paired:
                tied = np.isin(_names(design), self.paired["not_worse"])
            else:
                behind = self._goal.loss(design["value"]) - self._goal.loss(design["value"][best])
                errors, count = (
                    np.hypot(design["error"], design["error"][best]),
                    design["replicates"].min(),
                )
                tied = np.array([within_error(behind[i], errors[i], count) for i in design.index])
            # A mean of a few breakdowns is too uncertain to win, unless it wins clearly.
            if not (design["few_breakdowns"][best] and tied[design.index != best].any()):
                marks[design.index[tied & ~design["few_breakdowns"]]], marks[best] = "tied", "best"
        if "elsewhere" in cells:
            # A search's best is none if it is worse at another's point than that one's own worst.
            own = self._goal.loss(cells["value"]).mask(marks == "best")
            is_beaten = cells["elsewhere"] > own.groupby(cells["design"]).transform("min")
            marks[(is_beaten & (marks == "best")).groupby(cells["design"]).transform("any")] = ""
        return cells.assign(mark=marks)

    @property
    def wins(self) -> pd.Series:
        """The number of designs in which each series is better than all others, the most first."""
        cells = self.cells
        marks = cells.get("mark", pd.Series("", cells.index))
        is_clear = (marks == "best") & ~(marks == "tied").groupby(cells["design"]).transform("any")
        wins = is_clear.groupby(cells["series"], sort=False).sum()
        return wins.sort_values(ascending=False, kind="stable")

    def with_intervals(self, cells: pd.DataFrame) -> pd.DataFrame:
        """Add `low` and `high`, the 95% interval of each worst case."""
        goal, limits = self._goal, {}
        curves = self._rows.groupby(CURVE_KEYS)
        for cell in cells[np.isfinite(cells["value"])].itertuples():
            curve = curves.get_group((cell.series, cell.design))
            is_used = curve["may_peak"] & curve["value"].notna()
            values, errors = curve.loc[is_used, ["value", "error"]].to_numpy(float).T
            counts, origin = usable_count(curve[is_used]).to_numpy(), goal.target or 0
            side = goal.sign if goal.target is None else np.copysign(1, cell.value - origin)
            if self.selection.is_proportion:
                found = peak_proportion_interval(
                    values, errors, counts, len(curve), is_highest=side > 0
                )
                limits[cell.Index] = list(found)
            else:
                found = peak_interval(
                    goal.loss(values), errors, counts, len(curve), skewed=goal.target is None
                )
                limits[cell.Index] = sorted(origin + side * limit for limit in found)
        return cells.join(pd.DataFrame.from_dict(limits, "index", float, ["low", "high"]))

    @functools.cached_property
    def paired(self) -> Paired | None:
        """The comparisons replicate by replicate, if those or a record of them are left."""
        values, stored = self.selection.values, self.selection.comparisons or {}
        key = digest([f"{value:.6g}" for value in self._rows["value"]])  # as a CSV file keeps them
        if values is None or self._rows["series"].nunique() < 2:
            return stored if stored.get("means") == key else None
        tied = []
        for design, best in self._designs_with_best():
            own = values.loc[design.index].to_numpy()
            if self.selection.statistic == "mean":
                losses = pd.DataFrame(self._goal.losses(own.T), columns=design.index)
                tied += [index for index in design.index if not_worse(losses[index], losses[best])]
                continue
            draws = pd.DataFrame(
                self._goal.loss(resampled(own, self.selection.statistic)), design.index
            )
            errors = (draws - draws.loc[best]).replace([np.inf, -np.inf], np.nan).std(axis=1)
            behind = self._goal.loss(design["value"]) - self._goal.loss(design["value"][best])
            count = design["replicates"].min()
            tied += [i for i in design.index if within_error(behind[i], errors[i], count)]
        limits = self._ratio_intervals(values).replace(np.nan, None).to_dict("index")
        return {"means": key, "not_worse": _names(self._points.loc[tied]), "ranking": limits}

    @functools.cached_property
    def ratios(self) -> pd.Series | None:
        """Each cell's ratio to the best of its design, if the metric gets a ranking."""
        presentation, cells = self.selection.presentation, self._points
        is_ranked = presentation.declared("metric", self.selection.metric, "ranked")
        if not is_ranked or cells["series"].nunique() < 2 or presentation.omits("ranking"):
            return None
        ratios = self._to_best(self._goal.relative(cells[["value"]]))["value"]
        return ratios if ratios.notna().any() else None

    def ranking(self, ratios: pd.Series) -> pd.DataFrame:
        """Return a row for each estimator, the best first, with its ratios and their limits."""
        typical, highest = self._typical_and_highest(ratios.to_frame())
        found = pd.DataFrame({"typical_ratio": typical["value"], "highest_ratio": highest["value"]})
        if self.paired:
            limits = pd.DataFrame.from_dict(self.paired["ranking"], "index", float)
            found = found.join(limits.where(found["typical_ratio"].notna(), axis=0))
        return found.loc[self._points["series"].unique()].sort_values(
            "typical_ratio", kind="stable"
        )

    @functools.cached_property
    def _points(self) -> pd.DataFrame:
        points = worst_points(self._rows, CURVE_KEYS, self._goal)
        is_mean_loss = self._goal == Goal() and self.selection.statistic == "mean"
        few = rests_on_few_breakdowns(self._rows.loc[points.index]) if is_mean_loss else False
        return points.assign(few_breakdowns=few)

    def _designs_with_best(self) -> list[tuple[pd.DataFrame, Any]]:
        cells, found = self._points, []
        for _, design in cells[cells["reliable"] & cells["value"].notna()].groupby("design"):
            is_alone = (cells["design"] == design["design"].iloc[0]).sum() == 1
            are_equal = len(design) > 1 and design["value"].nunique() == 1
            if len(finite := design[np.isfinite(design["value"])]) and not (is_alone or are_equal):
                found.append((finite, self._goal.loss(finite["value"]).idxmin()))
        return found

    def _to_best(self, values: pd.DataFrame) -> pd.DataFrame:
        """Return each cell's ratio to the best of its design, for each column of `values`.

        An unreliable cell is never the best, and its ratio is infinite. A design has no ratios if
        it lacks a reliable cell, or an estimator: none may gain by being left out of a hard one.
        """
        cells, designs = self._points, self._points["design"]
        is_broken = np.isinf(cells["value"]) & cells["reliable"]
        values = values.loc[cells.index].where(cells["reliable"] & ~is_broken, axis=0)
        values = values.where((values > 0) & np.isfinite(values))  # other ratios mean nothing
        best, worst = (values.groupby(designs).transform(end) for end in ("min", "max"))
        values = values.mask(is_broken, BREAKDOWN_RATIO * worst, axis=0)
        has_all = designs.groupby(designs).transform("size") == cells["series"].nunique()
        return (values / best).fillna(np.inf).where(best.notna()).where(has_all, axis=0)

    def _typical_and_highest(self, ratios: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return each series' geometric mean and highest ratio, or NaN if any is infinite."""
        logs = np.log(ratios).groupby(self._points["series"])
        # Rounded, because the last digit of exp and log varies with the processor.
        typical, highest = (
            np.exp(logs.agg(end)).replace(np.inf, np.nan) for end in ("mean", "max")
        )
        return typical.round(6), highest.round(9)

    def _ratio_intervals(self, values: pd.DataFrame) -> pd.DataFrame:
        """Return bootstrap limits of each series' typical ratio and of its rank."""
        if self.ratios is None:
            return pd.DataFrame()
        rows, statistic = self._rows, self.selection.statistic
        # The mean is quick enough to let each resample have its own peak.
        rows = rows[
            (rows["may_peak"] & (statistic == "mean")) | rows.index.isin(self._points.index)
        ]
        draws = pd.DataFrame(resampled(values.loc[rows.index].to_numpy(), statistic), rows.index)
        peaks = (
            self._goal.relative(draws).groupby([rows[key] for key in CURVE_KEYS]).transform("max")
        )
        typical, _ = self._typical_and_highest(self._to_best(peaks))
        limits = {}
        for name, each in [("ratio", typical), ("rank", typical.rank(method="min"))]:
            limits[f"{name}_low"] = each.quantile(RISK / 2, axis=1, interpolation="lower")
            limits[f"{name}_high"] = each.quantile(1 - RISK / 2, axis=1, interpolation="higher")
        return pd.DataFrame(limits)


def _names(cells: pd.DataFrame) -> list[str]:
    return list(cells["series"] + " | " + cells["design"])
