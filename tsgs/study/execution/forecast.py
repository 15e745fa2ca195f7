"""Estimating how long a study will take."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from tsgs.study.config.plan import Plan
from tsgs.study.execution.isolation import run_task
from tsgs.study.execution.process_pool import end_run
from tsgs.study.execution.runner import made_fits, missing_fits
from tsgs.study.execution.tasks import Key, pack_task, warm_up
from tsgs.study.storage import estimates, store

_PATIENCE = 30.0  # seconds for one trial fit


class Forecast(NamedTuple):
    """What is still to do; in a focused study, up to the end of the present stage."""

    fits: int
    seconds: float  # of CPU time, judged from a few fits
    disk_bytes: int  # of the estimates, if they are kept


def forecast(plan: Plan, folder: Path, *, retry_failed: bool = False) -> Forecast:
    """Count the fits that the folder lacks, and time a few of them."""
    design = plan.describe()
    rows, _ = store.read_rows(folder, design)
    made = made_fits(plan, rows[rows["failure"].isna()] if retry_failed else rows)
    missing = missing_fits(design, rows, made)
    for fits in estimates.stored(folder, plan, missing, failures=not retry_failed):
        for key in fits:
            missing[key] = False
    warm_up(plan.estimators)
    rng, seconds = np.random.default_rng(0), 0.0
    sizes = np.array([scenario.n * 1000 + scenario.p for scenario in plan.scenarios])
    groups = [(size, index) for size in np.unique(sizes) for index in range(len(plan.estimators))]
    for size, index in groups:
        to_do = missing[:, :, index].sum(axis=0) * (sizes == size)
        spent, timed = 0.0, 0
        while to_do.any() and spent < 5 / len(groups) and timed < min(to_do.sum(), 100):
            position = int(rng.choice(len(to_do), p=to_do / to_do.sum()))
            # The second of two neighbouring scenarios shares work with the first, as in a run.
            neighbours = [max(position - 1, 0), position] if spent < 0.5 else [position]
            spent += _seconds(plan, [(timed, s, index) for s in neighbours])
            timed += 1
        seconds += to_do.sum() * spent / max(timed, 1)
    end_run(plan.token)
    return Forecast(int(missing.sum()), seconds, estimates.disk_bytes(plan, missing))


def _seconds(plan: Plan, keys: list[Key]) -> float:
    """Return the time of the last of some fits."""
    limit = min(plan.timeout or _PATIENCE, _PATIENCE)
    rows, error = run_task(pack_task(plan, keys)._replace(timeout=limit))
    if error is not None:
        raise error
    if (rows[-1].failure or "").startswith("Timeout"):
        return limit
    return 0.0 if rows[-1].reused else float(np.nan_to_num(rows[-1].seconds))
