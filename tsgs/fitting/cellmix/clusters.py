"""Fitting a cluster of bad rows, and judging whether it is one.

A cluster is normal with the covariance tau S + W W', where S is the main component's scatter. The
columns of W are its axes: none for a point or a second population, one for a line, two for a plane.
This is probabilistic PCA (Tipping and Bishop 1999) in the coordinates that whiten S, and all the
variances and squared distances here are in those coordinates.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from tsgs.core.arrays import Floats, Positions
from tsgs.fitting.estimate import SingularScatter

FEWEST_MEMBERS = 2.5  # any two rows look like a cluster
_LEAST_TAU = 1e-3  # or repeated rows would have infinite likelihood
_MOST_AXES = 3  # with more, a cluster can take the shape of any part of a real table
_LEAST_ELONGATION = 10  # of an axis: its variance over tau


class Cluster(NamedTuple):
    """A fitted cluster."""

    centre: Floats
    covariance: Floats
    tau: float
    length: float  # the variance along its first axis, or tau if it has none
    offset: float  # the squared distance of its centre from the main one
    offset_along: float  # the part of that along its first axis, or all of it
    parameters: int

    @property
    def stands_out(self) -> bool:
        """Whether it is tight, or reaches over four times its own width from the centre.

        Any other cluster overlaps the main component, and only mends the shape of that.
        """
        return self.tau < 0.1 or self.offset + self.length > 3 + 16 * self.tau

    @property
    def penalty(self) -> float:
        """The log-likelihood that a row must gain by joining it.

        The tail of a skewed cloud is long, loose and to one side, and the penalty grows with each
        of these. A round or tight cluster, or a line through the centre, cannot be such a tail.
        """
        to_one_side = min(self.offset_along / self.length, 1)
        return min(2 * math.log(max(self.length / 2, 1)) * self.tau * to_one_side, 10)


def parameter_cost(n: int) -> float:
    """Return the Bayesian information criterion's cost of a parameter, in log-likelihood."""
    return math.log(n) / 2


def fit_cluster(z: Floats, kept: Floats, weights: Floats, mean: Floats, scatter: Floats) -> Cluster:
    """Fit the rows of a completed (p, n) array, of which `kept` cells each were not imputed.

    The weights are the rows' probabilities of membership, and the mean and the scatter are those
    of the main component. The number of axes is chosen by the Bayesian information criterion.
    """
    (p, n), m = z.shape, weights.sum()
    centre = z @ weights / m
    errors, kept_share = z - centre[:, None], weights @ kept / (m * p)
    covariance = (errors * weights) @ errors.T / ((m - 1) * kept_share)
    values, vectors, failed = lapack.dsygv(covariance, scatter)  # SciPy's eigh takes twice as long
    if failed:
        raise SingularScatter(scatter)
    values, vectors = np.maximum(values[::-1], _LEAST_TAU), vectors[:, ::-1]

    ranks = np.arange(min(p // 2, _MOST_AXES, int((m - 1) / 3)) + 1)
    rest = values[::-1].cumsum()[::-1][ranks]
    taus = rest / (p - ranks) * (m - 1) / (m - 1 - ranks)  # each axis uses up a degree of freedom
    logs = np.log(values[ranks])
    log_dets = logs.cumsum() - logs + (p - ranks) * np.log(taus)
    parameters = p + 2 + ranks * p - ranks * (ranks - 1) // 2
    costs = m / 2 * log_dets + parameters * parameter_cost(n)
    costs[1:][values[ranks[:-1]] < _LEAST_ELONGATION * taus[1:]] = np.inf
    rank = costs.argmin()

    values[rank:] = taus[rank]
    axes, offsets = scatter @ vectors, ((centre - mean) @ vectors) ** 2
    offset = offsets.sum()
    covariance, along = (axes * values) @ axes.T, offsets[0] if rank else offset
    return Cluster(centre, covariance, taus[rank], values[0], offset, along, parameters[rank])


def first_cluster(x: Floats, group: Positions, mean: Floats, scatter: Floats) -> Cluster:
    """Fit a group of the rows of x, with cells that are far from the group's others clipped."""
    (n, p), m = x.shape, len(group)
    z, weights = np.nan_to_num(x.T), np.zeros(n)
    ordered, weights[group] = np.sort(z[:, group]), 1
    low, high = ordered[:, m // 5, None], ordered[:, -1 - m // 5, None]
    z = np.clip(z, 2 * low - high, 2 * high - low)
    return fit_cluster(z, np.full(n, float(p)), weights, mean, scatter)
