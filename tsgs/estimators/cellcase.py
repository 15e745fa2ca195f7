"""CellCase: flagging cells and dropping rows under one objective.

With d the squared distance on the cells o that a row keeps, and S0 the 2SGS fit, it minimises

    sum_i min(r_i, min over F of [d + log det S[o,o] + sum of q_ij for j in F])
        + log det S + 0.3 trace(S0 S^-1)

over the location, the scatter S and each row's flagged cells F. `_Problem` has the prices q of a
flag and r of a row; at least half of the rows are kept. The search scouts from five starts,
explores from the best at a low price, which uncovers masked cells, and settles at a high one, which
releases most good cells.
"""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.special import chdtrc, chdtri

from tsgs.core.arrays import Floats, Mask
from tsgs.core.missing import observed_counts, without_cells
from tsgs.estimators.base import ITERATION, SEARCH, Estimator
from tsgs.filters.univariate import univariate_flags
from tsgs.fitting.completion import complete
from tsgs.fitting.estimate import Estimate
from tsgs.fitting.s_estimate import s_estimate, searched_s_estimate
from tsgs.fitting.singular import SingularScatter
from tsgs.fitting.starts.emve import emve
from tsgs.fitting.subsets import generator
from tsgs.kernels.cellwise.cellcase import alternate
from tsgs.kernels.gaussian.em import em

# The price of a flag in each stage, at p <= 10. These constants were tuned by simulation.
_SCOUT, _EXPLORE, _SETTLE = 6.5, 3.7, 7.5
_GROWTH = 1.5  # added for each unit of log(p / 10): more cells offer more chance gains
_SURCHARGE, _ORDINARY = 4.0, 1.5  # for each MAD by which a cell is nearer the median than this
_ROW_SURCHARGE = 7.0  # added to the price of dropping a row
_ANCHOR = 0.3  # this multiple of the 2SGS scatter counts as one more row
_SCOUT_STEPS = 8
_DEFLATED = 2  # the smallest eigenvalues that each give a start


class _State(NamedTuple):
    objective: float
    mean: Floats
    scatter: Floats
    kept: Floats
    steps: int
    holes: Mask  # flagged or missing


class _Problem:
    """The objective for one table, at any price of a flag."""

    def __init__(self, z: Floats, suspect: Mask, pilot: Estimate, tol: float) -> None:
        p, n = z.shape
        self.z, self.tol, self.anchor = z, tol, _ANCHOR * pilot.scatter
        self.growth = _GROWTH * np.log(max(p / 10, 1))
        self.surcharges = _SURCHARGE * np.fmax(_ORDINARY - np.abs(z), 0)
        # A row is dropped when it costs more than the worst clean row with the usual flags would.
        limits = chdtri(np.arange(1, p + 1), 0.1 / n)[observed_counts(z) - 1]
        usual_flags = (_SCOUT + self.growth) * suspect.sum() / n
        log_dets = complete(z, pilot.mean, pilot.scatter).log_dets
        self.row_prices = log_dets + limits + usual_flags + _ROW_SURCHARGE

    def descend(self, start: _State, price: float, steps: int, free: Any = False) -> _State:
        """Alternate from a start; the cells marked `free` cost nothing to flag."""
        q = np.where(free, 0.0, price + self.growth + self.surcharges)
        holes = start.holes.copy()
        fixed = q, self.row_prices, self.anchor, self.tol, steps
        return _State(*alternate(self.z, holes, start.mean, start.scatter, *fixed), holes)


