"""The Stahel-Donoho estimator with Huberized outlyingness."""

import functools
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.special import ndtri

from tsgs.core.arrays import Floats
from tsgs.core.scikit import COUNT, SEED
from tsgs.core.threads import in_parallel
from tsgs.core.units import MAD_TO_SD
from tsgs.estimators.base import Estimator
from tsgs.fitting.estimate import Estimate, SingularScatter
from tsgs.fitting.scaling import chi2_quantile
from tsgs.fitting.subsets import (
    generator,
    in_parts,
    in_single_precision,
    random_subsets,
    search_sample,
)
from tsgs.kernels.gaussian.em import weighted_moments
from tsgs.kernels.searches.projections import outlyingness
from tsgs.kernels.searches.subsets import REDRAW, Subsets

_CLIP = 1.96 / MAD_TO_SD  # 1.96 unscaled MADs


def hsd(z: Floats, n_directions: int, rng: Generator) -> Estimate:
    """Weigh each row by its outlyingness against the clipped table."""
    clipped = search_sample(z, rng).clip(-_CLIP, _CLIP)
    p, m = clipped.shape
    subsets = random_subsets(clipped, p, n_directions, rng, REDRAW)
    # Clipping makes ties. In rotated axes they cannot give the kernel a zero pivot.
    rotation = np.linalg.qr(rng.standard_normal((p, p)))[0]
    x, reference = rotation @ z, rotation @ clipped
    r = _largest_outlyingness(x, reference, _finalists(x, reference, subsets))
    r *= ndtri(0.5 + (m + p - 1) / (4 * m))
    if not r.any():
        raise SingularScatter
    cutoff = min(4.0, np.sqrt(chi2_quantile(p, 0.5)))
    return Estimate(*weighted_moments(z, (cutoff / np.maximum(r, cutoff)) ** 2))


def _largest_outlyingness(x: Floats, reference: Floats, subsets: Subsets) -> Floats:
    def within(part: Subsets) -> Any:
        return outlyingness(x, reference, *part).outlyingness.max(axis=1)

    # Each part returns a number for every row, so their count is limited for a long table.
    parts = in_parts(subsets, min(x.size, 10 * reference.size))
    return np.asarray(functools.reduce(np.maximum, in_parallel(within, parts)))


def _finalists(x: Floats, reference: Floats, subsets: Subsets) -> Subsets:
    """Return the directions in which, in single precision, some row is furthest out."""
    if 4 * x.shape[1] > len(subsets.rows) or (single := in_single_precision(x)) is None:
        return subsets  # too many would be finalists
    r, batches = outlyingness(single, reference.astype(np.float32), *subsets)
    # A spread near zero gives the largest ratios, and single precision cannot resolve it.
    maxima = np.arange(len(r)), r.argmax(axis=1)
    if (r[maxima] > 1e4 * (1 + np.abs(x).sum(axis=0))).any():
        return subsets
    best = np.zeros(len(subsets.rows), bool)
    best[batches[maxima].astype(np.intp) * r.shape[1] + maxima[1]] = True
    return Subsets(subsets.rows.compress(best, axis=0), subsets.sizes.compress(best))


class HSD(Estimator):
    """The Stahel-Donoho estimator with Huberized outlyingness.

    A reconstruction: the authors' code is not public. As in the paper, the scatter is not
    rescaled for consistency.

    Parameters
    ----------
    n_directions : int or None, default=None
        Directions to project on; 200 p if None.
    random_state : int, Generator, RandomState or None, default=0
        Seeds the random directions.

    Attributes
    ----------
    location_ : ndarray of shape (n_features,)
        The estimated location.
    covariance_, precision_ : ndarray of shape (n_features, n_features)
        The estimated scatter, and its inverse.
    dist_ : ndarray of shape (n_samples,)
        The squared Mahalanobis distances of the training rows.
    flagged_cells_ : ndarray of bool, shape (n_samples, n_features)
        All False: this method flags no cells.
    n_iter_ : int
        Always 1.
    converged_ : bool
        Always True.
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray of shape (n_features,)
        The names of those columns, if they are all strings.

    References
    ----------
    Van Aelst, Vandervieren and Willems (2012), Comput. Statist. Data Anal. 56, 531-542.

    Examples
    --------
    >>> import numpy as np, tsgs
    >>> X = np.random.default_rng(0).normal(size=(300, 3))
    >>> X[:15] += 20
    >>> bool(np.abs(tsgs.HSD().fit(X).location_).max() < 0.5)
    True
    """

    _parameter_constraints = {"n_directions": [*COUNT, None], "random_state": SEED}

    def __init__(self, *, n_directions: int | None = None, random_state: Any = 0) -> None:
        self.n_directions = n_directions
        self.random_state = random_state

    def _estimate(self, z: Floats) -> Estimate:
        return hsd(z, self.n_directions or 200 * len(z), generator(self.random_state))
