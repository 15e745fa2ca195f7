"""Running tasks through joblib: on this machine, on a Dask cluster, or here for a debugger.

Each of joblib's threads hands one task at a time to a supervisor process, and waits for its rows.
"""

import asyncio
import contextlib
import logging
import pickle
import threading
import time
import uuid
import warnings
from collections.abc import Iterable, Iterator
from concurrent.futures import CancelledError, wait
from typing import Any, NamedTuple

import joblib

from tsgs.core.errors import StudyError, one_line
from tsgs.kernels.compiler.cache import ready_path
from tsgs.study.config.plan import Plan
from tsgs.study.execution.processes import (
    PickledTask,
    TaskResult,
    WorkerLostError,
    end_run,
    run_task,
    start_early,
)
from tsgs.study.plugins.r_bridge import closing_r
from tsgs.study.plugins.tasks import Key, Row, Task, task_rows, warm_up

DEADLINE = 10.0  # seconds after which a task hands back what it has; the rest is sent again
PATIENCE = 60.0  # seconds for which a cluster may have no worker
CONNECT_TIMEOUT = 10.0
MAX_LOSSES = 3
_DASK_TASKS = 128  # the fewest to keep queued, for workers that join later


def too_many_losses() -> StudyError:
    """Return the error that ends a run whose workers keep dying."""
    return StudyError(f"Workers were lost {MAX_LOSSES} times; memory may be short.")


class Outcome(NamedTuple):
    """The rows of a task, and what must stop the run once they are saved."""

    rows: list[Row]
    error: BaseException | None = None


class Workers:
    """Runs tasks in processes that serve this run alone."""

    def __init__(self) -> None:
        self.name = self._processes = uuid.uuid4().hex

    @property
    def count(self) -> int:
        """The number of workers."""
        return 1

    def prepare(self, plan: Plan, fits: int) -> None:
        """Get ready for so many fits."""

    def restart(self) -> None:
        """Have later tasks run in new processes, in which no plug-in has been called."""
        self._processes = self.name + uuid.uuid4().hex

    def run(self, tasks: Iterable[Task]) -> Iterator[Outcome]:
        """Start on the tasks at once, and yield their outcomes as they arrive."""
        parallel = joblib.Parallel(
            self._threads(), "threading", "generator_unordered", batch_size=1
        )
        results = parallel(joblib.delayed(self._submit)(self._pickled(task)) for task in tasks)

        def outcomes() -> Iterator[Outcome]:
            try:
                for batches, error in results:
                    flat = (row for batch in batches for row in pickle.loads(batch))
                    yield Outcome([Row(Key(*row[:3]), *row[3:]) for row in flat], error)
            finally:
                with warnings.catch_warnings(action="ignore"):  # that tasks were cancelled
                    results.close()

        return outcomes()

    def _pickled(self, task: Task) -> PickledTask:
        ours = [block for block in task.estimators if block.is_builtin]
        return PickledTask(pickle.dumps(task), pickle.dumps(ours), task.timeout, self._processes)

    def _threads(self) -> int:
        return self.count

    def _submit(self, task: PickledTask) -> TaskResult:
        return run_task(task, DEADLINE)


