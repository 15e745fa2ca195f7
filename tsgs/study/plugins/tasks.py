"""A task: draw samples, fit each estimator to them, and measure the fits."""

import contextlib
import functools
import math
import pickle
import re
import sys
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator
from importlib import metadata
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import ThreadpoolController

from tsgs.core.covariance import cholesky
from tsgs.core.errors import (
    Failure,
    FailureKind,
    one_line,
    raise_unless_plugins_fault,
    require_same_versions,
)
from tsgs.core.inverse import inverse
from tsgs.study.plugins.block import OFFERED, SETTINGS, AbsentValueError, Block, instantiate
from tsgs.study.plugins.fit import Fit, fit_once, format_traceback
from tsgs.study.plugins.sampling import Sample, Sampler, Scenario, engine, running, seed_generators

TRIAL_REPLICATES = 6
ALWAYS_KEPT = ("covariance", "location", "flagged")
_OF_THE_STUDY = {"X", "truth", "true_location", "contaminated", "seconds", "extras"}
_FROM_A_MATRIX = {"estimate", "covariance", "precision", "clean_estimate"}
_NUMBER = r"[-+]?\d*\.?\d+\.?(e[-+]?\d+)?"
_NUMBERS = re.compile(rf"(?<!, line )(?<![\w.])(\[[\[ ]*)?{_NUMBER}([][,\s]+{_NUMBER})*( *\]+)?")

_warmed_up: set[str] = set()


class Key(NamedTuple):
    """A fit, as positions in the plan."""

    replicate: int
    scenario: int
    estimator: int


class Row(NamedTuple):
    """The result of one fit."""

    key: Key
    values: list[dict[str, float]]  # of each metric by their keys; a single value has the key ""
    seconds: float
    converged: bool
    warning: str | None
    failure: str | None = None
    failure_kind: FailureKind | None = None
    reused: bool = False
    failed_metrics: tuple[int, ...] = ()  # `warning` says why
    absent: tuple[tuple[int, str], ...] = ()  # each metric that lacked a value, with its name
    traceback: str | None = None  # of the failure, or of a metric's error
    kept: Fit | None = None  # the estimate, if that is to be stored
    offered: frozenset[str] = frozenset()  # the names that a metric could ask for, in a trial


class Task(NamedTuple):
    """Fits to make, in an order in which those of one sample come together."""

    keys: list[Key]
    stored: dict[Key, Fit]  # those that need only be measured
    scenarios: dict[int, Scenario]
    estimators: list[Block]
    metrics: list[Block]
    versions: dict[str, str]  # of all that the ids cover besides the user's code
    keep_estimates: bool
    timeout: float | None


@functools.cache
def installed_version(name: str) -> str | None:
    """Return the version here of something in `Task.versions`."""
    try:
        return (engine() | {"python": sys.implementation.cache_tag}).get(name) or metadata.version(
            name
        )
    except metadata.PackageNotFoundError:
        return None


def task_rows(
    task: Task,
    first: int = 0,
    fatal: dict[int, Failure] | None = None,
    on_step: Callable[[int, str], None] = lambda index, step: None,
    *,
    reraise: bool = False,
) -> Iterator[Row]:
    """Yield the rows of a task from its `first` on, calling `on_step` before each of its steps.

    `fatal` gives the failure of each row that is known to crash or to run out of time.
    """
    python_side = {key: v for key, v in task.versions.items() if key.split()[0] != "R"}
    require_same_versions(python_side, {name: installed_version(name) for name in python_side})
    maker = _RowMaker(task, reraise)
    models = (block for s in task.scenarios.values() for block in s.models)
    with running(task.estimators[0].code), contextlib.ExitStack() as limits:
        for block in [*task.estimators, *task.metrics, *models]:
            _ = block.loaded  # so that no fit's time includes an import
        limits.enter_context(thread_pools(len(sys.modules)).limit(limits=1))
        warm_up(task.estimators)
        for index, key in enumerate(task.keys[first:], first):
            on_step(index, "sample")
            if fatal and index in fatal:
                yield maker.failed_row(key, fatal[index])
            else:
                yield maker.row(key, functools.partial(on_step, index))


