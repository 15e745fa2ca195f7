"""Writing what a search found: searched.csv, and search.json for its report."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tsgs.core.csv_files import write_csv
from tsgs.core.files import write_json
from tsgs.study.config.box import Box, Point
from tsgs.study.config.command import command_for
from tsgs.study.config.plan import Plan
from tsgs.study.config.presentation import Goal, goals_of
from tsgs.study.execution.search import Target
from tsgs.study.plugins.block import Block
from tsgs.study.plugins.sampling import Sampler, Scenario
from tsgs.study.statistics.search import Found
from tsgs.study.storage.folder import SEARCH_DETAILS, SEARCHED

_PICTURED_ROWS = 200


def write_worst_points(
    folder: Path, plan: Plan, found: dict[Target, Found], summary: pd.DataFrame
) -> list[int]:
    """Write both files from the summary of the confirming plan, and return its rows in the first.

    That summary has a row for each metric, scenario and estimator, in this order.
    """
    goals, (_, scenarios, estimators) = list(goals_of(plan.describe()).values()), plan.shape
    positions = {scenario.id: position for position, scenario in enumerate(plan.scenarios)}

    def first_row(target: Target, point: Point) -> int:
        position = positions[plan.boxes[target.box].at(point).id]
        return (target.metric * scenarios + position) * estimators

    details: list[dict[str, Any]] = []
    for target, outcome in found.items():
        box, point = plan.boxes[target.box], outcome.worst
        # A failure that fresh replicates do not repeat must not hide the worst mean.
        if (
            outcome.failing
            and summary["failures"][first_row(target, outcome.failing) + target.estimator]
        ):
            point = outcome.failing
        first, scenario = first_row(target, point), box.at(point)
        details.append(
            {
                "row": first + target.estimator,
                "rows_of_all_estimators": list(range(first, first + estimators)),
                "box": target.box,
                "intervals": {key: str(interval) for key, interval in box.intervals.items()},
                "point": dict(zip(box.intervals, point, strict=True)),
                "kind": _kind(scenario.contamination),
                "command": command_for(plan.config, scenario),
                "failed_in_search": outcome.failing is not None,
                "profile_centre": dict(zip(box.intervals, outcome.worst, strict=True)),
                "profiles": _profiles(box, outcome, goals[target.metric]),
                "sample": _projected_sample(scenario) if box.intervals else None,
            }
        )
    rows = [entry["row"] for entry in details]
    write_csv(folder / SEARCHED, summary.loc[rows])
    write_json(folder / SEARCH_DETAILS, {"worst_points": details})
    return rows


def _kind(contamination: Block) -> str | None:
    """Return what a contamination calls itself with these parameters, if it has `in_words`."""
    in_words = getattr(contamination.plugin, "in_words", None)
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
    if scenario.distribution.shape:  # a real table is never copied into the results
        return None
    try:
        sample = Sampler().draw(scenario, 0)
    except Exception:  # its rows record that
        return None
    centred = np.nan_to_num(sample.X - sample.true_location)
    white = np.linalg.solve(np.linalg.cholesky(sample.truth), centred.T).T
    is_bad = np.asarray(sample.contaminated.any(axis=1))
    # A trace of all rows decides the second axis where the bad ones lie on a line.
    moments = white[is_bad].T @ white[is_bad] + 1e-6 * white.T @ white
    axes = np.linalg.eigh(moments)[1][:, :-3:-1]
    axes *= np.where(white[is_bad].sum(axis=0) @ axes < 0, -1, 1)
    x, y = (white @ axes)[:_PICTURED_ROWS].T.round(2).tolist()
    return {"x": x, "y": y, "is_bad": is_bad[:_PICTURED_ROWS].tolist()}
