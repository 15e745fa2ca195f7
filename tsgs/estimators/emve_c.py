"""EMVE from a few subsets of the rows that cluster together (Leung, Yohai and Zamar 2017)."""

from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.cluster.hierarchy import linkage
from scipy.spatial.distance import pdist

from tsgs.estimators.base import Estimate
from tsgs.estimators.emve import best_ellipsoid, subset_size
from tsgs.estimators.subsets import random_subsets, search_sample
from tsgs.filters.pairs import all_pairs, mad_correlations
from tsgs.filters.units import Units
from tsgs.kernels.jit import Floats
from tsgs.kernels.subsets import GROW

_SUBSETS = 15


def emve_c(z: Floats, rng: Generator) -> Estimate:
    """Run EMVE, with subsets of twice the usual size, on the smallest cluster of half the rows."""
    sample = search_sample(z, rng)
    size = 2 * subset_size(sample)
    cluster = sample.take(_majority_cluster(_principal_scores(sample), size + 2), axis=1)
    subsets = random_subsets(cluster, min(size, cluster.shape[1]), _SUBSETS, rng, GROW)
    return best_ellipsoid(z, cluster, subsets)


@np.errstate(divide="ignore", invalid="ignore")  # a score with no spread takes no part
def _principal_scores(z: Floats) -> Floats:
    z = Units.of(z).standardise(z)
    correlations = np.eye(len(z))
    for j, k in all_pairs(z):
        correlations[k, j] = np.clip(np.nan_to_num(mad_correlations(z[j], z[k])), -1, 1)
    scores = np.linalg.eigh(correlations)[1].T @ np.nan_to_num(z)
    return np.nan_to_num(Units.of(scores).standardise(scores))


def _majority_cluster(scores: Floats, at_least: int) -> Any:
    n = scores.shape[1]
    # Ward's recurrence on plain distances, which SciPy would square: it isolates tight clusters.
    merges = linkage(np.sqrt(pdist(scores.T)), "ward")
    large = np.flatnonzero(merges[:, 3] >= max(n // 2, min(at_least, n)))
    nodes, rows = [n + large[merges[large, 3].argmin()]], []
    while nodes:
        node = int(nodes.pop())
        if node < n:
            rows.append(node)
        else:
            nodes += list(merges[node - n, :2])
    return np.sort(rows)
