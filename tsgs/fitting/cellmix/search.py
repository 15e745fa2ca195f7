"""CellMix's starts, and the choice among them. Each aims at one kind of maximum of the likelihood.

The search always draws the same random numbers. Real tables have maxima of nearly equal height,
and which of them a user sees should not depend on a seed.
"""

import contextlib
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.special import chdtri

from tsgs.core.arrays import Floats, Mask, Positions, observed_counts, without_cells
from tsgs.filters.flags import univariate_flags
from tsgs.filters.units import mads
from tsgs.fitting.cellmix.chain import MOST_BAD_ROWS, Chain, prepared
from tsgs.fitting.ellipsoids import emve_c
from tsgs.fitting.estimate import Estimate, SingularScatter, conditional_impute
from tsgs.fitting.s_estimate import s_estimate
from tsgs.fitting.subsets import generator
from tsgs.kernels.gaussian.em import inverse

# The share of bad cells is first held high, so that masked ones are found before it may shrink.
_HELD_EPS, _HELD_STEPS, _FREE_STEPS = 0.15, 18, 12
_LARGEST_RIDGE = 0.05  # a twentieth of a row
# Projection pursuit, in `stretching_rows`.
_DIRECTIONS, _STEPS = 64, 12
_WIDTH, _OFFSETS = 0.7, (0.4, 0.7)  # a fifth, or a third, of the rows move the others so far
_MAJORITY = 0.52  # of the rows, whose shortest interval measures the concentration


class Start(NamedTuple):
    """A main component, and the groups of rows that become clusters."""

    mean: Floats
    scatter: Floats
    groups: list[Positions]


