"""A dry run: counting the fits that are left, and timing a few of them."""

import dataclasses
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tsgs.core.errors import FailureKind
from tsgs.study.config.manifest import KEYS
from tsgs.study.config.plan import Plan
from tsgs.study.execution.checks import compute, with_trial
from tsgs.study.execution.runner import made_fits, missing_fits
from tsgs.study.execution.search import FOLDER, confirming_plan, most_fits, run_searches
from tsgs.study.execution.workers import Workers, workers
from tsgs.study.plugins.tasks import Key, Row
from tsgs.study.storage.rows import disk_bytes, read_rows, stored_fits
from tsgs.study.storage.tracebacks import describe_failures

_PATIENCE = 30.0  # seconds for one trial fit
_BUDGET = 5.0  # seconds for all of them, if they are quick


class Forecast(NamedTuple):
    """What is still to do; in a focused study, up to the end of the present stage."""

    fits: int
    seconds: float  # of CPU time, judged from a few fits
    disk_bytes: int  # of the estimates, if they are kept
    trials: list[Row]
    failures: list[dict[str, Any]]  # the distinct ones among the trials


def forecast(plan: Plan, folder: Path, *, retry_failed: bool = False) -> Forecast:
    """Count the fits that the folder lacks, and time a few of them."""
    with workers(1, None) as pool:
        plan = with_trial(plan, pool)
    if not plan.boxes:
        return _forecast(plan, folder, retry_failed)
    stored: set[tuple[int, str, int]] = set()

    def stored_rows(stage: Plan, _: Any) -> pd.DataFrame:
        manifest = stage.describe()
        rows, _ = read_rows(folder / FOLDER, manifest)
        stored.update((r, stage.scenarios[s].id, e) for r, s, e in rows[KEYS].to_numpy())
        if missing_fits(manifest, rows, made_fits(stage, rows)).any():
            raise _UnfinishedError(stage)
        return rows

    try:
        last = confirming_plan(plan, run_searches(plan, stored_rows))
    except _UnfinishedError as stop:
        timed = _forecast(stop.args[0], folder / FOLDER, retry_failed)
        fits = sum(most_fits(plan)) - len(stored)
        return timed._replace(fits=fits, seconds=timed.seconds * fits / timed.fits, disk_bytes=0)
    return _forecast(last, folder, retry_failed)


class _UnfinishedError(Exception):
    """The stored rows end within the stage of a search that is its argument."""


def _forecast(plan: Plan, folder: Path, retry_failed: bool) -> Forecast:
    manifest = plan.describe()
    rows, _ = read_rows(folder, manifest)
    made = made_fits(plan, rows, retry_failed=retry_failed)
    missing = missing_fits(manifest, rows, made)
    for fits in stored_fits(folder, plan, missing, failures=not retry_failed):
        for key in fits:
            missing[key] = False
    rng, seconds, trials = np.random.default_rng(0), 0.0, []
    sizes = np.array([scenario.n * 10_000 + scenario.p for scenario in plan.scenarios])
    groups = [(size, index) for size in np.unique(sizes) for index in range(len(plan.estimators))]
    with workers(1, None) as pool:
        pool.prepare(plan, missing.sum())
        for size, index in groups:
            to_do = missing[:, :, index].sum(axis=0) * (sizes == size)
            spent, timed = 0.0, 0
            while spent < _BUDGET / len(groups) and timed < min(to_do.sum(), 100):
                position = int(rng.choice(len(to_do), p=to_do / to_do.sum()))
                # The second of two neighbouring scenarios shares work with the first, as in a run.
                neighbours = [max(position - 1, 0), position] if spent < 0.5 else [position]
                neighbours = [s for s in neighbours if plan.planned[s, index]]
                row = _last_row(
                    plan, pool, [Key(timed % plan.replicates, s, index) for s in neighbours]
                )
                spent, timed = spent + (0.0 if row.reused else row.seconds), timed + 1
                trials.append(row)
            seconds += to_do.sum() * spent / max(timed, 1)
    failures = list(describe_failures(plan, trials).values())
    return Forecast(int(missing.sum()), seconds, disk_bytes(plan, missing), trials, failures)


def _last_row(plan: Plan, pool: Workers, keys: list[Key]) -> Row:
    """Make some fits, and return the last, with its time."""
    limit = min(plan.timeout or _PATIENCE, _PATIENCE)
    rows = compute(dataclasses.replace(plan, timeout=limit), pool, list(dict.fromkeys(keys)))
    if rows[-1].failure_kind is not FailureKind.TIMEOUT:
        return rows[-1]._replace(seconds=float(np.nan_to_num(rows[-1].seconds)))
    # A fit that is only slower than our patience has not failed.
    return rows[-1]._replace(
        seconds=limit, failure=rows[-1].failure if limit == plan.timeout else None
    )
