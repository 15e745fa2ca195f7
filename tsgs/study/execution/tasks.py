"""A task: draw samples, fit each estimator to them, and measure the fits."""

import copy
import functools
import pickle
import sys
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import ThreadpoolController

from tsgs.core.arrays import Floats
from tsgs.core.code_hash import code_digest
from tsgs.core.errors import MachineError, one_line, raise_unless_plugins_fault
from tsgs.study.config.plan import Plan
from tsgs.study.execution.fit import fit_once, format_traceback
from tsgs.study.plugins import pickling
from tsgs.study.plugins.block import Block
from tsgs.study.plugins.sampling import MODELS, SAMPLING, Sample, Sampler, Scenario
from tsgs.study.plugins.seeding import seeded
from tsgs.study.plugins.signatures import instantiate
from tsgs.study.storage.records import Fit, Key, Row

NO_SAMPLE = "No sample: "  # begins the failure of a row whose model raised
STEPS = ("sample", "fit", "metric")  # of making one row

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


class PickledTask(NamedTuple):
    """A task, with what a supervisor must know of it without running any of a plug-in's code."""

    task: bytes
    our_estimators: bytes  # to be warmed up
    timeout: float | None
    run: str


def make_task(plan: Plan, keys: list[Key], stored: dict[Key, Fit] | None = None) -> Task:
    """Gather all that a worker needs for some fits."""
    scenarios = {position: plan.scenarios[position] for _, position, _ in keys}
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
    ours = [block for block in task.estimators if block.ours and not block.code.modules]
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
    fatal: dict[int, str] | None = None,
    on_step: Callable[[int, str], None] = lambda index, step: None,
    *,
    reraise: bool = False,
) -> Iterator[Row]:
    """Yield the rows of a task from its `first` on, calling `on_step` before each of `STEPS`.

    `fatal` gives the failure of each row that is known to crash or to run out of time.
    """
    maker = _RowMaker(task, reraise)
    with thread_pools(len(sys.modules)).limit(limits=1):
        warm_up(task.estimators)
        for index, key in enumerate(task.keys[first:], first):
            on_step(index, "sample")
            if fatal and index in fatal:
                yield maker.failed_row(key, Fit(failure=fatal[index]))
            else:
                yield maker.row(key, functools.partial(on_step, index))


def warm_up(estimators: list[Block]) -> None:
    """Compile or load our kernels, so that no recorded time includes that."""
    for block in estimators:
        if block.ours and block.id not in _warmed_up:
            X = np.random.default_rng(0).standard_normal((40, 3))
            fit_once(block, X, 0)
            X[0, 0] = np.nan
            fit_once(block, X, 0)
            _warmed_up.add(block.id)


@functools.lru_cache(maxsize=1)
def thread_pools(modules_loaded: int) -> ThreadpoolController:
    """Find the BLAS libraries, which is slow, again only after something new was imported."""
    return ThreadpoolController()


