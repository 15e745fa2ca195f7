"""A chain of CellMix's stochastic EM. A row comes from

- the main component: t with nu degrees of freedom, with some cells replaced (see `bad_values`),
- one of the `clusters`, with cells replaced likewise,
- or the far component, whose density is fixed.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self, cast

import numpy as np
from numpy.random import Generator
from scipy.special import gammaln

from tsgs.core.arrays import Floats, Positions
from tsgs.core.threads import in_parallel, row_blocks
from tsgs.fitting.cellmix.clusters import (
    FEWEST_MEMBERS,
    Cluster,
    first_cluster,
    fit_cluster,
    parameter_cost,
)
from tsgs.fitting.estimate import SingularScatter
from tsgs.fitting.scaling import t_median_size
from tsgs.kernels.cellmix.bad_values import BadCells, Grid, grid_of, learn_odds
from tsgs.kernels.cellmix.em_step import Expected, InCluster, expect, in_cluster, maximise
from tsgs.kernels.gaussian.em import inverse

MOST_BAD_ROWS = 0.45
_FIRST_FAR_SHARE = 0.02
_CLUSTER_STEP = 3  # the clusters settle fast, and are refitted only at every third step
DEGREES = np.array([3.0, 4.0, 6.0, 10.0, 20.0, 50.0, np.inf])
_FINITE_DEGREES = np.minimum(DEGREES, 1e6)[:, None]  # so that one formula serves the normal too


class Table(NamedTuple):
    """What all the chains of a fit share."""

    x: Floats  # an (n, p) array, standardised and clipped at `REACH`
    observed: Floats  # 1 where a cell is observed and 0 where it is missing
    far: Floats  # the log density of each row in the far component
    grid: Grid
    ridge: Floats  # added to each column's sum of squares, so that flags cannot make it singular


def prepared(z: Floats, ridge: Floats) -> Table:
    """Return the table of a (p, n) array."""
    x = np.ascontiguousarray(z.T)
    observed, squares = (~np.isnan(x)).astype(np.float64), x**2
    far = _log_t3(np.nansum(squares, axis=1), observed.sum(axis=1), scale=4)
    return Table(x, observed, far, grid_of(x, np.exp(_log_t3(squares, 1, scale=2))), ridge)


def _log_t3(squares: Floats, k: Any, scale: float) -> Floats:
    constant = gammaln((3 + k) / 2) - gammaln(1.5) - k / 2 * math.log(3 * math.pi * scale**2)
    return np.asarray(constant - (3 + k) / 2 * np.log1p(squares / (3 * scale**2)))


class Averages(NamedTuple):
    """Means over the last steps of a run."""

    log_likelihood: float
    mean: Floats
    scatter: Floats  # sized by the median distance
    cells: Floats  # the probability that the row is main and the cell bad
    w: Floats  # the probability that the row is main


def flag_penalties(n: int, unexplained: Floats) -> Floats:
    """Return the log-likelihood that a flag must gain in each column.

    Bad values may look like good ones, so without it flags would fit the scatter's sampling error,
    and any misfit of the model. `unexplained` is each column's 1 - R^2 given the others. Where that
    is high, only the column's own shape speaks for a flag, and a large sample would lose its tails.
    """
    p = len(unexplained)
    sampling, large = 2.5 / math.sqrt(n) + 10 * (p / n) ** 2, max(100, 10 * p)
    return np.maximum(sampling, 2 * (1 - math.sqrt(large / n)) * unexplained)


class Chain:
    """The state of one run of the stochastic EM: its parameters and its flags."""

    result: Averages
    score: float  # of the last run; the higher the better
    discounts: Floats  # of the odds of a flag in each column, during the last run

    def __init__(
        self, table: Table, mean: Floats, scatter: Floats, groups: Sequence[Positions] = ()
    ) -> None:
        """Start with normal tails, far-out cells flagged, and a cluster on each group of rows."""
        n, p = table.x.shape
        self.table, self.mean, self.scatter, self.nu_index = table, mean, scatter, len(DEGREES) - 1
        self.flagged, self.mass = abs(table.x) > 2.8, np.zeros((n, p))
        odds, eps = 0.15 * table.grid.broad, np.full(p, 0.15)
        self.bad_cells = BadCells(odds, eps, a=np.array([0.2, 0.5, 0.3]))
        groups = [group for group in groups if len(group) > FEWEST_MEMBERS]
        clusters = [first_cluster(table.x, group, mean, scatter) for group in groups]
        self._set_clusters(clusters, np.array([*map(len, groups), _FIRST_FAR_SHARE * n]) / n)

    def hold(self, steps: int, rng: Generator, eps: float) -> Self:
        """Take steps with the share of bad cells fixed, nu too, and no cluster merged."""
        n, p = self.table.x.shape
        discounts = np.exp(-flag_penalties(n, np.zeros(p)))
        for step in range(1, steps + 1):
            expected = self._step(rng, eps, discounts)
            if step % _CLUSTER_STEP == 0:
                self._update_clusters(expected, merge=False)
        return self

    def run(self, steps: int, rng: Generator, averaged: int, refit: bool) -> Self:
        """Take free steps, and average the last of them. Unless `refit`, the clusters stay."""
        p, discounts = len(self.mean), self._discounts()
        totals: list[Any] = [0.0] * len(Averages._fields)
        for step in range(1, steps + 1):
            expected = self._step(rng, 0.0, discounts)
            if refit and step % _CLUSTER_STEP == 0:
                self._update_clusters(expected, merge=True)
            if step % 2:
                self._update_nu(expected)
            if step > steps - averaged:
                scatter = self.scatter * median_sizes(p)[self.nu_index]
                latest = expected.log_density.sum(), self.mean, scatter, self.mass, expected.w
                for index, value in enumerate(latest):
                    totals[index] += value
        self.result, self.discounts = Averages(*(total / averaged for total in totals)), discounts
        self.score = self._score()
        return self

    def moved_to(self, table: Table, rng: Generator) -> "Chain":
        """Return the chain on other rows, with their flags drawn under its parameters."""
        moved = Chain(table, self.mean, self.scatter)
        moved.bad_cells.a[:], moved.nu_index = self.bad_cells.a, self.nu_index
        moved._set_clusters(self.clusters, self.shares)
        for _ in range(2):
            moved._expect(rng, float(self.bad_cells.eps.mean()), np.ones(len(self.mean)))
        return moved

    def cell_probabilities(self) -> Floats:
        """Return each cell's probability of being bad in a main row, without the flags' penalty."""
        bad, w = self.result.cells, self.result.w[:, None]
        good = np.maximum(w - bad, 0) * self.discounts
        return np.asarray(w * bad / np.maximum(bad + good, 1e-300))

    def groups(self) -> list[Positions]:
        """Return the bad rows of each cluster."""
        likeliest, bad = self._log_others.argmax(axis=0), self.result.w < 0.5
        return [np.flatnonzero(bad & (likeliest == g)) for g in range(len(self.clusters))]

    def _score(self) -> float:
        """Return the log-likelihood, less the cost of the clusters' parameters.

        Their penalties are given back: those are to move a cluster's border, and would otherwise
        let a stretched fit win. A fit must keep most cells of every column, or it may be a fit to
        the bad ones.
        """
        n, result, observed = len(self.table.x), self.result, self.table.observed
        if (result.w @ observed - result.cells.sum(axis=0) <= observed.sum(axis=0) / 2).any():
            return -np.inf
        penalties = n * self.shares[:-1] @ [cluster.penalty for cluster in self.clusters]
        parameters = sum(cluster.parameters for cluster in self.clusters)
        return float(result.log_likelihood + penalties - parameters * parameter_cost(n))

    def _discounts(self) -> Floats:
        precision = inverse(self.mean, self.scatter)
        unexplained = 1 / (self.scatter.diagonal() * precision.diagonal())
        return np.exp(-flag_penalties(len(self.table.x), unexplained))

    def _step(self, rng: Generator, eps: float, discounts: Floats) -> Expected:
        """Take one step of EM for the bad cells and the main component."""
        expected = self._expect(rng, eps, discounts)
        self.mean, self.scatter = maximise(expected.sums, expected.w, self.table.ridge)
        return expected

    def _expect(self, rng: Generator, eps: float, discounts: Floats) -> Expected:
        """Redraw the flags, and learn the bad cells from them. A positive eps is held fixed."""
        x, bad = self.table.x, self.bad_cells
        rows = x, self.flagged, self.mass, bad.odds, rng.random(x.shape), self._log_any_other
        main = 1 - self.shares.sum(), bad.eps, self.mean, self.scatter, DEGREES[self.nu_index]
        parts = _in_blocks(expect, rows, *main)
        expected: Expected = parts[0]
        if len(parts) > 1:
            *by_row, counts, sums = zip(*parts, strict=True)
            expected = Expected._make([*map(np.concatenate, by_row), sum(counts), sum(sums)])
        if not (math.isfinite(expected.log_density[0]) and expected.sums[0, 0] > 1):
            raise SingularScatter(self.scatter)
        learn_odds(self.mass, expected.counts + 1e-9, eps, discounts, *self.table.grid, *bad)
        return expected

    def _update_nu(self, expected: Expected) -> None:
        sizes = median_sizes(len(self.mean))
        index = likeliest_neighbour(self.nu_index, expected, len(self.mean))
        self.scatter, self.nu_index = self.scatter * (sizes[self.nu_index] / sizes[index]), index

    def _update_clusters(self, expected: Expected, merge: bool) -> None:
        """Refit the clusters. With `merge`, those that do not stand out join the main component."""
        *members, far = np.exp(self._log_others - expected.log_density)
        clusters, sizes = [], []
        for cluster, rows, weights in zip(self.clusters, self._in_clusters, members, strict=True):
            if (size := weights.sum()) > FEWEST_MEMBERS and (cluster.stands_out or not merge):
                main = self.mean, self.scatter
                clusters.append(fit_cluster(rows.completed, rows.kept, weights, *main))
                sizes.append(size)
        self._set_clusters(clusters, np.array([*sizes, max(far.sum(), 0.1)]) / len(far))

    def _set_clusters(self, clusters: list[Cluster], shares: Floats) -> None:
        """Take these clusters, with their shares of the rows and last that of the far rows."""
        self.clusters, self.shares = clusters, shares * min(1.0, MOST_BAD_ROWS / shares.sum())
        self._in_clusters = [self._rows_in(cluster) for cluster in clusters]
        logs = [
            rows.log_density - cluster.penalty
            for cluster, rows in zip(clusters, self._in_clusters, strict=True)
        ]
        self._log_others = np.array([*logs, self.table.far]) + np.log(self.shares)[:, None]
        self._log_any_other = np.logaddexp.reduce(self._log_others)

    def _rows_in(self, cluster: Cluster) -> InCluster:
        rows = self.table.x, self.bad_cells.odds
        parts = _in_blocks(in_cluster, rows, self.bad_cells.eps, cluster.centre, cluster.covariance)
        if len(parts) == 1:
            return cast(InCluster, parts[0])
        return InCluster(*(np.concatenate(part, axis=-1) for part in zip(*parts, strict=True)))


def _in_blocks(kernel: Callable[..., Any], rows: Sequence[Any], *others: Any) -> list[Any]:
    """Call a kernel on each block of the arrays in `rows`, whose first axis is the rows."""
    if len(blocks := row_blocks(len(rows[0]))) == 1:
        return [kernel(*rows, *others)]
    return in_parallel(lambda block: kernel(*(array[block] for array in rows), *others), blocks)


@functools.cache
def median_sizes(p: int) -> Floats:
    """Return, for each of `DEGREES`, the median distance over that of the normal."""
    return np.append(t_median_size(p, DEGREES[:-1]), 1.0)


def likeliest_neighbour(index: int, expected: Expected, p: int) -> int:
    """Return this index of `DEGREES` or the next to it: the likeliest at one median distance."""
    near, sizes = slice(max(index - 1, 0), index + 2), median_sizes(p)
    nu, d = _FINITE_DEGREES[near], expected.d * (sizes[near, None] / sizes[index])
    constants = _constants(p)[near].take(expected.kept.astype(np.intp), axis=1)
    log_densities = constants - (nu + expected.kept) / 2 * np.log1p(d / nu)
    return int(near.start + np.argmax(np.einsum("ki,i->k", log_densities, expected.w)))


@functools.cache
def _constants(p: int) -> Floats:
    """Return the terms of the log density that depend only on nu and on the k cells of a row."""
    nu, k, sizes = _FINITE_DEGREES, np.arange(p + 1), median_sizes(p)[:, None]
    return np.asarray(gammaln((nu + k) / 2) - gammaln(nu / 2) - k / 2 * np.log(nu / 2 / sizes))
