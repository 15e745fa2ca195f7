"""An outlier detector and an imputer for scikit-learn pipelines, over any of our estimators."""

import warnings
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, OutlierMixin, TransformerMixin, clone
from sklearn.utils import get_tags
from sklearn.utils.validation import check_is_fitted, validate_data

from tsgs.core.arrays import Floats
from tsgs.core.scikit import PROBABILITY, Checked, check_parameters
from tsgs.core.validation import refuse_infinity, with_nan
from tsgs.estimators.two_step import TSGS
from tsgs.fitting.subsets import places_among, row_hashes
from tsgs.outliers.calibration import calibrate, judge_rows
from tsgs.outliers.residuals import judge_cells, neighbours_for


class _EstimatorWrapper(Checked, BaseEstimator):  # type: ignore[misc]
    estimator: Any

    def _template(self) -> Any:
        return TSGS() if self.estimator is None else self.estimator

    def _fit_estimator(self, X: ArrayLike) -> Floats:
        check_parameters(self)
        table = self._table(X, reset=True)
        self.estimator_ = clone(self._template()).fit(X)  # X itself, so that errors name columns
        return table

    def _table(self, X: Any, *, reset: bool = False) -> Floats:
        finite = not get_tags(self).input_tags.allow_nan
        table: Floats = validate_data(
            self, with_nan(X), reset=reset, dtype=np.float64, ensure_all_finite=finite
        )
        refuse_infinity(table.T, getattr(self, "feature_names_in_", None))
        return table

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "estimator_")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = get_tags(self._template()).input_tags.allow_nan
        return tags


class OutlierDetector(OutlierMixin, _EstimatorWrapper):  # type: ignore[misc]
    """Call a row outlying if its distance on all its observed cells passes a calibrated cut-off.

    This is the rule of `tsgs fit`. A fit lies closer to its training rows than to new ones, so
    the two kinds have different cut-offs. A training row is recognised by its values.

    Parameters
    ----------
    estimator : estimator or None, default=None
        Any estimator of this package; None stands for `TSGS()`. It is cloned before it is fitted.
    level : float, default=0.99
        The share of clean normal rows that are inliers.

    Attributes
    ----------
    estimator_ : estimator
        The fitted clone of `estimator`.
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        The names of those columns. It is defined only if they were all strings.
    offset_ : float
        The value of `score_samples` at the cut-off, which is always -1.

    Examples
    --------
    >>> import numpy as np, tsgs
    >>> X = np.random.default_rng(0).normal(size=(2000, 3))
    >>> tsgs.OutlierDetector().fit(X).predict([[0, 1, 0], [0, 9, 0]])
    array([ 1, -1])
    """

    _parameter_constraints = {"level": PROBABILITY}

    def __init__(self, estimator: Any = None, level: float = 0.99) -> None:
        self.estimator = estimator
        self.level = level

    def fit(self, X: ArrayLike, y: object = None) -> Self:
        """Fit the estimator, and calibrate its cut-offs."""
        table = self._fit_estimator(X)
        self._hashes, self.offset_ = row_hashes(np.ascontiguousarray(table.T)), -1.0
        self._calibration = calibrate(self._template(), self.estimator_, table, self.level)
        if self._calibration.warning:
            warnings.warn(self._calibration.warning, stacklevel=2)
        return self

    def score_samples(self, X: ArrayLike) -> Floats:
        """Return minus each row's squared distance over its cut-off; 0 for an empty row."""
        check_is_fitted(self)
        table = self._table(X)
        training_rows = places_among(self._hashes, row_hashes(np.ascontiguousarray(table.T)))
        d, cutoffs = judge_rows(table, self.estimator_, self._calibration, training_rows)
        return -np.nan_to_num(d / cutoffs)

    def decision_function(self, X: ArrayLike) -> Floats:
        """Return a score that is negative for outlying rows."""
        return self.score_samples(X) - self.offset_

    def predict(self, X: ArrayLike) -> NDArray[np.intp]:
        """Return -1 for outlying rows and 1 for the others."""
        return np.where(self.decision_function(X) < 0, -1, 1)


class CellImputer(OneToOneFeatureMixin, TransformerMixin, _EstimatorWrapper):  # type: ignore[misc]
    """Replace missing cells, and those that contradict their row, by their conditional means.

    Cells are judged as in `cell_residuals`, whether or not their row was in the training data.

    Parameters
    ----------
    estimator : estimator or None, default=None
        Any estimator of this package; None stands for `TSGS()`. It is cloned before it is fitted.

    Attributes
    ----------
    estimator_ : estimator
        The fitted clone of `estimator`.
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        The names of those columns. It is defined only if they were all strings.

    Examples
    --------
    >>> import numpy as np, tsgs
    >>> X = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.99], [0.99, 1]], 500)
    >>> tsgs.CellImputer().fit(X).transform([[1, np.nan], [1, 50]]).round(1)
    array([[1., 1.],
           [1., 1.]])
    """

    def __init__(self, estimator: Any = None) -> None:
        self.estimator = estimator

    def fit(self, X: ArrayLike, y: object = None) -> Self:
        """Fit the estimator."""
        self._neighbours = neighbours_for(self._fit_estimator(X), self.estimator_)
        return self

    def transform(self, X: ArrayLike) -> Floats:
        """Return the table with its flagged and missing cells imputed."""
        check_is_fitted(self)
        return judge_cells(self._table(X), self.estimator_, neighbours=self._neighbours).imputed
