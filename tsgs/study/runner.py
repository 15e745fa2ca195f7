"""Computing the rows that a folder lacks."""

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
from tsgs.study import provenance, store
from tsgs.study.plan import Plan
from tsgs.study.summary import summarise
from tsgs.study.tasks import Row, pack_task, run_task, warm_up
from tsgs.study.workers import DaskWorkers, LocalWorkers, WorkerDied, workers

Progress = Callable[[int, int], None]  # called with the fits done and the fits in all

_SAMPLES_PER_TASK = 100
_SAVE_EVERY = 10.0  # seconds of work per worker
_MAX_DEATHS = 3

log = logging.getLogger("tsgs")


def run(
    plan: Plan,
    folder: Path,
    jobs: int | None = None,
    dask: str | None = None,
    progress: Progress = lambda done, total: None,
) -> pd.DataFrame:
    """Complete the plan in the folder, write summary.csv and return the summary."""
    design = plan.describe()
    with workers(jobs, dask) as pool, store.exclusive(folder):
        store.write_design(folder, design)
        provenance.note_design(folder, design)
        rows, others = store.read_rows(folder, design, tidy=True)
        if others:
            log.warning(
                "%s holds %s rows from other settings or code. They are kept, but left out of "
                "this summary.",
                folder,
                f"{others:,}",
            )
        missing = missing_fits(plan, rows)
        if missing.any():
            if len(rows):
                log.info("Reusing %s of %s fits.", f"{len(rows):,}", f"{missing.size:,}")
            if dask is None:
                warm_up(plan.estimators)  # compile here, once, before the workers start
            with provenance.recording(folder, pool.count, missing.sum):
                _compute(
                    plan, missing, pool, lambda new: store.append(folder, design, new), progress
                )
            rows, _ = store.read_rows(folder, design)
        summary = summarise(design, rows)
        write_csv(folder / "summary.csv", summary)
    for column, verb in [("failure", "failed"), ("warning", "gave warnings")]:
        if (texts := rows[column].dropna()).size:
            log.warning("%d fits %s. The commonest: %s", len(texts), verb, texts.mode()[0])
    return summary


def missing_fits(plan: Plan, rows: pd.DataFrame) -> Mask:
    """Mark, by replicate, scenario and estimator, the fits that are not among the rows."""
    missing = np.ones(plan.shape, bool)
    missing[tuple(rows[key].to_numpy() for key in store.KEYS)] = False
    return missing


def _compute(
    plan: Plan,
    missing: Mask,
    pool: LocalWorkers | DaskWorkers,
    save: Callable[[list[Row]], None],
    progress: Progress,
) -> None:
    """Send out what is missing until nothing is, saving whatever has arrived on the way out."""
    unsaved: list[Row] = []
    done, deaths, work, saved_at = int((~missing).sum()), 0, 0.0, time.monotonic()
    progress(done, missing.size)
    try:
        while missing.any():
            count = pool.count
            try:
                for rows in pool.map(run_task, _tasks(plan, missing.copy(), count)):
                    for row in rows:
                        missing[row[:3]] = False
                    unsaved += rows
                    done += len(rows)
                    work += np.nansum([row.seconds for row in rows])
                    if max(work / count, time.monotonic() - saved_at) > _SAVE_EVERY:
                        save(unsaved)
                        unsaved, work, saved_at = [], 0.0, time.monotonic()
                    progress(done, missing.size)
            except WorkerDied:
                deaths += 1
                if deaths == _MAX_DEATHS:
                    raise StudyError(
                        f"Workers died {deaths} times: a plug-in may crash its process, or memory "
                        "may be short. What was done is saved; the same command resumes."
                    ) from None
                log.warning("A worker died. Its work is being done again.")
    finally:
        if unsaved:
            save(unsaved)


def _tasks(plan: Plan, missing: Mask, n_workers: int) -> Iterator[bytes]:
    """Yield tasks replicate by replicate, so that a partial run covers the whole design."""
    replicates, scenarios = np.nonzero(missing.any(axis=2))
    start = 0
    while start < len(replicates):
        # Tasks shrink toward the end, so that the workers finish together.
        size = min(_SAMPLES_PER_TASK, math.ceil((len(replicates) - start) / (4 * n_workers)))
        part = slice(start, start + size)
        samples = zip(replicates[part].tolist(), scenarios[part].tolist(), strict=True)
        yield pack_task(plan, [(r, s, np.flatnonzero(missing[r, s]).tolist()) for r, s in samples])
        start += size
