"""Minimum volume ellipsoids, from which the S-estimators iterate.

EMVE extends MVE to missing cells (Danilov, Yohai and Zamar 2012). EMVE-C takes a few subsets of the
rows that cluster together (Leung, Yohai and Zamar 2017).
"""

import contextlib
import functools
import math
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.cluster.hierarchy import linkage
from scipy.spatial.distance import pdist
from scipy.special import chdtri
from scipy.stats import chi2

from tsgs.core.arrays import Floats, Reals, observed_counts, pair_counts
from tsgs.core.units import Units, medians
from tsgs.filters.pairs import Scale, all_pairs, gk_correlations, pair_matrix
from tsgs.filters.units import qn
from tsgs.fitting.estimate import Estimate, SingularScatter
from tsgs.fitting.scaling import (
    chi2_quantile,
    closest,
    distances,
    fewest_rows,
    majority,
    sample_moments,
)
from tsgs.fitting.subsets import best_candidate, random_subsets, search_sample
from tsgs.kernels.gaussian.em import impute_block
from tsgs.kernels.gaussian.moments import Moments
from tsgs.kernels.reweighting.gse import next_estimate, step_sums
from tsgs.kernels.searches.ellipsoids import EM_STEPS, ellipsoid_search
from tsgs.kernels.searches.subsets import GROW, SKIP, Ranking, Subsets

_SUBSETS, _PLAIN_SUBSETS = 15, 500  # of EMVE-C, and of the EMVE that it falls back on
_FINALISTS, _FINAL_STEPS = 16, 3  # of a refined search


def raw_mve(z: Floats, n_subsamples: int, rng: Generator) -> Estimate:
    """Return the moments of the h rows in the smallest ellipsoid found, made consistent."""
    p, n = z.shape
    sample = search_sample(z, rng)
    subsets = random_subsets(sample, p + 1, n_subsamples, rng, SKIP)
    ones = np.ones(sample.shape[1])
    # The paper's text concentrates on n/2 rows. With n near 2p that few are almost singular;
    # h rows give what rrcov gives there, and the same as n/2 at the paper's n = 10p.
    covered = majority(sample)
    constants = ones, ones, ones
    mean, scatter = least_ellipsoid(sample, subsets, covered, constants, covered, refine=False)
    h = majority(z)
    mean, scatter = sample_moments(z, closest(distances(z, mean, scatter), h))
    radius = np.partition(distances(z, mean, scatter), h - 1)[h - 1]
    return Estimate(mean, scatter * radius / chi2_quantile(p, h / n) * (1 + 15 / (n - p)) ** 2)


def least_ellipsoid(
    z: Floats,
    subsets: Subsets,
    half: float,
    constants: tuple[Floats, ...],
    covered: float,
    *,
    refine: bool,
) -> Moments:
    """Return the winner of `ellipsoid_search`, given its three constants for each row.

    After one step, a candidate that holds a tight cluster is often the smallest. With `refine` the
    best get further steps, from which those of the clean rows gain more.
    """

    def search(x: Reals, some: Subsets, steps: int = 1) -> Ranking:
        c, slopes, weights = (values.astype(x.dtype) for values in constants)
        return ellipsoid_search(x, *some, half, c, slopes, weights, covered, steps, refine)

    if not refine:
        best = best_candidate(z, subsets, screen=search, finish=search, keep=4)
        return Moments(best.mean, best.scatter)
    # Single precision serves to choose the rows, and the first fit then compiles one search only.
    finish = functools.partial(search, steps=_FINAL_STEPS)
    best = best_candidate(z, subsets, search, finish, keep=_FINALISTS, in_single=True)
    return _em_from_identity(z.compress(best.weights > 0, axis=1))


def _em_from_identity(z: Floats) -> Moments:
    """Take the search's EM steps again. With equal weights, a step of the S iteration is one."""
    p, n = z.shape
    mean, scatter, ones = np.zeros(p), np.eye(p), np.ones(n)
    for _ in range(EM_STEPS):
        y, _, _, precision = impute_block(z, mean, scatter)
        mean, scatter = next_estimate(step_sums(z, y, mean, precision, ones, ones), n)
    return Moments(mean, scatter)


def emve(z: Floats, n_subsamples: int, rng: Generator, *, refine: bool = True) -> Estimate:
    """Search random subsets for the ellipsoid of least volume."""
    sample = search_sample(z, rng)
    # Rows with equally many missing cells, side by side, make the kernel's branches predictable.
    sample = sample.take(np.argsort(np.isnan(sample).sum(axis=0), kind="stable"), axis=1)
    subsets = random_subsets(sample, subset_size(sample), n_subsamples, rng, SKIP)
    return best_ellipsoid(z, sample, subsets, refine=refine)


