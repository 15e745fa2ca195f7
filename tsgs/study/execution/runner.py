"""Computing the rows that a results folder lacks, and saving them as they arrive."""

import contextlib
import dataclasses
import logging
import math
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tsgs.core.arrays import Mask
from tsgs.core.csv_files import write_csv
from tsgs.core.errors import FailureKind, StudyError
from tsgs.core.files import claim, remove
from tsgs.study.config.manifest import KEYS, Manifest, presentation_of
from tsgs.study.config.plan import Plan
from tsgs.study.execution.checks import check, compute, in_order, with_trial, witnesses
from tsgs.study.execution.processes import WorkerLostError, end_run
from tsgs.study.execution.search import (
    FOLDER,
    Target,
    confirming_plan,
    most_fits,
    run_searches,
    write_worst_points,
)
from tsgs.study.execution.workers import (
    MAX_LOSSES,
    Workers,
    too_many_losses,
    workers,
)
from tsgs.study.plugins.fit import Fit
from tsgs.study.plugins.tasks import Key, Row, Task
from tsgs.study.statistics.focus import planned_counts, within_plan
from tsgs.study.statistics.search import Found
from tsgs.study.statistics.summary import summarise
from tsgs.study.storage import provenance
from tsgs.study.storage.archive import write_archive
from tsgs.study.storage.folder import (
    SEARCH_DETAILS,
    SEARCH_PROGRESS,
    SEARCHED,
    exclusive,
    set_aside_report,
    write_manifest,
)
from tsgs.study.storage.results import warn_of_other_rows
from tsgs.study.storage.rows import (
    append_estimates,
    append_rows,
    read_rows,
    stored_fits,
)
from tsgs.study.storage.tracebacks import append_tracebacks, renew_commands

log = logging.getLogger("tsgs")

Progress = Callable[[int, int], None]  # called with the fits done and the fits in all

_MEASUREMENTS_PER_TASK = 1000
_SAMPLES_PER_TASK = 100, 3000  # the second if fits are so quick that it takes about a second
_SAVE_EVERY = 10.0  # seconds of work per worker


@dataclasses.dataclass(frozen=True)
class RunOptions:
    """How to run a plan. None of this changes its numbers."""

    jobs: int | None = None
    dask: str | None = None
    retry_failed: bool = False
    debug: bool = False
    only: tuple[int, int, int] | None = None  # the one fit to make


def run(
    plan: Plan, folder: Path, options: RunOptions, progress: Progress = lambda done, total: None
) -> pd.DataFrame:
    """Complete the plan in the folder, write summary.csv and return the summary.

    After a search, `summary.attrs["searched"]` holds the rows of searched.csv.
    """
    retry = options.retry_failed or options.debug
    plan = _adjusted(plan, options.only, keep_estimates=retry and (folder / "estimates").is_dir())
    with contextlib.ExitStack() as stack:
        locked = stack.enter_context(exclusive(folder))
        pool = stack.enter_context(workers(options.jobs, options.dask, options.debug))
        # The check compares new processes, and so it never runs under the debugger.
        checker = stack.enter_context(workers(1, None)) if options.debug else pool
        runner = _Runner(pool, checker, options, locked)
        plan = runner.tried(plan)
        if plan.boxes:
            plan, found, progress = runner.search(plan, folder, progress)
        manifest = plan.describe()
        rows, from_folder = runner.run_plan(plan, manifest, folder, progress)
        renew_commands(folder, plan, manifest, rows)
        summary = summarise(manifest, rows)
        write_csv(claim(folder, "summary.csv"), summary)
        if plan.boxes:
            points = write_worst_points(folder, plan, found, rows, summary)
            summary.attrs["searched"] = [point["row"] for point in points]
            summary.attrs["search"] = [point | {"sample": None, "profiles": {}} for point in points]
    _warn_of_failures(rows, from_folder)
    _warn_of_absent_values(manifest, rows)
    _warn_of_negative_means(manifest, summary)
    return summary


