"""The Qn scale, and the deterministic starts of Hubert, Rousseeuw and Verdonck (2012)."""

import functools
from collections.abc import Iterator

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

from tsgs.core.arrays import Floats, Mask
from tsgs.core.threads import by_columns
from tsgs.core.units import medians
from tsgs.filters.pairs import all_pairs, gk_correlations, pair_matrix
from tsgs.fitting.scaling import closest
from tsgs.kernels.univariate.qn import first_quartile_gaps

_MOST_PAIRED_COLUMNS = 40  # the sixth start costs O(p^2 n log n), and would dominate beyond this


@functools.cache
def _qn_factor(n: int) -> float:
    odd, even = [-5.172, -2.1284, 1.60188], [-77, 6.987, 1.9654, 3.67561]
    return float(2.21914 / (1 + np.polyval(odd if n % 2 else even, 1 / max(n, 13)) / n))


def qn(columns: Floats) -> Floats:
    """Return the p Qn scales of a (p, n) array, with the small-sample factors of robustbase."""
    n = columns.shape[1]

    def gaps(some: Floats) -> Floats:
        return first_quartile_gaps(np.ascontiguousarray(np.sort(some, axis=1)), n // 2 + 1)

    scales: Floats = _qn_factor(n) * by_columns(gaps, columns)
    return scales


def starting_subsets(z: Floats, h: int) -> Iterator[Mask]:
    """Yield the h rows that are closest under each start."""
    for axes in _axes_of_starts(z):
        scores = axes.T @ z
        spreads = qn(scores)
        usable = spreads > 1e-8 * spreads.max()
        axes, scores = axes[:, usable], scores[usable] / spreads[usable, None]
        centre = axes.T @ medians(axes @ scores)
        yield closest(((scores - centre[:, None]) ** 2).sum(axis=0), h)


def _axes_of_starts(z: Floats) -> Iterator[Floats]:
    p, n = z.shape
    ranks, norms = rankdata(z, axis=1), np.linalg.norm(z, axis=0)
    for scores in (np.tanh(z), ranks, ndtri((ranks - 1 / 3) / (n + 1 / 3))):
        centred = _centred(scores)
        yield _axes(centred / np.linalg.norm(centred, axis=1, keepdims=True))
    yield _axes(z / np.where(norms > 0, norms, 1))
    yield _axes(_centred(z[:, closest(norms, (n + 1) // 2)]))
    if p <= _MOST_PAIRED_COLUMNS:
        pairwise = pair_matrix(lambda a, b: gk_correlations(a, b, qn), z, all_pairs(z))
        yield np.linalg.eigh(pairwise).eigenvectors


def _centred(columns: Floats) -> Floats:
    centred: Floats = columns - columns.mean(axis=1, keepdims=True)
    return centred


def _axes(a: Floats) -> Floats:
    """Return the eigenvectors of a a'. With more columns than rows, those of its range."""
    if len(a) < a.shape[1]:
        return np.linalg.eigh(a @ a.T).eigenvectors
    values, vectors = np.linalg.eigh(a.T @ a)
    kept = values > 1e-10 * values[-1]
    axes: Floats = a @ vectors[:, kept] / np.sqrt(values[kept])
    return axes
