"""Checking plug-ins by their behaviour, since reading their code can never tell everything.

Both checks compute a few rows twice. The package's own code is hashed in full and keeps no state,
so a study without plug-ins is not checked.
"""

import contextlib
import logging
import uuid
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd

from tsgs.core.errors import FailureKind, StudyError
from tsgs.study.config.manifest import KEYS
from tsgs.study.config.plan import Plan
from tsgs.study.execution.tasks import Task, make_task
from tsgs.study.execution.workers import MAX_LOSSES, WorkerLostError, Workers, too_many_losses
from tsgs.study.plugins.block import Block
from tsgs.study.plugins.sampling import MODELS
from tsgs.study.storage.folder import read_revisions, write_revisions
from tsgs.study.storage.rows import Fit, Key, Row, read_rows, stored_fits

_ROWS = 6  # to compute again, for each estimator under each combination of the user's models
_SECONDS = 20.0  # that those may take, unless the first alone takes longer
_ROUNDING = 1e-6  # relative; processors differ by far less, and no table shows so small a change

Values = dict[Key, list[float]]  # the metrics of some rows
Differences = dict[Key, set[int]]  # for each row that was compared, the metrics that differ

log = logging.getLogger("tsgs")


def refuse_hidden_state(plan: Plan, pool: Workers) -> None:
    """Refuse a plug-in whose results depend on earlier calls, and so on the split of the work."""
    tasks = []
    for estimator, scenarios in _groups(plan):
        keys = [Key(replicate, scenarios[-1], estimator) for replicate in (0, 1)] * (_ROWS // 2)
        timeout = min(plan.timeout or _SECONDS, _SECONDS)
        tasks.append(make_task(plan, keys)._replace(timeout=timeout))
    first: Values = {}
    differences: Differences = defaultdict(set)
    for row in _run_once(pool, tasks):
        if row.failure is None:
            differences[row.key] |= _differing(
                plan, first.setdefault(row.key, row.values), row.values
            )
    if not any(differences.values()):
        return
    # What is random by itself also differs between two new processes. State starts afresh in each.
    keys = [key for key, metrics in differences.items() if metrics]
    random = _compare(plan, _compute(plan, pool, keys), _compute(plan, pool, keys))
    _warn_of_randomness(plan, differences, random)
    stateful = {key: metrics - random.get(key, set()) for key, metrics in differences.items()}
    if suspects := _suspects(plan, stateful):
        raise StudyError(
            f"{_names(suspects, 'or')} gives another result when a call is repeated, so it keeps "
            "state, such as a random generator that was made once. Replicates would repeat each "
            "other. Give the function a parameter `rng`, and draw from that alone."
        )


def revise_stale_plugins(
    plan: Plan, folder: Path, pool: Workers, rows_in: Path | None = None
) -> dict[str, int]:
    """Compute some stored rows again; return the revisions, raised for changed plug-ins."""
    revisions = read_revisions(folder)
    stored = _stored_values(plan, rows_in or folder, pool)
    if not stored:
        return revisions
    now = _compute(plan, pool, stored)
    differences = _compare(plan, stored, now)
    if keys := [key for key, metrics in differences.items() if metrics]:
        random = _compare(plan, now, _compute(plan, pool, keys))
        _warn_of_randomness(plan, differences, random)
        unsteady = {
            (key.estimator, metric) for key, metrics in random.items() for metric in metrics
        }
        differences = {
            key: {metric for metric in metrics if (key.estimator, metric) not in unsteady}
            for key, metrics in differences.items()
        }
    if not (changed := _suspects(plan, differences)):
        log.info(
            "%d stored fits of plug-ins were computed again; none has changed.", len(differences)
        )
        return revisions
    key = next(key for key, metrics in differences.items() if metrics)
    metric = min(differences[key])
    log.warning(
        "%d of %d stored fits have changed when computed again: one %s of %s was %.7g, and is now "
        "%.7g. So all rows of %s are computed anew.",
        *(sum(map(bool, differences.values())), len(differences), plan.metrics[metric].label),
        *(plan.estimators[key.estimator].label, stored[key][metric], now[key][metric]),
        _names(changed, "and"),
    )
    revisions |= {block.name: block.revision + 1 for block in changed}
    write_revisions(folder, revisions)
    return revisions


def _plugin_models(plan: Plan, scenario: int) -> list[Block]:
    models = (getattr(plan.scenarios[scenario], group) for group in MODELS)
    return [block for block in models if not block.is_builtin]


def _groups(plan: Plan) -> list[tuple[int, list[int]]]:
    """Pair each estimator with scenarios that share their plug-ins, if any is the user's."""
    if all(block.is_builtin for block in plan.blocks):
        return []
    scenarios = defaultdict(list)
    for position in range(len(plan.scenarios)):
        scenarios[tuple(block.name for block in _plugin_models(plan, position))].append(position)
    return [
        (estimator, positions)
        for estimator, block in enumerate(plan.estimators)
        for models, positions in scenarios.items()
        if models or not all(other.is_builtin for other in [block, *plan.metrics])
    ]


def _stored_values(plan: Plan, folder: Path, pool: Workers) -> Values:
    """Return the metrics of a few stored rows of each group, or else of its stored estimates."""
    if not (groups := _groups(plan)):
        return {}
    rows, _ = read_rows(folder, plan.describe())
    rows = rows[rows["failure"].isna()]
    values: Values = {}
    without_rows = np.zeros(plan.shape, bool)
    for estimator, scenarios in groups:
        own = rows[(rows["estimator"] == estimator) & rows["scenario"].isin(scenarios)]
        chosen = own.iloc[_spread(own["seconds"])]
        metrics = chosen[[block.id for block in plan.metrics]].to_numpy().tolist()
        values |= dict(zip(map(Key._make, chosen[KEYS].to_numpy().tolist()), metrics, strict=True))
        without_rows[:, scenarios, estimator] = own.empty
    fits: dict[Key, Fit] = {}
    for some in (
        stored_fits(folder, plan, without_rows, failures=False) if without_rows.any() else []
    ):
        for estimator, scenarios in groups:
            keys = [
                key for key in some if key.estimator == estimator and key.scenario in set(scenarios)
            ]
            if keys and not any(
                key.estimator == estimator and key.scenario in scenarios for key in fits
            ):
                seconds = pd.Series([some[key].seconds for key in keys])
                fits |= {keys[index]: some[keys[index]] for index in _spread(seconds)}
    return values | _compute(plan, pool, fits, fits)


def _spread(seconds: pd.Series) -> list[int]:
    """Return the positions of a few fits that take so long, from the first to the last."""
    affordable = int(_SECONDS / max(np.nan_to_num(seconds.mean()), 1e-9))
    count = min(len(seconds), _ROWS, max(affordable, 1))
    return list(map(round, np.linspace(0, len(seconds) - 1, count)))


def _run_once(pool: Workers, tasks: list[Task]) -> list[Row]:
    """Return the rows that the tasks make before their deadline."""
    for _ in range(MAX_LOSSES):
        with contextlib.suppress(WorkerLostError):
            outcomes = list(pool.run(tasks)) if tasks else []
            for _, error in outcomes:
                if error is not None:
                    raise error
            return [row for rows, _ in outcomes for row in rows]
    raise too_many_losses()


def _compute(
    plan: Plan, pool: Workers, keys: Iterable[Key], fits: dict[Key, Fit] | None = None
) -> Values:
    """Return the metrics of some rows, from a new process. A failed fit has NaN."""
    values: Values = {}
    waiting = sorted(keys)
    while waiting:
        task = make_task(plan, waiting, fits)._replace(run=plan.token + uuid.uuid4().hex)
        rows = _run_once(pool, [task])
        # A busy machine is no change of the code.
        values |= {r.key: r.values for r in rows if r.failure_kind is not FailureKind.TIMEOUT}
        waiting = waiting[len(rows) :]
    return values


def _compare(plan: Plan, first: Values, second: Values) -> Differences:
    return {key: _differing(plan, first[key], second[key]) for key in first if key in second}


def _differing(plan: Plan, first: list[float], second: list[float]) -> set[int]:
    agree = np.isclose(first, second, rtol=_ROUNDING, atol=1e-12, equal_nan=True)
    return {
        index
        for index, metric in enumerate(plan.metrics)
        if not agree[index] and not metric.is_timing
    }


def _suspects(plan: Plan, differences: Differences) -> list[Block]:
    """Return the plug-ins that may have caused the differences.

    An estimator whose rows differ is always among them. So is a model or a metric behind those
    rows, unless it gives the same as before with another estimator and differs with none of ours.
    """
    suspects: dict[str, Block] = {}
    shared: dict[str, tuple[Block, dict[int, bool]]] = {}  # with whether each estimator differs
    for (_, scenario, estimator), metrics in differences.items():
        if metrics and not (block := plan.estimators[estimator]).is_builtin:
            suspects[block.id] = block
        involved = [(model, bool(metrics)) for model in _plugin_models(plan, scenario)]
        involved += [
            (m, index in metrics) for index, m in enumerate(plan.metrics) if not m.is_builtin
        ]
        for block, differs in involved:
            seen = shared.setdefault(block.id, (block, {}))[1]
            seen[estimator] = seen.get(estimator, False) or differs
    for block, seen in shared.values():
        if all(seen.values()) or any(seen[e] and plan.estimators[e].is_builtin for e in seen):
            suspects[block.id] = block
    return list(suspects.values())


def _warn_of_randomness(plan: Plan, compared: Iterable[Key], random: Differences) -> None:
    if suspects := _suspects(plan, {key: random.get(key, set()) for key in compared}):
        log.warning(
            "%s is random by itself: it gives other results for the same seed. Its rows are kept, "
            "but they cannot be reproduced or checked. Let it draw from a parameter `rng`.",
            _names(suspects, "or"),
        )


def _names(blocks: list[Block], conjunction: str) -> str:
    return f" {conjunction} ".join(dict.fromkeys(repr(block.name) for block in blocks))
