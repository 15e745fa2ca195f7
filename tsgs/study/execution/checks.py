"""Trying plug-ins on a few rows, since reading their code can never tell everything.

The trials show what they return, whether they keep state, and whether they still compute what the
folder holds. The package's own code is hashed in full and keeps no state, so it needs none of this.
"""

import contextlib
import dataclasses
import difflib
import logging
import math
import uuid
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd

from tsgs.core.code_hash import digest
from tsgs.core.errors import FailureKind, StudyError
from tsgs.study.config.manifest import KEYS, metric_of
from tsgs.study.config.pitfalls import warn_of_defaults
from tsgs.study.config.plan import Plan
from tsgs.study.execution.tasks import Task, make_task
from tsgs.study.execution.workers import MAX_LOSSES, WorkerLostError, Workers, too_many_losses
from tsgs.study.plugins.block import DERIVED, INJECTABLE, Block
from tsgs.study.plugins.fit import Fit
from tsgs.study.plugins.sampling import MODELS
from tsgs.study.storage.rows import Key, Row, agree, read_rows, stored_fits

_ROWS = 6  # to compute again, for each estimator under each combination of the user's models
_SECONDS = 20.0  # that those may take, unless the first alone takes longer

Values = dict[Key, list[dict[str, float]]]  # of some rows, as in `Row.values`
Differences = dict[Key, set[int]]  # for each row that was compared, the metrics that differ

log = logging.getLogger("tsgs")


def with_bound_metrics(plan: Plan, pool: Workers) -> Plan:
    """Find out what the other blocks return by name, and refuse a metric that asks for more."""
    asks_by_name = any(set(metric.own_names) - set(DERIVED) for metric in plan.metrics)
    if not asks_by_name and any(block.is_builtin for block in plan.estimators):
        return plan
    keys: dict[tuple[str | int, ...], Key] = {}  # one for each estimator and each set of models
    for scenario, estimator in np.argwhere(plan.planned).tolist():
        models = tuple(getattr(plan.scenarios[scenario], group).name for group in MODELS)
        for kind in (models, (estimator,)):
            keys.setdefault(kind, Key(0, scenario, estimator))
    unmeasured = dataclasses.replace(plan, metrics=[])
    tasks = [_trial_task(unmeasured, [key]) for key in set(keys.values())]
    rows = _run_once(pool, tasks)
    # One fit may fail, or leave out what others return, by chance.
    if any(_lacking(metric, _names_in(rows)) for metric in plan.metrics):
        more = [[key._replace(replicate=r) for r in range(1, _ROWS)] for key in set(keys.values())]
        rows += _run_once(pool, [_trial_task(unmeasured, some) for some in more])
    returned = _names_in(rows)
    have_fitted = {row.key.estimator for row in rows if row.failure is None}
    metrics = [_bound(metric, returned) for metric in plan.metrics]
    for metric in metrics:
        warn_of_defaults(metric, sorted(returned), "a block returns a value of that name")
        for name in _lacking(metric, returned) if len(have_fitted) == len(plan.estimators) else []:
            raise metric.lacks(name, sorted(_available(returned)))
    return dataclasses.replace(plan, metrics=metrics)


def _names_in(rows: list[Row]) -> set[str]:
    return {name for row in rows for name in row.names}


def _bound(metric: Block, returned: set[str]) -> Block:
    """Let its first parameters be the estimate and the truth, unless it asks by name."""
    known, own = {*INJECTABLE["metric"], *DERIVED}, metric.own_names
    # One long name that is returned, or nearly, shows that the others are misspelt.
    hints = [difflib.get_close_matches(name, returned - known, 1, 0.85) for name in own if name[2:]]
    is_meant = set(own) <= returned | known or any(hints)
    return metric.by_name() if is_meant else metric


def _available(returned: set[str]) -> set[str]:
    names = {*returned, *INJECTABLE["metric"], *DERIVED}
    has_matrix = returned & {"covariance", "precision"}
    return (
        names if has_matrix else names - {"estimate", "clean_estimate", "covariance", "precision"}
    )


def _lacking(metric: Block, returned: set[str]) -> list[str]:
    arguments = _bound(metric, returned).injected_arguments
    return [name for name, asked in arguments.items() if asked not in _available(returned)]


