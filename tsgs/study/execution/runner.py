"""Computing the rows that a folder lacks."""

import contextlib
import dataclasses
import logging
import math
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from tsgs.core.arrays import Mask
from tsgs.core.csv_files import write_csv
from tsgs.core.errors import StudyError
from tsgs.study.config.plan import Plan
from tsgs.study.execution.fit import Fit
from tsgs.study.execution.isolation import WorkerDied, run_task
from tsgs.study.execution.process_pool import end_run, start_early
from tsgs.study.execution.tasks import Key, Parcel, Row, pack_task, warm_up
from tsgs.study.execution.workers import DaskWorkers, LocalWorkers, workers
from tsgs.study.statistics.focus import planned_counts, within_plan
from tsgs.study.statistics.summary import summarise
from tsgs.study.storage import estimates, provenance, store

Progress = Callable[[int, int], None]  # called with the fits done and the fits in all

_SAMPLES_PER_TASK, _MEASUREMENTS_PER_TASK = 100, 1000
_SAVE_EVERY = 10.0  # seconds of work per worker
_MAX_DEATHS = 3

log = logging.getLogger("tsgs")


def run(
    plan: Plan,
    folder: Path,
    jobs: int | None = None,
    dask: str | None = None,
    progress: Progress = lambda done, total: None,
    *,
    retry_failed: bool = False,
) -> pd.DataFrame:
    """Complete the plan in the folder, write summary.csv and return the summary."""
    if retry_failed and (folder / "estimates").is_dir():  # or the old failures would stand there
        plan = dataclasses.replace(plan, keep_estimates=True)
    design = plan.describe()
    with workers(jobs, dask) as pool, store.exclusive(folder) as locked:
        store.write_design(folder, design)
        provenance.note_design(folder, design)
        rows, others = store.read_rows(folder, design, tidy=locked)
        if others:
            log.warning(
                "%s holds %s rows from other settings or code. They are kept, but left out of "
                "this summary.",
                folder,
                f"{others:,}",
            )
        made = made_fits(plan, rows[rows["failure"].isna()] if retry_failed else rows)
        from_store = made.copy()
        if (missing := missing_fits(design, rows, made)).any():
            if made.any():
                log.info("Reusing %s fits.", f"{made.sum():,}")
            if dask is None:
                start_early(min(pool.count, missing.sum()))
                warm_up(plan.estimators)  # compile here, once, for all the workers
            saver = _Saver(folder, design)
            with provenance.recording(folder, pool.count, made.sum), saver.saving(plan, len(rows)):
                while missing.any():  # once, or once for each stage of a focused study
                    _compute(plan, missing, made, pool, saver, progress, retry_failed)
                    rows, _ = store.read_rows(folder, design)
                    missing = missing_fits(design, rows, made)
        rows = within_plan(design, rows)
        summary = summarise(design, rows)
        write_csv(folder / "summary.csv", summary)
    _tell_of_trouble(rows, from_store)
    return summary


def made_fits(plan: Plan, rows: pd.DataFrame) -> Mask:
    """Mark, by replicate, scenario and estimator, the fits that are among the rows."""
    made = np.zeros(plan.shape, bool)
    made[tuple(rows[key].to_numpy() for key in store.KEYS)] = True
    return made


def missing_fits(design: store.Design, rows: pd.DataFrame, made: Mask) -> Mask:
    """Mark the fits that are planned, as far as the rows decide that, and not yet made."""
    missing: Mask = (np.arange(len(made))[:, None, None] < planned_counts(design, rows)) & ~made
    return missing


class _Saver:
    """Collects rows, and adds them to the folder now and then."""

    def __init__(self, folder: Path, design: store.Design) -> None:
        self.folder, self._design = folder, design
        self._unsaved: list[Row] = []
        self._saved, self._work, self._saved_at = 0, 0.0, time.monotonic()

    def add(self, rows: list[Row], n_workers: int) -> None:
        self._unsaved += rows
        self._work += np.nansum([row.seconds for row in rows]) / n_workers
        if max(self._work, time.monotonic() - self._saved_at) > _SAVE_EVERY:
            self.save()

    def save(self) -> None:
        if self._unsaved:
            estimates.append(self.folder, self._design, self._unsaved)
            store.append(self.folder, self._design, self._unsaved)
            self._saved += len(self._unsaved)
        self._unsaved, self._work, self._saved_at = [], 0.0, time.monotonic()

    @contextlib.contextmanager
    def saving(self, plan: Plan, stored: int) -> Iterator[None]:
        """However a run ends, stop its fits, save what has arrived, and say how much that is."""
        try:
            yield
        except BaseException:
            end_run(plan.token)
            with contextlib.suppress(OSError):  # the first error says more
                self.save()
            if count := stored + self._saved:
                log.info("%s fits are saved; run the same command again to resume.", f"{count:,}")
            raise
        end_run(plan.token)


def _compute(
    plan: Plan,
    missing: Mask,
    made: Mask,
    pool: LocalWorkers | DaskWorkers,
    saver: _Saver,
    progress: Progress,
    retry_failed: bool,
) -> None:
    """Send out what is missing until nothing is: first what has only to be measured."""
    done, deaths, total = int(made.sum()), 0, int((made | missing).sum())
    progress(done, total)
    while missing.any():
        count, wanted = pool.count, missing.copy()
        known = estimates.stored(saver.folder, plan, wanted, failures=not retry_failed)
        try:
            for rows, error in pool.map(run_task, _tasks(plan, wanted, known, count)):
                for row in rows:
                    missing[row[:3]], made[row[:3]] = False, True
                saver.add(rows, count)
                progress(done := done + len(rows), total)
                if error is not None:
                    raise error
        except WorkerDied:
            if (deaths := deaths + 1) == _MAX_DEATHS:
                raise StudyError(
                    f"Workers were lost {deaths} times; memory may be short."
                ) from None
            log.warning("A worker died. Its work is being done again.")
    saver.save()


def _tasks(
    plan: Plan, wanted: Mask, known: Iterator[dict[Key, Fit]], n_workers: int
) -> Iterator[Parcel]:
    """Yield tasks replicate by replicate, so that a partial run covers the whole design."""
    for fits in known:
        keys = sorted(fits)
        for start in range(0, len(keys), _MEASUREMENTS_PER_TASK):
            part = keys[start : start + _MEASUREMENTS_PER_TASK]
            wanted[tuple(np.transpose(part))] = False
            yield pack_task(plan, part, {key: fits[key] for key in part})
    samples, start = np.argwhere(wanted.any(axis=2)), 0
    while start < len(samples):
        # Tasks shrink toward the end, so that the workers finish together.
        size = min(_SAMPLES_PER_TASK, math.ceil((len(samples) - start) / (4 * n_workers)))
        places = samples[start : start + size].tolist()
        yield pack_task(
            plan, [(r, s, int(e)) for r, s in places for e in np.flatnonzero(wanted[r, s])]
        )
        start += size


def _tell_of_trouble(rows: pd.DataFrame, from_store: Mask) -> None:
    for column, verb in [("failure", "failed"), ("warning", "gave warnings")]:
        if (texts := rows[column].dropna()).size:
            log.warning("%d fits %s. The commonest: %s", len(texts), verb, texts.mode()[0])
    failed = rows[rows["failure"].notna()]
    if old := from_store[tuple(failed[key].to_numpy() for key in store.KEYS)].sum():
        log.warning("%d of the failures come from the store. --retry-failed fits them again.", old)
