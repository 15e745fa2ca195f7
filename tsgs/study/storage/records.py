"""What a fit gives, and the row that is stored for it."""

from typing import NamedTuple

import numpy as np

from tsgs.core.arrays import Floats, Mask

Key = tuple[int, int, int]  # replicate, scenario and estimator, as positions in the plan


class Fit(NamedTuple):
    """The outcome of one fit: an estimate or a failure."""

    covariance: Floats | None = None
    location: Floats | None = None
    flagged: Mask | None = None
    seconds: float = np.nan
    converged: bool = True
    warning: str | None = None
    failure: str | None = None
    extras: dict[str, float] | None = None  # other numbers that the estimator returned
    traceback: str | None = None


class Row(NamedTuple):
    """One stored result. The first three fields are its key."""

    replicate: int
    scenario: int
    estimator: int
    values: list[float]  # one for each metric
    seconds: float
    reused: bool
    converged: bool
    warning: str | None
    failure: str | None
    traceback: str | None = None  # of the failure, or of a metric's error
    kept: Fit | None = None  # the estimate, if that is to be stored
