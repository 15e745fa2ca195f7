"""What a worker does: draw samples, fit each estimator to them and measure the fits."""

import copy
import functools
import pickle
import sys
import threading
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import ThreadpoolController

from tsgs.core.arrays import Floats
from tsgs.core.errors import StudyError, one_line
from tsgs.core.source import code_digest
from tsgs.study import code
from tsgs.study.blocks import Block
from tsgs.study.fitting import Fit, fit_once
from tsgs.study.plan import Plan
from tsgs.study.sampling import SAMPLING, Sample, Sampler, Scenario
from tsgs.study.signatures import instantiate

DEADLINE = 10.0  # seconds after which a task hands back what it has; the rest is sent again

# Warning filters, BLAS limits and the CPU clock belong to the whole process.
_ONE_TASK_AT_A_TIME = threading.Lock()
_warmed_up: set[str] = set()


class Task(NamedTuple):
    """Samples to draw, each with the estimators that it still lacks."""

    items: list[tuple[int, int, list[int]]]  # replicate, scenario, estimators
    scenarios: dict[int, Scenario]
    estimators: list[Block]
    metrics: list[Block]
    uses: list[str]  # of our code
    code: str  # its digest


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


def pack_task(plan: Plan, items: list[tuple[int, int, list[int]]]) -> bytes:
    """Pickle a task with all that a worker needs for it."""
    scenarios = {position: plan.scenarios[position] for _, position, _ in items}
    blocks = [*plan.estimators, *plan.metrics, *plan.models]
    uses = sorted({*SAMPLING, *(name for block in blocks for name in block.code.uses)})
    task = Task(items, scenarios, plan.estimators, plan.metrics, uses, code_digest(*uses))
    return code.pack(task, [name for block in blocks for name in block.code.modules])


def run_task(packed: bytes) -> list[Row]:
    """Work through a pickled task until it is done or its time is up."""
    task: Task = pickle.loads(packed)
    if task.code != code_digest(*task.uses):
        raise StudyError("A worker has other code than this process. Install one tsgs everywhere.")
    rows = []
    with _ONE_TASK_AT_A_TIME, _thread_pools(len(sys.modules)).limit(limits=1):
        warm_up(task.estimators)
        deadline = time.monotonic() + DEADLINE
        for row in _rows(task):
            rows.append(row)
            if time.monotonic() > deadline:
                break
    return rows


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
def _thread_pools(modules_loaded: int) -> ThreadpoolController:
    """Find the BLAS libraries, which is slow, again only after something new was imported."""
    return ThreadpoolController()


def _rows(task: Task) -> Iterator[Row]:
    sampler = Sampler()
    latest: dict[int, tuple[Any, Fit]] = {}
    for replicate, position, wanted in task.items:
        scenario = task.scenarios[position]
        seed = scenario.stream(replicate, "estimator")
        try:
            sample, problem = sampler.draw(scenario, replicate), None
        except Exception as error:
            problem = Fit(failure=f"No sample: {one_line(error)}")
        for index in wanted:
            block, reused = task.estimators[index], False
            if problem is None:
                key = _reuse_key(block, sample.X, seed)
                reused = key is not None and index in latest and latest[index][0] == key
                if not reused:
                    latest[index] = key, fit_once(block, sample.X, seed)
                values, fit = _measure(task.metrics, latest[index][1], sample)
            else:
                values, fit = [np.nan] * len(task.metrics), problem
            outcome = fit.seconds, reused, fit.converged, fit.warning, fit.failure
            yield Row(replicate, position, index, values, *outcome)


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
        except Exception as error:
            note = f"Metric {metric.name}: {one_line(error)}"
            fit = fit._replace(warning="; ".join(filter(None, [fit.warning, note])))
    return values, fit