class _Runner:
    """Computes what plans lack, on one pool of workers."""

    def __init__(self, pool: Workers, checker: Workers, options: RunOptions, locked: bool) -> None:
        self._pool, self._checker, self._options, self._locked = pool, checker, options, locked
        self._retry, self._is_prepared = options.retry_failed or options.debug, False

    def tried(self, plan: Plan) -> Plan:
        """Return the plan with what a trial of its plug-ins shows."""
        if all(block.is_builtin for block in plan.blocks) or self._options.only:
            return plan
        self._prepare(plan, plan.planned.sum())
        return with_trial(plan, self._checker)

    def _checked(self, plan: Plan, folder: Path, rows: pd.DataFrame) -> list[Row]:
        """Check the plug-ins against the rows, and return the new rows that this has made."""
        if all(block.is_builtin for block in plan.blocks) or self._options.only:
            return []
        stored, keys = witnesses(plan, rows)
        wanted = np.zeros(plan.shape, bool)
        wanted[tuple(np.array(keys, int).reshape(-1, 3).T)] = True
        fits: dict[Key, Fit] = {}
        for some in stored_fits(folder, plan, wanted, failures=not self._retry):
            fits |= some
        fresh = compute(plan, self._checker, in_order(keys), fits)
        check(plan, self._checker, stored, fresh)
        return [] if self._options.debug else fresh

    def run_plan(
        self, plan: Plan, manifest: Manifest, folder: Path, progress: Progress
    ) -> tuple[pd.DataFrame, Mask]:
        """Make a plan the folder's own, and return its rows and which were stored already."""
        rows, others, made, missing = self._state(plan, manifest, folder)
        from_folder, fresh = made.copy(), self._checked(plan, folder, rows)
        set_aside_report(folder, [manifest])
        # These describe the summary that is replaced.
        remove(folder, [SEARCHED, SEARCH_DETAILS, *([] if plan.boxes else [SEARCH_PROGRESS])])
        write_manifest(folder, manifest)
        write_archive(folder, plan)
        provenance.note_manifest(folder, manifest)
        warn_of_other_rows(folder, others)
        if plan.keep_estimates and made.any() and not (folder / "estimates").is_dir():
            log.warning("The stored fits have no estimates. For those, choose another --out.")
        if missing.any():
            if made.any():
                log.info("Reusing %s fits.", f"{made.sum():,}")
            saver = Saver(folder, plan, manifest)
            recording = provenance.recording(folder, manifest, self._pool.count, made.sum)
            with recording, saver.saving(len(rows), self._pool):
                saver.add(fresh, self._pool.count, made)
                while missing.any():  # once, or once for each stage of a focused study
                    run_missing(plan, missing, made, self._pool, saver, progress, self._retry)
                    rows, _ = read_rows(folder, manifest)
                    missing = missing_fits(manifest, rows, made, self._options.only)
        return within_plan(manifest, rows), from_folder

    def search(
        self, plan: Plan, folder: Path, progress: Progress
    ) -> tuple[Plan, dict[Target, Found], Progress]:
        """Run the searches; return the plan that confirms them, what they found, and progress."""
        trials, leaders = folder / FOLDER, pd.DataFrame()
        total, earlier = sum(most_fits(plan)), 0  # the rows that the present stage does not count

        def run_stage(stage: Plan, leaders_in: Callable[[pd.DataFrame], Any]) -> pd.DataFrame:
            nonlocal earlier
            manifest = stage.describe()
            rows, earlier, made, missing = self._state(stage, manifest, trials)

            def note_progress() -> None:
                nonlocal rows, leaders
                rows, _ = read_rows(trials, manifest)
                leaders = pd.concat([leaders, leaders_in(rows)])
                if len(leaders):
                    leaders = leaders.drop_duplicates(["metric", "box", "estimator"], keep="last")
                    write_csv(claim(folder, SEARCH_PROGRESS), leaders)

            if missing.any():
                set_aside_report(folder, None)
                saver = Saver(trials, stage, manifest, note_progress)
                with saver.saving(earlier + len(rows), self._pool):
                    run_missing(stage, missing, made, self._pool, saver, show_stage, self._retry)
            earlier += len(rows)
            return rows

        def show_stage(done: int, _: int) -> None:
            progress(min(earlier + done, total - 1), total)

        def show_last(done: int, count: int) -> None:
            progress(earlier + done, earlier + count)

        manifest = plan.describe()  # of the ends of the intervals, where plug-ins are checked
        if fresh := self._checked(plan, trials, read_rows(trials, manifest)[0]):
            append_rows(trials, manifest, fresh)
        found = run_searches(plan, run_stage)
        return confirming_plan(plan, found), found, show_last

    def _state(
        self, plan: Plan, manifest: Manifest, folder: Path
    ) -> tuple[pd.DataFrame, int, Mask, Mask]:
        """Return a plan's rows, the count of others, and its made and missing fits."""
        rows, others = read_rows(folder, manifest, tidy=self._locked)
        made = made_fits(plan, rows, retry_failed=self._retry)
        missing = missing_fits(manifest, rows, made, self._options.only)
        if missing.any():
            self._prepare(plan, missing.sum())
        return rows, others, made, missing

    def _prepare(self, plan: Plan, fits: int) -> None:
        if not self._is_prepared:
            self._pool.prepare(plan, fits)
        self._is_prepared = True