class _RowMaker:
    """Makes rows, remembering the last sample and each estimator's last fit."""

    def __init__(self, task: Task, reraise: bool) -> None:
        self._task, self._reraise, self._sampler = task, reraise, Sampler()
        self._last_sample: tuple[Any, Sample | Fit, int] = (None, Fit(), 0)
        self._last_fits: dict[int, tuple[Any, Fit]] = {}
        self._clean_fits: dict[int, tuple[Any, Fit]] = {}

    def row(self, key: Key, on_step: Callable[[str], None]) -> Row:
        sample, seed = self._sample(*key[:2])
        if isinstance(sample, Fit):
            return self.failed_row(key, sample)
        on_step("fit")
        is_stored = key in self._task.stored
        fit, reused = (self._task.stored[key], False) if is_stored else self._fit(key, sample, seed)
        on_step("metric")
        values, noted = self._measure(key, fit, sample, seed)
        outcome = fit.seconds, reused, fit.converged, noted.warning, fit.failure, noted.traceback
        kept = fit if self._task.keep_estimates and not is_stored else None
        return Row._make((*key, values, *outcome, kept))

    def failed_row(self, key: Key, fit: Fit) -> Row:
        values, kept = (
            [np.nan] * len(self._task.metrics),
            fit if self._task.keep_estimates else None,
        )
        return Row(*key, values, np.nan, False, True, None, fit.failure, fit.traceback, kept)

    def _sample(self, replicate: int, position: int) -> tuple[Sample | Fit, int]:
        """Return the sample, or a failed fit that says why there is none, and the fits' seed."""
        if self._last_sample[0] != (replicate, position):
            scenario = self._task.scenarios[position]
            try:
                sample: Sample | Fit = self._sampler.draw(scenario, replicate)
            except (Exception, SystemExit) as error:
                failure = f"{NO_SAMPLE}{one_line(error)}"
                sample = Fit(failure=failure, traceback=self._traceback(error))
            seed = scenario.stream(replicate, "estimator")
            self._last_sample = (replicate, position), sample, seed
        return self._last_sample[1:]

    def _fit(self, key: Key, sample: Sample, seed: int) -> tuple[Fit, bool]:
        """Return the fit, and whether it is the estimator's last one again."""
        block = self._task.estimators[index := key[2]]
        reuse_key = _reuse_key(block, sample.X, seed)
        reused = reuse_key is not None and self._last_fits.get(index, [None])[0] == reuse_key
        if not reused:
            fit = fit_once(block, sample.X, seed, sample, reraise=self._reraise)
            self._last_fits[index] = reuse_key, fit
        return self._last_fits[index][1], reused

    def _measure(self, key: Key, fit: Fit, sample: Sample, seed: int) -> tuple[list[float], Fit]:
        """Return the metrics of a fit, and the fit with a warning if one of them raised."""
        values = [np.nan] * len(self._task.metrics)
        if fit.failure is not None:
            return values, fit
        available = {"estimate": fit.covariance, **fit._asdict(), **sample._asdict()}
        available["extras"] = defaultdict(lambda: np.nan, fit.extras or {})
        for index, metric in enumerate(self._task.metrics):
            try:
                if "clean_estimate" in metric.injected_arguments:
                    available["clean_estimate"] = self._clean_estimate(key[2], fit, sample, seed)
                with seeded(metric, seed + 1):  # not the numbers that the estimator drew
                    own = available if metric.ours else copy.deepcopy(available)
                    values[index] = float(metric(**own))
            except (Exception, SystemExit) as error:
                notes = filter(None, [fit.warning, f"Metric {metric.name}: {one_line(error)}"])
                fit = fit._replace(warning="; ".join(notes), traceback=self._traceback(error))
        return values, fit

    def _clean_estimate(self, index: int, fit: Fit, sample: Sample, seed: int) -> Floats | None:
        """Return an estimator's covariance on the sample before its contamination."""
        if not sample.contaminated.any():
            return fit.covariance
        key = sample.clean.tobytes(), seed
        if self._clean_fits.get(index, [None])[0] != key:
            clean = sample._replace(X=sample.clean, contaminated=np.zeros_like(sample.contaminated))
            block = self._task.estimators[index]
            self._clean_fits[index] = (
                key,
                fit_once(block, clean.X, seed, clean, reraise=self._reraise),
            )
        if failure := self._clean_fits[index][1].failure:
            raise ValueError(f"The fit to the clean sample failed. {failure}")
        return self._clean_fits[index][1].covariance

    def _traceback(self, error: BaseException) -> str:
        """Return the traceback of an error that a row is to record, and raise any other."""
        raise_unless_plugins_fault(error)
        if self._reraise:
            raise error
        return format_traceback(error)


def _reuse_key(block: Block, X: Floats, seed: int) -> Any:
    """Return what an estimator says its result depends on, if it can say so cheaply."""
    if block.is_oracle or not hasattr(block.plugin, "reuse_key"):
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
