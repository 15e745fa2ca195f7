"""What every estimator shares: checking and standardising input, and the fitted attributes."""

import warnings
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone
from sklearn.covariance import EmpiricalCovariance
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted, validate_data

from tsgs.core.arrays import Floats, Mask, observed_counts
from tsgs.core.covariance import CELL_CUTOFF
from tsgs.core.errors import DataError
from tsgs.core.scikit import COUNT, POSITIVE, SEED, Checked, check_parameters, one_of
from tsgs.core.validation import (
    Names,
    name_columns,
    refuse_infinity,
    warn_of_unpaired_columns,
    with_nan,
)
from tsgs.filters.units import checked_units
from tsgs.fitting.estimate import Estimate, SingularScatter, conditional_impute, require_regular
from tsgs.fitting.exact_fit import (
    Labels,
    SmallSampleError,
    check_near_singular,
    check_repeated_rows,
    check_small_fit,
    refuse_dependent_columns,
    refuse_singular_fit,
)
from tsgs.fitting.subsets import places_among, row_hashes
from tsgs.kernels.cellwise.flagging import flag_cells
from tsgs.kernels.gaussian.em import Completion

SEARCH = {"n_subsamples": COUNT, "random_state": SEED}
REWEIGHTING = {"consistency": one_of(["nominal", "observed"])}
ITERATION = {"tol": POSITIVE, "max_iter": COUNT}


