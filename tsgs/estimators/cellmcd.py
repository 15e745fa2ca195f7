"""The cellwise minimum covariance determinant estimator, and its start.

The start, DDCW, imputes deviating cells and then takes a wrapped covariance. See Raymaekers and
Rousseeuw, arXiv:1712.05151 (wrapping) and arXiv:1912.12446 (DDCW).
"""

import warnings

import numpy as np
from scipy.special import ndtri

from tsgs.core.arrays import Counts, Floats, Mask
from tsgs.core.covariance import as_correlation
from tsgs.core.scikit import POSITIVE, PROBABILITY, between
from tsgs.core.threads import by_columns, in_parallel, row_blocks
from tsgs.core.units import Units
from tsgs.core.validation import name_columns
from tsgs.estimators.base import ITERATION, Estimator
from tsgs.filters.ddc import ddc
from tsgs.fitting.estimate import Estimate, SingularScatter
from tsgs.fitting.scaling import chi2_quantile, distances, trimming_factor
from tsgs.fitting.subsets import row_hashes
from tsgs.kernels.cellwise.cellmcd import choose_cells, fill_costs
from tsgs.kernels.gaussian.em import em
from tsgs.kernels.univariate.tables import largest

_MARGINAL_LIMIT = 3.0  # cells beyond this many scales are never kept
_ENOUGH_FOR_A_START = 10_000  # usable cells in each column
_DDC_TOLERANCE = 0.9


