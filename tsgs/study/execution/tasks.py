"""What a worker does: draw samples, fit each estimator to them and measure the fits."""

import copy
import functools
import pickle
import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import ThreadpoolController

from tsgs.core.arrays import Floats
from tsgs.core.code_hash import code_digest
from tsgs.core.errors import MachineError, one_line, raise_unless_own_fault
from tsgs.study.config.blocks import Block
from tsgs.study.config.plan import Plan
from tsgs.study.execution.fit import Fit, fit_once
from tsgs.study.plugins import loader as code
from tsgs.study.plugins.sampling import SAMPLING, Sample, Sampler, Scenario
from tsgs.study.plugins.signatures import instantiate

_warmed_up: set[str] = set()

Key = tuple[int, int, int]  # replicate, scenario and estimator, as positions in the plan


class Task(NamedTuple):
    """Fits to make, in an order in which those of one sample come together."""

    keys: list[Key]
    known: dict[Key, Fit]  # those that need only be measured
    scenarios: dict[int, Scenario]
    estimators: list[Block]
    metrics: list[Block]
    keep_estimates: bool
    uses: list[str]  # of our code
    code: str  # its digest


class Parcel(NamedTuple):
    """A pickled task, with what must be known of it without running any of a plug-in's code."""

    task: bytes
    ours: bytes  # the estimators to warm up
    timeout: float | None
    run: str  # tasks of one run share a process


class Row(NamedTuple):
    """One stored result. The first three fields are positions in the plan."""

    replicate: int
    scenario: int
    estimator: int
    values: list[float]  # one for each metric
    seconds: float
    reused: bool
    converged: bool
    warning: str | None
    failure: str | None
    kept: Fit | None = None  # to be stored


def pack_task(plan: Plan, keys: list[Key], known: dict[Key, Fit] | None = None) -> Parcel:
    """Pickle a task with all that a worker needs for it."""
    scenarios = {position: plan.scenarios[position] for _, position, _ in keys}
    blocks = [*plan.estimators, *plan.metrics, *plan.models]
    uses = sorted({*SAMPLING, *(name for block in blocks for name in block.code.uses)})
    task = Task(
        keys,
        known or {},
        scenarios,
        plan.estimators,
        plan.metrics,
        plan.keep_estimates,
        uses,
        code_digest(*uses),
    )
    packed = code.pack(task, [name for block in blocks for name in block.code.modules])
    ours = [block for block in plan.estimators if block.ours and not block.code.modules]
    return Parcel(packed, code.pack(ours, []), plan.timeout, plan.token)


def task_rows(
    packed: bytes,
    first: int = 0,
    lost: dict[int, str] | None = None,
    starting: Callable[[int, str], None] = lambda index, part: None,
) -> Iterator[Row]:
    """Yield the rows of a pickled task from its `first` on, calling `starting` before each part.

    `lost` gives the failure of each row that is known to end its process, or to run out of time.
    """
    task: Task = pickle.loads(packed)
    if task.code != code_digest(*task.uses):
        raise MachineError(
            "A worker has other code than this process. Install one tsgs everywhere."
        )
    maker = _RowMaker(task)
    with thread_pools(len(sys.modules)).limit(limits=1):
        warm_up(task.estimators)
        for index, key in enumerate(task.keys[first:], first):
            begin = functools.partial(starting, index)
            begin("sample")
            yield (
                maker.failed(key, lost[index]) if lost and index in lost else maker.row(key, begin)
            )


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

    def __init__(self, task: Task) -> None:
        self._task, self._sampler = task, Sampler()
        self._drawn: tuple[Any, Sample | str, int] = (None, "", 0)
        self._latest: dict[int, tuple[Any, Fit]] = {}

    def row(self, key: Key, begin: Callable[[str], None]) -> Row:
        task, index = self._task, key[2]
        sample, seed = self._sample(*key[:2])
        if isinstance(sample, str):
            return self.failed(key, sample)
        begin("fit")
        fit, reused = task.known.get(key), False
        if fit is None:
            same = _reuse_key(task.estimators[index], sample.X, seed)
            reused = same is not None and index in self._latest and self._latest[index][0] == same
            if not reused:
                self._latest[index] = same, fit_once(task.estimators[index], sample.X, seed)
            fit = self._latest[index][1]
        begin("metric")
        values, noted = _measure(task.metrics, fit, sample)
        kept = fit if task.keep_estimates and key not in task.known else None
        return Row(
            *key, values, fit.seconds, reused, fit.converged, noted.warning, fit.failure, kept
        )

    def failed(self, key: Key, failure: str) -> Row:
        kept = Fit(failure=failure) if self._task.keep_estimates else None
        values = [np.nan] * len(self._task.metrics)
        return Row(*key, values, np.nan, False, True, None, failure, kept)

    def _sample(self, replicate: int, position: int) -> tuple[Sample | str, int]:
        """Return the sample, or why there is none, and the estimators' seed."""
        if self._drawn[0] != (replicate, position):
            scenario = self._task.scenarios[position]
            try:
                sample: Sample | str = self._sampler.draw(scenario, replicate)
            except (Exception, SystemExit) as error:
                raise_unless_own_fault(error)
                sample = f"No sample: {one_line(error)}"
            self._drawn = (replicate, position), sample, scenario.stream(replicate, "estimator")
        return self._drawn[1:]


def _reuse_key(block: Block, X: Floats, seed: int) -> Any:
    """Return what an estimator says its result depends on, if it can say so cheaply."""
    if not hasattr(block.plugin, "reuse_key"):
        return None
    # A subclass that changes the method has not said that its parent's key still holds.
    kind = block.plugin if isinstance(block.plugin, type) else type(block.plugin)
    if "reuse_key" not in vars(kind) | vars(block.plugin):
        return None
    try:
        if hasattr(block.plugin, "fit"):
            key = instantiate(block.plugin, block.params).reuse_key(X.copy())
        else:
            key = block.plugin.reuse_key(X.copy())
    except Exception:  # the fit will meet the same fault, and record it
        return None
    return None if key is None else (pickle.dumps(key), seed)


def _measure(metrics: list[Block], fit: Fit, sample: Sample) -> tuple[list[float], Fit]:
    """Return the metrics of a fit, and the fit with a warning if one of them raised."""
    values = [np.nan] * len(metrics)
    if fit.failure is not None:
        return values, fit
    offers = {"estimate": fit.covariance, **fit._asdict(), **sample._asdict()}
    for index, metric in enumerate(metrics):
        try:
            values[index] = float(metric(**(offers if metric.ours else copy.deepcopy(offers))))
        except (Exception, SystemExit) as error:
            raise_unless_own_fault(error)
            note = f"Metric {metric.name}: {one_line(error)}"
            fit = fit._replace(warning="; ".join(filter(None, [fit.warning, note])))
    return values, fit
