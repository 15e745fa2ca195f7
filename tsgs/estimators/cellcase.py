"""CellCase: flagging cells and dropping rows under one objective.

With d the squared distance on the cells o that a row keeps, and S0 the 2SGS fit, it minimises

    sum_i min(r_i, min over F of [d + log det S[o,o] + sum of q_ij for j in F])
        + log det S + 0.3 trace(S0 S^-1)

over the location, the scatter S and each row's flagged cells F. `_Problem` has the penalties q
for a flag and r for a dropped row; at least half of the rows are kept. The search has three stages:
short trials from five starts, a run from the best with a low penalty, which uncovers masked cells,
and a final run with a high penalty, which restores most good cells.
"""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.special import chdtrc, chdtri

from tsgs.core.arrays import Floats, Mask, observed_counts, without_cells
from tsgs.estimators.base import ITERATION, SEARCH, Estimator
from tsgs.filters.flags import univariate_flags
from tsgs.fitting.ellipsoids import emve
from tsgs.fitting.estimate import Estimate, SingularScatter, conditional_impute
from tsgs.fitting.s_estimate import s_estimate, searched_s_estimate
from tsgs.fitting.subsets import generator
from tsgs.kernels.cellwise.cellcase import alternate
from tsgs.kernels.gaussian.em import em

# The penalty for a flag in each stage, at p <= 10. These constants were tuned by simulation.
_TRIAL_PENALTY, _LOW_PENALTY, _FINAL_PENALTY = 6.5, 3.7, 7.5
_GROWTH = 1.5  # added for each unit of log(p / 10): more cells offer more chance gains
# A cell within _CENTRAL MADs of its median gets this extra penalty for each MAD that it is nearer.
_CENTRAL_PENALTY, _CENTRAL = 4.0, 1.5
_ROW_PENALTY = 7.0  # added to the penalty for dropping a row
_PRIOR_WEIGHT = 0.3  # this multiple of the 2SGS scatter counts as one more row
_TRIAL_STEPS = 8
_DEFLATED = 2  # so many of the smallest eigenvalues each give a start


class _State(NamedTuple):
    objective: float
    mean: Floats
    scatter: Floats
    kept: Floats
    steps: int
    excluded: Mask  # flagged or missing


class _Problem:
    """The objective for one table, with any penalty for a flag."""

    def __init__(self, z: Floats, suspect: Mask, pilot: Estimate, tol: float) -> None:
        p, n = z.shape
        self.z, self.tol, self.prior = z, tol, _PRIOR_WEIGHT * pilot.scatter
        self.growth = _GROWTH * np.log(max(p / 10, 1))
        self.central_penalties = _CENTRAL_PENALTY * np.fmax(_CENTRAL - np.abs(z), 0)
        # A row is dropped when it costs more than the worst clean row with the usual flags would.
        limits = chdtri(np.arange(1, p + 1), 0.1 / n)[observed_counts(z) - 1]
        usual_flags = (_TRIAL_PENALTY + self.growth) * suspect.sum() / n
        log_dets = conditional_impute(z, pilot.mean, pilot.scatter).log_dets
        self.row_penalties = log_dets + limits + usual_flags + _ROW_PENALTY

    def descend(self, start: _State, penalty: float, steps: int, free: Any = False) -> _State:
        """Alternate from a start; the cells marked `free` cost nothing to flag."""
        q = np.where(free, 0.0, penalty + self.growth + self.central_penalties)
        excluded = start.excluded.copy()
        fixed = q, self.row_penalties, self.prior, self.tol, steps
        return _State(*alternate(self.z, excluded, start.mean, start.scatter, *fixed), excluded)


def cellcase(
    z: Floats, n_subsamples: int, tol: float, max_iter: int, rng: Generator
) -> tuple[Estimate, Mask]:
    """Return the estimate and the rows that it keeps."""
    p, n = z.shape
    missing, suspect = np.isnan(z), univariate_flags(z, 0.95)
    filtered = without_cells(z, suspect)
    pilot = searched_s_estimate(
        filtered, lambda rows: emve(rows, n_subsamples, rng, refine=False), 1e-4, 150
    )
    problem = _Problem(z, suspect, pilot, tol)
    state = _State(np.inf, pilot.mean, pilot.scatter, np.ones(n), 0, suspect | missing)

    # Where the rest of a row says little about a cell, a search for hidden outliers only trims
    # good data. The filter's flags are then the best evidence, and they are kept.
    free: Any = suspect
    if _predictability(pilot.scatter) > 0.12 + 1.2 * p / n:
        starts = (
            state._replace(mean=m, scatter=s) for m, s in _starts(z, pilot, n_subsamples, rng)
        )
        trials = [problem.descend(start, _TRIAL_PENALTY, _TRIAL_STEPS) for start in starts]
        explored = problem.descend(min(trials, key=lambda s: s.objective), _LOW_PENALTY, max_iter)
        if explored.objective < np.inf and _predictability(explored.scatter) > 0.75:
            state, free = explored, False

    state, flagged, steps = _final_stage(problem, state, suspect, free, max_iter)
    scatter = state.scatter * (n / (n - 1))
    return Estimate(state.mean, scatter, steps, state.steps < max_iter, flagged), state.kept > 0