def warm_up(estimators: list[Block]) -> None:
    """Compile or load our kernels, so that no recorded time includes that."""
    for block in estimators:
        if block.is_builtin and block.id not in _warmed_up:
            X = np.random.default_rng(0).standard_normal((40, 3))
            fit_once(block, X, 0)
            X[0, 0] = np.nan
            fit_once(block, X, 0)
            _warmed_up.add(block.id)


@functools.lru_cache(maxsize=1)
def thread_pools(modules_loaded: int) -> ThreadpoolController:
    """Find the BLAS libraries, which is slow, again only after something new was imported."""
    return ThreadpoolController()


class _Values(dict[str, Any]):
    """All that a metric can ask for of one fit. What takes work is derived when it is asked for."""

    def __init__(
        self, fit: Fit, sample: Sample, scenario: Scenario, clean_fit: Callable[[], Fit]
    ) -> None:
        super().__init__(fit.values | sample.values, seconds=fit.seconds)
        self._fit, self._sample = fit, sample
        self._scenario, self._clean_fit = scenario, clean_fit

    def offered(self) -> frozenset[str]:
        """Return the names of all these values."""
        names = {*self, *OFFERED["metric"], *SETTINGS, *_FROM_A_MATRIX, "true_precision"}
        if not self._fit.values.keys() & {"covariance", "precision"}:
            names -= _FROM_A_MATRIX
        return frozenset(names if "truth" in self else names - {"truth", "true_precision"})

    def __missing__(self, name: str) -> Any:
        if name in ("location", "flagged"):
            return None
        if name in SETTINGS:
            return getattr(self._scenario, name)
        if name == "extras":
            return defaultdict(lambda: np.nan, self._fit.extras)
        value = None
        if name in ("estimate", "covariance"):
            value = self._fit.covariance
        elif name == "precision":
            value = inverse(self["estimate"], "estimate")
        elif name == "true_precision":
            value = inverse(self["truth"], "truth")
        elif name == "clean_estimate":
            fit = self._clean_fit() if self["contaminated"].any() else self._fit
            if fit.failure:
                raise ValueError(f"The fit to the clean sample failed. {fit.failure.message}")
            value = fit.covariance
        if value is None:
            raise KeyError(name)
        return self.setdefault(name, value)

    def refuse_doubtful(self, metric: Block) -> None:
        """Raise an error if what a metric asks for is ambiguous, or the estimator gave up on it."""
        for name in metric.asked.intersection(self._fit.values) - _OF_THE_STUDY:
            if name in self._sample.values or name in SETTINGS:
                raise ValueError(
                    f"The estimator returns {name!r}, which the data have too. Rename it."
                )
            if (meant := metric.stand_ins.get(name)) and meant in self.offered():
                raise ValueError(
                    f"The estimator returns {name!r}, which is also short for {meant}. Rename it."
                )
            if np.isnan(_floats(self[name])).any():
                raise ValueError(f"The estimator's {name!r} holds NaN.")

    def refuse_unusable(self, metric: Block) -> None:
        """Raise an error if the estimator gave what explains an undefined metric."""
        given = {name: value for name, value in self._fit.values.items() if name in metric.asked}
        for name, value in (given | (self._fit.extras if "extras" in metric.asked else {})).items():
            if not np.isfinite(_floats(value)).all():
                raise ValueError(f"The estimator's {name!r} is not finite.")
        for name in metric.asked & {"estimate", "covariance", "precision"}:
            cholesky(self[name], name)


