"""The starts of CellMix. Its likelihood has many maxima, and each start aims at one kind.

Every start first runs with the share of bad cells fixed high, so that masked cells are detected
before the share is left to shrink. The S-estimate always draws the same subsets, so that the seed
moves only the flags.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.special import chdtri

from tsgs.core.arrays import Floats
from tsgs.core.missing import observed_counts, without_cells
from tsgs.filters.univariate import univariate_flags
from tsgs.fitting.cellmix.chain import Chain
from tsgs.fitting.completion import complete
from tsgs.fitting.s_estimate import s_estimate
from tsgs.fitting.starts.emve_c import emve_c
from tsgs.fitting.subsets import generator
from tsgs.kernels.cellmix.m_step import MOST_BAD_ROWS, Table

_HELD_STEPS, _HELD_SHARE = 18, 0.15


def independent_columns(z: Floats, table: Table, rng: Generator) -> Iterator[Chain]:
    """Start from the identity, for tables with so many bad cells that robust fits break down."""
    yield Chain(table, np.zeros(len(z)), np.eye(len(z))).run(_HELD_STEPS, rng, _HELD_SHARE)


def densest_rows(z: Floats, table: Table, rng: Generator) -> Iterator[Chain]:
    """Start from the identity with a cluster on the densest rows, for outliers near the centre."""
    x = np.nan_to_num(table.x)
    squares, neighbours = (x**2).sum(axis=1), min(max(4, len(x) // 25), len(x) - 1)
    squared_distances = np.maximum(squares[:, None] + squares - 2 * x @ x.T, 0).round(9)
    radii = np.partition(squared_distances, neighbours, axis=1)[:, neighbours]
    rows = np.flatnonzero(squared_distances[radii.argmin()] <= 2 * radii.min())
    groups = [rows] if len(rows) < MOST_BAD_ROWS * len(x) else []
    yield Chain(table, np.zeros(len(z)), np.eye(len(z)), groups).run(_HELD_STEPS, rng, _HELD_SHARE)


def filtered_fit(z: Floats, table: Table, rng: Generator) -> Iterator[Chain]:
    """Start from a rough 2SGS with Rocke's rho, with its far rows as one cluster and as three."""
    y = without_cells(z, univariate_flags(z, 0.95))
    fit = s_estimate(y, emve_c(y, generator(0)), tol=1e-3, max_iter=30, rocke_quantile=0.95)
    far = np.flatnonzero(complete(z, fit.mean, fit.scatter).d > chdtri(observed_counts(z), 0.001))
    groupings: list[list[Any]] = [[]]
    if 3 <= len(far) < MOST_BAD_ROWS * z.shape[1]:
        labels = fcluster(linkage(np.nan_to_num(table.x[far]), "ward"), 3, "maxclust")
        parts = [far[labels == label] for label in (1, 2, 3) if np.sum(labels == label) >= 3]
        groupings = [[far], parts] if labels.max() > 1 else [[far]]
    for groups in groupings:
        yield Chain(table, fit.mean, fit.scatter, groups).run(_HELD_STEPS, rng, _HELD_SHARE)


def pooled(chains: list[Chain], rng: Generator) -> Iterator[Chain]:
    """Start from the first chain, adding the clusters that only the others have found."""
    first, groups = chains[0], []
    own, taken = sum(map(len, first.groups())), np.zeros(len(first.table.x), bool)
    for group in (group for chain in chains for group in chain.groups()):
        new = group[~taken[group]]
        is_mostly_new = len(new) >= max(3, len(group) / 2)
        if is_mostly_new and taken.sum() + len(new) < MOST_BAD_ROWS * len(taken):
            groups.append(new)
            taken[new] = True
    if taken.sum() > own:
        yield Chain(first.table, *first.main[:2], groups).run(_HELD_STEPS, rng, _HELD_SHARE)


STARTS: tuple[Callable[[Floats, Table, Generator], Iterator[Chain]], ...] = (
    independent_columns,
    densest_rows,
    filtered_fit,
)
