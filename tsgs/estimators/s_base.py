"""The parameters that the S-estimators for complete data share."""

from typing import Any

from tsgs.estimators.base import ITERATION, SEARCH, Estimator


class SEstimator(Estimator):
    """Base of the estimators that search subsets for a start and iterate from it."""

    _allowed = {**SEARCH, **ITERATION}

    def __init__(
        self,
        *,
        n_subsamples: int = 500,
        tol: float = 1e-7,
        max_iter: int = 500,
        random_state: Any = 0,
    ) -> None:
        self.n_subsamples = n_subsamples
        self.tol = tol
        self.max_iter = max_iter
        self.random_state = random_state
