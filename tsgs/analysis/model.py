"""Configuring an estimator and fitting a table with it, so that it or a later table is judged."""

import contextlib
import functools
import shlex
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import clone

from tsgs.core.arrays import Floats
from tsgs.core.errors import DataError, StudyError
from tsgs.core.validation import refuse_identical_rows, why_unusable
from tsgs.estimators.adapter import Adapter
from tsgs.estimators.base import Estimator
from tsgs.filters.ddc import Neighbours
from tsgs.fitting.exact_fit import DiscreteColumnError, RedundantColumnError, SmallSampleError
from tsgs.metrics import lrt_distance
from tsgs.outliers.assessment import Assessment, assess, calibrate_and_assess
from tsgs.outliers.calibration import Calibration
from tsgs.preprocessing import RobustPowerTransformer
from tsgs.reading.columns import each_column
from tsgs.study.config.blocks import chosen_blocks
from tsgs.study.config.resolve import load_config
from tsgs.study.config.scenarios import single_number
from tsgs.study.plugins.block import Block
from tsgs.study.plugins.fit import fit_once
from tsgs.study.plugins.sampling import running

_SEARCHES = 4
_MORE_SUBSETS = 10  # times the estimator's default number, where the work allows
_WORK = 2e9  # the most subsets times n p^2 for one search
_ROWS = 20_000  # a second opinion on a longer table comes from a sample


class Method(NamedTuple):
    """An estimator that has not been fitted, and its name for the user."""

    label: str
    estimator: Estimator


class Request(NamedTuple):
    """How a table is to be fitted."""

    method: Method
    for_few_rows: Method | None  # used instead below 2p rows, or if `method` refuses the sample
    level: float  # the share of clean rows that stay under the cut-off
    transform: bool
    enlarge_search: bool
    repair: str = "none"  # which flagged cells are replaced; or "clear", or "all"
    simulated: dict[Any, Calibration] | None = None  # the cut-offs that like groups share


@dataclass
class Model:
    """A fit with its cut-offs, and what it shows about its training table."""

    method: Method
    fit: Any
    table: pd.DataFrame  # the fitted columns, in the user's units
    transformer: RobustPowerTransformer | None
    calibration: Calibration
    neighbours: Neighbours | None
    assessment: Assessment  # of `table`, on the scale of the fit
    left_out: dict[str, str]  # the reason for each numeric column that could not be fitted
    notes: list[str]
    warnings: list[str]

    @functools.cached_property
    def good_cells(self) -> pd.DataFrame:
        """The table without its suspect cells, unless they are all that a column has."""
        suspect = self.assessment.cells.flagged | self.assessment.whole_rows[:, None]
        return self.table.mask(suspect & (self.table.notna() & ~suspect).any().to_numpy())

    def to_fitted_scale(self, X: pd.DataFrame) -> pd.DataFrame:
        """Return a table of the fitted columns as the estimator sees it."""
        return self.transformer.transform(X) if self.transformer else X

    def assess(self, X: pd.DataFrame) -> Assessment:
        """Judge new rows of the fitted columns."""
        return assess(self.to_fitted_scale(X), self.fit, self.calibration, self.neighbours)

    def expected(self, assessment: Assessment) -> Floats:
        """Return the predictions for flagged and missing cells, in the user's units."""
        if self.transformer is None:
            return assessment.cells.imputed
        # A transformation can have a bounded range, and no value lies beyond that.
        with warnings.catch_warnings(action="ignore"):
            expected = self.transformer.inverse_transform(assessment.cells.imputed)
        return np.where(np.isnan(expected), np.copysign(np.inf, assessment.cells.imputed), expected)


def fit_model(values: pd.DataFrame, request: Request, cutoffs: Calibration | None = None) -> Model:
    """Fit the columns that can be fitted, and judge them by `cutoffs` or by simulated ones."""
    reasons = each_column(_why_not_fitted, [column.to_numpy() for _, column in values.items()])
    left_out = {name: why for name, why in zip(values, reasons, strict=True) if why}
    redundant: dict[str, str] = {}
    while True:
        X = _usable_columns(values.drop(columns=list(redundant)), left_out)
        transformer = RobustPowerTransformer().set_output(transform="pandas")
        Y = transformer.fit_transform(X) if request.transform else X
        try:
            method, fit, messages = _fit(Y, request)
            break
        except DiscreteColumnError as error:
            left_out[X.columns[error.column]] = error.reason
        except RedundantColumnError as error:  # The user is to choose, and should hear of all.
            redundant[X.columns[error.column]] = str(error)
    if redundant:
        advice = " ".join(f"--drop {shlex.quote(name)}" for name in redundant)
        raise DataError(" ".join([*redundant.values(), f"For example, use {advice}"]))
    calibration, found, neighbours = calibrate_and_assess(
        method.estimator, fit, Y, request.level, cutoffs, request.simulated
    )
    notes = []
    if method is not request.method:
        most, (n, p) = request.method.estimator.max_columns, X.shape
        cause = f"{n:,} rows are too few for {request.method.label} on {p:,} columns"
        if p > most:
            cause = f"{request.method.label} takes at most {most:,} columns, and there are {p:,}"
        used = f"{method.label} is used, with its own parameters (see --estimator)"
        notes.append(f"{cause}, so {used}.")
    if request.transform:
        notes.append(
            "Each column was transformed by a Yeo-Johnson power. The location, covariance and "
            "distances are on that scale; cells and imputations are in the file's units."
        )
    return Model(
        method=method,
        fit=fit,
        table=X,
        transformer=transformer if request.transform else None,
        calibration=calibration,
        neighbours=neighbours,
        assessment=found,
        left_out=left_out,
        notes=notes,
        warnings=list(dict.fromkeys(filter(None, [*messages, calibration.warning]))),
    )


