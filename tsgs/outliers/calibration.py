"""Cut-offs for rows and cells that hold in small samples.

Robust distances follow the chi-square distribution only when n is far above p. Short of that, its
quantiles flag many good rows, so they are stretched to match fits to simulated clean tables.
"""

import contextlib
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtri, ndtri
from sklearn.base import clone

from tsgs.core.arrays import Floats, Mask, observed_counts
from tsgs.core.code_hash import is_ours
from tsgs.core.covariance import CELL_CUTOFF, CELL_RATE, as_correlation
from tsgs.core.threads import in_parallel
from tsgs.core.validation import stacked_columns
from tsgs.estimators.adapter import Adapter
from tsgs.filters.units import robust_units
from tsgs.outliers.agreement import clear_by_neighbours
from tsgs.outliers.residuals import is_regularised, judge_cells, neighbours_for, row_distances

_ROWS, _REFITS = 10_000, 300  # the most rows and tables to simulate
_WORK = 3e7  # the most n p^2 to spend on that, which is several seconds
_WIDE_CELLS = 130_000  # the most cells to refit for a regularised fit, beyond one table
_NEW_ROWS, _NEW_CELLS = 2000, 2_000_000  # the most that those refits measure together
_FEW_CELLS = 5  # in the simulated new rows that stand for incomplete ones
_MIN_PARALLEL_WORK = 5e4  # n p^2; smaller fits run mostly in Python, so threads do not help
_DEGENERATE = 3  # a refit is degenerate if new rows lie this many times further out than is usual
_MIN_USABLE_SHARE = 0.9  # with fewer usable refits, the user is warned


class Calibration(NamedTuple):
    """The factors that stretch the chi-square quantiles, and how they were found.

    Saved detectors hold this tuple, so its fields keep their order.
    """

    level: float
    fitted_rows: float = 1.0
    new_rows: float = 1.0  # whose distances run larger, as the fit was not drawn towards them
    cells: float = 1.0
    chi2_rate: float | None = None  # the share of clean rows that the plain quantile flags
    simulated_rows: int = 0
    warning: str | None = None  # why the cut-offs cannot be trusted
    regularised: tuple[int, float] | None = None  # p and a full row's cut-off, for a shrunk fit
    new_cells: float = 1.0
    few_cells: float = 0.0  # for a shrunk fit, the cut-off of a row with hardly any cells

    def cutoffs(self, observed: Any, fitted: Any = True) -> Floats:
        """Return the squared distance beyond which a row with so many cells is outlying."""
        if self.regularised is not None:
            (p, full), single = self.regularised, max(chdtri(1, 1 - self.level), self.few_cells)
            return np.asarray(full + (single - full) * (p - observed) / max(p - 1, 1))
        quantiles = np.r_[np.nan, chdtri(np.arange(1, np.max(observed) + 1), 1 - self.level)]
        limits: Floats = quantiles[observed] * np.where(fitted, self.fitted_rows, self.new_rows)
        return limits


class _Refit(NamedTuple):
    fitted_rows: Floats  # each entry is a squared distance or residual over its usual cut-off
    new_rows: Floats
    cells: Floats
    new_cells: Floats


def distance_ratios(X: Any, fit: Any, level: float, distances: Floats | None = None) -> Floats:
    """Return each row's distance on its observed cells over the chi-square quantile for those."""
    distances = row_distances(X, fit) if distances is None else distances
    return distances / Calibration(level).cutoffs(observed_counts(stacked_columns(X)))


def judge_rows(
    X: Any, fit: Any, calibration: Calibration, training_rows: Any, distances: Floats | None = None
) -> tuple[Floats, Floats]:
    """Return each row's distance on all its observed cells, and the cut-off that it may not pass.

    `training_rows` holds each row's position in the training data, or -1 for a new row.
    """
    is_training = training_rows >= 0
    cutoffs = calibration.cutoffs(observed_counts(stacked_columns(X)), is_training)
    if calibration.regularised is None:
        return row_distances(X, fit) if distances is None else distances, cutoffs
    # A held-out distance counts the imputed cells too, so it is scaled to the observed ones.
    _, full_row_cutoff = calibration.regularised
    held_out = fit.held_out_dist_[training_rows] * cutoffs / full_row_cutoff
    if is_training.all():
        return held_out, cutoffs
    return np.where(is_training, held_out, row_distances(X, fit)), cutoffs


