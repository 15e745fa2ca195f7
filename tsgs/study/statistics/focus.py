"""`focus: worst`: how many replicates each estimator gets on each scenario.

Every k gets the first stage. Each later stage doubles the count, for those k at which the curve's
peak may still be. That is judged from the rows of the stages before alone, so the plan is the same
on any back end and after any interruption.
"""

import math
from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from tsgs.core.arrays import Floats, Mask
from tsgs.study.config.manifest import KEYS, Manifest, goals_of, metric_of

FIRST_STAGE = 20
_RISK = 0.01  # at one stage, of dropping a k that is in truth above the leader


def planned_counts(manifest: Manifest, rows: pd.DataFrame) -> Any:
    """Return the replicates by scenario and estimator, as far as the rows decide them."""
    shape = len(manifest["scenarios"]), len(manifest["estimators"])
    counts = np.full(shape, manifest["counts"] or manifest["replicates"])
    if not (focus := manifest["focus"]):
        return counts
    goals = {key: g for key, g in goals_of(manifest, rows).items() if metric_of(key) in focus}
    made = np.zeros((manifest["replicates"], *shape), bool)
    values, positions = np.full((*made.shape, len(goals)), np.nan), tuple(rows[KEYS].to_numpy().T)
    values[positions], made[positions] = rows[list(goals)], True
    for curve in _curves(manifest, counts):
        for estimator, total in enumerate(counts[curve[0]].tolist()):
            active, stage = curve, min(FIRST_STAGE, total)
            counts[active, estimator] = stage
            while stage < total and made[:stage, active, estimator].all():
                keep = np.zeros(len(active), bool)
                for metric, goal in enumerate(goals.values()):
                    keep |= _may_peak(goal.losses(values[:stage, active, estimator, metric]), total)
                # A rare breakdown can make the peak without showing in a few replicates. It costs
                # most where the outliers are largest, so that k always goes on.
                active = active[keep | (active == curve[-1])]
                counts[active, estimator] = stage = min(2 * stage, total)
    return counts


def within_plan(manifest: Manifest, rows: pd.DataFrame) -> pd.DataFrame:
    """Leave out the rows that the folder holds beyond the plan, as from an unfocused run."""
    if not (manifest["focus"] or manifest["counts"]):
        return rows
    counts = planned_counts(manifest, rows)[rows["scenario"], rows["estimator"]]
    return rows[rows["replicate"] < counts].reset_index(drop=True)


def _curves(manifest: Manifest, counts: Any) -> list[Any]:
    """Return the positions of the scenarios that differ only in k, by rising |k|."""
    curves = defaultdict(list)
    for position, scenario in enumerate(manifest["scenarios"]):
        settings = [value for key, value in scenario.items() if key not in ("id", "k")]
        curves[*settings, *counts[position]].append(position)
    scenarios = manifest["scenarios"]
    return [np.array(sorted(c, key=lambda s: abs(scenarios[s]["k"] or 0))) for c in curves.values()]


def _may_peak(losses: Floats, total: int) -> Mask:
    """Mark each k, a column, whose mean may pass the highest by over its final standard error.

    The differences are paired, so the neighbours of a peak drop out early. The margin does the same
    for a plateau, where it does not matter which k stands for the peak.
    """
    if (collapses := np.isinf(losses).sum(axis=0)).any():  # nothing can be worse
        return np.asarray(np.arange(len(collapses)) == collapses.argmax())
    frame = pd.DataFrame(losses)
    leader = int(frame.mean().fillna(-np.inf).argmax())
    differences = frame.sub(frame[leader], axis=0)
    upper_limits = differences.mean() + stdtrit(len(losses) - 1, 1 - _RISK) * differences.sem()
    final_error = frame[leader].std() / math.sqrt(total)
    return np.asarray((upper_limits > final_error) | (frame.columns == leader))
