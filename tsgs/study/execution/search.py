"""Running all the searches of a study side by side, a stage at a time.

Each stage is an ordinary plan with its own counts of replicates, as in a focused study. Its
samples come from other seeds than the study's, so the last plan, which runs the worst points with
the study's own seed, has no selection bias.
"""

import dataclasses
import functools
import itertools
import logging
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tsgs.core.arrays import Floats
from tsgs.core.code_hash import digest
from tsgs.core.csv_files import write_csv
from tsgs.core.errors import FailureKind
from tsgs.core.files import claim, remove, write_json
from tsgs.study.config.manifest import Goal, goals_of, has_failed, metric_columns, with_settings
from tsgs.study.config.plan import Plan, command_for
from tsgs.study.config.scenarios import Box, Point, single_number
from tsgs.study.plugins.block import Block
from tsgs.study.plugins.sampling import Sampler, Scenario, running
from tsgs.study.statistics.focus import FIRST_STAGE
from tsgs.study.statistics.search import Found, Request, Search, search
from tsgs.study.storage.folder import SEARCH_DETAILS, SEARCH_PROGRESS, SEARCHED

FOLDER = "search"  # within the results folder, for the rows of the stages

# Given the plan of a stage, this returns its rows. It may ask where some rows put the leaders.
RunStage = Callable[[Plan, Callable[[pd.DataFrame], pd.DataFrame]], pd.DataFrame]

log = logging.getLogger("tsgs")

_PICTURED_ROWS = 200


class Target(NamedTuple):
    """What one search is for. The box and the estimator are positions in the plan."""

    metric: str  # its column in the stored rows
    box: int
    estimator: int


def targets_of(plan: Plan) -> list[Target]:
    """Return the searches of a plan."""
    return [
        Target(f"{metric.id}.{key}" if key else metric.id, position, int(estimator))
        for index, metric in enumerate(plan.metrics)
        for key in (plan.metric_keys[index] if plan.metric_keys else []) or [""]
        for position, box in enumerate(plan.boxes)
        for estimator in np.flatnonzero(box.counts)
    ]


def most_fits(plan: Plan) -> tuple[int, int]:
    """Return how many fits the searches may take, and the fresh replicates at the worst points."""
    searching = confirming = 0
    for target in targets_of(plan):
        box = plan.boxes[target.box]
        confirming += (own := box.counts[target.estimator])
        if box.intervals:
            searching += single_number(plan.config, "budget")
            confirming += sum(min(FIRST_STAGE, count) for count in box.counts) - min(
                FIRST_STAGE, own
            )
    return searching, confirming


def run_searches(plan: Plan, run_stage: RunStage) -> dict[Target, Found]:
    """Return what each search finds. `run_stage` returns the rows of a stage's plan."""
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
        answers = _answer(plan, requests, run_stage)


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
    plan: Plan, requests: dict[Target, Request], run_stage: RunStage
) -> dict[Target, Floats]:
    stage, scenarios = _stage(plan, requests)
    rows = run_stage(stage, functools.partial(_leaders, stage, requests, scenarios))
    no_sample = rows["failure_kind"] == FailureKind.NO_SAMPLE
    if no_sample.any():
        log.warning("The search skips some samples. %s", rows["failure"][no_sample].iloc[0])
    by_key = rows.assign(no_sample=no_sample).set_index(["estimator", "replicate", "scenario"])
    positions = {scenario.id: position for position, scenario in enumerate(stage.scenarios)}
    goals, answers = goals_of(plan.describe(), [t.metric for t in requests]), {}
    for target, request in requests.items():
        metric = target.metric
        keys = (
            [target.estimator],
            range(request.replicates),
            [positions[s.id] for s in scenarios[target]],
        )
        own = by_key.reindex(pd.MultiIndex.from_product(keys))
        own = own if metric in own else own.assign(**{metric: np.nan})
        values, failed = (
            column.to_numpy().reshape(request.replicates, -1)
            for column in (own[metric], has_failed(own, metric) & ~own["no_sample"])
        )
        answers[target] = np.where(failed, np.inf, goals[metric].losses(values))
    return answers


def _leaders(
    stage: Plan,
    requests: dict[Target, Request],
    scenarios: dict[Target, list[Scenario]],
    rows: pd.DataFrame,
) -> pd.DataFrame:
    """Return the worst point of each search among those rows of a stage that are there."""
    manifest, leaders = stage.describe(), []
    names, goals = metric_columns(manifest, rows), goals_of(manifest, rows)
    positions = {scenario.id: position for position, scenario in enumerate(stage.scenarios)}
    groups = rows.groupby(["estimator", "scenario"])[list(names)]
    means, counts = groups.mean().to_dict(), groups.size().to_dict()
    for target, request in requests.items():
        keys = [(target.estimator, positions[scenario.id]) for scenario in scenarios[target]]
        found = pd.Series([means.get(target.metric, {}).get(key) for key in keys], dtype=float)
        if found.notna().any():
            worst, box = goals[target.metric].loss(found).idxmax(), stage.boxes[target.box]
            block, template = stage.estimators[target.estimator], box.template
            sizes = [
                f"{k}={getattr(template, k)}" for k in ("p", "fraction") if k not in box.intervals
            ]
            point = dict(zip(box.intervals, request.points[worst], strict=True))
            leaders.append(
                {
                    "metric": names[target.metric],
                    "box": target.box,
                    "design": ", ".join([box.name or template.contamination.label, *sizes]),
                    "estimator": with_settings(block.label, block.shown),
                    "point": ", ".join(f"{k.rpartition('.')[2]} = {v:g}" for k, v in point.items()),
                    "mean": found[worst],
                    "replicates": counts[keys[worst]],
                }
            )
    return pd.DataFrame(leaders)


