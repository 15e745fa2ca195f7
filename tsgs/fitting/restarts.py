"""Repeating a random search that a flat subset has led astray.

Where about half of the rows are incomplete, any p complete ones span a hyperplane that the
incomplete rows cannot contradict, and repeated rows add to its weight. A subset that happens to
be flat then wins the search, though many complete rows are nowhere near it.
"""

import warnings
from collections.abc import Callable

import numpy as np

from tsgs.core.arrays import Floats
from tsgs.core.holes import without_incomplete_rows
from tsgs.fitting.estimate import Estimate
from tsgs.fitting.scaling import chi2_quantile, distances
from tsgs.fitting.singular import FLAT, SingularScatter, flatness, require_regular

_ATTEMPTS = 5


def with_restarts(z: Floats, search: Callable[[], Estimate]) -> Estimate:
    """Return the first estimate that is not spuriously flat, or the first of all if five are.

    A real exact fit is found every time, and raises `SingularScatter`.
    """
    spurious, failure = [], SingularScatter()
    for _ in range(_ATTEMPTS):
        try:
            estimate = search()
            if not _is_spurious(z, estimate):
                return estimate
            spurious.append(estimate)
        except SingularScatter as error:
            failure = error
    if not spurious:
        raise failure
    warnings.warn(
        "Every start led to a nearly singular scatter that rests on few complete rows, so the fit "
        "is doubtful. There may be too few rows for so many columns, outliers and missing cells.",
        stacklevel=4,
    )
    return spurious[0]


def _is_spurious(z: Floats, estimate: Estimate) -> bool:
    """Return whether the scatter is flat, rests on few complete rows and misses many others."""
    require_regular(estimate.mean, estimate.scatter)
    if flatness(estimate.scatter) <= FLAT:
        return False
    # Identical rows have one distance, and so count once.
    d = np.unique(distances(without_incomplete_rows(z), estimate.mean, estimate.scatter))
    near = np.count_nonzero(d <= chi2_quantile(len(z), 0.999))
    # Any p rows lie on a hyperplane, and by chance a few more lie close to it.
    return bool(near <= 1.5 * len(z) and near < 0.75 * len(d))