class Estimator(Checked, EmpiricalCovariance):  # type: ignore[misc]
    """Base of all estimators. A subclass implements `_estimate`, and documents its attributes."""

    covariance_: Floats
    n_features_in_: int

    max_columns: ClassVar[int] = 500

    _accepts_missing: ClassVar[bool] = False
    _robust: ClassVar[bool] = True
    _advised_rows_per_column: ClassVar[int] = 3

    @classmethod
    def min_rows(cls, p: int) -> int:
        """Return the fewest rows that can be fitted with p columns."""
        return p + 2

    def _estimate(self, z: Floats) -> Estimate:
        raise NotImplementedError

    def fit(self, X: ArrayLike, y: object = None) -> Self:
        """Estimate location and scatter from X, of shape (n_samples, n_features)."""
        z = self._prepare(X)
        nonempty, (positions,) = self._nonempty, self._nonempty.nonzero()
        no_row_is_empty = len(positions) == len(nonempty)
        used = z if no_row_is_empty else z.take(positions, axis=1)
        index = getattr(X, "index", None) if hasattr(X, "iloc") else None
        units = self._units
        labels = Labels(type(self).__name__, self._names, index, positions, units)
        estimate = self._checked_estimate(used, labels)
        if self._units is not units:  # the method has scales of its own
            z = self._units.standardise(self._columns(X, reset=False))
        flagged = np.zeros(z.shape, bool)
        if estimate.flagged is not None:
            flagged[:, slice(None) if no_row_is_empty else positions] = estimate.flagged
        self._store_fit(estimate, z, flagged)
        if not estimate.converged:
            remedy = "max_iter or tol" if hasattr(self, "tol") else "max_iter"
            warnings.warn(
                f"{type(self).__name__} did not converge in {estimate.n_iter} iterations. "
                f"Raise {remedy}.",
                ConvergenceWarning,
                stacklevel=2,
            )
        return self

    def mahalanobis(self, X: ArrayLike) -> Floats:
        """Return each row's squared distance on its observed cells; NaN for an empty row."""
        return self._measured(self._standardised(X)).d

    def score(self, X_test: ArrayLike, y: object = None) -> float:
        """Return the mean Gaussian log-likelihood of the observed cells, over rows with any."""
        z = self._standardised(X_test)
        _, d, log_dets, _ = self._conditional_impute(z)
        constants = np.log(2 * np.pi * self._units.scale**2) @ ~np.isnan(z)
        if not (nonempty := observed_counts(z) > 0).any():
            raise DataError("X has no observed cell to score.")
        return float(-0.5 * np.mean((d + log_dets + constants)[nonempty]))

    def get_precision(self) -> Floats:
        """Return the inverse of the covariance."""
        check_is_fitted(self)
        return self.precision_

    def impute(self, X: Any) -> Any:
        """Return a copy of X with its flagged and missing cells set to their conditional means.

        A row of the training data keeps its `flagged_cells_`. In any other row, an estimator
        that flags cells flags those beyond the 0.999 quantile given the rest of the row.
        A DataFrame comes back as a DataFrame.
        """
        check_is_fitted(self)
        columns = self._columns(X, reset=False)
        z = self._units.standardise(columns)
        unknown = np.isnan(z) | self._flags_for(z)
        completed = self._conditional_impute(np.where(unknown, np.nan, z)).table
        centre, scale = self._units
        values = np.where(unknown.T, centre + scale * completed.T, columns.T)
        if hasattr(X, "iloc"):
            return type(X)(values, index=X.index, columns=X.columns)
        return values

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Kernels take plain writable arrays, and a fit may be loaded as read-only memory maps.
        copies = {key: np.array(state[key]) for key in ("_mean", "_scatter") if key in state}
        super().__setstate__(state | copies)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self._accepts_missing
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "covariance_")

    @property
    def _names(self) -> Names:
        return getattr(self, "feature_names_in_", None)

    def _columns(self, X: Any, *, reset: bool) -> Floats:
        """Return X as a (p, n) array of floats without infinities."""
        plain = type(X) is np.ndarray and X.dtype == np.float64 and X.ndim == 2 and X.size > 0
        if plain and self._names is None and (reset or X.shape[1] == self.n_features_in_):
            self.n_features_in_ = X.shape[1]  # scikit-learn's checks cost as much as a small fit
        else:
            X = validate_data(
                self, with_nan(X), reset=reset, dtype=np.float64, ensure_all_finite=False
            )
        columns: Floats = np.ascontiguousarray(X.T)
        refuse_infinity(columns, self._names)
        return columns

    def _prepare(self, X: ArrayLike) -> Floats:
        """Check the parameters and the training data, learn its units and standardise it."""
        check_parameters(self)
        if hasattr(self, "covariance_"):
            del self.covariance_  # a fit that fails must not leave an older one behind
        columns = self._columns(X, reset=True)
        missing = np.isnan(columns)
        self._nonempty: Mask = np.asarray(~missing.all(axis=0))
        p, n = len(columns), np.count_nonzero(self._nonempty)
        if p > self.max_columns:
            raise SmallSampleError(
                f"X has {p} columns; the limit is {self.max_columns}. MRCD takes up to 10,000."
            )
        if n < self.min_rows(p):
            raise SmallSampleError(
                f"X has {n} sample(s) with data and {p} feature(s); {type(self).__name__} needs at "
                f"least {self.min_rows(p)} rows. MRCD fits any number of columns from 5 rows."
            )
        self._units = checked_units(columns, self._names, robust=self._robust)
        if not self._accepts_missing and missing.any():
            i, j = np.argwhere(missing.T)[0]
            raise DataError(
                f"{type(self).__name__} needs complete data, but X contains NaN, first at row {i} "
                f"(counting from 0), {name_columns([j], self._names)}. TSGS and GSE accept "
                "missing cells."
            )
        return self._units.standardise(columns)

    def _standardised(self, X: ArrayLike) -> Floats:
        check_is_fitted(self)
        return self._units.standardise(self._columns(X, reset=False))

    def _checked_estimate(self, z: Floats, labels: Labels) -> Estimate:
        """Return a nonsingular estimate, or raise the error that says why there is none."""
        refuse_dependent_columns(z, labels)
        self._warn_of_small_sample(z)
        warn_of_unpaired_columns(z, labels.columns)
        try:
            estimate = self._estimate(z)
            require_regular(estimate.mean, estimate.scatter)
        except (SingularScatter, np.linalg.LinAlgError) as failure:
            refuse_singular_fit(getattr(failure, "scatter", None), z, labels)
        if self._robust:
            check_near_singular(estimate, z, labels)
            check_repeated_rows(estimate, z, labels, self._scatter_of)
            check_small_fit(estimate, z, labels)
        return estimate

    def _scatter_of(self, z: Floats) -> Floats | None:
        """Return the scatter of a new fit to these rows, in our units, or None if it fails."""
        twin, (centre, scale) = clone(self), self._units
        try:
            with warnings.catch_warnings(action="ignore"):
                estimate = twin._estimate(twin._prepare(centre + scale * z.T))
            require_regular(estimate.mean, estimate.scatter)
        except (DataError, SingularScatter, np.linalg.LinAlgError):
            return None
        ratios = twin._units.scale / scale
        return np.asarray(estimate.scatter * np.outer(ratios, ratios))

    def _warn_of_small_sample(self, z: Floats) -> None:
        p, n = z.shape
        if n < self._advised_rows_per_column * p:
            warnings.warn(
                f"The sample is small for {type(self).__name__}: {n} rows for {p} columns, where "
                f"at least {self._advised_rows_per_column * p} are advised.",
                stacklevel=4,
            )

    def _store_fit(self, estimate: Estimate, z: Floats, flagged: Mask) -> None:
        self._mean, self._scatter = estimate.mean, estimate.scatter
        self._hashes = None if estimate.flagged is None else row_hashes(z)
        measured = self._measured(z if estimate.flagged is None else np.where(flagged, np.nan, z))
        self.dist_, scale = measured.d, self._units.scale
        self.location_, self.covariance_ = self._units.restore(self._mean, self._scatter)
        self.precision_: Floats = self._precision(measured) / (scale * scale[:, None])
        self.flagged_cells_: Mask = flagged.T
        self.n_iter_, self.converged_ = estimate.n_iter, estimate.converged

    def _conditional_impute(self, z: Floats) -> Completion:
        return conditional_impute(z, self._mean, self._scatter)

    def _precision(self, completion: Completion) -> Floats:
        return completion.precision

    def _measured(self, z: Floats) -> Completion:
        """Do as `_conditional_impute`, but give a row with no observed cell the distance NaN."""
        completion = self._conditional_impute(z)
        completion.d[np.isnan(z).all(axis=0)] = np.nan
        return completion

    def _flags_for(self, z: Floats) -> Mask:
        """Return the stored flags for rows of the training data, and flag other rows afresh."""
        if self._hashes is None:
            return np.zeros(z.shape, bool)
        indices = places_among(self._hashes, row_hashes(z))
        flagged, new = self.flagged_cells_[indices].T, indices < 0
        if new.any():
            rows = np.ascontiguousarray(z[:, new])
            flagged[:, new] = flag_cells(rows, self._mean, self._scatter, CELL_CUTOFF)
        return np.asarray(flagged)


class SEstimator(Estimator):
    """Base of the estimators that search subsets for a start and iterate from it."""

    _parameter_constraints = {**SEARCH, **ITERATION}

    def __init__(
        self,
        *,
        n_subsamples: int = 500,
        tol: float = 1e-7,
        max_iter: int = 500,
        random_state: Any = 0,
    ) -> None:
        self.n_subsamples = n_subsamples
        self.tol = tol
        self.max_iter = max_iter
        self.random_state = random_state
