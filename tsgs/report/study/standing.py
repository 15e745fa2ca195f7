"""How the estimators of a table stand to each other: intervals, marks and ratios to the best."""

import functools
from typing import Any

import numpy as np
import pandas as pd

from tsgs.study.cells import CURVE_KEYS, Cells, Status
from tsgs.study.config.manifest import Goal
from tsgs.study.statistics.comparison import (
    RISK,
    Peak,
    excess,
    peak_interval,
    peak_proportion_interval,
    resampled,
    rests_on_few_breakdowns,
    usable_count,
)

BREAKDOWN_RATIO = 2  # in a ranking, times the worst finite value of its design

# What only the replicates tell about one metric, as comparisons.json keeps it: a hash of the values
# that it belongs to, the entries that are not worse than the best, and the ranking's limits.
Paired = dict[str, Any]


class Standing:
    """The worst point of each estimator on each design, and how they compare."""

    def __init__(self, cells: Cells) -> None:
        self.cells = cells
        # The higher efficiency is the lower mean, on the same samples.
        self._tested = cells.as_statistic("mean") if cells.statistic == "efficiency" else cells
        self._rows, self._goal = self._tested.rows, self._tested.goal
        self._curves = self._rows.groupby(CURVE_KEYS).indices
        points = self._tested.worst(self._rows, CURVE_KEYS)
        is_mean_loss = self._goal == Goal() and self._tested.statistic == "mean"
        few = rests_on_few_breakdowns(self._rows.loc[points.index]) if is_mean_loss else False
        self.points = points.assign(few_breakdowns=few)
        self._rivals = self.points[points["status"] != Status.NOT_APPLICABLE]

    @property
    def is_paired(self) -> bool:
        """Whether the marks come from the replicates, or from a record of them."""
        return self.cells.replicates is not None or self.cells.comparisons is not None

    @functools.cached_property
    def entries(self) -> pd.DataFrame:
        """The points with a `mark`: "best", or "tied" if not distinguishably worse than that."""
        points, marks = self.points, pd.Series("", self.points.index)
        for design, best in self._designs_with_best:
            tied = design.index.isin(self._not_worse)
            # A mean of a few breakdowns is too uncertain to win, unless it wins clearly.
            if not (design["few_breakdowns"][best] and tied[design.index != best].any()):
                marks[design.index[tied & ~design["few_breakdowns"]]], marks[best] = "tied", "best"
        if "elsewhere" in points and self._tested.statistic == "mean":
            # A search's best is none if it is worse at another's point than that one's own worst.
            others = self._goal.loss(points["value"]).mask(marks == "best")
            is_beaten = points["elsewhere"] > others.groupby(points["design"]).transform("min")
            marks[(is_beaten & (marks == "best")).groupby(points["design"]).transform("any")] = ""
        entries = points.assign(**self.cells.rows.loc[points.index, ["value", "error", "status"]])
        return entries.assign(mark=marks) if points["series"].nunique() > 1 else entries

    def peak(self, point: Any, goal: Goal) -> Peak:
        """Return one of the points, with those of its curve that are within their errors of it."""
        curve = self._rows.iloc[self._curves[point.series, point.design]]
        losses, errors = goal.loss(curve["value"].to_numpy()), curve["error"].to_numpy()
        first = curve.index.get_loc(point.Index)
        with np.errstate(invalid="ignore"):
            is_near = losses + 2 * errors >= losses[first] - 2 * errors[first]
        near = [first, *(i for i in np.flatnonzero(is_near & curve["may_peak"]) if i != first)]
        peak = Peak(losses[near], errors[near], int(usable_count(curve).iloc[first]))
        if self.cells.replicates is None:
            return peak
        values = self.cells.replicates.loc[curve.index[near]].to_numpy()
        if self._tested.statistic == "mean":
            return peak._replace(values=goal.losses(values.T).T)
        return peak._replace(draws=goal.loss(resampled(values[:1], self._tested.statistic)))

    @functools.cached_property
    def _not_worse(self) -> list[Any]:
        if self.cells.replicates is None and self.cells.comparisons:
            is_listed = _keys(self.points).isin(self.cells.comparisons["not_worse"])
            return list(self.points.index[is_listed])
        tied = []
        for design, best in self._designs_with_best:
            peaks = {point.Index: self.peak(point, self._goal) for point in design.itertuples()}
            tied += [i for i in peaks if excess(peaks[i], peaks[best]).p_value >= RISK / 2]
        return tied

    @functools.cached_property
    def _designs_with_best(self) -> list[tuple[pd.DataFrame, Any]]:
        contests = []
        for _, design in self._rivals.groupby("design"):
            valued = design[design["reliable"] & design["value"].notna()]
            are_equal = len(valued) > 1 and valued["value"].nunique() == 1
            finite = valued[valued["status"] == Status.FINE]
            if len(finite) and len(design) > 1 and not are_equal:
                contests.append((finite, self._goal.loss(finite["value"]).idxmin()))
        return contests

    @functools.cached_property
    def paired(self) -> Paired | None:
        """The comparisons replicate by replicate, if those or a record of them are left."""
        replicates = self.cells.replicates
        if replicates is None or self._rows["series"].nunique() < 2:
            return self.cells.comparisons
        return {
            "means": self.cells.fingerprint,
            "not_worse": list(_keys(self.points.loc[self._not_worse])),
            "ranking": self._ratio_intervals(replicates).replace(np.nan, None).to_dict("index"),
        }

    def with_intervals(self, entries: pd.DataFrame) -> pd.DataFrame:
        """Add `low` and `high`, the 95% interval of each worst case."""
        goal, limits = self._goal, {}
        for entry in entries[entries["status"] == Status.FINE].itertuples():
            curve = self._rows.iloc[self._curves[entry.series, entry.design]]
            used = curve[curve["may_peak"] & curve["value"].notna()]
            values, errors = used["value"].to_numpy(), used["error"].to_numpy()
            effort, origin = (usable_count(used).to_numpy(), len(curve)), goal.target or 0
            side = goal.sign if goal.target is None else np.copysign(1, entry.value - origin)
            if self.cells.is_proportion:
                ends = peak_proportion_interval(values, errors, *effort, is_highest=side > 0)
                limits[entry.Index] = list(ends)
            else:
                ends = peak_interval(goal.loss(values), errors, *effort, skewed=goal.target is None)
                limits[entry.Index] = sorted(origin + side * end for end in ends)
        return entries.join(pd.DataFrame.from_dict(limits, "index", float, ["low", "high"]))

    @functools.cached_property
    def ratios(self) -> pd.Series | None:
        """Each entry's ratio to the best of its design, if the metric gets a ranking."""
        presentation, rivals = self.cells.presentation, self._rivals
        is_ranked = presentation.declared("metric", self.cells.metric, "ranked")
        if not is_ranked or rivals["series"].nunique() < 2 or presentation.omits("ranking"):
            return None
        ratios = self._to_best(self._goal.relative(rivals[["value"]]))["value"].dropna()
        return ratios if len(ratios) else None

    def ranking(self, ratios: pd.Series) -> pd.DataFrame:
        """Return a row for each estimator, the best first, with its ratios and their limits."""
        typical, highest = self._typical_and_highest(ratios.to_frame())
        table = pd.DataFrame({"typical_ratio": typical["value"], "highest_ratio": highest["value"]})
        if self.paired and self.paired["ranking"]:
            limits = pd.DataFrame.from_dict(self.paired["ranking"], "index", float)
            table = table.join(limits.where(table["typical_ratio"].notna(), axis=0))
        return table.loc[self._rivals["series"].unique()].sort_values(
            "typical_ratio", kind="stable"
        )

    def _to_best(self, values: pd.DataFrame) -> pd.DataFrame:
        """Return each entry's ratio to the best of its design, for each column of `values`.

        An unreliable one is never the best, and its ratio is infinite. A design has no ratios if
        it lacks a reliable entry, or an estimator: none may gain by being left out of a hard one.
        Nor has it any if a value is not positive.
        """
        rivals, designs = self._rivals, self._rivals["design"]
        is_broken = (rivals["status"] == Status.BREAKDOWN) & rivals["reliable"]
        values = values.loc[rivals.index].where(rivals["reliable"] & ~is_broken, axis=0)
        values = values.where((values > 0) & np.isfinite(values))  # other ratios mean nothing
        is_positive = self._goal.relative(rivals["value"]).between(0, np.inf, "neither")
        is_usable = is_positive | ~rivals["reliable"] | is_broken
        best, worst = (values.groupby(designs).transform(end) for end in ("min", "max"))
        values = values.mask(is_broken, BREAKDOWN_RATIO * worst, axis=0)
        has_all = is_usable.groupby(designs).transform("sum") == rivals["series"].nunique()
        return (values / best).fillna(np.inf).where(best.notna()).where(has_all, axis=0)

    def _typical_and_highest(self, ratios: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return each series' geometric mean and highest ratio, or NaN if any is infinite."""
        logs = np.log(ratios).groupby(self._rivals["series"])
        typical, highest = (np.exp(logs.agg(f)).replace(np.inf, np.nan) for f in ("mean", "max"))
        # Rounded, because the last digit of exp and log varies with the processor.
        return typical.round(6), highest.round(9)

    def _ratio_intervals(self, replicates: pd.DataFrame) -> pd.DataFrame:
        """Return bootstrap limits of each series' typical ratio and of its rank."""
        if self.ratios is None:
            return pd.DataFrame()
        rows, statistic = self._rows, self._tested.statistic
        # The mean is quick enough to let each resample have its own peak.
        rows = rows[(rows["may_peak"] & (statistic == "mean")) | rows.index.isin(self.points.index)]
        draws = pd.DataFrame(
            resampled(replicates.loc[rows.index].to_numpy(), statistic), rows.index
        )
        curves = [rows[key] for key in CURVE_KEYS]
        peaks = self._goal.relative(draws).groupby(curves).transform("max")
        typical, _ = self._typical_and_highest(self._to_best(peaks))
        limits = {}
        for name, each in [("ratio", typical), ("rank", typical.rank(method="min"))]:
            limits[f"{name}_low"] = each.quantile(RISK / 2, axis=1, interpolation="lower")
            limits[f"{name}_high"] = each.quantile(1 - RISK / 2, axis=1, interpolation="higher")
        return pd.DataFrame(limits)


def _keys(points: pd.DataFrame) -> pd.Series:
    return points["series"] + " | " + points["design"]