def _final_stage(
    problem: _Problem, state: _State, suspect: Mask, free: Any, max_iter: int
) -> tuple[_State, Mask, int]:
    """Descend with a rising penalty; return the last state, its flags and the number of steps.

    Rarer flags get a higher penalty, so that on clean data their share goes to zero as n grows.
    """
    penalty, steps = _FINAL_PENALTY, 0
    while True:
        state = problem.descend(state, penalty, max_iter, free)
        steps += state.steps
        flagged = state.excluded & ~np.isnan(problem.z) & (state.kept > 0)
        target = 1 + 2 * np.log(flagged.size / (1 + np.count_nonzero(flagged & ~suspect)))
        if target < penalty + problem.growth + 1:
            return state, flagged, steps
        penalty = target - problem.growth


def _starts(
    z: Floats, pilot: Estimate, n_subsamples: int, rng: Generator
) -> Iterator[tuple[Floats, Floats]]:
    """Yield 2SGS, the same with a small eigenvalue deflated, and two fits to all the cells."""
    yield pilot.mean, pilot.scatter
    values, vectors = np.linalg.eigh(pilot.scatter)
    for value, vector in zip(values[:_DEFLATED], vectors.T, strict=False):
        yield pilot.mean, pilot.scatter - 0.9 * value * np.outer(vector, vector)
    with contextlib.suppress(SingularScatter):
        fit = s_estimate(z, emve(z, n_subsamples, rng, refine=False), 1e-2, 10)
        unfiltered = fit.mean, fit.scatter
        yield unfiltered
        # A tight cluster of outliers draws a fit onto itself, and hides among its closest rows.
        tails = chdtrc(observed_counts(z), conditional_impute(z, *unfiltered).d)
        outer = (tails <= np.quantile(tails, 0.8)) & (tails > 1e-4)
        outer_fit = em(z, outer.astype(np.float64), *unfiltered, 0.0, 2)
        yield outer_fit.mean, outer_fit.scatter


def _predictability(scatter: Floats) -> float:
    """Return the mean of -log(1 - R^2) over the columns, each regressed on the others."""
    return float(np.log(np.diag(scatter) * np.diag(np.linalg.inv(scatter))).mean())


class CellCase(Estimator):
    """Deprecated: flags cells and drops rows under one penalised Gaussian likelihood.

    It keeps working, but use `TSGS`, `CellMCD` or `CellMix` instead. It has not been peer reviewed,
    and its penalties suit only tables with about 10 rows per column. Missing cells are allowed.

    Parameters
    ----------
    n_subsamples : int, default=500
        Random subsets for each of the two searches that give the starts.
    tol : float, default=3e-3
        A stage ends when the objective falls by less than this for each row.
    max_iter : int, default=50
        The most steps in one stage.
    random_state : int, Generator, RandomState or None, default=0
        Seeds the random subsets.

    Attributes
    ----------
    location_ : ndarray of shape (n_features,)
        The estimated location.
    covariance_, precision_ : ndarray of shape (n_features, n_features)
        The estimated scatter, and its inverse.
    dist_ : ndarray of shape (n_samples,)
        The squared Mahalanobis distances of the training rows, on their observed, unflagged cells;
        NaN for a row with none.
    flagged_cells_ : ndarray of bool, shape (n_samples, n_features)
        The cells that were flagged. A missing cell is never flagged.
    dropped_rows_ : ndarray of bool, shape (n_samples,)
        Rows that take no part in the estimate. None of their cells is flagged.
    n_iter_ : int
        The number of steps in the final stage.
    converged_ : bool
        Whether `tol` was met within `max_iter` steps.
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray of shape (n_features,)
        The names of those columns, if they are all strings.

    Examples
    --------
    >>> import numpy as np, tsgs
    >>> X = np.random.default_rng(0).normal(size=(300, 3))
    >>> X[:15] += 20
    >>> bool(np.abs(tsgs.CellCase().fit(X).location_).max() < 0.5)
    True
    """

    _parameter_constraints = {**SEARCH, **ITERATION}
    _accepts_missing = True
    _advised_rows_per_column = 5

    def __init__(
        self,
        *,
        n_subsamples: int = 500,
        tol: float = 3e-3,
        max_iter: int = 50,
        random_state: Any = 0,
    ) -> None:
        self.n_subsamples = n_subsamples
        self.tol = tol
        self.max_iter = max_iter
        self.random_state = random_state

    def _estimate(self, z: Floats) -> Estimate:
        rng = generator(self.random_state)
        estimate, kept = cellcase(z, self.n_subsamples, self.tol, self.max_iter, rng)
        self.dropped_rows_ = np.zeros(len(self._nonempty), bool)
        self.dropped_rows_[self._nonempty] = ~kept
        return estimate