def subset_size(z: Floats) -> int:
    """Return the size of a subset that holds p + 1 observed cells a column on average."""
    p, n = z.shape
    return int(min((p + 1) * z.size // np.count_nonzero(~np.isnan(z)), n))


def best_ellipsoid(z: Floats, sample: Floats, subsets: Subsets, *, refine: bool) -> Estimate:
    """Return the best ellipsoid from subsets of `sample`, scaled on all the rows of z."""
    n = sample.shape[1]
    # The kernel starts with zeros in the missing cells, which must be the column medians.
    centre = medians(sample)
    c, slopes, weights = _row_constants(sample)
    half = max(n // 2, math.ceil(fewest_rows(sample)))
    covered = _half_of(weights) * max(1, 2 * half / n)
    mean, scatter = least_ellipsoid(
        sample - centre[:, None], subsets, half, (c, slopes, weights), covered, refine=refine
    )
    mean += centre
    c, _, weights = _row_constants(z)
    ratios = distances(z, mean, scatter) / c
    order = np.argsort(ratios)
    scale = ratios[order[np.searchsorted(np.cumsum(weights[order]), _half_of(weights))]]
    return Estimate(mean, scatter * scale)


def _half_of(weights: Floats) -> float:
    # Equal weights reach exactly one half, and rounding must not decide on which side.
    return float(weights.sum()) * (0.5 - 1e-12)


def _row_constants(z: Floats) -> tuple[Floats, Floats, Floats]:
    c, slopes, weights = _constants_by_dimension(len(z))
    index = observed_counts(z) - 1
    return c[index], slopes[index], weights[index]


@functools.cache
def _constants_by_dimension(p: int) -> tuple[Floats, Floats, Floats]:
    """Return the chi-square medians c, and c f(c) and c^3 f(c) / k, for k = 1..p cells."""
    k = np.arange(1.0, p + 1)
    c = chdtri(k, 0.5)
    slopes = c * chi2.pdf(c, k)
    return c, slopes, c**2 * slopes / k


def emve_c(z: Floats, rng: Generator, scale: Scale = qn, *, refine: bool = True) -> Estimate:
    """Run EMVE, with subsets of twice the usual size, on the smallest cluster of half the rows.

    With MADs as the scale the search is quicker, but the cluster more often holds outliers.
    """
    sample = search_sample(z, rng)
    size = 2 * subset_size(sample)
    at_least = max(size + 2, math.ceil(fewest_rows(sample)))
    cluster = sample.take(_majority_cluster(_principal_scores(sample, scale), at_least), axis=1)
    subsets = random_subsets(cluster, min(size, cluster.shape[1]), _SUBSETS, rng, GROW)
    # Rows that miss the same cells cluster together. The cluster, or each of so few subsets, may
    # then hardly observe some column.
    if pair_counts(cluster).min() > len(z):
        with contextlib.suppress(SingularScatter):
            return best_ellipsoid(z, cluster, subsets, refine=refine)
    return emve(z, _PLAIN_SUBSETS, rng, refine=refine)


def _principal_scores(z: Floats, scale: Scale) -> Floats:
    def standardised(columns: Floats) -> Floats:
        spreads = scale(columns)  # ties can make one zero
        return Units(medians(columns), np.where(spreads > 0, spreads, 1.0)).standardise(columns)

    z = standardised(z)
    correlations = pair_matrix(lambda a, b: gk_correlations(a, b, scale), z, all_pairs(z))
    axes = np.linalg.eigh(np.clip(np.nan_to_num(correlations), -1, 1)).eigenvectors
    return standardised(axes.T @ np.nan_to_num(z))


def _majority_cluster(scores: Floats, at_least: int) -> Any:
    n = scores.shape[1]
    # Ward's recurrence on plain distances, which SciPy would square: it isolates tight clusters.
    merges = linkage(np.sqrt(pdist(scores.T)), "ward")
    large = np.flatnonzero(merges[:, 3] >= max(n // 2, min(at_least, n)))
    # SciPy's `to_tree` would build every node, which adds about a fifth to a small GRE-C fit.
    members = [n + large[merges[large, 3].argmin()]]
    for node in members:  # a node from n on is a merge of two others
        if node >= n:
            members += [int(child) for child in merges[node - n, :2]]
    return np.sort([node for node in members if node < n])
