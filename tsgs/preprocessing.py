"""Power transformations to central normality (Raymaekers and Rousseeuw, arXiv:2005.07946).

With s the sign of x, and e = L where s > 0 and 2 - L elsewhere, both families are

    g(x) = s (exp(e s J) - 1) / e,    dg/dx = exp((L - 1) J).

Box-Cox has J = log x and s = 1; Yeo-Johnson has J = s log(1 + |x|). The constants of the search
are those of `transfo` in the R package cellWise.
"""

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import minimize_scalar
from scipy.special import exprel, ndtri
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from tsgs.core.arrays import Floats
from tsgs.core.errors import DataError
from tsgs.core.scikit import Checked, check_parameters, one_of
from tsgs.core.units import MAD_TO_SD, standardised
from tsgs.core.validation import listed, name_columns, with_nan
from tsgs.filters.units import robust_units

_INTERVAL, _WIDENINGS = (-4.0, 6.0), 3  # for the power; widened if the optimum is near an end
_CUTOFF = 2.5758  # the central 99% of a normal column
_MAX_CELLS = 20_000  # evenly spaced order statistics stand for a longer column


class _Power(NamedTuple):
    """The function g."""

    box_cox: bool
    power: float

    def log_slope(self, x: Any) -> Any:
        return (self.power - 1) * self._log(x)

    def __call__(self, x: Any) -> Any:
        log = self._log(x)
        return log * exprel(np.minimum(self._exponent(x) * log, 300))

    def inverse(self, y: Any) -> Any:
        """Return NaN for a value that g never takes."""
        e = self._exponent(y)
        with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
            log = np.where(e == 0, y, np.log1p(e * y) / e)
            return np.exp(log) if self.box_cox else np.sign(y) * np.expm1(np.abs(log))

    def _log(self, x: Any) -> Any:
        return np.log(x) if self.box_cox else np.sign(x) * np.log1p(np.abs(x))

    def _exponent(self, x: Any) -> Any:
        """Return e s. Under Yeo-Johnson, x and g(x) have the same sign."""
        return np.where(self.box_cox | (x >= 0), self.power, self.power - 2)


