"""Trying plug-ins, for what neither their signatures nor a hash of their code can show.

A trial finds a metric that asks for what nothing returns. The check finds a result that depends on
something unseen: a variable, a file, or the calls before it. Both can only stop a run.
"""

import contextlib
import dataclasses
import math
from collections.abc import Iterable

import numpy as np
import pandas as pd

from tsgs.core.errors import FailureKind, StudyError
from tsgs.study.config.manifest import KEYS, metric_of
from tsgs.study.config.pitfalls import warn_of_defaults
from tsgs.study.config.plan import Plan
from tsgs.study.execution.processes import WorkerLostError
from tsgs.study.execution.workers import MAX_LOSSES, Workers, too_many_losses
from tsgs.study.plugins.block import Block
from tsgs.study.plugins.fit import Fit
from tsgs.study.plugins.tasks import TRIAL_REPLICATES, Key, Row
from tsgs.study.storage.rows import agree

_PATIENCE = 20.0  # seconds for a fit of the trial
_FEWEST_SAMPLES = 4  # in a task of the check, so that some fits come after others

Values = list[dict[str, float]]  # as in `Row.values`


def with_trial(plan: Plan, pool: Workers) -> Plan:
    """Refuse a metric that no fit can serve, and note the keys of those with several values."""
    if all(m.is_builtin for m in plan.metrics) and any(e.is_builtin for e in plan.estimators):
        return plan
    pairs: dict[object, tuple[int, int]] = {}  # one for each estimator and each set of models
    for scenario, estimator in np.argwhere(plan.planned).tolist():
        for kind in (estimator, tuple(block.name for block in plan.scenarios[scenario].models)):
            pairs.setdefault(kind, (scenario, estimator))
    timeout = min(plan.timeout or _PATIENCE, _PATIENCE)
    brief, rows = dataclasses.replace(plan, timeout=timeout, keep_estimates=False), list[Row]()
    # A fit may fail, or leave out what others return, by chance.
    for replicate in range(TRIAL_REPLICATES):
        made = compute(brief, pool, sorted({Key(replicate, *pair) for pair in pairs.values()}))
        rows += [row for row in made if not row.failure]
        is_measured = [any(row.values[i] for row in rows) for i in range(len(plan.metrics))]
        if all(is_measured) or any(row.failure_kind is FailureKind.TIMEOUT for row in made):
            break
    offered = {name for row in rows for name in row.offered}
    for metric in plan.metrics:
        warn_of_defaults(metric, sorted(offered), "a block returns a value of that name")
        if len({row.key.estimator for row in rows}) == len(plan.estimators):
            metric.require(offered)
    keys = [list({k: 0 for row in rows for k in row.values[i]}) for i in range(len(plan.metrics))]
    return dataclasses.replace(plan, metric_keys=keys)


def witnesses(plan: Plan, rows: pd.DataFrame) -> tuple[dict[Key, Values], list[Key]]:
    """Choose a fit of each scenario and estimator that involves a plug-in, and one more of each.

    Return the values of those that are among the rows, and the keys of those still to be made.
    """
    wanted = np.array(
        [[bool(_plugins(plan, s, e)) for e in range(plan.shape[2])] for s in range(plan.shape[1])]
    ) & (plan.planned > 0)
    counts = wanted.astype(int)
    counts[wanted.argmax(axis=0), range(plan.shape[2])] *= 2
    counts = np.minimum(counts, plan.planned)
    pairs = rows["scenario"], rows["estimator"]
    usable = rows[rows["failure"].isna() & wanted[pairs]]
    position = usable.groupby(KEYS[1:]).cumcount()
    stored = {
        Key(*(row[key] for key in KEYS)): [
            {c.partition(".")[2]: value for c, value in row.items() if metric_of(c) == metric.id}
            for metric in plan.metrics
        ]
        for row in usable[position < counts[usable["scenario"], usable["estimator"]]].to_dict(
            "records"
        )
    }
    counts[pairs] = 0
    return stored, [
        Key(r, s, e) for s, e in np.argwhere(counts).tolist() for r in range(counts[s, e])
    ]


def check(plan: Plan, pool: Workers, stored: dict[Key, Values], fresh: list[Row]) -> None:
    """Make these fits again, in new processes and the other order, and stop if one differs."""
    first = stored | {row.key: row.values for row in fresh if not row.failure}
    if not first:
        return
    pool.restart()
    unkept = dataclasses.replace(plan, keep_estimates=False)
    changed = []
    for row in compute(unkept, pool, in_order(first)[::-1]):
        if row.failure_kind not in (FailureKind.TIMEOUT, FailureKind.CRASH):  # a busy machine
            changed += [
                (_plugins(plan, row.key.scenario, row.key.estimator, [metric]), row, index)
                for index, metric in enumerate(plan.metrics)
                if not (metric.is_timing or _agree(first[row.key][index], row.values[index]))
            ]
    if not changed:
        return
    plugins, row, index = min(changed, key=lambda change: len(change[0]) or math.inf)
    names = " or ".join(repr(block.name) for block in plugins or [plan.estimators[row.key[2]]])
    before, after = (
        ", ".join(f"{value:.7g}" for value in values[index].values()) or "undefined"
        for values in (first[row.key], row.values)
    )
    cause = f" ({row.failure or row.warning})" if not row.values[index] else ""
    difference = (
        f"one {plan.metrics[index].label} of {plan.estimators[row.key.estimator].label} was "
        f"{before}, and is now {after}{cause}"
    )
    if row.key in stored:
        raise StudyError(
            f"{names} no longer gives what the folder holds, although its code is the same: "
            f"{difference}. It keeps state, or a variable or file that it reads has changed. Undo "
            "that, name the file in depends_on, or choose another --out. Nothing has been changed."
        )
    raise StudyError(
        f"{names} gives another result when a fit is made again: {difference}. It keeps state "
        "between calls, or is random by itself. Let it remember nothing, and draw random numbers "
        "from a parameter `rng` alone."
    )


def in_order(keys: Iterable[Key]) -> list[Key]:
    """Sort fits so that those of one scenario, and within it of one sample, come together."""
    return sorted(keys, key=lambda key: (key.scenario, key.replicate, key.estimator))


def compute(
    plan: Plan, pool: Workers, keys: list[Key], fits: dict[Key, Fit] | None = None
) -> list[Row]:
    """Return some rows, made in about this order. `fits` need only be measured."""
    rows: dict[Key, Row] = {}
    size = max(_FEWEST_SAMPLES * len(plan.estimators), math.ceil(len(keys) / (2 * pool.count)))
    losses = 0
    while waiting := [key for key in keys if key not in rows]:
        parts = (waiting[start : start + size] for start in range(0, len(waiting), size))
        with contextlib.suppress(WorkerLostError):
            for made, error in pool.run(plan.task(part, fits) for part in parts):
                rows |= {row.key: row for row in made}
                if error is not None:
                    raise error
            continue
        if (losses := losses + 1) == MAX_LOSSES:
            raise too_many_losses()
    return [rows[key] for key in keys]


def _plugins(
    plan: Plan, scenario: int, estimator: int, metrics: list[Block] | None = None
) -> list[Block]:
    """Return the user's blocks behind a row."""
    blocks = [plan.estimators[estimator], *plan.scenarios[scenario].models]
    return [block for block in blocks + (metrics or plan.metrics) if not block.is_builtin]


def _agree(first: dict[str, float], second: dict[str, float]) -> bool:
    return all(agree(first.get(key, np.nan), second.get(key, np.nan)) for key in first | second)