def best_chain(z: Floats) -> Chain:
    """Return the chain that scores best after a short run, run on until it has settled."""
    flags = univariate_flags(z, 0.95)
    pilot = _pilot_fit(z, flags)
    table, rng = prepared(z, _ridge(pilot, len(z))), generator(0)
    chains: list[Chain] = []
    failures: list[SingularScatter] = []

    def try_out(candidates: Iterable[Start], held_steps: int = _HELD_STEPS) -> None:
        for start in candidates:
            if chains and _is_known(start, best()):
                continue
            try:
                chain = Chain(table, *start).hold(held_steps, rng, _HELD_EPS)
                chains.append(chain.run(_FREE_STEPS, rng, averaged=8, refit=True))
            except SingularScatter as failure:
                failures.append(failure)

    def best() -> Chain:
        return max(chains, key=lambda chain: chain.score)

    try_out(independent_columns(z))
    try_out(densest_rows(z))
    if pilot:
        try_out(filtered_fit(z, flags, pilot), _HELD_STEPS * 2 // 3)
    if not chains:
        raise failures[0]
    # These go on from chains that have found their bad cells already.
    try_out(projected(chains[0], imputed_from=2.3), _HELD_STEPS // 2)
    try_out(pooled(chains), _HELD_STEPS // 2)
    try_out(projected(best(), imputed_from=0), _HELD_STEPS // 2)
    return best().run(_FREE_STEPS, rng, averaged=8, refit=True)


def _is_known(start: Start, chain: Chain) -> bool:
    """Return whether the start's clusters hold nearly the rows that the chain has set aside."""
    rows, found = set().union(*start.groups), set().union(*chain.groups())
    return len(rows ^ found) < 0.15 * len(found)


def _pilot_fit(z: Floats, flags: Mask) -> Estimate | None:
    """Return a rough 2SGS with Rocke's rho, unless too few rows are left or it is singular."""
    y = without_cells(z, flags)
    if y.shape[1] < len(y) + 2:
        return None
    with contextlib.suppress(SingularScatter):
        start = emve_c(y, generator(0), scale=mads, refine=False)  # the chains gain nothing by it
        return s_estimate(y, start, tol=1e-3, max_iter=30, rocke_quantile=0.95)
    return None


def _ridge(pilot: Estimate | None, p: int) -> Floats:
    """Return a ridge of at most two rows' worth of each column's variance given the others."""
    if pilot is None:
        return np.full(p, _LARGEST_RIDGE)
    return np.minimum(_LARGEST_RIDGE, 2 / inverse(pilot.mean, pilot.scatter).diagonal())


def independent_columns(z: Floats) -> Iterator[Start]:
    """Start from the identity, for tables with so many bad cells that robust fits break down."""
    yield Start(np.zeros(len(z)), np.eye(len(z)), [])


def densest_rows(z: Floats) -> Iterator[Start]:
    """Start from the identity with a cluster on the densest rows, for outliers near the centre."""
    x = np.nan_to_num(z.T)
    squares, neighbours = (x**2).sum(axis=1), min(max(4, len(x) // 25), len(x) - 1)
    squared_distances = np.maximum(squares[:, None] + squares - 2 * x @ x.T, 0).round(9)
    radii = np.partition(squared_distances, neighbours, axis=1)[:, neighbours]
    rows = np.flatnonzero(squared_distances[radii.argmin()] <= 2 * radii.min())
    if len(rows) < MOST_BAD_ROWS * len(x):
        yield Start(np.zeros(len(z)), np.eye(len(z)), [rows])


def filtered_fit(z: Floats, flags: Mask, fit: Estimate) -> Iterator[Start]:
    """Start from a fit to the unflagged cells, with its far rows as one cluster and as three."""
    y = np.where(flags & (flags.sum(axis=0) <= (len(z) + 1) // 4), np.nan, z)
    far = np.flatnonzero(
        conditional_impute(y, fit.mean, fit.scatter).d > chdtri(observed_counts(y), 0.001)
    )
    if not 3 <= len(far) < MOST_BAD_ROWS * z.shape[1]:
        yield Start(fit.mean, fit.scatter, [])
        return
    yield Start(fit.mean, fit.scatter, [far])
    labels = fcluster(linkage(np.nan_to_num(z.T[far]), "ward"), 3, "maxclust")
    if labels.max() > 1:
        yield Start(fit.mean, fit.scatter, [far[labels == label] for label in (1, 2, 3)])


def pooled(chains: list[Chain]) -> Iterator[Start]:
    """Start from the best chain, adding the clusters that only the others have found."""
    chains = sorted(chains, key=lambda chain: -chain.score)
    best, groups = chains[0], []
    own, taken = sum(map(len, best.groups())), np.zeros(len(best.table.x), bool)
    for group in (group for chain in chains for group in chain.groups()):
        new = group[~taken[group]]
        is_mostly_new = len(new) >= max(3, len(group) / 2)
        if is_mostly_new and taken.sum() + len(new) < MOST_BAD_ROWS * len(taken):
            groups.append(new)
            taken[new] = True
    if taken.sum() > own:
        yield Start(best.mean, best.scatter, groups)


def projected(chain: Chain, imputed_from: float) -> Iterator[Start]:
    """Start from a chain, adding a cluster of the rows that stretch its main component.

    Flagged cells are imputed if they lie `imputed_from` MADs out. A flag on an ordinary value may
    be a bad cell, which would mislead the search, or it may be hiding a bad row.
    """
    x, main = chain.table.x, np.flatnonzero(chain.result.w > 0.5)
    if len(main) <= x.shape[1] + 1:
        return
    y = np.where((chain.result.cells > 0.5) & (abs(x) >= imputed_from), np.nan, x)[main]
    completed = conditional_impute(np.ascontiguousarray(y.T), chain.mean, chain.scatter).table
    apart = stretching_rows(completed)
    others = completed[:, ~apart]
    if apart.sum() >= 3 and others.shape[1] > (1 - MOST_BAD_ROWS) * len(x):
        # Measured by the scatter that it has stretched, a line would look round.
        scatter = np.atleast_2d(np.cov(others))
        yield Start(others.mean(axis=1), scatter, [*chain.groups(), main[apart]])


def stretching_rows(z: Floats) -> Mask:
    """Mark the rows of a complete (p, n) array that stretch it along one direction, if any.

    Such rows hide from a fit that they have already stretched. But once the table is whitened, the
    other rows are unusually concentrated in that direction. FastICA (Hyvärinen 1999) finds it as a
    maximum of the mean of a bump exp(-r^2 / 2), with r = (projection + offset) / width.
    """
    (p, n), errors = z.shape, z - z.mean(axis=1, keepdims=True)
    variances, vectors = np.linalg.eigh(errors @ errors.T / n)
    y = (vectors / np.sqrt(np.maximum(variances, 1e-12))).T @ errors
    # Start from rows at every distance: once whitened, those of a thin line are not far out.
    farthest_first = np.argsort(-(y * y).sum(axis=0))
    ranks = np.linspace(0, n - 1, min(_DIRECTIONS, n)).astype(int)
    directions = _unit(y.T[farthest_first[ranks]])
    offsets = np.resize(_OFFSETS, (len(directions), 1))
    for _ in range(_STEPS):
        r = (directions @ y + offsets) / _WIDTH
        bump = np.exp(-r * r / 2)
        curvatures = ((1 - r * r) * bump).sum(axis=1, keepdims=True)
        directions = _unit(curvatures * directions - _WIDTH * (r * bump) @ y.T)

    projections, h = directions @ y, max(int(_MAJORITY * n), 1)
    ordered = np.sort(projections)
    lengths = ordered[:, h:] - ordered[:, :-h]
    best, first = np.unravel_index(lengths.argmin(), lengths.shape)
    length = lengths[best, first]
    apart = abs(projections[best] - ordered[best, first] - length / 2) > 1.7 * length
    # That interval is 1.4 long under the normal, and the search shortens it by about this much.
    by_chance = max(1.4 - 2.05 * math.sqrt(p / n), 0.5)
    return np.asarray(apart & (length < by_chance))


def _unit(rows: Floats) -> Floats:
    return np.asarray(rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-300))
