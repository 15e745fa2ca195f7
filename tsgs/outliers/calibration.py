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

_ROWS, _REFITS = 10_000, 300  # the most to simulate
_WORK = 3e7  # the most n p^2 to spend on that, which is several seconds
_WIDE_CELLS, _WIDE_COLUMNS = 130_000, 1000  # the same for regularised fits
_WORTH_A_THREAD = 5e4  # n p^2; smaller fits are mostly Python, and would queue for its lock
_DEGENERATE = 3  # times the median refit's mean distance of new rows
_TRUSTED_SHARE = 0.9  # of the refits must be usable


class Calibration(NamedTuple):
    """The factors that stretch the chi-square quantiles, and how they were found."""

    level: float
    fitted_rows: float = 1.0
    new_rows: float = 1.0  # whose distances run larger, as the fit was not drawn towards them
    cells: float = 1.0
    chi2_rate: float | None = None  # the share of clean rows that the plain quantile flags
    simulated_rows: int = 0
    doubt: str | None = None  # why the cut-offs cannot be trusted
    own: tuple[int, float] | None = None  # p and a full row's cut-off, in place of chi-square's

    def cutoffs(self, observed: Any, fitted: Any = True) -> Floats:
        """Return the squared distance beyond which a row with so many cells is outlying."""
        if self.own is not None:  # shrinkage leaves a single cell's distance much as it is
            (p, full), single = self.own, chdtri(1, 1 - self.level)
            return np.asarray(full + (single - full) * (p - observed) / max(p - 1, 1))
        quantiles = np.r_[np.nan, chdtri(np.arange(1, np.max(observed) + 1), 1 - self.level)]
        limits: Floats = quantiles[observed] * np.where(fitted, self.fitted_rows, self.new_rows)
        return limits


class _Refit(NamedTuple):
    fitted_rows: Floats  # distances over their chi-square quantiles
    new_rows: Floats
    cells: Floats  # squared residuals over theirs


def excess(X: Any, fit: Any, level: float) -> Floats:
    """Return each row's distance on its observed cells over the chi-square quantile for those."""
    return row_distances(X, fit) / Calibration(level).cutoffs(observed_counts(stacked_columns(X)))


def judge_rows(X: Any, fit: Any, calibration: Calibration, places: Any) -> tuple[Floats, Floats]:
    """Return each row's distance on all its observed cells, and the cut-off that it may not pass.

    `places` holds each row's position in the training data, or -1 for a new row.
    """
    d, observed = row_distances(X, fit), observed_counts(stacked_columns(X))
    cutoffs = calibration.cutoffs(observed, places >= 0)
    if calibration.own is not None:  # its holes were imputed, so scale it to its observed cells
        d = np.where(places >= 0, fit.held_out_dist_[places] * cutoffs / calibration.own[1], d)
    return d, cutoffs


def calibrate(estimator: Any, fit: Any, X: Any, level: float) -> Calibration:
    """Find the cut-offs for a fit to X."""
    missing = np.isnan(stacked_columns(X).T)
    if is_regularised(fit):
        return _of_regularised_fit(estimator, fit, missing, level)
    found = _by_simulation(estimator, fit, missing, level)
    if len(missing) * (1 - level) < 2:  # too few rows to show that quantile
        return found
    # Outliers only raise the table's own quantile. If it is lower, the tails are light.
    lighter = min(_stretch(excess(X, fit, level), level) / found.fitted_rows, 1)
    return found._replace(
        fitted_rows=lighter * found.fitted_rows, new_rows=lighter * found.new_rows
    )


def _by_simulation(estimator: Any, fit: Any, missing: Mask, level: float) -> Calibration:
    """Find what a share 1 - level of normal rows pass, in tables with the fit's size and holes."""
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
        return _Refit(excess(X, other, level), excess(new, other, level), cells)

    refits = _on_each(tables, refit, estimator)
    # A refit that came out flat puts many rows far out, and would set the quantile by itself.
    sizes = [np.nanmean(refit.new_rows) for refit in refits]
    usable = list(
        compress(refits, np.less(sizes, _DEGENERATE * np.median(sizes or [np.float64()])))
    )
    doubt = None
    if len(usable) < _TRUSTED_SHARE * count:
        doubt = (
            f"The cut-off for rows is rough: {count - len(usable)} of {count} fits to simulated "
            "clean tables of this size failed or came out flat, so clean rows can pass it more "
            "often than stated. The sample is small for this estimator."
        )
    if not usable:
        return Calibration(level, doubt=doubt)
    fitted, new, cells = (np.concatenate(part, axis=None) for part in zip(*usable, strict=True))
    fitted = fitted[~np.isnan(fitted)]
    stretches = _stretch(fitted, level), _stretch(new, level), _stretch(cells, 1 - CELL_RATE)
    return Calibration(level, *stretches, float(np.mean(fitted > 1)), len(fitted), doubt)


def _of_regularised_fit(estimator: Any, fit: Any, missing: Mask, level: float) -> Calibration:
    """Read the cut-off from the rows' own distances, and correct that rule by simulation."""
    (n, p), rng = missing.shape, np.random.default_rng(0)
    count = min(_WIDE_CELLS // (n * p), _ROWS // n, 100) if p <= _WIDE_COLUMNS else 0
    root = np.linalg.cholesky(fit.covariance_) if count else np.empty((p, 0))
    tables = np.where(missing, np.nan, rng.standard_normal((count, n, root.shape[1])) @ root.T)

    def refit(other: Any, X: Floats) -> tuple[Floats, Floats]:
        other.fit(X)
        residuals = judge_cells(X, other, np.inf, neighbours_for(X, other)).residuals
        return other.held_out_dist_ / _own_cutoff(other, level), residuals**2 / CELL_CUTOFF

    refits = _on_each(tables, refit, estimator)
    rows, cells = [found[0] for found in refits], [found[1] for found in refits]
    row_stretch = _stretch(np.array(rows), level) if len(rows) * n * (1 - level) >= 3 else 1.0
    cell_stretch = _stretch(np.array(cells), 1 - CELL_RATE) if cells else 1.0
    return Calibration(level, cells=cell_stretch, own=(p, row_stretch * _own_cutoff(fit, level)))


def _on_each(tables: Floats, refit: Callable[[Any, Floats], Any], estimator: Any) -> list[Any]:
    """Refit a fresh estimator to each simulated table, leaving out those that it refuses."""

    def attempt(X: Floats) -> Any:
        with contextlib.suppress(ValueError):
            return refit(clone(estimator), X)
        return None

    work = tables.shape[-2] * tables.shape[-1] ** 2
    # Other people's code, such as an R session, may not bear threads.
    is_safe = is_ours(type(estimator).__module__) and not isinstance(estimator, Adapter)
    with warnings.catch_warnings(action="ignore"):
        shared = is_safe and work >= _WORTH_A_THREAD
        found = in_parallel(attempt, list(tables)) if shared else map(attempt, tables)
        return [result for result in found if result is not None]


def _own_cutoff(fit: Any, level: float) -> float:
    """Take most rows' distances for some gamma variable, whose cube root is nearly normal."""
    (centre,), (scale,) = robust_units(np.cbrt(fit.held_out_dist_)[None])
    return float(centre + ndtri(level) * scale) ** 3


def _stretch(ratios: Floats, level: float) -> float:
    return float(np.nanquantile(ratios, level, method="higher"))
