"""Comparing estimators. All see the same samples, so differences are paired."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from tsgs.core.arrays import Floats

RISK = 0.05  # of every interval and mark
_RESAMPLES = 400


def not_worse(losses: Floats, best: Floats) -> bool:
    """Return whether a paired two-sided t test fails to put one's losses above the best's."""
    differences = pd.Series(losses - best).dropna()
    return len(differences) < 2 or bool(
        differences.mean() <= stdtrit(len(differences) - 1, 1 - RISK / 2) * differences.sem()
    )


def not_worse_unpaired(difference: float, errors: Floats, replicates: int) -> bool:
    """Return the same from two standard errors alone, which ignores that the samples are shared."""
    return not difference > stdtrit(max(replicates - 1, 1), 1 - RISK / 2) * np.hypot(*errors)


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


def resampled_means(values: Floats) -> Floats:
    """Return each row's mean, a column for each bootstrap sample of the replicates."""
    n = values.shape[1]
    weights = np.random.default_rng(0).multinomial(n, np.full(n, 1 / n), _RESAMPLES).T
    usable = np.isfinite(values)
    with np.errstate(invalid="ignore"):
        return np.asarray(np.where(usable, values, 0) @ weights / (usable @ weights.astype(float)))
