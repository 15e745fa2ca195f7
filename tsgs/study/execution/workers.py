"""Running tasks through joblib, on this machine or on a Dask cluster, without ever hanging."""

import contextlib
import logging
import queue
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError
from typing import Any

import joblib

from tsgs.core.errors import StudyError, one_line
from tsgs.study.execution.isolation import WorkerDied
from tsgs.study.execution.process_pool import CAN_ISOLATE

PATIENCE = 60.0  # seconds for which a cluster may have no worker
CONNECT_TIMEOUT = 10.0
_LOSSES = ("KilledWorker", "WorkerDied")


class LocalWorkers:
    """Processes on this machine."""

    def __init__(self, jobs: int | None) -> None:
        self.count = int(joblib.effective_n_jobs(jobs or -1))

    def map(self, function: Callable[[Any], Any], tasks: Iterable[Any]) -> Iterator[Any]:
        """Yield the results as they arrive."""
        # Where tasks run under supervisors, a thread for each only has to wait.
        parallel = _parallel(self.count, backend="threading" if CAN_ISOLATE else "loky")
        results = parallel(joblib.delayed(function)(task) for task in tasks)
        try:
            for result in results:  # noqa: UP028  `yield from` would close it noisily
                yield result
        except BrokenExecutor as error:
            raise WorkerDied from error
        finally:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # that tasks were cancelled, which is the point
                results.close()


class DaskWorkers:
    """The workers of a Dask scheduler."""

    def __init__(self, client: Any) -> None:
        self._client = client
        self._last_seen = time.monotonic()

    @property
    def count(self) -> int:
        """The number of workers now; waits a while for the first."""
        while not (count := self._count_or_give_up()):
            time.sleep(0.5)
        return count

    def map(self, function: Callable[[Any], Any], tasks: Iterable[Any]) -> Iterator[Any]:
        """Yield the results as they arrive.

        joblib would wait for ever on a cluster that has lost its workers or its scheduler, so it
        runs in a thread while this one keeps watch.
        """
        arrivals: queue.Queue[Any] = queue.Queue()
        slots = max(self.count, 128)

        def collect() -> None:
            try:
                with joblib.parallel_config("dask", client=self._client) as config:
                    # joblib counts the workers once. With one it would run the tasks in this
                    # process, and workers that join later would find too few of them queued.
                    config["backend"].effective_n_jobs = lambda n_jobs: slots
                    for result in _parallel(-1)(joblib.delayed(function)(task) for task in tasks):
                        arrivals.put(result)
                arrivals.put(None)
            except BaseException as error:
                arrivals.put(error)

        threading.Thread(target=collect, daemon=True).start()
        while True:
            try:
                arrival = arrivals.get(timeout=1)
            except queue.Empty:
                self._count_or_give_up()
                continue
            if arrival is None:
                return
            if isinstance(arrival, CancelledError) or type(arrival).__name__ in _LOSSES:
                raise WorkerDied from arrival
            if isinstance(arrival, BaseException):
                raise StudyError(f"The Dask cluster could not run a task: {one_line(arrival)}")
            self._last_seen = time.monotonic()
            yield arrival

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
def workers(jobs: int | None, dask: str | None) -> Iterator[LocalWorkers | DaskWorkers]:
    """Yield local workers, or those of the Dask scheduler at an address."""
    if dask is None:
        yield LocalWorkers(jobs)
        return
    try:
        from distributed import Client
    except ImportError:
        raise StudyError('Dask is not installed. Run: pip install "dask[distributed]"') from None
    logging.getLogger("distributed").setLevel(logging.CRITICAL)  # we report what matters
    try:
        client = Client(dask, timeout=CONNECT_TIMEOUT)
    except (OSError, ValueError) as error:
        raise StudyError(f"Cannot reach a Dask scheduler at {dask}: {one_line(error)}") from None
    try:
        yield DaskWorkers(client)
    finally:
        with contextlib.suppress(Exception):
            client.close(timeout=CONNECT_TIMEOUT)


def _parallel(jobs: int, **options: Any) -> Any:
    return joblib.Parallel(jobs, batch_size=1, return_as="generator_unordered", **options)
