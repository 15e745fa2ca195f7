"""A task: draw samples, fit each estimator to them, and measure the fits."""

import copy
import functools
import math
import pickle
import sys
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import ThreadpoolController

from tsgs.core.arrays import Floats
from tsgs.core.code_hash import code_digest
from tsgs.core.covariance import cholesky
from tsgs.core.errors import (
    Failure,
    FailureKind,
    MachineError,
    one_line,
    raise_unless_plugins_fault,
)
from tsgs.core.inverse import inverse
from tsgs.study.config.plan import Plan
from tsgs.study.execution.processes import PickledTask
from tsgs.study.plugins import pickling
from tsgs.study.plugins.block import SETTINGS, Block, instantiate
from tsgs.study.plugins.fit import Fit, fit_once, format_traceback
from tsgs.study.plugins.sampling import MODELS, SAMPLING, Sample, Sampler, Scenario, seeded
from tsgs.study.storage.rows import Key, Row, storable

_OF_THE_STUDY = {"X", "truth", "true_location", "contaminated", "seconds", "extras"}

_warmed_up: set[str] = set()


class Task(NamedTuple):
    """Fits to make, in an order in which those of one sample come together."""

    keys: list[Key]
    stored: dict[Key, Fit]  # those that need only be measured
    scenarios: dict[int, Scenario]
    estimators: list[Block]
    metrics: list[Block]
    keep_estimates: bool
    timeout: float | None
    run: str  # tasks of one run may share a process
    lists_names: bool = False  # each row tells what was returned by name


def make_task(plan: Plan, keys: list[Key], stored: dict[Key, Fit] | None = None) -> Task:
    """Gather all that a worker needs for some fits."""
    scenarios = {key.scenario: plan.scenarios[key.scenario] for key in keys}
    blocks = plan.estimators, plan.metrics
    return Task(
        keys, stored or {}, scenarios, *blocks, plan.keep_estimates, plan.timeout, plan.token
    )


def pickle_task(task: Task) -> PickledTask:
    """Pickle a task, with a hash of the code of ours that it needs."""
    models = [getattr(scenario, group) for scenario in task.scenarios.values() for group in MODELS]
    blocks = [*task.estimators, *task.metrics, *models]
    uses = sorted({*SAMPLING, *(name for block in blocks for name in block.code.uses)})
    contents = {block.name: block.contents for block in blocks}
    pickled = pickling.pack((task, uses, code_digest(*uses)), contents)
    ours = [block for block in task.estimators if block.is_builtin and not block.code.modules]
    return PickledTask(pickled, pickling.pack(ours, {}), task.timeout, task.run)


def unpickle_task(pickled: bytes) -> Task:
    """Return a task, unless this process would compute it with other code."""
    task, uses, expected = pickling.unpack(pickled)
    if code_digest(*uses) != expected:
        raise MachineError(
            "A worker has other code than this process. Install one tsgs everywhere."
        )
    return Task(*task)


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
    maker = _RowMaker(task, reraise)
    with thread_pools(len(sys.modules)).limit(limits=1):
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
        own = {"seconds": fit.seconds, "extras": defaultdict(lambda: np.nan, fit.extras)}
        super().__init__({"location": None, "flagged": None} | fit.values | sample.values | own)
        self._fit, self._sample = fit, sample
        self._scenario, self._clean_fit = scenario, clean_fit

    def __missing__(self, name: str) -> Any:
        value: Any = None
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
        elif name in SETTINGS:
            return getattr(self._scenario, name)
        if value is None:
            raise ValueError(f"This fit has no {name!r}.")
        return self.setdefault(name, value)

    def given_to(self, metric: Block) -> dict[str, Any]:
        """Return what a metric asks for, unless that is ambiguous or the estimator gave up."""
        for name in metric.asked & self._fit.values.keys() - _OF_THE_STUDY:
            if name in self._sample.values or name in SETTINGS:
                raise ValueError(
                    f"The estimator returns {name!r}, which the data have too. Rename it."
                )
            if _floats(self[name]).size and np.isnan(_floats(self[name])).all():
                raise ValueError(f"The estimator's {name!r} is NaN.")
        return {name: self[name] for name in metric.asked}

    def refuse_unusable(self, names: frozenset[str]) -> None:
        """Raise an error if the estimator gave what explains an undefined metric."""
        given = {name: value for name, value in self._fit.values.items() if name in names}
        for name, value in (given | (self._fit.extras if "extras" in names else {})).items():
            if not np.isfinite(_floats(value)).all():
                raise ValueError(f"The estimator's {name!r} is not finite.")
        for name in names & {"estimate", "covariance", "precision"}:
            cholesky(self[name], name)


def _floats(value: Any) -> Any:
    """Return a value as an array if it holds floats, and otherwise an empty one."""
    is_numeric = isinstance(value, float | np.floating | np.ndarray)
    return np.asarray(value if is_numeric and np.asarray(value).dtype.kind == "f" else [])