def calibrate(
    estimator: Any,
    fit: Any,
    X: Any,
    level: float,
    distances: Floats | None = None,
    simulated: dict[Any, Calibration] | None = None,
) -> Calibration:
    """Find the cut-offs for a fit to X. `distances` may hold the result of `row_distances`.

    Tables that share the dict `simulated` share a simulation too, if they have the same size and
    gaps, and their columns predict each other about equally well.
    """
    columns = stacked_columns(X)
    # The columns are simulated in the order of their cells' ranks, so the table's order is moot.
    order = np.lexsort(columns[:, :100].argsort(axis=1, kind="stable").T)
    missing = np.isnan(columns)[order].T
    if is_regularised(fit):
        return _of_regularised_fit(estimator, fit, factor_model(fit).ordered(order), missing, level)
    simulated = {} if simulated is None else simulated
    unexplained = np.mean(1 / np.linalg.inv(as_correlation(fit.covariance_)).diagonal())
    key = id(estimator), missing.shape, np.packbits(missing).tobytes(), round(unexplained, 1)
    if key not in simulated:
        scatter = fit.covariance_[np.ix_(order, order)]
        simulated[key] = _by_simulation(estimator, scatter, missing, level)
    found = simulated[key]
    if len(missing) * (1 - level) < 2:  # too few rows to show that quantile
        return found
    # Outliers only raise the table's empirical quantile. If it is lower, the tails are light.
    own = _upper_quantile(distance_ratios(X, fit, level, distances), level)
    factor = min(own / found.fitted_rows, 1)
    return found._replace(fitted_rows=factor * found.fitted_rows, new_rows=factor * found.new_rows)


def _by_simulation(estimator: Any, scatter: Floats, missing: Mask, level: float) -> Calibration:
    """Calibrate on normal tables with the fit's size, missing cells and correlation."""
    n, p = missing.shape
    if n >= max(200 * p, 2000):
        return Calibration(level)
    root, rng = np.linalg.cholesky(as_correlation(scatter)), np.random.default_rng(0)
    work = n * p * p * (4 if missing.any() else 1)  # Missing cells make a search much slower.
    count = max(1, min(math.ceil(_ROWS / n), _REFITS, int(_WORK / work)))
    tables = np.where(missing, np.nan, rng.standard_normal((count, 2, n, p)) @ root.T)

    def refit(other: Any, pair: Floats) -> _Refit:
        other.fit(pair[0])
        rows, new_rows = (distance_ratios(X, other, level) for X in pair)
        return _Refit(rows, new_rows, *(_cell_ratios(X, other) for X in pair))

    refits = _refit_each(tables, refit, estimator)
    # A nearly singular refit puts many rows far out, and would set the quantile by itself.
    sizes = [np.nanmean(refit.new_rows) for refit in refits]
    limit = _DEGENERATE * np.median(sizes or [0.0])
    usable = [refit for refit, size in zip(refits, sizes, strict=True) if size < limit]
    warning = None
    if len(usable) < _MIN_USABLE_SHARE * count:
        warning = (
            f"The cut-off for rows is rough: {count - len(usable)} of {count} fits to simulated "
            "clean tables of this size failed or were nearly singular, so clean rows can pass it "
            "more often than stated. The sample is small for this estimator."
        )
    if not usable:
        return Calibration(level, warning=warning)
    pooled = _Refit(*(np.concatenate(part, axis=None) for part in zip(*usable, strict=True)))
    fitted = pooled.fitted_rows[~np.isnan(pooled.fitted_rows)]
    return Calibration(
        level,
        fitted_rows=_upper_quantile(fitted, level),
        new_rows=_upper_quantile(pooled.new_rows, level),
        cells=_upper_quantile(pooled.cells, 1 - CELL_RATE),
        new_cells=_upper_quantile(pooled.new_cells, 1 - CELL_RATE),
        chi2_rate=float(np.mean(fitted > 1)),
        simulated_rows=len(fitted),
        warning=warning,
    )


