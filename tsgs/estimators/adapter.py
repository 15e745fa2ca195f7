"""An adapter that gives a third-party estimator the methods and attributes of ours."""

from collections.abc import Callable
from typing import Any

import numpy as np

from tsgs.core.arrays import Floats
from tsgs.estimators.base import Estimator
from tsgs.fitting.estimate import Estimate


class Adapter(Estimator):
    """Wraps a function from a table to its covariance, location or None, and flags or None."""

    _accepts_missing = True  # the function may refuse them itself
    _robust = False
    _advised_rows_per_column = 1

    def __init__(self, function: Callable[[Floats], Any]) -> None:
        self.function = function

    @classmethod
    def min_rows(cls, p: int) -> int:
        """Leave it to the function to refuse a wide table."""
        return 3

    def _estimate(self, z: Floats) -> Estimate:
        centre, scale = self._units
        covariance, location, flagged = self.function(centre + scale * z.T)
        return Estimate(
            np.zeros(len(z)) if location is None else (location - centre) / scale,
            np.ascontiguousarray(covariance / np.outer(scale, scale)),
            flagged=None if flagged is None else flagged.T,
        )