def with_trial(plan: Plan, pool: Workers) -> Plan:
    """Record a few rows of the plug-ins, and refuse one whose results depend on earlier calls.

    They are of the first replicates, which lets shards be compared although they share no rows.
    """
    tasks = []
    for estimator, scenarios in _groups(plan):
        keys = [Key(replicate, scenarios[-1], estimator) for replicate in (0, 1)] * (_ROWS // 2)
        keys += [Key(0, scenarios[place], estimator) for place in {0, len(scenarios) // 2}]
        tasks.append(_trial_task(plan, keys))
    first: Values = {}
    differences: Differences = defaultdict(set)
    metric_keys: dict[int, dict[str, None]] = defaultdict(dict)
    for row in _run_once(pool, tasks):
        if row.failure is None:
            values = first.setdefault(row.key, row.values)
            differences[row.key] |= _differing(plan, values, row.values)
            for index, own in enumerate(row.values):
                metric_keys[index] |= dict.fromkeys(own)
    if any(differences.values()):
        _refuse_state(plan, pool, differences)
    unsteady = {(key.estimator, m) for key, metrics in differences.items() for m in metrics}
    trial = [
        [*key, index, name, value]
        for key, values in sorted(first.items())
        for index, metric in enumerate(plan.metrics)
        if not metric.is_timing and (key.estimator, index) not in unsteady
        for name, value in values[index].items()
        if math.isfinite(value)
    ]
    keys_of = {index: list(found) for index, found in metric_keys.items() if found}
    return dataclasses.replace(plan, trial=trial, metric_keys=keys_of)


def _refuse_state(plan: Plan, pool: Workers, differences: Differences) -> None:
    # What is random by itself also differs between two new processes. State starts afresh in each.
    keys = [key for key, metrics in differences.items() if metrics]
    random = _compare(
        plan, _values(_compute(plan, pool, keys)), _values(_compute(plan, pool, keys))
    )
    if suspects := _suspects(plan, {key: random.get(key, set()) for key in differences}):
        log.warning(
            "%s is random by itself: it gives other results for the same seed. Its rows are kept, "
            "but they cannot be reproduced or checked. Let it draw from a parameter `rng`.",
            _names(suspects, "or"),
        )
    stateful = {key: metrics - random.get(key, set()) for key, metrics in differences.items()}
    if suspects := _suspects(plan, stateful):
        raise StudyError(
            f"{_names(suspects, 'or')} gives another result when a call is repeated, so it keeps "
            "state, such as a random generator that was made once. Replicates would repeat each "
            "other. Give the function a parameter `rng`, and draw from that alone."
        )


def present_versions(
    plan: Plan, stored: dict[str, str], folder: Path, pool: Workers
) -> dict[str, str]:
    """Return each plug-in's version: the stored one while its rows still hold, or else a new one.

    A version is a hash of what the plug-in computed in the trial. So it is the same in any folder,
    and a plug-in that goes back to an earlier behaviour finds its earlier rows.
    """
    tried = digest(
        [f"{part:.6g}" if type(part) is float else part for r in plan.trial for part in r]
    )
    versions = {block.name: tried for block in plan.blocks if not block.is_builtin} | stored
    have_changed: set[str] = set()
    while changed := _changed_plugins(plan.with_versions(versions), folder, pool):
        for name in changed:
            # The trial's rows may not be among those that show the change.
            is_unseen = name in have_changed or versions[name] == tried
            versions[name] = digest(versions[name], changed[name]) if is_unseen else tried
        have_changed |= set(changed)
    return versions


def _changed_plugins(plan: Plan, folder: Path, pool: Workers) -> dict[str, str]:
    """Compute some stored rows again; return the plug-ins that differ, with a hash of the rows."""
    if not (stored := _stored_values(plan, folder, pool)):
        return {}
    rows = _compute(plan, pool, stored)
    differences = _compare(plan, stored, now := _values(rows))
    if keys := [key for key, metrics in differences.items() if metrics]:
        random = _compare(plan, now, _values(_compute(plan, pool, keys)))
        unsteady = {(key.estimator, m) for key, metrics in random.items() for m in metrics}
        differences = {
            key: {metric for metric in metrics if (key.estimator, metric) not in unsteady}
            for key, metrics in differences.items()
        }
    if not (changed := _suspects(plan, differences)):
        log.info("%d stored fits of plug-ins were computed again; none has changed.", len(now))
        return {}
    keys = [key for key, metrics in differences.items() if metrics]
    _refuse_new_failures(plan, rows, differences)
    key = keys[0]
    metric = min(differences[key])
    before, after = (
        ", ".join(f"{value:.7g}" for value in values[key][metric].values()) or "undefined"
        for values in (stored, now)
    )
    log.warning(
        "%d of %d stored fits have changed when computed again: one %s of %s was %s, and is now "
        "%s. So all rows of %s are computed anew.",
        *(len(keys), len(now), plan.metrics[metric].label, plan.estimators[key.estimator].label),
        *(before, after, _names(changed, "and")),
    )
    return dict.fromkeys((block.name for block in changed), digest([now[key] for key in keys]))


def _refuse_new_failures(plan: Plan, rows: list[Row], differences: Differences) -> None:
    """Stop if all that changed for some estimator is that it fails: its surroundings are broken."""
    for estimator, block in enumerate(plan.estimators):
        own = [row for row in rows if row.key.estimator == estimator and differences[row.key]]
        if own and all(r.failure or differences[r.key] <= set(r.failed_metrics) for r in own):
            raise StudyError(
                f"Stored fits of {block.label} fail when they are computed again, although the "
                f"code is the same ({own[0].failure or own[0].warning}). Nothing has been "
                "changed. Mend that, or choose another --out."
            )


def _plugin_models(plan: Plan, scenario: int) -> list[Block]:
    models = (getattr(plan.scenarios[scenario], group) for group in MODELS)
    return [block for block in models if not block.is_builtin]


def _groups(plan: Plan) -> list[tuple[int, list[int]]]:
    """Pair each estimator with scenarios that share their plug-ins, if any is the user's."""
    if all(block.is_builtin for block in plan.blocks):
        return []
    scenarios, planned = defaultdict(list), plan.planned
    for position in range(len(plan.scenarios)):
        scenarios[tuple(block.name for block in _plugin_models(plan, position))].append(position)
    return [
        (estimator, own)
        for estimator, block in enumerate(plan.estimators)
        for models, positions in scenarios.items()
        if models or not all(other.is_builtin for other in [block, *plan.metrics])
        if (own := [position for position in positions if planned[position, estimator]])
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
        for row in own.iloc[_spread(own["seconds"])].to_dict("records"):
            values[Key(*(row[key] for key in KEYS))] = [
                {c.partition(".")[2]: v for c, v in row.items() if metric_of(c) == metric.id}
                for metric in plan.metrics
            ]
        without_rows[:, scenarios, estimator] = own.empty
    fits: dict[Key, Fit] = {}
    unchecked = dict(enumerate(groups)) if without_rows.any() else {}
    for some in stored_fits(folder, plan, without_rows, failures=False) if unchecked else []:
        for index, (estimator, scenarios) in list(unchecked.items()):
            wanted = set(scenarios)
            if keys := [k for k in some if k.estimator == estimator and k.scenario in wanted]:
                seconds = pd.Series([some[key].seconds for key in keys])
                fits |= {keys[place]: some[keys[place]] for place in _spread(seconds)}
                del unchecked[index]
    return values | _values(_compute(plan, pool, fits, fits))


def _spread(seconds: pd.Series) -> list[int]:
    """Return the positions of a few fits that take so long, from the first to the last."""
    affordable = int(_SECONDS / max(np.nan_to_num(seconds.mean()), 1e-9))
    count = min(len(seconds), _ROWS, max(affordable, 1))
    return list(map(round, np.linspace(0, len(seconds) - 1, count)))


def _trial_task(plan: Plan, keys: list[Key]) -> Task:
    # A shard waits even for a slow fit, because nothing else can compare it with the others.
    _, shards = plan.shard
    timeout = plan.timeout if shards > 1 else min(plan.timeout or _SECONDS, _SECONDS)
    return make_task(plan, keys)._replace(timeout=timeout, keep_estimates=False, lists_names=True)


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
) -> list[Row]:
    """Return some rows from a new process, but for timeouts: a busy machine is no change."""
    rows: list[Row] = []
    while waiting := sorted(keys)[len(rows) :]:
        task = make_task(plan, waiting, fits)._replace(run=plan.token + uuid.uuid4().hex)
        rows += _run_once(pool, [task])
    return [row for row in rows if row.failure_kind is not FailureKind.TIMEOUT]


def _values(rows: list[Row]) -> Values:
    return {row.key: row.values for row in rows}


def _compare(plan: Plan, first: Values, second: Values) -> Differences:
    return {key: _differing(plan, first[key], second[key]) for key in first if key in second}


def _differing(
    plan: Plan, first: list[dict[str, float]], second: list[dict[str, float]]
) -> set[int]:
    return {
        index
        for index, (metric, a, b) in enumerate(zip(plan.metrics, first, second, strict=True))
        if not metric.is_timing
        and not all(agree(a.get(k, np.nan), b.get(k, np.nan)) for k in a | b)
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
        involved += [(m, i in metrics) for i, m in enumerate(plan.metrics) if not m.is_builtin]
        for block, differs in involved:
            _, seen = shared.setdefault(block.id, (block, {}))
            seen[estimator] = seen.get(estimator, False) or differs
    for block, seen in shared.values():
        if all(seen.values()) or any(seen[e] and plan.estimators[e].is_builtin for e in seen):
            suspects[block.id] = block
    return list(suspects.values())


def _names(blocks: list[Block], conjunction: str) -> str:
    return f" {conjunction} ".join(dict.fromkeys(repr(block.name) for block in blocks))
