"""A cut-off for outlying rows that holds in small samples.

Robust distances follow the chi-square distribution only when n is far above p. Short of that,
its quantiles flag many good rows, so the cut-off is taken from fits to simulated clean tables.
"""

import contextlib
import math
import warnings
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc
from sklearn.base import clone

from tsgs.core.arrays import Floats, Mask
from tsgs.core.covariance import as_correlation

_ROWS = 10_000  # to simulate in all
_WORK = 3e7  # the most n p^2 to spend on that, which is several seconds


class Cutoff(NamedTuple):
    """A row is outlying if the chi-square tail probability of its distance is below `tail`."""

    tail: float
    chi2_rate: float | None  # the share of clean rows that the plain quantile flags, if measured
    simulated_rows: int


def tail_probabilities(fit: Any, missing: Mask) -> Floats:
    """Return each training row's chi-square tail probability, on the cells that were used."""
    tails: Floats = chdtrc(np.count_nonzero(~(missing | fit.flagged_cells_), axis=1), fit.dist_)
    return tails


def calibrate(fit: Any, missing: Mask, level: float) -> Cutoff:
    """Return the cut-off that a share 1 - level of normal rows pass, with the same holes."""
    n, p = missing.shape
    plain = Cutoff(1 - level, None, 0)
    if n >= max(200 * p, 2000):
        return plain
    root = np.linalg.cholesky(as_correlation(fit.covariance_))
    rng, found = np.random.default_rng(0), [np.empty(0)]
    for _ in range(max(1, min(math.ceil(_ROWS / n), int(_WORK / (n * p * p))))):
        X = np.where(missing, np.nan, rng.standard_normal((n, p)) @ root.T)
        with warnings.catch_warnings(action="ignore"), contextlib.suppress(ValueError):
            found.append(tail_probabilities(clone(fit).fit(X), missing))
    tails = np.concatenate(found)
    tails = tails[~np.isnan(tails)]
    if len(tails) == 0:
        return plain
    tail = max(float(np.quantile(tails, 1 - level, method="lower")), 1e-300)
    return Cutoff(tail, float(np.mean(tails < 1 - level)), len(tails))