def cellcase(
    z: Floats, n_subsamples: int, tol: float, max_iter: int, rng: Generator
) -> tuple[Estimate, Mask]:
    """Return the estimate and the rows that it keeps."""
    p, n = z.shape
    missing, suspect = np.isnan(z), univariate_flags(z, 0.95)
    filtered = without_cells(z, suspect)
    pilot = searched_s_estimate(filtered, lambda rows: emve(rows, n_subsamples, rng), 1e-4, 150)
    problem = _Problem(z, suspect, pilot, tol)
    state = _State(np.inf, pilot.mean, pilot.scatter, np.ones(n), 0, suspect | missing)

    # Where the rest of a row says little about a cell, a search for hidden outliers only trims
    # good data. The filter's flags are then the best evidence, and they stand.
    free: Any = suspect
    if _predictability(pilot.scatter) > 0.12 + 1.2 * p / n:
        starts = (
            state._replace(mean=m, scatter=s) for m, s in _starts(z, pilot, n_subsamples, rng)
        )
        scouts = [problem.descend(start, _SCOUT, _SCOUT_STEPS) for start in starts]
        explored = problem.descend(min(scouts, key=lambda s: s.objective), _EXPLORE, max_iter)
        if explored.objective < np.inf and _predictability(explored.scatter) > 0.75:
            state, free = explored, False

    # The rarer the flags, the dearer: on clean data their share then goes to zero as n grows.
    price, steps = _SETTLE, 0
    while True:
        state = problem.descend(state, price, max_iter, free)
        steps += state.steps
        flagged = state.holes & ~missing & (state.kept > 0)
        rarity = 1 + 2 * np.log(z.size / (1 + np.count_nonzero(flagged & ~suspect)))
        if rarity < price + problem.growth + 1:
            break
        price = rarity - problem.growth
    scatter = state.scatter * (n / (n - 1))
    return Estimate(state.mean, scatter, steps, state.steps < max_iter, flagged), state.kept > 0


def _starts(
    z: Floats, pilot: Estimate, n_subsamples: int, rng: Generator
) -> Iterator[tuple[Floats, Floats]]:
    """Yield 2SGS, the same with a small eigenvalue deflated, and two fits to all the cells."""
    yield pilot.mean, pilot.scatter
    values, vectors = np.linalg.eigh(pilot.scatter)
    for value, vector in zip(values[:_DEFLATED], vectors.T, strict=False):
        yield pilot.mean, pilot.scatter - 0.9 * value * np.outer(vector, vector)
    with contextlib.suppress(SingularScatter):
        fit = s_estimate(z, emve(z, n_subsamples, rng), 1e-2, 10)
        unfiltered = fit.mean, fit.scatter
        yield unfiltered
        # A tight cluster of outliers draws a fit onto itself, and hides among its closest rows.
        tails = chdtrc(observed_counts(z), complete(z, *unfiltered).d)
        outer = (tails <= np.quantile(tails, 0.8)) & (tails > 1e-4)
        hollow = em(z, outer.astype(np.float64), *unfiltered, 0.0, 2)
        yield hollow.mean, hollow.scatter


def _predictability(scatter: Floats) -> float:
    """Return the mean of -log(1 - R^2) over the columns, each regressed on the others."""
    return float(np.log(np.diag(scatter) * np.diag(np.linalg.inv(scatter))).mean())


class CellCase(Estimator):
    """Flags cells and drops rows under one penalised Gaussian likelihood.

    This method is new in this package and has not been peer reviewed; the evidence for it is
    simulation only. `CellMix` does better on nearly every design. Missing cells are allowed.

    Parameters
    ----------
    n_subsamples : int, default=500
        Random subsets for each of the two searches that give the starts.
    tol : float, default=3e-3
        A stage ends when the objective falls by less than this for each row.
    max_iter : int, default=50
        The most steps in one stage.
    random_state : int, Generator, RandomState or None, default=0

    Attributes
    ----------
    dropped_rows_ : ndarray of bool, shape (n_samples,)
        Rows that take no part in the estimate. None of their cells is flagged.

    Examples
    --------
    >>> import numpy as np, tsgs
    >>> X = np.random.default_rng(0).normal(size=(300, 3))
    >>> X[:15] += 20
    >>> bool(np.abs(tsgs.CellCase().fit(X).location_).max() < 0.5)
    True
    """

    _allowed = {**SEARCH, **ITERATION}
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
