"""Estimating how long a study will take."""

from pathlib import Path

import numpy as np

from tsgs.study import store
from tsgs.study.plan import Plan
from tsgs.study.runner import missing_fits
from tsgs.study.tasks import pack_task, run_task, warm_up


def forecast(plan: Plan, folder: Path) -> tuple[int, float]:
    """Return the number of fits still to do, and their CPU seconds judged from a few of them."""
    missing = missing_fits(plan, store.read_rows(folder, plan.describe())[0])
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
            (*_, row) = run_task(pack_task(plan, [(timed, s, [index]) for s in neighbours]))
            spent += 0.0 if row.reused else np.nan_to_num(row.seconds)
            timed += 1
        seconds += to_do.sum() * spent / max(timed, 1)
    return int(missing.sum()), seconds
