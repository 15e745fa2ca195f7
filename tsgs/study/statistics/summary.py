"""From replicates to summary.csv, and from there to the worst point of each curve over k."""

from typing import Any

import numpy as np
import pandas as pd

from tsgs.study.config.manifest import (
    KEYS,
    SCENARIO_COLUMNS,
    Goal,
    Manifest,
    metric_name,
    presentation_of,
    settings_of,
)
from tsgs.study.statistics.focus import planned_counts

QUANTILES = {"q05": 0.05, "q25": 0.25, "median": 0.5, "q75": 0.75, "q95": 0.95}
REQUIRED = ["estimator", *SCENARIO_COLUMNS, "metric", "replicates", "failures", "mean", "mcse"]
OPTIONAL = [
    "warnings",
    "planned",
    *QUANTILES,
    "efficiency",
    "efficiency_mcse",
    "study",
    "undefined",
    "better",
    "case",
]

MANY_FAILURES = 0.05  # of the fits at any one k


def summarise(manifest: Manifest, rows: pd.DataFrame) -> pd.DataFrame:
    """Return the summary of stored rows. Means leave out failures and NaN; both are counted."""
    keys = [rows["scenario"], rows["estimator"]]
    failed = rows["failure"].notna()
    warned = ~failed & (rows["warning"].notna() | ~rows["converged"])
    counts = pd.DataFrame({"replicates": 1, "failures": failed, "warnings": warned})
    counts = counts.groupby(keys).sum()
    positions = tuple(counts.index.get_level_values(level).to_numpy(int) for level in (0, 1))
    counts["planned"], settings = (
        planned_counts(manifest, rows)[positions],
        settings_of(manifest, *positions),
    )
    frames, presentation = [], presentation_of(manifest)
    for metric in manifest["metrics"]:
        values = rows[metric["id"]].groupby(keys)
        undefined = (~failed & rows[metric["id"]].isna()).groupby(keys).sum()
        statistics = counts.assign(mean=values.mean(), mcse=values.sem(), undefined=undefined)
        statistics = statistics.assign(
            **{name: values.quantile(q) for name, q in QUANTILES.items()}
        )
        name = metric_name(metric, manifest["metrics"])
        goal = presentation.goal(name)
        if not presentation.format_1:
            statistics["better"] = str(goal)
        if presentation.declared("metric", name, "ranked") and goal.target is None:
            statistics = statistics.join(_efficiencies(manifest, rows, metric["id"], goal.sign < 0))
        statistics = statistics.reset_index(drop=True).assign(metric=name)
        frames.append(pd.concat([settings, statistics], axis=1))
    return with_ordered_columns(pd.concat(frames, ignore_index=True))


def setting_columns(summary: pd.DataFrame) -> list[str]:
    """Return the columns for settings that were swept or are not at their default."""
    return [column for column in summary if column not in REQUIRED + OPTIONAL]


def with_ordered_columns(summary: pd.DataFrame) -> pd.DataFrame:
    """Put the required columns first, then the settings, and then the optional ones."""
    return summary[REQUIRED + setting_columns(summary) + [c for c in OPTIONAL if c in summary]]


def _efficiencies(manifest: Manifest, rows: pd.DataFrame, loss: str, higher: bool) -> pd.DataFrame:
    """Return the baseline's mean loss over each estimator's, on the same clean samples.

    Where `higher` is better, it is the other way round.
    """
    ids = [block["id"] for block in manifest["estimators"]]
    clean = [i for i, scenario in enumerate(manifest["scenarios"]) if scenario["fraction"] == 0]
    rows = rows.loc[rows["scenario"].isin(clean), [*KEYS, loss]].dropna()
    baseline = rows[
        rows["estimator"] == (ids.index(manifest["baseline"]) if manifest["baseline"] else -1)
    ]
    pairs = rows.merge(baseline, on=["scenario", "replicate"], suffixes=("", "_baseline"))
    keys = [pairs["scenario"], pairs["estimator"]]
    own, theirs = (pairs[loss], pairs[loss + "_baseline"])[:: -1 if higher else 1]
    ratio = theirs.groupby(keys).transform("mean") / own.groupby(keys).transform("mean")
    # The delta method for a ratio of means of paired values.
    error = (theirs - ratio * own).groupby(keys).sem() / own.groupby(keys).mean()
    found = pd.DataFrame({"efficiency": ratio.groupby(keys).first(), "efficiency_mcse": error})
    return found.astype(np.float64) if len(found) else found[[]]


def replicate_values(rows: pd.DataFrame, keys: list[str], metrics: list[str]) -> pd.DataFrame:
    """Return a row for each row of a study's summary, and a column for each replicate.

    `keys` tell the scenarios and estimators apart in `rows`, which are in their stored order.
    """
    groups = rows.groupby(keys, sort=False, dropna=False).ngroup().to_numpy()
    values = np.full((len(metrics), groups.max() + 1, rows["replicate"].max() + 1), np.nan)
    values[:, groups, rows["replicate"]] = rows[metrics].to_numpy(float).T
    return pd.DataFrame(values.reshape(-1, values.shape[2]))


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