def _floats(value: Any) -> Any:
    """Return the floats in a value as an array, which may be empty."""
    if isinstance(value, dict | list | tuple):
        parts = value.values() if isinstance(value, dict) else value
        return np.concatenate([[], *(_floats(part).ravel() for part in parts)])
    is_numeric = isinstance(value, float | np.floating | np.ndarray)
    return np.asarray(value if is_numeric and np.asarray(value).dtype.kind == "f" else [])


class _RowMaker:
    """Makes rows, remembering the last sample and each estimator's last fit."""

    def __init__(self, task: Task, reraise: bool) -> None:
        self._task, self._reraise, self._sampler = task, reraise, Sampler()
        self._asked = frozenset().union(*(metric.asked for metric in task.metrics))
        self._sample_key: tuple[int, int] | None = None
        self._last_fits: dict[int, tuple[Any, Fit]] = {}
        self._clean_fits: dict[int, tuple[Sample, bytes, Fit]] = {}

    def row(self, key: Key, on_step: Callable[[str], None]) -> Row:
        if self._sample_key != key[:2]:
            self._draw(key)
        if isinstance(sample := self._sample, Failure):
            return self.failed_row(key, sample)
        on_step("fit")
        stored = self._task.stored.get(key)
        fit, reused = (stored, False) if stored else self._fit(key, sample)
        on_step("metric")
        row = self._unmeasured_row(key, fit, reused)
        return row if fit.failure else self._measured(row, fit, sample)

    def failed_row(self, key: Key, failure: Failure) -> Row:
        return self._unmeasured_row(key, Fit({}, failure=failure), reused=False)

    def _unmeasured_row(self, key: Key, fit: Fit, reused: bool) -> Row:
        if fit.warning:
            fit = fit._replace(warning=self._discreet(key, fit.warning))
        values: list[dict[str, float]] = [{} for _ in self._task.metrics]
        row = Row(key, values, fit.seconds, fit.converged, fit.warning, reused=reused)
        if fit.failure:
            kind, *texts = fit.failure
            message, traceback = (text and self._discreet(key, text) for text in texts)
            row = row._replace(failure=message, failure_kind=kind, traceback=traceback)
        if self._task.keep_estimates and key not in self._task.stored:
            is_builtin = self._task.estimators[key.estimator].is_builtin
            wanted: Collection[str] = self._asked if is_builtin else fit.values
            is_private = self._task.scenarios[key.scenario].is_private  # an array may hold its rows
            row = row._replace(kept=_storable(fit, ["precision"] if is_private else wanted))
        return row

    def _discreet(self, key: Key, text: str) -> str:
        """Return a message without its numbers, if they may be cells of the user's table."""
        return _NUMBERS.sub("#", text) if self._task.scenarios[key.scenario].is_private else text

    def _draw(self, key: Key) -> None:
        scenario = self._task.scenarios[key.scenario]
        try:
            self._sample: Sample | Failure = self._sampler.draw(scenario, key.replicate)
        except (Exception, SystemExit) as error:
            message = f"No sample: {one_line(error)}"
            self._sample = Failure(FailureKind.NO_SAMPLE, message, self._traceback(error))
        self._sample_key = key.replicate, key.scenario
        self._seed = scenario.stream(key.replicate, "estimator")

    def _fit(self, key: Key, sample: Sample) -> tuple[Fit, bool]:
        """Return the fit, and whether it is the estimator's last one again."""
        block, X = self._task.estimators[key.estimator], sample.values["X"]
        reuse_key = _reuse_key(block, sample, self._seed)
        if reuse_key is not None and key.estimator in self._last_fits:
            last_key, fit = self._last_fits[key.estimator]
            if reuse_key == last_key:
                return fit, True
        fit = fit_once(block, X, self._seed, sample.values, reraise=self._reraise)
        self._last_fits[key.estimator] = reuse_key, fit
        return fit, False

    def _clean_fit(self, estimator: int, sample: Sample) -> Fit:
        """Return an estimator's fit to the sample before its contamination."""
        values = sample.before_contamination()
        last, table, fit = self._clean_fits.get(estimator, (None, b"", Fit({})))
        # The table alone does not tell two samples apart, since they may hold other values too.
        if not (last and last.clean is sample.clean and table == values["X"].tobytes()):
            block = self._task.estimators[estimator]
            fit = fit_once(block, values["X"], self._seed, values, reraise=self._reraise)
            self._clean_fits[estimator] = sample, values["X"].tobytes(), fit
        return fit

    def _measured(self, row: Row, fit: Fit, sample: Sample) -> Row:
        """Return the row with its metrics. One that raises an error fails by itself."""
        clean_fit = functools.partial(self._clean_fit, row.key.estimator, sample)
        values = _Values(fit, sample, self._task.scenarios[row.key.scenario], clean_fit)
        if row.key.replicate < TRIAL_REPLICATES:
            row = row._replace(offered=values.offered())
        for index, metric in enumerate(self._task.metrics):
            try:
                values.refuse_doubtful(metric)
                arguments = metric.arguments(values)  # which may fit, and so seed, the estimator
                seed_generators(metric, self._seed + 1)  # not the numbers that the estimator drew
                row.values[index] = _as_numbers(metric.loaded.plugin(**arguments))
                if any(map(math.isnan, row.values[index].values())):
                    values.refuse_unusable(metric)
            except AbsentValueError as error:
                row = row._replace(absent=(*row.absent, (index, error.args[0])))
            except (Exception, SystemExit) as error:
                note = self._discreet(row.key, f"Metric {metric.name}: {one_line(error)}")
                row = row._replace(
                    warning="; ".join(filter(None, [row.warning, note])),
                    traceback=self._discreet(row.key, self._traceback(error)),
                    failed_metrics=(*row.failed_metrics, index),
                )
        return row

    def _traceback(self, error: BaseException) -> str:
        """Return the traceback of an error that a row is to record, and raise any other."""
        raise_unless_plugins_fault(error)
        if self._reraise:
            raise error
        return format_traceback(error)