def _of_regularised_fit(
    estimator: Any, fit: Any, model: "FactorModel", missing: Mask, level: float
) -> Calibration:
    """Read the cut-off from the held-out distances, and correct that rule by simulation."""
    rng = np.random.default_rng(0)
    missing = missing[~missing.all(axis=1)][:_ROWS]
    n, p = missing.shape
    count = max(1, min(_WIDE_CELLS // (n * p), _ROWS // n, 100))
    new_rows = min(_NEW_ROWS, _NEW_CELLS // p) // count
    tables = np.array([model.sample(n + new_rows, rng) for _ in range(count)])
    few = rng.permutation(p)[:_FEW_CELLS]

    def refit(other: Any, table: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        X, new = np.where(missing, np.nan, table[:n]), table[n:]
        neighbours = neighbours_for(X, other.fit(X))
        gaps = (new - other.location_)[:, few].T
        return (
            other.mahalanobis(new) / _gamma_cutoff(other, level),
            (gaps * np.linalg.solve(other.covariance_[np.ix_(few, few)], gaps)).sum(axis=0),
            _cell_ratios(X, other, neighbours),
            _cell_ratios(new[:n], other, neighbours),
        )

    cutoff, refits = _gamma_cutoff(fit, level), _refit_each(tables, refit, estimator)
    if not refits:
        return Calibration(level, regularised=(p, cutoff))
    rows, partial, cells, new_cells = map(np.array, zip(*refits, strict=True))
    cutoff *= _upper_quantile(rows, level)
    return Calibration(
        level,
        cells=_upper_quantile(cells, 1 - CELL_RATE),
        new_cells=_upper_quantile(new_cells, 1 - CELL_RATE),
        regularised=(p, cutoff),
        few_cells=min(_upper_quantile(partial, level), cutoff),
    )


def _cell_ratios(X: Floats, fit: Any, neighbours: Any = None) -> Floats:
    """Return each cell's squared residual over the usual cut-off."""
    if neighbours is None:
        return judge_cells(X, fit, np.inf).residuals ** 2 / CELL_CUTOFF
    cells = judge_cells(X, fit, CELL_CUTOFF, neighbours)
    clear_by_neighbours(X, neighbours, cells, CELL_CUTOFF)
    ratios = cells.residuals**2 / CELL_CUTOFF
    return np.where(cells.flagged, ratios, np.minimum(ratios, 1))


def _refit_each(tables: Floats, refit: Callable[[Any, Floats], Any], estimator: Any) -> list[Any]:
    """Refit a fresh estimator to each simulated table, leaving out those that it refuses."""

    def attempt(X: Floats) -> Any:
        with contextlib.suppress(ValueError):
            return refit(clone(estimator), X)
        return None

    work = tables.shape[-2] * tables.shape[-1] ** 2
    # Other people's code, such as an R session, may not be thread-safe.
    is_safe = is_ours(type(estimator).__module__) and not isinstance(estimator, Adapter)
    with warnings.catch_warnings(action="ignore"):
        threaded = is_safe and work >= _MIN_PARALLEL_WORK
        found = in_parallel(attempt, list(tables)) if threaded else map(attempt, tables)
        return [result for result in found if result is not None]


def _gamma_cutoff(fit: Any, level: float) -> float:
    """Estimate a quantile of the held-out distances robustly, as if they were gamma variables.

    The cube root of a gamma variable is nearly normal.
    """
    (centre,), (scale,) = robust_units(np.cbrt(fit.held_out_dist_)[None])
    return float(centre + ndtri(level) * scale) ** 3


def _upper_quantile(ratios: Floats, level: float) -> float:
    return float(np.nanquantile(ratios, level, method="higher"))


class FactorModel(NamedTuple):
    """Columns of variance 1 that share a few factors and have independent noise."""

    loadings: Floats  # shape (p, factors)
    noise: Floats  # the standard deviation for each column

    def ordered(self, order: Any) -> "FactorModel":
        """Return it with its columns in this order, and the first one's loadings positive."""
        loadings = self.loadings[order]
        return FactorModel(loadings * np.where(loadings[0] < 0, -1, 1), self.noise[order])

    def sample(self, n: int, rng: np.random.Generator) -> Floats:
        """Return n rows."""
        p, factors = self.loadings.shape
        common = rng.standard_normal((n, factors)) @ self.loadings.T
        return common + self.noise * rng.standard_normal((n, p))


def factor_model(fit: Any) -> FactorModel:
    """Estimate the model from the rows in the support, on the robust scale of each column.

    The fitted covariance will not do for simulating. Shrinkage and the choice of the most central
    rows both weaken its strong factors, and it is those that give the distances a long tail.
    """
    rows = fit.support_factor()
    p, h = rows.shape
    vectors, singular_values, _ = np.linalg.svd(rows, full_matrices=False)
    # A component is a factor if it is larger than noise of the remaining variance would make it.
    # That bound is the upper edge of the Marchenko-Pastur distribution.
    variances, taken = singular_values**2, np.arange(len(singular_values))
    remaining = np.cumsum(variances[::-1])[::-1] / (p - taken)
    edge = (1 + np.sqrt((p - taken) / np.maximum(h - 1 - taken, 1))) ** 2
    is_factor = variances > remaining * edge
    k = int(np.argmin(np.r_[is_factor[: h // 2], False]))
    loadings = vectors[:, :k] * singular_values[:k]
    common = (loadings**2).sum(axis=1)
    noise = np.clip(((rows**2).sum(axis=1) - common) * (h - 1) / (h - 1 - k), 1e-6, 1)
    if k == 0:
        return FactorModel(loadings, np.ones(p))
    # The support understates the factors but not the noise, so they get the rest of the variance.
    loadings *= np.sqrt((1 - noise).sum() / common.sum())
    return FactorModel(loadings, np.sqrt(noise))