def _adjusted(plan: Plan, only: tuple[int, int, int] | None, *, keep_estimates: bool) -> Plan:
    if keep_estimates:  # or the failures that are tried again would stay among the estimates
        plan = dataclasses.replace(plan, keep_estimates=True)
    if only is None:
        return plan
    if plan.boxes:
        raise StudyError(
            "only does not apply to a search. Its report gives a command for each point."
        )
    if len(only) != 3 or not all(0 <= i < size for i, size in zip(only, plan.shape, strict=False)):
        raise StudyError(
            f"only must be a replicate, a scenario and an estimator, each counted from 0 and below "
            f"{plan.shape}, not {only}."
        )
    return dataclasses.replace(plan, is_focused=False)


def made_fits(plan: Plan, rows: pd.DataFrame, *, retry_failed: bool = False) -> Mask:
    """Mark, by replicate, scenario and estimator, the fits that are among the rows."""
    made = np.zeros(plan.shape, bool)
    rows = rows[rows["failure"].isna() & rows["failed_metrics"].isna()] if retry_failed else rows
    made[tuple(rows[key].to_numpy() for key in KEYS)] = True
    return made


def missing_fits(
    manifest: Manifest, rows: pd.DataFrame, made: Mask, only: tuple[int, int, int] | None = None
) -> Mask:
    """Mark the fits that this run is to make next."""
    (index, count), replicates = manifest["shard"], np.arange(len(made))[:, None, None]
    wanted: Mask = (replicates < planned_counts(manifest, rows)) & (replicates % count == index - 1)
    if only is not None:
        wanted = np.zeros_like(made)
        wanted[tuple(only)] = True
    return wanted & ~made


def _warn_of_failures(rows: pd.DataFrame, from_folder: Mask) -> None:
    is_broken = rows["failure_kind"] == FailureKind.BREAKDOWN
    failed = rows[rows["failure"].notna() & ~is_broken]
    for verb, texts in [
        ("broke down", rows["failure"][is_broken]),
        ("failed", failed["failure"]),
        ("gave warnings", rows["warning"].dropna()),
    ]:
        if texts.size:
            counts = texts.value_counts()
            share = "" if len(counts) == 1 else f", {counts.iloc[0]} of them with this message"
            log.warning("%d fits %s%s: %s", len(texts), verb, share, counts.index[0])
    if old := from_folder[tuple(failed[key].to_numpy() for key in KEYS)].sum():
        log.warning("%d of the failures come from the store. --retry-failed fits them again.", old)


def _warn_of_absent_values(manifest: Manifest, rows: pd.DataFrame) -> None:
    metrics = {metric["id"]: metric["label"] for metric in manifest["metrics"]}
    lacking = rows[["estimator", "absent"]].dropna().drop_duplicates()
    for label, metric, name in dict.fromkeys(
        (manifest["estimators"][estimator]["label"], *word.split("=", 1))
        for estimator, words in lacking.itertuples(index=False)
        for word in words.split()
    ):
        if metric in metrics:
            message = (
                "The metric %s needs %r, and so does not apply to the fits of %s that lack it."
            )
            log.warning(message, metrics[metric], name, label)