def cellmcd(
    z: Floats, alpha: float, quantile: float, floor: float, tol: float, max_iter: int
) -> Estimate:
    """Alternate the choice of cells with one EM step, from DDCW."""
    units, missing = wrapping_units(z), np.isnan(z)
    z = units.standardise(z)
    z[np.abs(z) > _MARGINAL_LIMIT] = np.nan
    flagged = np.isnan(z)
    usable = (~flagged).sum(axis=1)
    if usable.min() <= max(len(z), 3):
        raise SingularScatter
    h = np.minimum(np.ceil(alpha * (~missing).sum(axis=1)), usable).astype(np.uint32)
    mean, scatter = ddcw(_thinned(z, usable.min() // _ENOUGH_FOR_A_START), 1 - alpha)
    scatter, precision = _floored(scatter, floor)
    penalties = chi2_quantile(1, quantile) - np.log(np.diag(precision))
    n_iter, change = 0, np.inf
    while change >= tol and n_iter < max_iter:
        most_flagged_first = np.argsort(-flagged.sum(axis=1), kind="stable").astype(np.uint32)
        costs = _costs(z, flagged, mean, precision)
        choose_cells(z, flagged, mean, precision, costs, penalties, h, most_flagged_first)
        previous = scatter
        mean, scatter = _em_step(z, flagged, mean, scatter)
        scatter, precision = _floored(scatter, floor)
        n_iter, change = n_iter + 1, np.abs(scatter - previous).max()
    mean, scatter = units.restore(mean, as_correlation(scatter))
    return Estimate(mean, scatter, n_iter, bool(change < tol), flagged & ~missing)


def _thinned(z: Floats, step: int) -> Floats:
    """Keep one row in every `step`, counted by their size so that their order does not matter."""
    if step <= 1:
        return z
    by_size = np.lexsort((row_hashes(z), np.nansum(z * z, axis=0)))  # the hashes break ties
    return z.take(by_size[step // 2 :: step], axis=1)


def _costs(z: Floats, flagged: Mask, mean: Floats, precision: Floats) -> Floats:
    """Return what keeping each cell adds to the objective, given its row's other kept cells."""
    costs = np.empty(z.shape)
    in_parallel(
        lambda rows: fill_costs(z, flagged, mean, precision, costs, rows.start, rows.stop),
        row_blocks(z.shape[1]),
    )
    return costs


def _em_step(z: Floats, flagged: Mask, mean: Floats, scatter: Floats) -> tuple[Floats, Floats]:
    """Take one EM step without the flagged cells, by pooling that of each block of rows."""

    def step(rows: slice) -> tuple[int, Floats, Floats]:
        x = np.where(flagged[:, rows], np.nan, z[:, rows])
        fit = em(x, np.ones(x.shape[1]), mean, scatter, 0.0, 1)
        return x.shape[1], fit.mean, fit.scatter

    blocks = in_parallel(step, row_blocks(z.shape[1]))
    sizes, means, scatters = map(np.array, zip(*blocks, strict=True))
    if len(blocks) == 1:
        return means[0], scatters[0]
    pooled = np.average(means, axis=0, weights=sizes)
    scatters += (means - pooled)[:, :, None] * (means - pooled)[:, None, :]
    return pooled, np.average(scatters, axis=0, weights=sizes)


def _floored(scatter: Floats, floor: float) -> tuple[Floats, Floats]:
    """Return the scatter with no eigenvalue below the floor, and its inverse."""
    values, vectors = np.linalg.eigh(scatter)
    values = np.maximum(values, floor)
    return (vectors * values) @ vectors.T, (vectors / values) @ vectors.T


def wrapping_units(columns: Floats) -> Units:
    """Return each column's reweighted MCD scale, and its location after one wrapping step."""
    return by_columns(_wrapping_units, columns)


def _wrapping_units(columns: Floats) -> Units:
    units = _mcd_units(columns)
    if not (units.scale > 0).all():  # half of a column is one value
        units = Units(
            units.centre, np.where(units.scale > 0, units.scale, np.nanstd(columns, axis=1))
        )
    if not (units.scale > 0).all():
        raise SingularScatter
    z = units.standardise(columns)
    z[np.isnan(z)] = 9.0
    wrapped = _wrap(z)
    weights = np.divide(wrapped, z, out=np.ones_like(z), where=z != 0)
    return Units(
        units.centre + units.scale * wrapped.sum(axis=1) / weights.sum(axis=1), units.scale
    )


def ddcw(z: Floats, max_share: float) -> tuple[Floats, Floats]:
    """Return a location and correlation for standardised data, from its least deviating cells."""
    p, imputed = len(z), _imputed(z, int(max_share * z.shape[1]))

    # Drop the rows that are outlying in the principal components, and estimate from the rest.
    axes = np.linalg.eigh(np.atleast_2d(np.cov(np.clip(imputed, -1e3, 1e3))))[1]
    scores = axes.T @ imputed
    mean, scatter = _wrapped_moments(scores)
    d = distances(np.clip(scores - mean[:, None], -2, 2), np.zeros(p), scatter)
    typical = d / np.median(d) <= chi2_quantile(p, 0.99) / chi2_quantile(p, 0.5)

    axes = axes @ np.linalg.eigh(scatter)[1]
    mean, scatter = _wrapped_moments(axes.T @ imputed[:, typical])
    return axes @ mean, as_correlation(axes @ scatter @ axes.T)


def _imputed(z: Floats, max_count: int) -> Floats:
    """Replace the missing cells, and up to `max_count` deviating ones a column, as DDC predicts."""
    units = wrapping_units(z)
    residuals, predicted = ddc(units.standardise(z), _DDC_TOLERANCE)
    predicted = units.centre[:, None] + units.scale[:, None] * predicted
    size = np.ascontiguousarray(residuals**2)
    counts = np.minimum((size > chi2_quantile(1, _DDC_TOLERANCE)).sum(axis=1), max_count)
    worst = largest(size, np.sort(size, axis=1), counts.astype(np.uint32))
    return np.where(np.isnan(z) | worst, predicted, z)


def _wrap(z: Floats) -> Floats:
    size = np.abs(z)
    descending = np.sign(z) * 1.540793 * np.tanh(0.8622731 * np.maximum(4 - size, 0))
    return np.where(size < 1.5, z, descending)


def _wrapped_moments(columns: Floats) -> tuple[Floats, Floats]:
    units = wrapping_units(columns)
    correlation = as_correlation(np.atleast_2d(np.cov(_wrap(units.standardise(columns)))))
    return units.centre, correlation * np.outer(units.scale, units.scale)


def _mcd_units(columns: Floats) -> Units:
    """Return the reweighted univariate MCD of each column's observed cells."""
    ordered = np.sort(columns, axis=1)
    n = np.count_nonzero(~np.isnan(ordered), axis=1)[:, None]
    h = np.maximum((n + 1) // 2, 2)
    # Clipping keeps huge outliers from dominating the running sums; the best half has none.
    middle = _pick(ordered, n // 2)
    ordered = np.clip(ordered - middle, -1e4, 1e4)
    residuals = (ordered - _raw_mcd_locations(ordered, n, h)) ** 2
    variance = _pick(np.sort(residuals, axis=1), h - 1) / ndtri(0.5 + h / (2 * n)) ** 2
    # The factors n / (n - 3) and n / (n - 1.4), against small-sample bias, are cellWise's.
    kept = residuals <= variance * (n / np.maximum(n - 3, 1)) ** 2 * chi2_quantile(1, 0.975)
    spread = ordered.std(axis=1, where=kept, ddof=1) * np.sqrt(trimming_factor(1, 0.975))
    return Units(middle[:, 0] + ordered.mean(axis=1, where=kept), spread * (n / (n - 1.4))[:, 0])


def _raw_mcd_locations(ordered: Floats, n: Counts, h: Counts) -> Floats:
    """Return, for each sorted column, the mean of the h consecutive values of least variance."""
    running = np.zeros((2, len(ordered), ordered.shape[1] + 1))
    np.cumsum([ordered, ordered**2], axis=2, out=running[:, :, 1:])
    starts = np.minimum(np.arange((n - h).max() + 1), n - h)
    sums, squares = _pick(running, starts + h) - _pick(running, starts)
    best = np.argmin(squares - sums**2 / h, axis=1)[:, None]
    return _pick(sums, best) / h


def _pick(values: Floats, places: Counts) -> Floats:
    """Return values[..., j, places[j]] for each column j; `np.take_along_axis` is slower."""
    return values[..., np.arange(len(places))[:, None], places]


class CellMCD(Estimator):
    """The cellwise MCD: Gaussian likelihood of the kept cells, with a penalty for each flag.

    It absorbs casewise outliers that no single cell gives away. The diagonal of the result is
    the squared univariate robust scales. Missing cells are allowed.

    Parameters
    ----------
    alpha : float, default=0.75
        The share of each column's observed cells that must be kept.
    quantile : float, default=0.99
        The chi-square quantile that sets the penalty for a flag. A higher one flags fewer cells.
    min_eigenvalue : float, default=1e-4
        The floor on the eigenvalues, for standardised data.
    tol : float, default=1e-4
        Stop when no entry of the standardised scatter moves by this much.
    max_iter : int, default=100
        The most concentration steps.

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
        The cells that were flagged. A missing cell is never flagged.
    n_iter_ : int
        The number of concentration steps.
    converged_ : bool
        Whether `tol` was met within `max_iter` steps.
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray of shape (n_features,)
        The names of those columns, if they are all strings.

    References
    ----------
    Raymaekers and Rousseeuw (2023), arXiv:2207.13493.

    Examples
    --------
    >>> import numpy as np, tsgs
    >>> X = np.random.default_rng(0).normal(size=(200, 3))
    >>> X[7, 2] = 40
    >>> bool(tsgs.CellMCD().fit(X).flagged_cells_[7, 2])
    True
    """

    _parameter_constraints = {
        "alpha": between(0.5, 1, closed="both"),
        "quantile": PROBABILITY,
        "min_eigenvalue": POSITIVE,
        **ITERATION,
    }
    _accepts_missing = True
    _advised_rows_per_column = 5

    def __init__(
        self,
        *,
        alpha: float = 0.75,
        quantile: float = 0.99,
        min_eigenvalue: float = 1e-4,
        tol: float = 1e-4,
        max_iter: int = 100,
    ) -> None:
        self.alpha = alpha
        self.quantile = quantile
        self.min_eigenvalue = min_eigenvalue
        self.tol = tol
        self.max_iter = max_iter

    def _estimate(self, z: Floats) -> Estimate:
        if len(sparse := np.flatnonzero(np.isnan(z).mean(axis=1) > 0.5)):
            warnings.warn(
                f"Over half of the cells are missing in {name_columns(sparse, self._names)}. "
                "CellMCD fills them for its start, which then is too thin; TSGS is more reliable.",
                stacklevel=3,
            )
        return cellmcd(z, self.alpha, self.quantile, self.min_eigenvalue, self.tol, self.max_iter)