def _fit(X: pd.DataFrame, request: Request) -> tuple[Method, Any, list[str]]:
    """Return the method that could fit the table, its fit and its warnings."""
    method = request.method
    if request.for_few_rows and len(X) < 2 * X.shape[1]:
        method = request.for_few_rows
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            fit = multistart_fit(method.estimator, X, enlarge=request.enlarge_search)
    except SmallSampleError:
        if request.for_few_rows is None:
            raise
        return _fit(X, request._replace(method=request.for_few_rows, for_few_rows=None))
    return method, fit, [str(warning.message) for warning in caught]


def _why_not_fitted(column: Floats) -> str | None:
    reason = why_unusable(column)
    two_values = not reason and len(np.unique(column[:1000][~np.isnan(column[:1000])])) <= 2
    if two_values and len(np.unique(column[~np.isnan(column)])) == 2:
        return "is discrete: it has only two values"
    return reason


def _usable_columns(values: pd.DataFrame, left_out: dict[str, str]) -> pd.DataFrame:
    X = values.drop(columns=list(left_out))
    if X.shape[1] == 0:
        if len(values) == 1:
            raise DataError("One row cannot be fitted. To judge it by others, use --reference.")
        refuse_identical_rows(values.to_numpy().T)
        name, reason = next(iter(left_out.items()))
        raise DataError(f"No column can be fitted. For one, {name!r} {reason}.")
    return X


def sample_of(X: pd.DataFrame) -> pd.DataFrame:
    """Return the table itself, or some of its rows if it is long."""
    return X if len(X) <= _ROWS else X.sample(_ROWS, random_state=0)


def multistart_fit(estimator: Any, X: pd.DataFrame, *, enlarge: bool) -> Any:
    """Fit with several seeds; return the first fit that most agree with, and warn if any does not.

    With `enlarge`, each search draws more subsets. Below 5p rows it does not, since a larger search
    there only finds subsets that are flatter by chance.
    """
    (n, p), parameters = X.shape, estimator.get_params()
    larger = {}
    if enlarge and "n_subsamples" in parameters and n >= 5 * p:
        affordable = _WORK / (min(n, 2000) * p * p)
        factor = np.clip(affordable // parameters["n_subsamples"], 1, _MORE_SUBSETS)
        larger = {"n_subsamples": int(factor) * parameters["n_subsamples"]}
    fits = [clone(estimator).set_params(**larger).fit(X)]
    if not isinstance(parameters.get("random_state"), int):
        return fits[0]
    rows = sample_of(X)
    for seed in np.random.SeedSequence(parameters["random_state"]).generate_state(_SEARCHES - 1):
        with warnings.catch_warnings(action="ignore"), contextlib.suppress(ValueError):
            fits.append(clone(fits[0]).set_params(random_state=int(seed)).fit(rows))
    # A sample covariance is on average p (p + 1) / (2n) from the truth, so those of two independent
    # samples are twice that apart. Fits to the same rows that are closer than this agree.
    tolerance = p * (p + 1) / len(rows)
    if rows is not X:
        tolerance *= 5  # Fits to different rows also differ by chance, at times far above its mean.
    agreeing = [
        sum(lrt_distance(other.covariance_, fit.covariance_) < tolerance for other in fits)
        for fit in fits
    ]
    best = int(np.argmax(agreeing)) if rows is X else 0
    if agreeing[best] < len(fits):
        cause = "The sample is small" if n < 5 * p else "The rows may fall into groups"
        warnings.warn(
            f"Independent searches disagree: {agreeing[best]} of {len(fits)} found this fit. "
            f"{cause}, and which rows are outlying depends on the seed; compare seed=1 and seed=2.",
            stacklevel=2,
        )
    return fits[best]


def single_estimator(name: str, overrides: Sequence[str]) -> tuple[str, Estimator]:
    """Return an estimator and its label. In overrides, `alpha=` is short for the full key."""
    for text in overrides:
        if "=" not in text:
            raise StudyError(f"{text!r} is not key=value. Only one file is fitted at a time.")
    full = [
        text if text.startswith(("estimator.", "seed=")) else f"estimator.{name}.{text}"
        for text in (text.lstrip("+") for text in overrides)
    ]
    config = load_config(None, full, {"estimators": [name]})
    block, *others = chosen_blocks(config, "estimator")
    if others:
        raise StudyError("A fit takes one value for each parameter, not a sweep.")
    seed = single_number(config, "seed")
    plugin, params, _ = block.loaded
    if isinstance(plugin, type) and issubclass(plugin, Estimator):
        seeded = {"random_state": seed} if "random_state" in block.asks else {}
        return block.label, plugin(**params, **seeded)
    return block.label, Adapter(functools.partial(_fit_plugin, block, seed))


def _fit_plugin(block: Block, seed: int, X: Floats) -> tuple[Any, Any, Any]:
    with running(block.code):
        fit = fit_once(block, X, seed)
    if fit.failure:
        raise StudyError(f"{block.label} failed. {fit.failure.message}")
    if fit.warning:
        warnings.warn(fit.warning, stacklevel=1)
    return fit.covariance, fit.location, fit.flagged