class _RowMaker:
    """Makes rows, remembering the last sample and each estimator's last fit."""

    def __init__(self, task: Task, reraise: bool) -> None:
        self._task, self._reraise, self._sampler = task, reraise, Sampler()
        self._asked = frozenset().union(*(metric.asked for metric in task.metrics))
        self._sample_key: tuple[int, int] | None = None
        self._last_fits: dict[int, tuple[Any, Fit]] = {}
        self._clean_fits: dict[int, tuple[Any, Fit]] = {}

    def row(self, key: Key, on_step: Callable[[str], None]) -> Row:
        if self._sample_key != (key.replicate, key.scenario):
            self._draw(key)
        if isinstance(sample := self._sample, Failure):
            return self.failed_row(key, sample)
        on_step("fit")
        stored = self._task.stored.get(key)
        fit, reused = (stored, False) if stored else self._fit(key, sample)
        on_step("metric")
        row = self._unmeasured_row(key, fit)._replace(reused=reused)
        if self._task.lists_names:
            row = row._replace(names=(*fit.values, *sample.values))
        return row if fit.failure else self._measured(row, fit, sample)

    def failed_row(self, key: Key, failure: Failure) -> Row:
        return self._unmeasured_row(key, Fit({}, failure=failure))

    def _unmeasured_row(self, key: Key, fit: Fit) -> Row:
        row = Row(key, [{} for _ in self._task.metrics], fit.seconds, fit.converged, fit.warning)
        if fit.failure:
            kind, message, traceback = fit.failure
            row = row._replace(failure=message, failure_kind=kind, traceback=traceback)
        if self._task.keep_estimates and key not in self._task.stored:
            is_builtin = self._task.estimators[key.estimator].is_builtin
            row = row._replace(kept=storable(fit, self._asked if is_builtin else fit.values))
        return row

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
        reuse_key = _reuse_key(block, X, self._seed)
        last_key, fit = self._last_fits.get(key.estimator, (None, Fit({})))
        if reuse_key is not None and reuse_key == last_key:
            return fit, True
        fit = fit_once(block, X, self._seed, sample.values, reraise=self._reraise)
        self._last_fits[key.estimator] = reuse_key, fit
        return fit, False

    def _clean_fit(self, estimator: int, sample: Sample) -> Fit:
        """Return an estimator's fit to the sample before its contamination."""
        block, X = self._task.estimators[estimator], sample.before["X"]
        last_key, _ = self._clean_fits.get(estimator, (None, None))
        if (key := (X.tobytes(), self._seed)) != last_key:
            fit = fit_once(block, X, self._seed, sample.before, reraise=self._reraise)
            self._clean_fits[estimator] = key, fit
        _, fit = self._clean_fits[estimator]
        return fit

    def _measured(self, row: Row, fit: Fit, sample: Sample) -> Row:
        """Return the row with its metrics. One that raises an error fails by itself."""
        clean_fit = functools.partial(self._clean_fit, row.key.estimator, sample)
        values = _Values(fit, sample, self._task.scenarios[row.key.scenario], clean_fit)
        for index, metric in enumerate(self._task.metrics):
            try:
                given = values.given_to(metric)
                with seeded(metric, self._seed + 1):  # not the numbers that the estimator drew
                    result = metric(given if metric.is_builtin else copy.deepcopy(given))
                row.values[index] = _as_numbers(result)
                if any(map(math.isnan, row.values[index].values())):
                    values.refuse_unusable(metric.asked)
            except (Exception, SystemExit) as error:
                notes = filter(None, [row.warning, f"Metric {metric.name}: {one_line(error)}"])
                row = row._replace(
                    warning="; ".join(notes),
                    traceback=self._traceback(error),
                    failed_metrics=(*row.failed_metrics, index),
                )
        return row

    def _traceback(self, error: BaseException) -> str:
        """Return the traceback of an error that a row is to record, and raise any other."""
        raise_unless_plugins_fault(error)
        if self._reraise:
            raise error
        return format_traceback(error)


def _as_numbers(result: Any) -> dict[str, float]:
    """Return a metric's values by their keys. A single value has the empty key."""
    result = result._asdict() if hasattr(result, "_asdict") else result
    values = dict(result.items()) if hasattr(result, "items") else {"": result}
    if not values or any(np.size(value) != 1 or value is None for value in values.values()):
        raise TypeError("A metric must return a number, or a dict of single numbers.")
    return {str(key): float(np.asarray(value).item()) for key, value in values.items()}


def _reuse_key(block: Block, X: Floats, seed: int) -> Any:
    """Return what an estimator says its result depends on, if it can say so cheaply."""
    if not block.asked <= {"X", "rng", "random_state"} or not hasattr(block.plugin, "reuse_key"):
        return None
    # A subclass that changes the method has not said that its parent's key still holds.
    kind = block.plugin if isinstance(block.plugin, type) else type(block.plugin)
    if "reuse_key" not in vars(kind) | vars(block.plugin):
        return None
    try:
        if hasattr(block.plugin, "fit"):
            key = instantiate(block.plugin, block.params | block.objects).reuse_key(X.copy())
        else:
            key = block.plugin.reuse_key(X.copy())
    except Exception:  # the fit will meet the same fault, and record it
        return None
    return None if key is None else (pickle.dumps(key), seed)
