"""A task: draw samples, fit each estimator to them, and measure the fits."""

import contextlib
import copy
import functools
import multiprocessing
import os
import pickle
import sys
import time
import traceback
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import psutil
from sklearn.exceptions import ConvergenceWarning
from threadpoolctl import ThreadpoolController

from tsgs.core.arrays import Floats
from tsgs.core.code_hash import PACKAGE, code_digest
from tsgs.core.covariance import cholesky
from tsgs.core.errors import (
    Failure,
    FailureKind,
    MachineError,
    StudyError,
    one_line,
    raise_unless_plugins_fault,
)
from tsgs.study.config.plan import Plan
from tsgs.study.execution.processes import PickledTask
from tsgs.study.plugins import pickling
from tsgs.study.plugins.block import ORACLE_ARGUMENTS, Block, instantiate
from tsgs.study.plugins.r_bridge import seconds_in_r
from tsgs.study.plugins.sampling import MODELS, SAMPLING, Sample, Sampler, Scenario, seeded
from tsgs.study.storage.rows import Fit, Key, Row

# Windows counts CPU time in ticks that are longer than many a fit.
_CPU_TICK = 1 / 64 if sys.platform == "win32" else 0.0

_warmed_up: set[str] = set()

_ATTRIBUTES = {"covariance": "covariance_", "location": "location_", "flagged": "flagged_cells_"}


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


class _RowMaker:
    """Makes rows, remembering the last sample and each estimator's last fit."""

    def __init__(self, task: Task, reraise: bool) -> None:
        self._task, self._reraise, self._sampler = task, reraise, Sampler()
        self._sample_key: tuple[int, int] | None = None
        self._last_fits: dict[int, tuple[Any, Fit]] = {}
        self._clean_fits: dict[int, tuple[Any, Fit]] = {}

    def row(self, key: Key, on_step: Callable[[str], None]) -> Row:
        if self._sample_key != (key.replicate, key.scenario):
            self._draw(key)
        sample, seed = self._sample, self._seed
        if isinstance(sample, Failure):
            return self.failed_row(key, sample)
        on_step("fit")
        stored = self._task.stored.get(key)
        fit, reused = (stored, False) if stored else self._fit(key, sample, seed)
        on_step("metric")
        row = self._unmeasured_row(key, fit)._replace(reused=reused)
        return row if fit.failure else self._measured(row, fit, sample, seed)

    def failed_row(self, key: Key, failure: Failure) -> Row:
        return self._unmeasured_row(key, Fit(failure=failure))

    def _unmeasured_row(self, key: Key, fit: Fit) -> Row:
        kind, message, trace = fit.failure or (None, None, None)
        values = [np.nan] * len(self._task.metrics)
        kept = fit if self._task.keep_estimates and key not in self._task.stored else None
        outcome = fit.seconds, False, fit.converged, fit.warning
        return Row(key, values, *outcome, message, kind, trace, kept)

    def _draw(self, key: Key) -> None:
        scenario = self._task.scenarios[key.scenario]
        try:
            self._sample: Sample | Failure = self._sampler.draw(scenario, key.replicate)
        except (Exception, SystemExit) as error:
            message = f"No sample: {one_line(error)}"
            self._sample = Failure(FailureKind.NO_SAMPLE, message, self._traceback(error))
        self._sample_key = key.replicate, key.scenario
        self._seed = scenario.stream(key.replicate, "estimator")

    def _fit(self, key: Key, sample: Sample, seed: int) -> tuple[Fit, bool]:
        """Return the fit, and whether it is the estimator's last one again."""
        block = self._task.estimators[key.estimator]
        reuse_key = _reuse_key(block, sample.X, seed)
        last_key, fit = self._last_fits.get(key.estimator, (None, Fit()))
        if reuse_key is not None and reuse_key == last_key:
            return fit, True
        fit = fit_once(block, sample.X, seed, sample, reraise=self._reraise)
        self._last_fits[key.estimator] = reuse_key, fit
        return fit, False

    def _measured(self, row: Row, fit: Fit, sample: Sample, seed: int) -> Row:
        """Return the row with its metrics, and with a warning if one of them raised."""
        available = {"estimate": fit.covariance, **fit._asdict(), **sample._asdict()}
        available["extras"] = defaultdict(lambda: np.nan, fit.extras or {})
        for index, metric in enumerate(self._task.metrics):
            try:
                if "clean_estimate" in metric.injected_arguments:
                    estimator = row.key.estimator
                    available["clean_estimate"] = self._clean_estimate(estimator, fit, sample, seed)
                with seeded(metric, seed + 1):  # not the numbers that the estimator drew
                    own = available if metric.is_builtin else copy.deepcopy(available)
                    row.values[index] = float(metric(**own))
            except (Exception, SystemExit) as error:
                notes = filter(None, [row.warning, f"Metric {metric.name}: {one_line(error)}"])
                row = row._replace(warning="; ".join(notes), traceback=self._traceback(error))
        return row

    def _clean_estimate(self, index: int, fit: Fit, sample: Sample, seed: int) -> Floats | None:
        """Return an estimator's covariance on the sample before its contamination."""
        if not sample.contaminated.any():
            return fit.covariance
        key = sample.clean.tobytes(), seed
        last_key, fit = self._clean_fits.get(index, (None, fit))
        if key != last_key:
            clean = sample._replace(X=sample.clean, contaminated=np.zeros_like(sample.contaminated))
            fit = fit_once(
                self._task.estimators[index], clean.X, seed, clean, reraise=self._reraise
            )
            self._clean_fits[index] = key, fit
        if fit.failure:
            raise ValueError(f"The fit to the clean sample failed. {fit.failure.message}")
        return fit.covariance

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