class RobustPowerTransformer(Checked, OneToOneFeatureMixin, TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """Make the centre of each column standard normal, and leave its outliers outlying.

    Missing cells stay missing. A column with at most five distinct values, or with over half of
    its values equal, is left as it is.

    Parameters
    ----------
    method : {"yeo-johnson", "box-cox"}, default="yeo-johnson"
        Box-Cox needs positive data.

    Attributes
    ----------
    lambdas_ : ndarray of shape (n_features,)
        Each column's power; 1 changes nothing but the units.
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray of shape (n_features,)
        The names of those columns, if they are all strings.

    Examples
    --------
    >>> import numpy as np, tsgs
    >>> X = np.random.default_rng(0).lognormal(size=(2000, 1))
    >>> bool(abs(tsgs.RobustPowerTransformer(method="box-cox").fit(X).lambdas_[0]) < 0.1)
    True
    """

    _parameter_constraints = {"method": one_of(["yeo-johnson", "box-cox"])}

    def __init__(self, method: str = "yeo-johnson") -> None:
        self.method = method

    def fit(self, X: ArrayLike, y: object = None) -> Self:
        """Find each column's power."""
        check_parameters(self)
        columns = self._table(X, reset=True).T
        self._columns = [_fit_column(x[~np.isnan(x)], self.method == "box-cox") for x in columns]
        self.lambdas_ = np.array([column.g.power if column else 1.0 for column in self._columns])
        return self

    def transform(self, X: ArrayLike) -> Floats:
        """Return the transformed table."""
        check_is_fitted(self)
        return self._by_column(self._table(X, reset=False), _Column.forward)

    def inverse_transform(self, X: ArrayLike) -> Floats:
        """Return the table in its original units.

        Some powers bound a column's transformed values. No number lies beyond that bound, so such
        a value becomes NaN, with a warning.
        """
        check_is_fitted(self)
        check_columns(X, self)
        Y = np.array(with_nan(X), dtype=np.float64)
        if Y.shape[1:] != (self.n_features_in_,):
            raise ValueError(f"X must have shape (n, {self.n_features_in_}), not {Y.shape}.")
        restored = self._by_column(Y, _Column.backward)
        if (lost := np.isfinite(Y) & ~np.isfinite(restored)).any():
            columns = np.flatnonzero(lost.any(axis=0))
            names = name_columns(columns, getattr(self, "feature_names_in_", None))
            warnings.warn(
                f"No finite number is transformed to {lost.sum():,} of the values in {names}, so "
                "they are now NaN.",
                stacklevel=2,
            )
        return np.where(lost, np.nan, restored)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _by_column(self, X: Floats, change: Callable[["_Column", Floats], Floats]) -> Floats:
        pairs = zip(self._columns, X.T, strict=True)
        return np.column_stack([change(column, x) if column else x for column, x in pairs])

    def _table(self, X: Any, *, reset: bool) -> Floats:
        table: Floats = validate_data(
            self, with_nan(X), reset=reset, dtype=np.float64, ensure_all_finite="allow-nan"
        )
        if self.method == "box-cox" and (low := np.flatnonzero((table <= 0).any(axis=0))).size:
            names = name_columns(low, getattr(self, "feature_names_in_", None))
            raise DataError(f'Box-Cox needs positive values, unlike {names}. Use "yeo-johnson".')
        return table


class _Column(NamedTuple):
    """A column's g, with the location and scale that are taken out before it and after it."""

    g: _Power
    before: tuple[float, float]
    after: tuple[float, float]

    def forward(self, x: Floats) -> Floats:
        y: Floats = (self.g(standardised(x, *self.before)) - self.after[0]) / self.after[1]
        return y

    def backward(self, y: Floats) -> Floats:
        x: Floats = self.g.inverse(self.after[0] + self.after[1] * y)
        return self.before[0] + self.before[1] * x


def _fit_column(values: Floats, box_cox: bool) -> _Column | None:
    if len(np.unique(values)) <= 5:
        return None
    (median,), (mad,) = robust_units(values[None])
    if mad == 0:
        return None
    before = (0.0, median) if box_cox else (median, mad)
    step = math.ceil(len(values) / _MAX_CELLS)
    x = np.sort(standardised(values, *before))[step // 2 :: step]
    low, high = _INTERVAL
    for _ in range(_WIDENINGS):
        g, kept = _reweighted(x, box_cox, (low, high))
        if 0.95 * (low - 1) < g.power - 1 < 0.95 * (high - 1):
            break
        low, high = (2 * low - 1, high) if g.power < 1 else (low, 2 * high - 1)
    y = g(kept)
    return _Column(g, before, (float(y.mean()), float(y.std(ddof=1))))


def _reweighted(x: Floats, box_cox: bool, bounds: tuple[float, float]) -> tuple[_Power, Floats]:
    """Return g and the cells that it was fitted to, for a sorted column."""
    quantiles = ndtri((np.arange(1, len(x) + 1) - 1 / 3) / (len(x) + 1 / 3))

    def best(criterion: Callable[[_Power], float]) -> _Power:
        with np.errstate(all="ignore"):
            found = minimize_scalar(lambda power: criterion(_Power(box_cox, power)), bounds=bounds)
        return _Power(box_cox, float(found.x))

    def misfit(g: _Power) -> float:
        gaps = (_huber_scores(_rectified(g, x)) - quantiles) / 0.5
        return float(np.mean(1 - (1 - np.fmin(gaps**2, 1)) ** 3))

    def deviance(g: _Power) -> float:
        return float(np.log(np.var(g(kept))) - 2 * np.mean(g.log_slope(kept)))

    y = _rectified(best(misfit), x)
    for _ in range(2):
        kept = x[np.abs(_huber_scores(y)) <= _CUTOFF]
        g = best(deviance)
        y = g(x)
    return g, kept


def _rectified(g: _Power, x: Floats) -> Floats:
    """Continue g by its tangent in the tail that it compresses, so that outliers stay far."""
    rank, upper = math.ceil(len(x) / 4), g.power < 1
    knot = g.inverse(1.5 * g(x[-rank] if upper else x[rank - 1]))
    knot = x[-1 if upper else 0] if np.isnan(knot) else np.clip(knot, x[0], x[-1])
    tangent = g(knot) + (x - knot) * np.exp(g.log_slope(knot))
    return np.asarray(np.where(x > knot if upper else x < knot, tangent, g(x)))


def _huber_scores(y: Floats) -> Floats:
    """Standardise by one Huber step from the median and the MAD."""
    deviations = np.abs(y - np.median(y))
    bend = 1.5 * MAD_TO_SD * np.median(deviations)
    centred = y - np.average(y, weights=bend / np.maximum(deviations, bend))
    clipped = np.minimum(np.abs(centred), 1.5 * MAD_TO_SD * np.median(np.abs(centred)))
    scores: Floats = centred / np.sqrt(np.mean(clipped**2) / 0.7784655)  # E min(Z^2, 1.5^2)
    return scores


def column_names(X: Any) -> list[Any] | None:
    """Return the names in a data frame of pandas, polars or Arrow; None for a plain array."""
    names = getattr(X, "column_names" if hasattr(type(X), "column_names") else "columns", None)
    return None if names is None else list(names)


def check_columns(X: Any, fit: Any) -> None:
    """Refuse a single row, and a data frame whose columns are not those of the fit."""
    if len(getattr(X, "shape", ())) == 1:
        raise ValueError("X must be a table. For one row of a data frame, use X.iloc[[i]].")
    fitted, names = getattr(fit, "feature_names_in_", None), column_names(X)
    if fitted is not None and names is not None and list(fitted) != names:
        wanted = listed("column", map(repr, fitted))
        raise ValueError(f"X must have the columns of the fit, in the same order: {wanted}.")


def skewed_columns(X: Floats) -> list[int]:
    """Return the columns whose octile skewness is over 0.2, and beyond chance for their length."""
    X = X[:: math.ceil(len(X) / _MAX_CELLS)]
    low, middle, high = np.nanquantile(X, [1 / 8, 1 / 2, 7 / 8], axis=0)
    chance = 3.5 / np.sqrt(np.count_nonzero(~np.isnan(X), axis=0))  # one normal column in 1,000
    skewed = np.abs(high + low - 2 * middle) > np.maximum(0.2, chance) * (high - low)
    return [int(j) for j in np.flatnonzero(skewed)]
