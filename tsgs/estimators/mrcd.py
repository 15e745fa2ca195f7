"""The minimum regularised covariance determinant, for any number of rows and columns.

Over the subsets H of h rows it minimises det K, where K = r I + (1 - r) c S(H) on the scale of Qn.
S(H) is their covariance and c makes it consistent; r is the least that keeps K well conditioned.
The starts are the deterministic ones of Hubert, Rousseeuw and Verdonck (2012).
"""

import functools
import math
from collections.abc import Iterator
from typing import Any, cast

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

from tsgs.core.arrays import Floats, Mask
from tsgs.core.scikit import between, one_of
from tsgs.core.units import Units, medians
from tsgs.estimators.base import Estimator
from tsgs.filters.ddc import Neighbours
from tsgs.filters.pairs import all_pairs, gk_correlations, pair_matrix
from tsgs.filters.units import qn
from tsgs.fitting.estimate import Estimate
from tsgs.fitting.exact_fit import Labels
from tsgs.fitting.scaling import chi2_quantile, closest, trimming_factor
from tsgs.fitting.shrunk import Shrunk, gram
from tsgs.kernels.gaussian.em import Completion

_CONDITION_NUMBER = 50
_MOST_PAIRED_COLUMNS = 40  # the sixth start costs O(p^2 n log n), and would dominate beyond this


class MRCD(Estimator):
    """The minimum regularised covariance determinant. It also fits more columns than rows.

    It is deterministic, and has no reweighting. Its distances are not chi-square: judge rows with
    `OutlierDetector`.

    Parameters
    ----------
    support_fraction : float from 0.5 to 1, default=0.75
        The share of the rows that the estimate is computed from.
    filter : {None, "DDC"}, default=None
        With "DDC", deviating and missing cells are first replaced by what other columns predict.

    Attributes
    ----------
    location_ : ndarray of shape (n_features,)
        The estimated location.
    covariance_, precision_ : ndarray of shape (n_features, n_features)
        The estimated scatter, and its inverse.
    dist_ : ndarray of shape (n_samples,)
        The squared Mahalanobis distances of the training rows, on their observed, unflagged cells;
        NaN for a row with none.
    flagged_cells_ : ndarray of bool, shape (n_samples, n_features)
        The cells that DDC replaced; none without `filter`. A missing cell is never flagged.
    support_ : ndarray of bool, shape (n_samples,)
        The rows kept.
    shrinkage_ : float
        The weight r of the target, a diagonal matrix of the squared Qn scales.
    held_out_dist_ : ndarray of shape (n_samples,)
        Each row's squared distance from the fit without it. With many columns, `dist_` is far
        smaller inside the support than outside; these can be compared across all rows.
    n_iter_ : int
        The number of distinct subsets that the search visited.
    converged_ : bool
        Always True.
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray of shape (n_features,)
        The names of those columns, if they are all strings.

    References
    ----------
    Boudt, Rousseeuw, Vanduffel and Verdonck (2020), arXiv:1701.07086.

    Examples
    --------
    >>> import numpy as np, tsgs
    >>> X = np.random.default_rng(0).normal(size=(30, 100))
    >>> X[:3] += 2
    >>> bool(tsgs.MRCD().fit(X).support_[:3].any())
    False
    """

    max_columns = 10_000

    _parameter_constraints = {
        "support_fraction": between(0.5, 1, "both"),
        "filter": [*one_of(["DDC"]), None],
    }

    def __init__(self, *, support_fraction: float = 0.75, filter: str | None = None) -> None:
        self.support_fraction = support_fraction
        self.filter = filter

    @classmethod
    def min_rows(cls, p: int) -> int:
        """Return the fewest rows that can be fitted, which does not depend on p."""
        return 5

    @property
    def _accepts_missing(self) -> bool:  # type: ignore[override]
        return self.filter is not None

    def neighbours(self) -> Neighbours | None:
        """Return the fit's DDC in the units of the table, or None if it had no filter."""
        if getattr(self, "_ddc", None) is None:
            return None
        units, ddc = cast(tuple[Units, Neighbours], self._ddc)
        return ddc.before(units)

    def support_factor(self) -> Floats:
        """Return the U for which U U' is the unshrunk scatter of the standardised support."""
        return np.asarray(self._shrunk.factor / np.sqrt(max(1 - self.shrinkage_, 1e-12)))

    def _checked_estimate(self, z: Floats, labels: Labels) -> Estimate:
        """Shrinkage keeps any scatter nonsingular, so there is nothing to check."""
        y, flagged, self._ddc = z, None, None
        if self.filter:
            self._ddc = self._units, (ddc := Neighbours(z))
            _, flagged, predicted = ddc.judge(z, chi2_quantile(1, 0.99))
            y = np.where(flagged | np.isnan(z), predicted, z)
            z = np.where(np.isnan(z), predicted, z)
        scale = qn(y)
        scale[scale < 1e-6] = 1  # many ties make Qn zero where the MAD is not
        self._units = Units(self._units.centre, self._units.scale * scale)
        y, z = y / scale[:, None], z / scale[:, None]

        h = math.ceil(round(self.support_fraction * y.shape[1], 9))
        starts = list(starting_subsets(y, h))
        needed = np.array([_least_shrinkage(_moments(y, rows)[1]) for rows in starts])
        usable = np.flatnonzero(needed <= max(0.1, np.median(needed)))
        self.shrinkage_ = r = float(needed[usable].max())
        self._shrunk, support, steps = _best_subset(y, [starts[index] for index in usable], r)

        self.support_ = np.zeros(len(self._nonempty), bool)
        self.held_out_dist_ = np.full(len(self._nonempty), np.nan)
        self.support_[self._nonempty] = support
        self.held_out_dist_[self._nonempty] = _held_out(self._shrunk, support, y, z)
        return Estimate(self._shrunk.mean, self._shrunk.scatter(), steps, True, flagged)

    def _conditional_impute(self, z: Floats) -> Completion:
        return (
            self._shrunk.conditional_impute(z)
            if self._shrunk.is_wide
            else super()._conditional_impute(z)
        )

    def _precision(self, completion: Completion) -> Any:
        return self._shrunk.precision() if self._shrunk.is_wide else completion.precision