def fit_once(
    block: Block, X: Floats, seed: int, sample: Sample | None = None, *, reraise: bool = False
) -> Fit:
    """Fit one estimator to a copy of X. Its errors become the fit's failure, unless `reraise`."""
    available = {"X": X.copy(), "random_state": seed % 2**32}
    if block.is_oracle:
        if sample is None:
            raise StudyError(f"{block.label} asks for the truth, which only simulated data have.")
        available |= {key: np.array(getattr(sample, key)) for key in ORACLE_ARGUMENTS}
    with seeded(block, seed), warnings.catch_warnings(record=True, action="always") as caught:
        elapsed = _stopwatch()
        try:
            result = _call(block, available)
            seconds = elapsed()
            fit = _as_fit(result)._replace(seconds=seconds)
            _check(fit, X.shape)
            if fit.flagged is not None and fit.flagged.shape != X.shape:
                message = f"Flags of shape {fit.flagged.shape} are ignored; X has {X.shape}."
                warnings.warn(message, stacklevel=1)
                fit = fit._replace(flagged=None)
        except (Exception, SystemExit) as error:
            raise_unless_plugins_fault(error)
            if reraise:
                raise
            seconds = elapsed()
            failure = Failure(FailureKind.ERROR, one_line(error), format_traceback(error))
            fit = Fit(seconds=seconds, failure=failure)
    if not caught:
        return fit
    messages = dict.fromkeys(one_line(w.message) for w in caught)  # type: ignore[arg-type]
    stalled = any(issubclass(w.category, ConvergenceWarning) for w in caught)
    return fit._replace(warning="; ".join(messages)[:1000], converged=fit.converged and not stalled)


def format_traceback(error: BaseException) -> str:
    """Return an error's traceback from where the study called the plug-in."""
    frame, engine = error.__traceback__, str(PACKAGE / "study")
    while frame and frame.tb_frame.f_code.co_filename.startswith(engine):
        frame = frame.tb_next
    return "".join(traceback.format_exception(type(error), error, frame))[-10_000:]


def _stopwatch() -> Callable[[], float]:
    """Return a function for the CPU time from now on. Within one tick, the wall clock decides."""
    cpu_start, wall_start = _cpu_seconds(), time.perf_counter()

    def elapsed() -> float:
        wall, cpu = time.perf_counter() - wall_start, _cpu_seconds() - cpu_start
        return min(max(wall, cpu - _CPU_TICK), cpu + _CPU_TICK)

    return elapsed


def _cpu_seconds() -> float:
    """Return the time of this process, its R, and its children that are pooled or have ended."""
    pooled = 0.0
    for child in multiprocessing.active_children():  # which also collects those that have ended
        with contextlib.suppress(psutil.Error):
            pooled += sum(psutil.Process(child.pid).cpu_times()[:4])
    times = os.times()
    ended = times.children_user + times.children_system
    return time.process_time() + pooled + ended + seconds_in_r()


def _call(block: Block, available: dict[str, Any]) -> Any:
    if not hasattr(block.plugin, "fit"):
        return block(rng=np.random.default_rng(available["random_state"]), **available)
    arguments = block.arguments(available)
    for_fit = {key: arguments.pop(key) for key in ORACLE_ARGUMENTS & set(block.injected_arguments)}
    estimator = instantiate(block.plugin, arguments)
    estimator.fit(available["X"], **for_fit)
    if not hasattr(estimator, "covariance_"):
        raise ValueError("After fit(X), the estimator must have the attribute covariance_.")
    return estimator


def _as_fit(result: Any) -> Fit:
    parts = _named_parts(result)
    location, flagged = parts.get("location"), parts.get("flagged")
    return Fit(
        np.asarray(parts["covariance"], dtype=np.float64),
        None if location is None else np.asarray(location, dtype=np.float64),
        None if flagged is None else np.asarray(flagged, dtype=bool),
        converged=bool(parts.get("converged", True)),
        extras={str(k): float(v) for k, v in parts.items() if isinstance(v, Real | np.bool_)},
    )


def _named_parts(result: Any) -> Mapping[str, Any]:
    if hasattr(result, "covariance_"):
        stored = getattr(result, "__dict__", {})
        parts = {name[:-1]: v for name, v in stored.items() if name[-1] == "_" != name[0]}
        parts["converged"] = getattr(result, "converged_", True)
        return parts | {part: getattr(result, name, None) for part, name in _ATTRIBUTES.items()}
    if isinstance(result, Mapping) and "covariance" in result:
        return result
    dimensions = [np.ndim(part) for part in result] if isinstance(result, tuple | list) else []
    if len(dimensions) == 2 and dimensions[1] == 2:
        return {"location": result[0], "covariance": result[1]}
    if result is None or isinstance(result, Mapping) or 2 in dimensions:
        raise ValueError(
            "An estimator must return a covariance, or (location, covariance) in that order, not "
            f"{'None' if result is None else f'this {type(result).__name__}'}."
        )
    return {"covariance": result}


def _check(fit: Fit, shape: tuple[int, ...]) -> None:
    n, p = shape
    assert fit.covariance is not None
    if (found := fit.covariance.shape) != (p, p):
        hint = " Rows are observations: use np.cov(X, rowvar=False)." if found == (n, n) else ""
        raise ValueError(f"The estimate must have shape {(p, p)}, not {found}.{hint}")
    cholesky(fit.covariance, "estimate")
    if fit.location is not None and not (
        fit.location.shape == (p,) and np.isfinite(fit.location).all()
    ):
        raise ValueError(f"The location must be {p} finite numbers.")