def _storable(fit: Fit, wanted: Collection[str]) -> Fit:
    """Return a fit with None in place of each value that is not kept, such as an object."""

    def is_kept(name: str, value: Any) -> bool:
        is_array = isinstance(value, np.ndarray) and (name in wanted or name in ALWAYS_KEPT)
        return (is_array or np.isscalar(value)) and not np.asarray(value).dtype.hasobject

    return fit._replace(values={k: v if is_kept(k, v) else None for k, v in fit.values.items()})


def _as_numbers(result: Any) -> dict[str, float]:
    """Return a metric's values by their keys. A single value has the empty key."""
    if isinstance(result, float):
        return {"": float(result)}
    result = result._asdict() if hasattr(result, "_asdict") else result
    values = dict(result.items()) if hasattr(result, "items") else {"": result}
    if not values or any(np.size(value) != 1 or value is None for value in values.values()):
        raise TypeError("A metric must return a number, or a dict of single numbers.")
    return {str(key): float(np.asarray(value).item()) for key, value in values.items()}


def _reuse_key(block: Block, sample: Sample, seed: int) -> Any:
    """Return what an estimator says its result depends on, if it can say so cheaply."""
    plugin, params, _ = block.loaded
    if not hasattr(plugin, "reuse_key") or block.asked & sample.values.keys() != {"X"}:
        return None
    # A subclass that changes the method has not said that its parent's key still holds.
    if "reuse_key" not in vars(plugin if isinstance(plugin, type) else type(plugin)) | vars(plugin):
        return None
    try:
        estimator = instantiate(plugin, params) if hasattr(plugin, "fit") else plugin
        key = estimator.reuse_key(sample.values["X"].copy())
    except Exception:  # the fit will meet the same fault, and record it
        return None
    return None if key is None else (pickle.dumps(key), seed)
