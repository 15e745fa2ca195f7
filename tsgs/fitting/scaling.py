"""Constants and rescalings that make a scatter consistent at the normal distribution."""

import functools
import math
from typing import Any

import numpy as np
from scipy.special import chdtr, chdtri, fdtri

from tsgs.core.arrays import Floats, Mask, observed_counts
from tsgs.core.units import medians
from tsgs.fitting.estimate import SingularScatter, measure
from tsgs.kernels.gaussian.em import weighted_moments

_EXTRA_ROWS = 6  # by simulation: with fewer, S-estimates of clean data are often nearly singular


@functools.cache
def chi2_quantile(df: int, probability: float) -> float:
    """Return a quantile of the chi-square distribution."""
    return float(chdtri(df, 1 - probability))


def t_median_size(p: int, df: Any) -> Any:
    """Return the median distance of multivariate t rows over that of normal rows."""
    return p * fdtri(p, df, 0.5) / chdtri(p, 0.5)


def distances(z: Floats, mean: Floats, scatter: Floats) -> Floats:
    """Return the rows' squared distances under a scatter that must be nonsingular."""
    d, log_dets = measure(z, mean, scatter)
    if not math.isfinite(log_dets[0]):
        raise SingularScatter(scatter)
    return d


def median_scaled(z: Floats, mean: Floats, scatter: Floats) -> Floats:
    """Scale the scatter so that the median distance is the chi-square median.

    The distance of an incomplete row is first put on the scale of a complete one.
    """
    typical = np.array([chi2_quantile(k, 0.5) for k in range(1, len(z) + 1)])
    d = distances(z, mean, scatter) * (typical[-1] / typical)[observed_counts(z) - 1]
    return scatter * float(medians(d[None])[0] / typical[-1])


def closest(d: Floats, count: int) -> Mask:
    """Mark the `count` rows with the smallest distances."""
    chosen = np.zeros(len(d), bool)
    chosen[d.argpartition(count - 1)[:count]] = True
    return chosen


def sample_moments(z: Floats, rows: Mask) -> tuple[Floats, Floats]:
    """Return the mean and the covariance, with divisor count - 1, of the marked rows."""
    count = np.count_nonzero(rows)
    if count <= len(z):
        raise SingularScatter
    mean, scatter = weighted_moments(z, rows.astype(np.float64))
    return mean, scatter * (count / (count - 1))


def trimming_factor(p: int, share: float) -> float:
    """Return what makes the covariance of the central `share` of normal rows consistent."""
    return float(share / chdtr(p + 2, chdtri(p, 1 - share)))


def reweight(
    z: Floats, mean: Floats, scatter: Floats, consistency: str
) -> tuple[Floats, Floats, Mask]:
    """Return the consistent moments of the rows within the 0.975 quantile, and those rows.

    The "nominal" factor is for the 2.5% of normal rows that the cut drops (Croux and Haesbroeck
    1999). The "observed" one takes every dropped row for such a one, so far outliers inflate it.
    """
    kept = distances(z, mean, scatter) <= chi2_quantile(len(z), 0.975)
    mean, scatter = sample_moments(z, kept)
    share = 0.975 if consistency == "nominal" else np.count_nonzero(kept) / len(kept)
    return mean, scatter * trimming_factor(len(z), share), kept


def majority(z: Floats) -> int:
    """Return h, the number of rows that gives the highest breakdown point."""
    return (sum(z.shape) + 1) // 2


def fewest_rows(z: Floats) -> float:
    """Return the fewest rows that a fit may use, for samples in which half would be too few.

    Any p rows lie on a hyperplane, and of the many such planes some have a few more rows close by.
    An incomplete row cannot contradict such a plane, so each adds an extra row, up to a limit. More
    than (n + p + 1) / 2 rows would only lower the breakdown point.
    """
    p, n = z.shape
    incomplete = np.count_nonzero(np.isnan(z).any(axis=0))
    return float(min(p + _EXTRA_ROWS + min(incomplete, _EXTRA_ROWS), (n + p + 1) / 2))
