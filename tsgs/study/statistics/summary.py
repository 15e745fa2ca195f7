"""From replicates to summary.csv: one row per scenario, estimator and metric."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from tsgs.core.arrays import Floats
from tsgs.study.config.manifest import (
    KEYS,
    SCENARIO_COLUMNS,
    Manifest,
    has_failed,
    metric_columns,
    presentation_of,
    settings_of,
)
from tsgs.study.plugins.block import GROUPS
from tsgs.study.statistics.focus import FIRST_STAGE, planned_counts

QUANTILES = {"q05": 0.05, "q25": 0.25, "median": 0.5, "q75": 0.75, "q95": 0.95}
# Each statistic of a metric's replicates, and the column of its Monte Carlo standard error.
ERRORS = {"mean": "mcse", "median": "median_mcse", "sd": "sd_mcse", "rms": "rms_mcse"}
_STATISTICS = [*ERRORS, *ERRORS.values()]
_SETTING = re.compile(rf"correlation|distribution|jitter|missing|seed|({'|'.join(GROUPS)})\..+")
REQUIRED = ["estimator", *SCENARIO_COLUMNS, "metric", "replicates", "failures", "mean", "mcse"]
OPTIONAL = [
    *["warnings", "planned", *QUANTILES, "efficiency", "efficiency_mcse", "study", "undefined"],
    *["better", "case", "sd", "rms", "median_mcse", "sd_mcse", "rms_mcse", "breakdowns"],
    "also_in",
    *(f"first_{column}" for column in _STATISTICS),  # of a focused study's first stage
]


def summarise(manifest: Manifest, rows: pd.DataFrame) -> pd.DataFrame:
    """Return the summary of stored rows. It leaves out failures and NaN, and counts both."""
    keys = [rows["scenario"], rows["estimator"]]
    warned = rows["failure"].isna() & (rows["warning"].notna() | ~rows["converged"].astype(bool))
    counts = pd.DataFrame({"replicates": 1, "warnings": warned}).groupby(keys).sum()
    positions = tuple(counts.index.get_level_values(level).to_numpy(int) for level in (0, 1))
    counts["planned"] = planned_counts(manifest, rows)[positions]
    settings, presentation = settings_of(manifest, *positions), presentation_of(manifest)
    frames = []
    for column, name in metric_columns(manifest, rows).items():
        values = replicate_values(rows, ["scenario", "estimator"], [column]).to_numpy()
        failures = has_failed(rows, column).groupby(keys).sum()
        statistics = counts.assign(
            failures=failures,
            undefined=rows[column].isna().groupby(keys).sum() - failures,
            breakdowns=np.isinf(values).sum(axis=1),
            **{name: _quantile(np.sort(values), q) for name, q in QUANTILES.items()},
        ).assign(**_statistics(values))
        if manifest["focus"]:
            first = _statistics(values[:, :FIRST_STAGE])
            statistics = statistics.assign(**{f"first_{key}": v for key, v in first.items()})
        goal = presentation.goal(name)
        if not presentation.is_undeclared:
            statistics["better"] = str(goal)
        if presentation.declared("metric", name, "ranked") and goal.target is None:
            statistics = statistics.join(_efficiencies(manifest, rows, column, goal.sign < 0))
        statistics = statistics.reset_index(drop=True).assign(metric=name)
        frames.append(pd.concat([settings, statistics], axis=1))
    return with_ordered_columns(pd.concat(frames, ignore_index=True))


def _statistics(values: Floats) -> dict[str, Floats]:
    found = {}
    for name, error in ERRORS.items():
        found[name], found[error] = statistic_of(name, values)
    return found


def statistic_of(name: str, values: Floats) -> tuple[Floats, Floats]:
    """Return a statistic of the last axis, without its NaN, and its Monte Carlo standard error."""
    formulas: dict[str, Callable[[Floats], Any]] = {
        "mean": _mean,
        "median": _median,
        "sd": _sd,
        "rms": _rms,
    }
    with np.errstate(all="ignore"):
        value, error = formulas[name](values)
    return value, np.where(np.isfinite(value) & np.isfinite(error), error, np.nan)


def _count(x: Floats) -> Any:
    return np.count_nonzero(~np.isnan(x), axis=-1)


def _moment(x: Floats, power: int) -> Any:
    """Return the central moment, with the divisor n."""
    mean = np.nansum(x, axis=-1) / _count(x)
    return np.nansum((x - mean[..., None]) ** power, axis=-1) / _count(x)


def _mean(x: Floats) -> tuple[Any, Any]:
    n = _count(x)
    return np.nansum(x, axis=-1) / n, np.sqrt(_moment(x, 2) / (n - 1))


def _sd(x: Floats) -> tuple[Any, Any]:
    """Var(s^2) is (m4 - s^4 (n - 3) / (n - 1)) / n, and the delta method divides by 2 s."""
    n = _count(x)
    sd = np.where(np.isinf(x).any(axis=-1), np.inf, np.sqrt(_moment(x, 2) * n / (n - 1)))
    # The plain m4 / m2^2 is low in small samples, by (n - 1) / (n + 1) for normal values.
    kurtosis = _moment(x, 4) / _moment(x, 2) ** 2 * (n + 1) / (n - 1)
    return sd, np.where(sd == 0, 0, sd / 2 * np.sqrt((kurtosis - (n - 3) / (n - 1)) / n))


def _rms(x: Floats) -> tuple[Any, Any]:
    square, error = _mean(x**2)
    return np.sqrt(square), np.where(square == 0, error, error / (2 * np.sqrt(square)))


def _median(x: Floats) -> tuple[Any, Any]:
    """The error is 1 / (2 f sqrt(n)), with the density f from the values around the median.

    They span its distribution-free 95% interval, as McKean and Schrader (1984) propose.
    """
    ordered, n = np.sort(x), _count(x)
    reach = np.minimum(0.98 * np.sqrt(n) / (n + 1), 0.5)
    width = _quantile(ordered, 0.5 + reach) - _quantile(ordered, 0.5 - reach)
    spacing = width / (2 * reach * (n - 1))  # of neighbours, which is 1 / (f (n + 1))
    return _quantile(ordered, 0.5), spacing * (n + 1) / (2 * np.sqrt(n))


def _quantile(ordered: Floats, share: Any) -> Any:
    """Interpolate as NumPy does, among sorted values that may be infinite and end in NaN."""
    place = np.maximum(share * (_count(ordered) - 1), 0)
    low, high = (
        np.take_along_axis(ordered, end.astype(int)[..., None], -1)[..., 0]
        for end in (np.floor(place), np.ceil(place))
    )
    with np.errstate(invalid="ignore"):
        return np.where(low == high, low, (1 - place % 1) * low + place % 1 * high)


def setting_columns(summary: pd.DataFrame) -> list[str]:
    """Return the columns for settings that were swept or are not at their default."""
    return [column for column in summary if _SETTING.fullmatch(str(column))]


def row_keys(summary: pd.DataFrame) -> list[str]:
    """Return for each row a hash of what it is about, by which it is found after any sorting."""
    columns = ["estimator", *SCENARIO_COLUMNS, "metric", *sorted(setting_columns(summary))]
    hashes = pd.util.hash_pandas_object(summary[columns].astype(str), index=False)
    return [f"{number:x}" for number in hashes]


def with_ordered_columns(summary: pd.DataFrame) -> pd.DataFrame:
    """Put the required columns first, then the settings, and then the optional ones."""
    return summary[REQUIRED + setting_columns(summary) + [c for c in OPTIONAL if c in summary]]


def _clean_scenarios(manifest: Manifest) -> list[int]:
    """Return their positions. A plug-in that takes no fraction has one of 0, whatever it does."""
    labels = {model["id"]: model["label"] for model in manifest["models"]}
    designs = [(labels[s["contamination"]], s["fraction"]) for s in manifest["scenarios"]]
    known = presentation_of(manifest).packaged_contaminations
    known |= {label for label, fraction in designs if fraction > 0}
    return [i for i, (label, fraction) in enumerate(designs) if fraction == 0 and label in known]


def _efficiencies(manifest: Manifest, rows: pd.DataFrame, loss: str, higher: bool) -> pd.DataFrame:
    """Return the baseline's mean loss over each estimator's, on the same clean samples.

    Where `higher` is better, it is the other way round.
    """
    ids = [block["id"] for block in manifest["estimators"]]
    rows = rows.loc[rows["scenario"].isin(_clean_scenarios(manifest)), [*KEYS, loss]].dropna()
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
    replicates = rows["replicate"].to_numpy()
    values = np.full(
        (len(metrics), groups.max(initial=-1) + 1, replicates.max(initial=0) + 1), np.nan
    )
    values[:, groups, replicates] = rows[metrics].to_numpy(float).T
    return pd.DataFrame(values.reshape(-1, values.shape[2]))