class LocalWorkers(Workers):
    """Processes on this machine."""

    def __init__(self, jobs: int | None) -> None:
        super().__init__()
        self._count = int(joblib.effective_n_jobs(jobs or -1))

    @property
    def count(self) -> int:
        """The number of workers."""
        return self._count

    def prepare(self, plan: Plan, fits: int) -> None:
        """Get ready for so many fits, and compile on all cores the kernels that the cache lacks.

        Each worker begins with another estimator. This process takes part, to show the progress.
        """
        start_early(count := min(self.count, fits))
        ready = [ready_path(block.id) for block in plan.estimators if block.is_builtin]
        if all(path.exists() for path in ready):
            return
        blocks, task = plan.estimators, plan.task([])
        starts = [len(blocks) * index // count for index in range(1, count)]
        others = self.run(task._replace(estimators=blocks[i:] + blocks[:i]) for i in starts)
        warm_up(blocks)
        with contextlib.suppress(WorkerLostError):  # the run itself deals with that
            list(others)
        with contextlib.suppress(OSError):
            for path in ready:
                path.touch()


class DebugWorkers(Workers):
    """This very process, so that a debugger works. A plug-in's first error is raised."""

    def run(self, tasks: Iterable[Task]) -> Iterator[Outcome]:
        """Yield each row as it is made."""
        for task in tasks:
            rows = task_rows(task, reraise=True)
            for replicate, scenario, estimator in task.keys:
                try:
                    row = next(rows)
                except Exception as error:
                    s, label = task.scenarios[scenario], task.estimators[estimator].label
                    error.add_note(
                        f"In replicate {replicate} of {label} under {s.contamination.label}, with "
                        f"p = {s.p}, n = {s.n}, fraction = {s.fraction:g} and k = {s.k}."
                    )
                    raise
                yield Outcome([row])
            list(rows)  # which ends the task's hold on the imports


class DaskWorkers(Workers):
    """The workers of a Dask scheduler.

    joblib's own Dask back end counts the workers once, runs the tasks in this process if there is
    only one, and waits for ever if all are lost. So its threads submit the tasks.
    """

    def __init__(self, client: Any) -> None:
        super().__init__()
        self._client, self._watching = client, threading.Lock()
        self._last_seen = time.monotonic()

    @property
    def count(self) -> int:
        """The number of workers now; waits a while for the first."""
        while not (count := self._count_or_give_up()):
            time.sleep(0.5)
        return count

    def _threads(self) -> int:
        return max(2 * self.count, _DASK_TASKS)

    def _submit(self, task: PickledTask) -> TaskResult:
        from distributed import KilledWorker

        try:
            future = self._client.submit(run_task, task, DEADLINE, pure=False)
            # A timeout in Dask's own `result` would cancel a transfer that other threads share.
            transfer = asyncio.run_coroutine_threadsafe(
                self._client.gather(future, asynchronous=True), self._client.loop.asyncio_loop
            )
            while wait([transfer], timeout=1).not_done:
                if self._watching.acquire(blocking=False):  # one thread at a time keeps watch
                    try:
                        self._count_or_give_up()
                        time.sleep(0.5)
                    finally:
                        self._watching.release()
            return TaskResult(*transfer.result())
        except (StudyError, WorkerLostError):
            raise
        except (CancelledError, KilledWorker) as error:
            raise WorkerLostError from error
        except Exception as error:
            raise StudyError(f"The Dask cluster could not run a task: {one_line(error)}") from None

    def _count_or_give_up(self) -> int:
        client = self._client
        try:
            count = len(client.sync(client.scheduler.ncores, callback_timeout=3 * CONNECT_TIMEOUT))
        except Exception:
            raise StudyError("Lost the connection to the Dask scheduler.") from None
        if count:
            self._last_seen = time.monotonic()
        elif time.monotonic() - self._last_seen > PATIENCE:
            raise StudyError(f"The Dask cluster has had no worker for {PATIENCE:g} seconds.")
        return count


@contextlib.contextmanager
def workers(jobs: int | None, dask: str | None, debug: bool = False) -> Iterator[Workers]:
    """Yield the workers of a run, and stop whatever it still has running afterwards."""
    if debug and dask:
        raise StudyError("--debug fits in this process, so it cannot be combined with --dask.")
    with contextlib.ExitStack() as stack:
        stack.enter_context(closing_r())
        pool: Workers = DebugWorkers() if debug else LocalWorkers(jobs)
        if dask is not None:
            pool = DaskWorkers(stack.enter_context(_dask_client(dask)))
        stack.callback(end_run, pool.name)
        yield pool


@contextlib.contextmanager
def _dask_client(address: str) -> Iterator[Any]:
    try:
        from distributed import Client
    except ImportError:
        raise StudyError('Dask is not installed. Run: pip install "dask[distributed]"') from None
    logging.getLogger("distributed").setLevel(logging.CRITICAL)  # we report what matters
    try:
        client = Client(address, timeout=CONNECT_TIMEOUT)
    except (OSError, ValueError) as error:
        raise StudyError(f"Cannot reach a Dask scheduler at {address}: {one_line(error)}") from None
    try:
        yield client
    finally:
        with contextlib.suppress(Exception):
            client.close(timeout=CONNECT_TIMEOUT)