def _warn_of_negative_means(manifest: Manifest, summary: pd.DataFrame) -> None:
    presentation = presentation_of(manifest)
    for metric in summary.loc[summary["mean"].between(-np.inf, 0, "neither"), "metric"].unique():
        keys = ("target", "higher_is_better")
        if all(presentation.declared("metric", metric, key) is None for key in keys):
            log.warning(
                "The metric %s has negative means, and the lowest counts as the best. If the "
                "nearest to 0 is best, as for a bias, set metric.NAME.target=0; if not, set "
                "metric.NAME.higher_is_better.",
                metric,
            )


class Saver:
    """Collects rows, and adds them to the folder now and then."""

    def __init__(
        self,
        folder: Path,
        plan: Plan,
        manifest: Manifest,
        after_saving: Callable[[], None] = lambda: None,
    ) -> None:
        self.folder, self._plan, self._manifest = folder, plan, manifest
        self._after_saving = after_saving
        self._unsaved: list[Row] = []
        self.seconds_per_fit = 1.0  # of those that came last
        self._saved, self._work, self._saved_at = 0, 0.0, time.monotonic()

    def add(self, rows: list[Row], n_workers: int, made: Mask) -> None:
        self._unsaved += rows
        made[tuple([row.key[axis] for row in rows] for axis in range(3))] = True
        seconds = np.nansum([row.seconds for row in rows])
        self.seconds_per_fit = seconds / len(rows) if seconds else self.seconds_per_fit
        self._work += seconds / n_workers
        if max(self._work, time.monotonic() - self._saved_at) > _SAVE_EVERY:
            self.save()

    def save(self) -> None:
        if self._unsaved:
            append_tracebacks(self.folder, self._plan, self._unsaved)
            append_estimates(self.folder, self._manifest, self._unsaved)
            append_rows(self.folder, self._manifest, self._unsaved)
            self._saved += len(self._unsaved)
            self._unsaved = []
            self._after_saving()
        self._work, self._saved_at = 0.0, time.monotonic()

    @contextlib.contextmanager
    def saving(self, stored: int, pool: Workers) -> Iterator[None]:
        """If a run is cut short, stop its fits, save what has arrived, and say how much that is."""
        try:
            yield
        except BaseException:
            end_run(pool.name)
            with contextlib.suppress(OSError):  # the first error says more
                self.save()
            if count := stored + self._saved:
                log.info("%s fits are saved; run the same command again to resume.", f"{count:,}")
            raise


def run_missing(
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
    while (wanted := missing & ~made).any():
        count = pool.count
        stored = stored_fits(saver.folder, plan, wanted, failures=not retry_failed)
        try:
            for rows, error in pool.run(_tasks(plan, wanted, stored, count, saver)):
                saver.add(rows, count, made)
                progress(done := done + len(rows), total)
                if error is not None:
                    raise error
        except WorkerLostError:
            if (losses := losses + 1) == MAX_LOSSES:
                raise too_many_losses() from None
            log.warning("A worker died. Its work is being done again.")
    saver.save()


def _tasks(
    plan: Plan, wanted: Mask, stored: Iterator[dict[Key, Fit]], n_workers: int, saver: Saver
) -> Iterator[Task]:
    """Yield tasks replicate by replicate, so that a partial run covers every design."""
    for fits in stored:
        keys = sorted(fits)
        for start in range(0, len(keys), _MEASUREMENTS_PER_TASK):
            part = keys[start : start + _MEASUREMENTS_PER_TASK]
            wanted[tuple(np.transpose(part))] = False
            yield plan.task(part, fits)
    samples, start = np.argwhere(wanted.any(axis=2)), 0
    while start < len(samples):
        # Tasks shrink toward the end, so that the workers finish together.
        affordable = int(np.clip(0.2 / (saver.seconds_per_fit * plan.shape[2]), *_SAMPLES_PER_TASK))
        size = min(affordable, math.ceil((len(samples) - start) / (4 * n_workers)))
        replicates, scenarios = samples[start : start + size].T
        places, estimators = np.nonzero(wanted[replicates, scenarios])
        columns = replicates[places].tolist(), scenarios[places].tolist(), estimators.tolist()
        yield plan.task(list(map(Key, *columns)))
        start += size
