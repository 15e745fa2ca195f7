"""A chain of CellMix's stochastic EM."""

import copy
import functools
import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.random import Generator
from scipy.special import gammaln

from tsgs.core.arrays import Floats
from tsgs.fitting.scaling import t_median_size
from tsgs.kernels.cellmix.bad_values import BadCells, grid_of
from tsgs.kernels.cellmix.e_step import DEGREES, Clusters, Main
from tsgs.kernels.cellmix.m_step import LEAST_TAU, Averages, Table, run_chain


def prepared(z: Floats) -> Table:
    """Return a (p, n) array, already clipped at `REACH`, in the form that the kernel takes."""
    x = np.ascontiguousarray(z.T)
    far = _log_t3(np.nansum(x**2, axis=1), np.count_nonzero(~np.isnan(x), axis=1), scale=4)
    return Table(x, far, _median_sizes(len(z)), grid_of(x, np.exp(_log_t3(x**2, 1, scale=2))))


def _log_t3(squares: Floats, k: Any, scale: float) -> Floats:
    constant = gammaln((3 + k) / 2) - gammaln(1.5) - k / 2 * math.log(3 * math.pi * scale**2)
    return np.asarray(constant - (3 + k) / 2 * np.log1p(squares / (3 * scale**2)))


@functools.cache
def _median_sizes(p: int) -> Floats:
    return np.append(t_median_size(p, DEGREES[:-1]), 1.0)


def flag_penalty(n: int, p: int) -> float:
    """Return the penalty on the log-likelihood for each flag.

    Bad values may look like good ones, so eps is not identified: the first term lets flags that
    explain nothing die out. The second stops them from fitting the scatter's own sampling error.
    """
    return 2.5 / math.sqrt(n) + 10 * (p / n) ** 2


class Chain:
    """The state of one run of the stochastic EM: its parameters and its flags."""

    result: Averages

    def __init__(
        self, table: Table, mean: Floats, scatter: Floats, groups: Sequence[Any] = ()
    ) -> None:
        """Start with normal tails, far-out cells flagged, and a cluster on each group of rows."""
        n, p = table.x.shape
        rows = [np.nan_to_num(table.x[group]) for group in groups]
        centres = np.array([some.mean(axis=0) for some in rows]).reshape(-1, p)
        errors = [some - centre for some, centre in zip(rows, centres, strict=True)]
        taus = [np.mean(e.T * np.linalg.solve(scatter, e.T)) for e in errors]
        shares = np.array([*(len(group) / n for group in groups), 0.02])
        self.table = table
        self.main = Main(
            mean.copy(), scatter.copy(), np.array([len(DEGREES) - 1.0]), abs(table.x) > 2.8
        )
        odds, eps = 0.15 * table.grid.broad, np.full(p, 0.15)
        self.bad_cells = BadCells(odds, eps, a=np.array([0.2, 0.5, 0.3]))
        self.clusters = Clusters(shares, centres, np.maximum(taus, LEAST_TAU))

    def run(self, steps: int, rng: Generator, share: float = 0.0) -> Self:
        """Take steps, and average the later ones. A positive `share` fixes eps, and nu too."""
        penalty = flag_penalty(*self.table.x.shape)
        table, averaged = self.table, math.ceil(2 * steps / 3)
        arrays = (*table[:-1], *table.grid, *self.main, *self.bad_cells, *self.clusters)
        self.result = run_chain(*arrays, steps, averaged, penalty, share, rng)
        return self

    def moved_to(self, table: Table, rng: Generator) -> "Chain":
        """Return the chain on other rows, with their flags drawn under its parameters."""
        moved = Chain(table, self.main.mean, self.main.scatter)
        moved.bad_cells.a[:] = self.bad_cells.a
        for _ in range(5):
            moved.main = Main(*copy.deepcopy(self.main[:3]), moved.main.flagged)
            moved.clusters = copy.deepcopy(self.clusters)
            moved.run(1, rng, float(self.bad_cells.eps.mean()))
        return moved

    def groups(self) -> list[Any]:
        """Return the bad rows, by the cluster that they are closest to."""
        active, bad = self.clusters.shares[:-1] > 0, np.flatnonzero(self.result.w < 0.5)
        errors = np.nan_to_num(self.table.x[bad] - self.clusters.centres[active, None])
        d = np.einsum("gij,gij->gi", errors @ np.linalg.pinv(self.main.scatter), errors)
        return [bad[d.argmin(axis=0) == g] for g in range(active.sum())]

    @property
    def score(self) -> float:
        """The log-likelihood, less the Bayesian information criterion's penalty for the clusters.

        A fit must keep most cells of every column, or it may be a fit to the bad ones.
        """
        (n, p), result, observed = self.table.x.shape, self.result, ~np.isnan(self.table.x)
        if (result.w @ observed - result.cells.sum(axis=0) <= observed.sum(axis=0) / 2).any():
            return -np.inf
        clusters = np.count_nonzero(self.clusters.shares[:-1])
        return float(result.log_likelihood - clusters * (p + 2) / 2 * math.log(n))
