"""Running all the searches of a study side by side, a stage at a time.

Each stage is an ordinary plan with its own counts of replicates, as in a focused study. Its
samples come from other seeds than the study's, so the last plan, which runs the worst points with
the study's own seed, has no selection bias.
"""

import dataclasses
import itertools
import logging
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tsgs.core.arrays import Floats
from tsgs.core.code_hash import digest
from tsgs.study.config.numbers import single_number
from tsgs.study.config.plan import Plan
from tsgs.study.config.presentation import goals_of
from tsgs.study.execution.tasks import NO_SAMPLE
from tsgs.study.plugins.sampling import Scenario
from tsgs.study.statistics.focus import FIRST_STAGE
from tsgs.study.statistics.search import Found, Request, Search, search

FOLDER = "search"  # within the results folder, for the rows of the stages

log = logging.getLogger("tsgs")


class Target(NamedTuple):
    """What one search is for, as positions in the plan."""

    metric: int
    box: int
    estimator: int


def targets_of(plan: Plan) -> list[Target]:
    """Return the searches of a plan."""
    sizes = len(plan.metrics), len(plan.boxes), len(plan.estimators)
    return [Target(*positions) for positions in itertools.product(*map(range, sizes))]


def most_fits(plan: Plan) -> tuple[int, int]:
    """Return how many fits the searches may take, and the fresh replicates at the worst points."""
    targets, budget = targets_of(plan), single_number(plan.config, "budget")
    searches = sum(bool(plan.boxes[target.box].intervals) for target in targets)
    others = (len(plan.estimators) - 1) * min(FIRST_STAGE, plan.replicates)
    return searches * budget, len(targets) * plan.replicates + searches * others


def run_searches(plan: Plan, complete: Callable[[Plan], pd.DataFrame]) -> dict[Target, Found]:
    """Return what each search finds. `complete` returns the rows of a stage's plan."""
    searches, found = _searches(plan), {}
    answers: dict[Target, Any] = dict.fromkeys(searches)
    while True:
        requests = {}
        for target, answer in answers.items():
            try:
                requests[target] = searches[target].send(answer)  # None starts it
            except StopIteration as end:
                found[target] = end.value
        if not requests:
            return {target: found[target] for target in searches}
        answers = _answer(plan, requests, complete)


def first_stage(plan: Plan) -> Plan:
    """Return the plan of the first stage, which no rows decide."""
    searches = _searches(plan)
    requests = {t: next(searches[t]) for t in searches if plan.boxes[t.box].intervals}
    return _stage(plan, requests)[0]


def _searches(plan: Plan) -> dict[Target, Search]:
    budget = single_number(plan.config, "budget")
    boxes = {target: plan.boxes[target.box] for target in targets_of(plan)}
    return {
        t: search(list(box.intervals.values()), budget, box.template.seed)
        for t, box in boxes.items()
    }


def _stage(
    plan: Plan, requests: dict[Target, Request]
) -> tuple[Plan, dict[Target, list[Scenario]]]:
    scenarios = {}
    for target, request in requests.items():
        box = plan.boxes[target.box]
        seed = int(digest(box.template.seed, FOLDER, request.round), 16)
        scenarios[target] = [box.at(point, seed) for point in request.points]
    wanted = [(s, t.estimator, requests[t].replicates) for t in requests for s in scenarios[t]]
    return dataclasses.replace(_with_counts(plan, wanted), keep_estimates=False), scenarios


def _answer(
    plan: Plan, requests: dict[Target, Request], complete: Callable[[Plan], pd.DataFrame]
) -> dict[Target, Floats]:
    stage, scenarios = _stage(plan, requests)
    rows = complete(stage)
    no_sample = rows["failure"].fillna("").str.startswith(NO_SAMPLE)
    if no_sample.any():
        log.warning("The search skips some samples. %s", rows["failure"][no_sample].iloc[0])
    by_key = rows.assign(failed=rows["failure"].notna() & ~no_sample).set_index(
        ["estimator", "replicate", "scenario"]
    )
    positions = {scenario.id: position for position, scenario in enumerate(stage.scenarios)}
    goals, answers = goals_of(plan.describe()), {}
    for target, request in requests.items():
        metric = plan.metrics[target.metric].id
        keys = (
            [target.estimator],
            range(request.replicates),
            [positions[s.id] for s in scenarios[target]],
        )
        own = by_key.reindex(pd.MultiIndex.from_product(keys))
        values, failed = (
            own[key].to_numpy().reshape(request.replicates, -1) for key in (metric, "failed")
        )
        answers[target] = np.where(failed, np.inf, goals[metric].losses(values))
    return answers


def confirming_plan(plan: Plan, found: dict[Target, Found]) -> Plan:
    """Plan the worst points: each estimator in full at its own, and briefly at the others'."""
    wanted: list[tuple[Scenario, int, int]] = []
    names: dict[str, str | None] = {}
    for target, outcome in found.items():
        box = plan.boxes[target.box]
        for point in [outcome.worst, *([outcome.failing] if outcome.failing else [])]:
            scenario = box.at(point)
            names.setdefault(scenario.id, box.name)
            wanted.append((scenario, target.estimator, plan.replicates))
            wanted += [
                (scenario, other, min(FIRST_STAGE, plan.replicates))
                for other in range(len(plan.estimators))
            ]
    plan = _with_counts(plan, wanted)
    return dataclasses.replace(plan, case_names=tuple(names[s.id] for s in plan.scenarios))


def _with_counts(plan: Plan, wanted: Iterable[tuple[Scenario, int, int]]) -> Plan:
    """Return the plan that gives these scenarios and estimators at least so many replicates."""
    scenarios: dict[str, Scenario] = {}
    counts: dict[str, list[int]] = {}
    for scenario, estimator, replicates in wanted:
        scenarios.setdefault(scenario.id, scenario)
        own = counts.setdefault(scenario.id, [0] * len(plan.estimators))
        own[estimator] = max(own[estimator], replicates)
    return dataclasses.replace(
        plan,
        scenarios=list(scenarios.values()),
        counts=list(counts.values()),
        replicates=max(map(max, counts.values())),
        case_names=(),
    )
