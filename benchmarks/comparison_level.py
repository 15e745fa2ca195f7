"""The false alarms and the power of `tsgs.compare`, on made-up losses."""

import numpy as np
import pandas as pd
from scipy import stats

from tsgs.study.statistics.comparison import Peak, excess

STUDIES = 4000
# Each has the mean 1. The last is a hundred times as large in one replicate of fifty.
LOSSES = {
    "normal": lambda rng, shape: rng.normal(1, 0.5, shape),
    "lognormal": lambda rng, shape: rng.lognormal(-1.125, 1.5, shape),
    "exploding": lambda rng, shape: (
        rng.gamma(9, 1 / 9, shape) * 100.0 ** (rng.random(shape) < 0.02) / 2.98
    ),
}


def peak(values: np.ndarray) -> Peak:
    """Return the peak of a curve, whose points are the rows."""
    values = values[np.argsort(-values.mean(axis=1))]
    means, errors = values.mean(axis=1), stats.sem(values, axis=1)
    near = means + 2 * errors >= means[0] - 2 * errors[0]
    return Peak(means[near], errors[near], values.shape[1], values[near])


def share_told_apart(first: np.ndarray, second: np.ndarray) -> float:
    """Return the share of the studies, along the first axis, with a p-value under 5%."""
    pairs = [(peak(a), peak(b)) for a, b in zip(first, second, strict=True)]
    return np.mean([min(excess(a, b).p_value, excess(b, a).p_value) < 0.025 for a, b in pairs])


if __name__ == "__main__":
    rng, lines = np.random.default_rng(0), {}
    for name, draw in LOSSES.items():
        for n in (12, 100):
            a, b = draw(rng, (2, STUDIES, 1, n))
            lines[name, n] = {
                "equal": share_told_apart(a, b),
                "equal, worst of 10": share_told_apart(draw(rng, (STUDIES, 10, n)), b),
                "equal, other normal": share_told_apart(a, LOSSES["normal"](rng, b.shape)),
                "twice as large": share_told_apart(2 * a, b),
                "the same by t": np.mean(stats.ttest_rel(2 * a, b, axis=2).pvalue < 0.05),
            }
    print(pd.DataFrame(lines).T.round(3).to_string())