def confirming_plan(plan: Plan, found: dict[Target, Found]) -> Plan:
    """Plan the worst points: each estimator in full at its own, and briefly at the others'."""
    wanted: list[tuple[Scenario, int, int]] = []
    names: dict[str, str | None] = {}
    for target, outcome in found.items():
        box = plan.boxes[target.box]
        for point in [outcome.worst, *([outcome.failing] if outcome.failing else [])]:
            scenario = box.at(point)
            names.setdefault(scenario.id, box.name)
            wanted.append((scenario, target.estimator, box.counts[target.estimator]))
            wanted += [(scenario, e, min(FIRST_STAGE, count)) for e, count in enumerate(box.counts)]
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


def write_worst_points(
    folder: Path, plan: Plan, found: dict[Target, Found], rows: pd.DataFrame, summary: pd.DataFrame
) -> list[dict[str, Any]]:
    """Write both files from the results of the confirming plan, and return the second's entries."""
    goals = goals_of(plan.describe(), rows)
    pairs = rows[["scenario", "estimator"]].drop_duplicates().itertuples(index=False)
    keys = itertools.product(goals, [(plan.scenarios[s].id, e) for s, e in pairs])
    positions = {(metric, *pair): position for position, (metric, pair) in enumerate(keys)}
    is_troubled = summary["failures"] + summary["breakdowns"] > 0

    def row_of(target: Target, point: Point) -> int:
        return positions[target.metric, plan.boxes[target.box].at(point).id, target.estimator]

    details: list[dict[str, Any]] = []
    for target, outcome in found.items():
        box, point = plan.boxes[target.box], outcome.worst
        if target.metric not in goals:  # a key that a metric gave only in its trial
            continue
        # A failure that fresh replicates do not repeat must not hide the worst mean.
        if outcome.failing and is_troubled[row_of(target, outcome.failing)]:
            point = outcome.failing
        scenario, others = box.at(point), np.flatnonzero(box.counts).tolist()
        # In a folder of its own, the command leaves this study's report alone.
        flags = ["--out", f"runs/{plan.config.name}-point-{scenario.id[:6]}"]
        if [replicates := max(box.counts)] != plan.config.settings["replicates"]:  # of its case
            flags.insert(0, f"replicates={replicates}")
        estimators = [plan.estimators[e] for e in others]
        details.append(
            {
                "row": row_of(target, point),
                "rows_of_all_estimators": [
                    row_of(target._replace(estimator=e), point) for e in others
                ],
                "box": target.box,
                "intervals": {key: str(interval) for key, interval in box.intervals.items()},
                "point": dict(zip(box.intervals, point, strict=True)),
                "kind": _kind(scenario.contamination),
                "command": command_for(plan.config, scenario, estimators, *flags),
                "failed_in_search": outcome.failing is not None,
                "profile_centre": dict(zip(box.intervals, outcome.worst, strict=True)),
                "profiles": _profiles(box, outcome, goals[target.metric]),
                "sample": _projected_sample(scenario) if box.intervals else None,
            }
        )
    worst = [entry["row"] for entry in details]
    write_csv(claim(folder, SEARCHED), summary.loc[worst])
    write_json(claim(folder, SEARCH_DETAILS), {"worst_points": details})
    remove(folder, [SEARCH_PROGRESS])
    return details


def _kind(contamination: Block) -> str | None:
    """Return what a contamination calls itself with these parameters, if it has `in_words`."""
    in_words = getattr(contamination.source.plugin, "in_words", None)
    return str(in_words(**contamination.params)) if in_words else None


def _profiles(box: Box, outcome: Found, goal: Goal) -> dict[str, Any]:
    """Return the mean at each value of each setting; for a metric with a target, its distance."""
    profiles = {}
    for key, losses in zip(box.intervals, outcome.profiles, strict=False):
        frame = pd.DataFrame(losses)
        means = frame.replace(np.inf, np.nan).mean() * (goal.sign if goal.target is None else 1)
        profiles[key] = {
            "values": list(losses),
            "means": [None if np.isnan(mean) else float(f"{mean:.4g}") for mean in means],
            "failures": np.isinf(frame).sum().tolist(),
            "replicates": len(frame),
        }
    return profiles


def _projected_sample(scenario: Scenario) -> dict[str, Any] | None:
    """Return the first sample, whitened, on the two axes along which its bad rows lie furthest."""
    if scenario.is_private:
        return None
    try:
        with running(scenario.distribution.code):
            sample = Sampler().draw(scenario, 0).values
        root = np.linalg.cholesky(sample["truth"])
    except Exception:  # it has no truth, or its rows record that it cannot be drawn
        return None
    centred = np.nan_to_num(sample["X"] - sample["true_location"])
    white = np.linalg.solve(root, centred.T).T
    is_bad = np.asarray(sample["contaminated"].any(axis=1))
    # A trace of all rows decides the second axis where the bad ones lie on a line.
    moments = white[is_bad].T @ white[is_bad] + 1e-6 * white.T @ white
    axes = np.linalg.eigh(moments)[1][:, :-3:-1]
    axes *= np.where(white[is_bad].sum(axis=0) @ axes < 0, -1, 1)
    x, y = (white @ axes)[:_PICTURED_ROWS].T.round(2).tolist()
    return {"x": x, "y": y, "is_bad": is_bad[:_PICTURED_ROWS].tolist()}