@functools.cache
def _weight(p: int, n: int, h: int) -> float:
    """Return c / (h - 1)."""
    return (trimming_factor(p, h / n) if h < n else 1.0) / (h - 1)


def _moments(y: Floats, rows: Mask) -> tuple[Floats, Floats]:
    """Return the mean of H, and the U with U U' = c S(H)."""
    kept = y.compress(rows, axis=1)
    h = kept.shape[1]
    mean = kept.sum(axis=1) / h
    return mean, (kept - mean[:, None]) * math.sqrt(_weight(*y.shape, h))


def _least_shrinkage(factor: Floats) -> float:
    values = np.linalg.eigvalsh(gram(factor))
    excess = max(values[-1] - _CONDITION_NUMBER * max(values[0], 0), 0)
    return float(excess / (excess + _CONDITION_NUMBER - 1)) if values[-1] > 0 else 1.0


def _best_subset(y: Floats, starts: list[Mask], r: float) -> tuple[Shrunk, Mask, int]:
    """From each start, move to the closest rows until a subset repeats.

    Return the fit of least determinant, its rows, and the number of subsets visited.
    """
    visited: set[bytes] = set()
    best = None
    for rows in starts:
        while rows.tobytes() not in visited:
            visited.add(rows.tobytes())
            mean, factor = _moments(y, rows)
            # A floor on r, since a subset of rounded data can be singular where no start was.
            fit = Shrunk(mean, math.sqrt(1 - r) * factor, max(r, 1e-12))
            if best is None or fit.log_det < best[0].log_det:
                best = fit, rows
            rows = closest(fit.distances(y), factor.shape[1])
    assert best is not None
    return *best, len(visited)


def _held_out(fit: Shrunk, support: Mask, y: Floats, z: Floats) -> Floats:
    """Return the distance of each row of z from the fit without that row of y.

    With v = y_i - mean, leaving it out moves the mean by -v / (h - 1) and takes a v v' from K.
    """
    h = int(support.sum())
    v = (y - fit.mean[:, None]) * support
    e = z - fit.mean[:, None] + v / (h - 1)
    a = (1 - fit.r) * _weight(*y.shape, h) * h / (h - 1)
    solved = fit.solve(v)
    ee, ev, vv = ((b * c).sum(axis=0) for b, c in [(e, fit.solve(e)), (e, solved), (v, solved)])
    d: Floats = ee + a * ev**2 / np.maximum(1 - a * vv, 1e-12)
    return d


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
