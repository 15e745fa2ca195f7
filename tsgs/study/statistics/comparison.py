"""Intervals and comparisons. Estimators share their samples, so those are paired."""

import functools
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtr, stdtrit

from tsgs.core.arrays import Floats
from tsgs.study.statistics.summary import statistic_of

RISK = 0.05  # of every interval and mark
_POWER = 0.8
_RESAMPLES = 400
_FLIPS, _BLOCK = 3999, 1000  # patterns of signs, and the replicates that they are drawn for at once
_FEW = 50  # effective replicates


class Peak(NamedTuple):
    """The points of a curve that may be its worst, led by the one that was seen to be."""

    losses: Floats
    errors: Floats
    replicates: int  # at the first
    values: Floats | None = None  # for means: each point's loss in each replicate
    draws: Floats | None = None  # for other statistics: its loss in each bootstrap sample


class Excess(NamedTuple):
    """By how much one peak is worse than another, with a one-sided limit and p-value."""

    size: float
    error: float
    replicates: int
    low: float
    p_value: float


def excess(first: Peak, second: Peak) -> Excess:
    """Test whether the first peak is the worse one, allowing for its having been chosen.

    The second's own luck only raises it, and so needs no allowance on this side.
    """
    size = float(first.losses[0] - second.losses[0])
    count = min(first.replicates, second.replicates)
    error = np.hypot(first.errors[0], second.errors[0])
    if not np.isfinite(size):  # one breakdown proves an infinite mean
        return Excess(size, np.nan, count, size, np.heaviside(-size, np.nan))
    if first.values is not None and second.values is not None:
        gaps = first.values - second.values[0]
        gaps = gaps[:, np.isfinite(gaps[0])]
        (size, error), count = map(float, statistic_of("mean", gaps[0])), gaps.shape[1]
        # With few replicates no pattern of signs is rare enough, and so there is no limit.
        if 0.5**count < RISK / 2 and (flipped := _by_flipping_signs(gaps))[0] > -np.inf:
            return Excess(size, error, count, *flipped)
    elif first.draws is not None and second.draws is not None:
        gaps = first.draws[0] - second.draws[0]
        error = statistic_of("sd", np.where(np.isfinite(gaps), gaps, np.nan))[0]
    # The t test, with Bonferroni's correction.
    df, choices = max(count - 1, 1), len(first.losses)
    with np.errstate(all="ignore"):
        p_value: Any = stdtr(df, -np.divide(size, error)) if size else 0.5
    low = size - stdtrit(df, 1 - RISK / 2 / choices) * error
    return Excess(size, float(error), count, low, np.minimum(choices * p_value, 1))


def _by_flipping_signs(gaps: Floats) -> tuple[float, float]:
    """Return a lower limit and a p-value for the mean of the first row, the highest of them.

    Flipping the signs of some differences leaves their mean as high if those have a mean of at
    most 0. So the means of random subsets give both the test and its interval. That agrees with
    the t test for normal differences, and keeps its power where a few large ones inflate the
    standard error. Any row could have been the lucky one, so a subset's rank counts as its lowest
    in any row, as Westfall and Young (1993) propose.
    """
    means = statistic_of("mean", gaps)[0]
    noise = np.nan_to_num(gaps - means[:, None], nan=0, posinf=0, neginf=0)
    noise[0] = gaps[0]  # whose sums must be exact where they are 0
    sums, sizes = np.zeros((len(gaps), _FLIPS)), np.zeros(_FLIPS)
    for start in range(0, gaps.shape[1], _BLOCK):
        block = noise[:, start : start + _BLOCK]
        subsets = _subsets(start, block.shape[1])
        sums += block @ subsets.T
        sizes += subsets.sum(axis=1)
    subset_means = np.sort(np.where(sizes > 0, sums[0] / sizes.clip(1), -np.inf))
    sums[0] -= means[0] * sizes
    ranks = np.sort(sums.argsort(kind="stable").argsort().min(axis=0))
    rank_of_zero = np.count_nonzero(subset_means <= 0)
    p_value = int(np.count_nonzero(ranks <= rank_of_zero)) / (1 + _FLIPS)
    if rank_of_zero == 0:  # too rare to count, and Holm's correction needs it
        p_value = min(p_value, len(gaps) * _chernoff_bound(gaps[0]))
    critical_rank = ranks[round(RISK / 2 * (1 + _FLIPS)) - 1]
    return float(subset_means[max(critical_rank - 1, 0)]), p_value


@functools.lru_cache(maxsize=2)
def _subsets(seed: int, size: int) -> Floats:
    return np.random.default_rng(seed).integers(2, size=(_FLIPS, size)).astype(np.float64)


def _chernoff_bound(gaps: Floats) -> float:
    """Return an upper bound on the chance that a random subset has a sum of at most 0."""
    rates = np.geomspace(1e-2, 1e6, 100)[:, None] / np.abs(gaps).max()
    return float(np.exp((np.logaddexp(0, -rates * gaps) - np.log(2)).sum(axis=1).min()))


def replicates_needed(size: Any, error: Any, count: Any) -> Any:
    """Return the replicates at which a difference of this size is found four times in five."""
    z = ndtri(1 - RISK / 2)
    # The last term allows for an estimated variance.
    return np.ceil(count * ((z + ndtri(_POWER)) * error / size) ** 2 + z**2 / 2)


def holm(p_values: pd.Series) -> pd.Series:
    """Return p-values that allow for all these tests, by Holm's method."""
    ordered = p_values.dropna().sort_values()
    adjusted = (ordered * np.arange(len(ordered), 0, -1)).cummax().clip(upper=1)
    return adjusted.reindex(p_values.index)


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
    is_few = (rows.get("q05", rows["mean"]) > 0) & (n / (1 + variation) < _FEW)
    counts = n.where(is_few, 2).clip(2, 500).astype(int)  # each large one takes a simulation
    return is_few & (variation > counts.map(_ordinary_variation))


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
