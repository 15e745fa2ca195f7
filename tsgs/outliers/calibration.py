"""Cut-offs for rows and cells that hold in small samples.

Robust distances follow the chi-square distribution only when n is far above p. Short of that, its
quantiles flag many good rows, so they are stretched to match fits to simulated clean tables.
"""

import contextlib
import math
import warnings
from collections.abc import Callable
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtri, ndtri
from sklearn.base import clone

from tsgs.core.arrays import Floats, Mask
from tsgs.core.code_hash import is_ours
from tsgs.core.covariance import as_correlation
from tsgs.core.missing import observed_counts
from tsgs.core.threads import in_parallel
from tsgs.core.validation import stacked_columns
from tsgs.estimators.adapter import Adapter
from tsgs.filters.units import robust_units
from tsgs.outliers.residuals import CELL_CUTOFF, CELL_RATE, judge_cells, neighbours_for
from tsgs.outliers.standardised import is_regularised, row_distances

_ROWS, _REFITS = 10_000, 300  # the most rows and tables to simulate
_WORK = 3e7  # the most n p^2 to spend on that, which is several seconds
_WIDE_CELLS, _WIDE_COLUMNS = 130_000, 1000  # the same for regularised fits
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

    def cutoffs(self, observed: Any, fitted: Any = True) -> Floats:
        """Return the squared distance beyond which a row with so many cells is outlying."""
        if self.regularised is not None:
            # Shrinkage hardly changes the distance of a single cell, so interpolate towards that.
            (p, full), single = self.regularised, chdtri(1, 1 - self.level)
            return np.asarray(full + (single - full) * (p - observed) / max(p - 1, 1))
        quantiles = np.r_[np.nan, chdtri(np.arange(1, np.max(observed) + 1), 1 - self.level)]
        limits: Floats = quantiles[observed] * np.where(fitted, self.fitted_rows, self.new_rows)
        return limits


class _Refit(NamedTuple):
    fitted_rows: Floats  # each entry is a squared distance or residual over its usual cut-off
    new_rows: Floats
    cells: Floats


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
    held_out = fit.held_out_dist_[training_rows] * cutoffs / calibration.regularised[1]
    if is_training.all():
        return held_out, cutoffs
    return np.where(is_training, held_out, row_distances(X, fit)), cutoffs


def calibrate(
    estimator: Any, fit: Any, X: Any, level: float, distances: Floats | None = None
) -> Calibration:
    """Find the cut-offs for a fit to X. `distances` may hold the result of `row_distances`."""
    missing = np.isnan(stacked_columns(X).T)
    if is_regularised(fit):
        return _of_regularised_fit(estimator, fit, missing, level)
    found = _by_simulation(estimator, fit, missing, level)
    if len(missing) * (1 - level) < 2:  # too few rows to show that quantile
        return found
    # Outliers only raise the table's empirical quantile. If it is lower, the tails are light.
    lighter = min(_stretch(distance_ratios(X, fit, level, distances), level) / found.fitted_rows, 1)
    return found._replace(
        fitted_rows=lighter * found.fitted_rows, new_rows=lighter * found.new_rows
    )


def _by_simulation(estimator: Any, fit: Any, missing: Mask, level: float) -> Calibration:
    """Calibrate on normal tables with the fit's size, missing cells and correlation."""
    n, p = missing.shape
    if n >= max(200 * p, 2000):
        return Calibration(level)
    root, rng = np.linalg.cholesky(as_correlation(fit.covariance_)), np.random.default_rng(0)
    count = max(1, min(math.ceil(_ROWS / n), _REFITS, int(_WORK / (n * p * p))))
    tables = np.where(missing, np.nan, rng.standard_normal((count, 2, n, p)) @ root.T)

    def refit(other: Any, pair: Floats) -> _Refit:
        X, new = pair
        other.fit(X)
        cells = judge_cells(X, other, np.inf).residuals ** 2 / CELL_CUTOFF
        return _Refit(distance_ratios(X, other, level), distance_ratios(new, other, level), cells)

    refits = _refit_each(tables, refit, estimator)
    # A nearly singular refit puts many rows far out, and would set the quantile by itself.
    sizes = [np.nanmean(refit.new_rows) for refit in refits]
    usable = list(
        compress(refits, np.less(sizes, _DEGENERATE * np.median(sizes or [np.float64()])))
    )
    warning = None
    if len(usable) < _MIN_USABLE_SHARE * count:
        warning = (
            f"The cut-off for rows is rough: {count - len(usable)} of {count} fits to simulated "
            "clean tables of this size failed or were nearly singular, so clean rows can pass it "
            "more often than stated. The sample is small for this estimator."
        )
    if not usable:
        return Calibration(level, warning=warning)
    fitted, new, cells = (np.concatenate(part, axis=None) for part in zip(*usable, strict=True))
    fitted = fitted[~np.isnan(fitted)]
    stretches = _stretch(fitted, level), _stretch(new, level), _stretch(cells, 1 - CELL_RATE)
    return Calibration(level, *stretches, float(np.mean(fitted > 1)), len(fitted), warning)


def _of_regularised_fit(estimator: Any, fit: Any, missing: Mask, level: float) -> Calibration:
    """Read the cut-off from the held-out distances, and correct that rule by simulation."""
    (n, p), rng = missing.shape, np.random.default_rng(0)
    count = min(_WIDE_CELLS // (n * p), _ROWS // n, 100) if p <= _WIDE_COLUMNS else 0
    root = np.linalg.cholesky(fit.covariance_) if count else np.empty((p, 0))
    tables = np.where(missing, np.nan, rng.standard_normal((count, n, root.shape[1])) @ root.T)

    def refit(other: Any, X: Floats) -> tuple[Floats, Floats]:
        other.fit(X)
        residuals = judge_cells(X, other, np.inf, neighbours_for(X, other)).residuals
        return other.held_out_dist_ / _gamma_cutoff(other, level), residuals**2 / CELL_CUTOFF

    refits = _refit_each(tables, refit, estimator)
    rows, cells = [found[0] for found in refits], [found[1] for found in refits]
    row_stretch = _stretch(np.array(rows), level) if len(rows) * n * (1 - level) >= 3 else 1.0
    cell_stretch = _stretch(np.array(cells), 1 - CELL_RATE) if cells else 1.0
    return Calibration(
        level, cells=cell_stretch, regularised=(p, row_stretch * _gamma_cutoff(fit, level))
    )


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


def _stretch(ratios: Floats, level: float) -> float:
    return float(np.nanquantile(ratios, level, method="higher"))
