"""Worst cases, intervals and comparisons. Estimators share their samples, so those are paired."""

import functools
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtrit

from tsgs.core.arrays import Floats
from tsgs.study.config.manifest import Goal
from tsgs.study.statistics.summary import statistic_of

RISK = 0.05  # of every interval and mark
MANY_FAILURES = 0.05  # of the fits at any one k
_RESAMPLES = 400
_FLIPS = 4000
_FEW = 50  # effective replicates


def worst_points(rows: pd.DataFrame, keys: list[str], goal: Goal) -> pd.DataFrame:
    """Return each curve's row with the worst `value`, with its failures at any k.

    If every fit failed at some k, that is the worst point and has no value. `reliable` is false
    there; where many fits failed, since the easier samples will have survived; and where a run is
    unfinished and lacks some k of a series, the first of the keys.
    """
    curves: Any = [rows[key] for key in keys]
    failed = rows["failures"] / rows["replicates"]
    badness = goal.loss(rows["value"]).where(rows["may_peak"]).fillna(-np.inf)
    chosen = badness.mask(failed == 1, np.inf).groupby(curves, sort=False, dropna=False).idxmax()
    points = failed.groupby(curves, dropna=False).transform("size")
    is_whole = points == points.groupby(curves[1:], dropna=False).transform("max")
    has_few_failures = failed.groupby(curves, dropna=False).transform("max") <= MANY_FAILURES
    failures = rows["failures"].groupby(curves, dropna=False).transform("sum")
    return rows.assign(failures=failures, reliable=is_whole & has_few_failures).loc[chosen]


def usable_count(rows: pd.DataFrame) -> pd.Series:
    """Return the number of values behind each row of a summary."""
    return rows["replicates"] - rows["failures"] - rows.get("undefined", 0)


def rests_on_few_breakdowns(rows: pd.DataFrame) -> pd.Series:
    """Mark the means of a positive loss that come from a few extreme replicates.

    With the squared coefficient of variation c, the effective number of replicates is
    (sum x)^2 / sum x^2, about n / (1 + c). It must be small, and c must be beyond what squared
    normal errors reach by chance, for an ordinary loss is as skewed as those.
    """
    n = usable_count(rows)
    variation = n * rows["mcse"] ** 2 / rows["mean"] ** 2
    is_extreme = variation > n.clip(2, 500).astype(int).map(_ordinary_variation)
    return (rows.get("q05", rows["mean"]) > 0) & is_extreme & (n / (1 + variation) < _FEW)


@functools.cache
def _ordinary_variation(n: int) -> float:
    """Return the squared coefficient of variation that n squared normals pass once in 1,000."""
    squares = np.random.default_rng(0).standard_normal((5000, n)) ** 2
    return float(np.quantile(squares.var(axis=1, ddof=1) / squares.mean(axis=1) ** 2, 0.999))


def proportion_limits(means: Any, errors: Any, counts: Any, z: Any) -> tuple[Any, Any]:
    """Return Wilson's limits for means of values from 0 to 1, at z standard errors.

    Values within the range vary less than zeros and ones, and so count as more replicates.
    """
    with np.errstate(all="ignore"):
        effective = np.where(errors > 0, means * (1 - means) / errors**2 + 1, counts)
        weight = z**2 / effective
        reach = np.sqrt(weight * means * (1 - means) + weight**2 / 4)
        low, high = ((means + weight / 2 + side * reach) / (1 + weight) for side in (-1, 1))
    return np.where(means == 0, 0, np.clip(low, 0, 1)), np.where(means == 1, 1, np.clip(high, 0, 1))


def peak_proportion_interval(
    means: Floats, errors: Floats, counts: Any, n_points: int, *, is_highest: bool
) -> tuple[float, float]:
    """Return an interval for the highest or lowest of some proportions, as `peak_interval` does."""
    plain, shared = (ndtri(1 - RISK / 2 / count) for count in (1, n_points))
    lows, _ = proportion_limits(means, errors, counts, shared if is_highest else plain)
    _, highs = proportion_limits(means, errors, counts, plain if is_highest else shared)
    peak = np.max if is_highest else np.min
    return float(peak(lows)), float(peak(highs))


def not_worse(losses: Floats, best: Floats) -> bool:
    """Return whether a paired two-sided test fails to put one's mean loss above the best's.

    It flips the signs of the differences at random. That agrees with the t test for normal ones,
    and keeps its power where a few large ones inflate the standard error.
    """
    differences = pd.Series(losses - best).dropna()
    if 0.5 ** len(differences) > RISK / 2:  # no pattern of signs is rare enough
        return within_error(differences.mean(), differences.sem(), len(differences))
    rng, flipped = np.random.default_rng(0), np.zeros(_FLIPS)
    for start in range(0, len(differences), 1000):
        some = differences.to_numpy()[start : start + 1000]
        flipped += rng.integers(2, size=(_FLIPS, len(some)), dtype=bool) @ some
    # Flipping some differences gives a mean as high as the observed one if their sum is at most 0.
    return bool(np.mean(flipped <= 0) > RISK / 2)


def within_error(difference: float, error: float, replicates: int) -> bool:
    """Return the same by the t test, from a difference and its standard error."""
    return not difference > stdtrit(max(replicates - 1, 1), 1 - RISK / 2) * error


def peak_interval(
    means: Floats, errors: Floats, counts: Any, n_points: int, *, skewed: bool = True
) -> tuple[float, float]:
    """Return an interval for the largest of a curve's true means.

    The largest of the observed means is too high, by the luck of whichever won. So the lower limit
    shares its risk among all `n_points` of the curve, while the upper one needs to hold only at the
    true peak. Losses are skewed to the right, so positive ones are taken on the log scale.
    """
    df = np.maximum(np.asarray(counts, float) - 1, 1)
    down, up = stdtrit(df, 1 - RISK / 2 / n_points) * errors, stdtrit(df, 1 - RISK / 2) * errors
    if skewed and (means > 0).all():
        lows, highs = means * np.exp(-down / means), means * np.exp(up / means)
        return float(np.max(lows)), float(np.max(highs))
    return float(np.max(means - down)), float(np.max(means + up))


def resampled(values: Floats, statistic: str) -> Floats:
    """Return a statistic of each row, with a column for each bootstrap sample of the replicates."""
    n = values.shape[1]
    weights = np.random.default_rng(0).multinomial(n, np.full(n, 1 / n), _RESAMPLES)
    if statistic != "mean":
        samples = (values[:, np.repeat(np.arange(n), counts)] for counts in weights)
        return np.transpose([statistic_of(statistic, sample)[0] for sample in samples])
    usable = np.isfinite(values)
    with np.errstate(invalid="ignore"):
        means = np.where(usable, values, 0) @ weights.T / (usable @ weights.T.astype(float))
    return np.asarray(means + np.where(np.isinf(values), values, 0).sum(axis=1, keepdims=True))
