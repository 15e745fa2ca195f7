"""Sending the missing fits to the workers in tasks, and saving their rows as they arrive."""

import contextlib
import logging
import math
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from tsgs.core.arrays import Mask
from tsgs.study.config.design import Design
from tsgs.study.config.plan import Plan
from tsgs.study.execution.process_pool import end_run
from tsgs.study.execution.tasks import Task, make_task
from tsgs.study.execution.workers import (
    MAX_LOSSES,
    WorkerLostError,
    Workers,
    too_many_losses,
)
from tsgs.study.storage.estimates import append_estimates, stored_fits
from tsgs.study.storage.records import Fit, Key, Row
from tsgs.study.storage.rows import append_rows
from tsgs.study.storage.tracebacks import append_tracebacks

Progress = Callable[[int, int], None]  # called with the fits done and the fits in all

_SAMPLES_PER_TASK, _MEASUREMENTS_PER_TASK = 100, 1000
_SAVE_EVERY = 10.0  # seconds of work per worker

log = logging.getLogger("tsgs")


class Saver:
    """Collects rows, and adds them to the folder now and then."""

    def __init__(self, folder: Path, plan: Plan, design: Design) -> None:
        self.folder, self._plan, self._design = folder, plan, design
        self._unsaved: list[Row] = []
        self._saved, self._work, self._saved_at = 0, 0.0, time.monotonic()

    def add(self, rows: list[Row], n_workers: int) -> None:
        self._unsaved += rows
        self._work += np.nansum([row.seconds for row in rows]) / n_workers
        if max(self._work, time.monotonic() - self._saved_at) > _SAVE_EVERY:
            self.save()

    def save(self) -> None:
        if self._unsaved:
            append_tracebacks(self.folder, self._plan, self._unsaved)
            append_estimates(self.folder, self._design, self._unsaved)
            append_rows(self.folder, self._design, self._unsaved)
            self._saved += len(self._unsaved)
        self._unsaved, self._work, self._saved_at = [], 0.0, time.monotonic()

    @contextlib.contextmanager
    def saving(self, stored: int) -> Iterator[None]:
        """If a run is cut short, stop its fits, save what has arrived, and say how much that is."""
        try:
            yield
        except BaseException:
            end_run(self._plan.token)
            with contextlib.suppress(OSError):  # the first error says more
                self.save()
            if count := stored + self._saved:
                log.info("%s fits are saved; run the same command again to resume.", f"{count:,}")
            raise


def compute(
    plan: Plan,
    missing: Mask,
    made: Mask,
    pool: Workers,
    saver: Saver,
    progress: Progress,
    retry_failed: bool,
) -> None:
    """Send out what is missing until nothing is: first what has only to be measured."""
    done, losses, total = int(made.sum()), 0, int((made | missing).sum())
    progress(done, total)
    while missing.any():
        count, wanted = pool.count, missing.copy()
        stored = stored_fits(saver.folder, plan, wanted, failures=not retry_failed)
        try:
            for rows, error in pool.run(_tasks(plan, wanted, stored, count)):
                for row in rows:
                    missing[row[:3]], made[row[:3]] = False, True
                saver.add(rows, count)
                progress(done := done + len(rows), total)
                if error is not None:
                    raise error
        except WorkerLostError:
            if (losses := losses + 1) == MAX_LOSSES:
                raise too_many_losses() from None
            log.warning("A worker died. Its work is being done again.")
    saver.save()


def _tasks(
    plan: Plan, wanted: Mask, stored: Iterator[dict[Key, Fit]], n_workers: int
) -> Iterator[Task]:
    """Yield tasks replicate by replicate, so that a partial run covers the whole design."""
    for fits in stored:
        keys = sorted(fits)
        for start in range(0, len(keys), _MEASUREMENTS_PER_TASK):
            part = keys[start : start + _MEASUREMENTS_PER_TASK]
            wanted[tuple(np.transpose(part))] = False
            yield make_task(plan, part, {key: fits[key] for key in part})
    samples, start = np.argwhere(wanted.any(axis=2)), 0
    while start < len(samples):
        # Tasks shrink toward the end, so that the workers finish together.
        size = min(_SAMPLES_PER_TASK, math.ceil((len(samples) - start) / (4 * n_workers)))
        pairs = samples[start : start + size].tolist()
        yield make_task(
            plan, [(r, s, int(e)) for r, s in pairs for e in np.flatnonzero(wanted[r, s])]
        )
        start += size
