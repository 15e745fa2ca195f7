"""Searching a box for the point with the largest mean loss, by successive halving.

The first round fills the box. Later rounds look ever closer around the leaders, each on new
samples, so that a leader cannot live on its luck. This module only decides what to measure next.
"""

import math
from collections.abc import Generator, Sequence
from typing import NamedTuple

import numpy as np

from tsgs.core.arrays import Floats
from tsgs.study.config.overrides import Interval
from tsgs.study.config.scenarios import Point
from tsgs.study.statistics.focus import FIRST_STAGE


class Round(NamedTuple):
    """One round of successive halving."""

    share: float  # of the budget
    replicates: int  # that each point gets at first
    radius: float  # around the leaders, as a share of each interval


# Tuned on made-up losses with cliffs, ridges and narrow peaks. The rest of the budget is for the
# profiles. Early rounds try many points on one sample; the last tells a few apart on many.
ROUNDS = [
    Round(0.2, 1, 1),
    Round(0.12, 1, 0.3),
    Round(0.1, 1, 0.2),
    Round(0.1, 2, 0.12),
    Round(0.1, 3, 0.08),
    Round(0.1, 5, 0.05),
    Round(0.18, 12, 0.03),
]
_PROFILE_POINTS, _PROFILE_REPLICATES = 9, 4  # the most along an axis, and the fewest at each
_LEADERS = 3
_STRETCH = 0.15  # past each face, before clipping: worst cases often lie on the faces


class Request(NamedTuple):
    """Points to measure on the first replicates of one round's samples."""

    points: list[Point]
    replicates: int
    round: int


# The answer to a request has a row for each replicate and a column for each point. It holds
# losses, with infinity for a failed fit and NaN for an undefined loss.
Search = Generator[Request, Floats, "Found"]


class Found(NamedTuple):
    """The outcome of one search."""

    worst: Point  # by the mean of the fits that succeeded
    failing: Point | None  # where the most fits failed, if any did
    profiles: list[dict[float, Floats]]  # along each axis through `worst`: the losses at each value


def search(intervals: Sequence[Interval], budget: int, seed: int) -> Search:
    """Ask for at most `budget` losses, and return the worst point."""
    if not intervals:
        return Found((), None, [])
    ranked: list[Point] = []
    failed: dict[Point, tuple[float, int]] = {}  # the share and the number of failures
    left = budget
    for number, (share, replicates, radius) in enumerate(ROUNDS):
        # Each step keeps a third of the points and doubles their replicates, so all the later
        # steps together cost less than the first.
        allowed, made = int(share * budget), 0
        replicates = min(replicates, max(allowed // 10, 1))
        size = int(0.6 * allowed / replicates)
        ranked = _candidates(intervals, ranked[:_LEADERS], radius, size, [seed, number])
        size = len(ranked)
        while size >= 2 and (cost := size * (replicates - made)) <= allowed:
            losses = yield Request(ranked[:size], replicates, number)
            for point, count in zip(ranked, np.isinf(losses).sum(axis=0), strict=False):
                if count:
                    failed[point] = max(failed.get(point, (0, 0)), (count / replicates, count))
            order = np.argsort(-finite_means(losses), kind="stable")  # NaN comes last
            ranked[:size] = [ranked[index] for index in order]
            allowed, left = allowed - cost, left - cost
            size, made, replicates = size // 3, replicates, 2 * replicates
    profiles = yield from _profiles(intervals, ranked[0], left)
    return Found(ranked[0], max(failed, key=failed.__getitem__, default=None), profiles)


def finite_means(losses: Floats) -> Floats:
    """Return each column's mean, without its failed and undefined fits."""
    return np.asarray(np.ma.masked_invalid(losses).mean(axis=0).filled(np.nan))


def _candidates(
    intervals: Sequence[Interval], leaders: list[Point], radius: float, size: int, seed: list[int]
) -> list[Point]:
    """Return the leaders, and new points around them or, if there are none, all over the box."""
    from scipy.stats import qmc  # slow to import

    rng = np.random.default_rng(seed)
    uniform = qmc.Sobol(len(intervals), seed=rng).random_base2(math.ceil(math.log2(4 * size)))
    points = dict.fromkeys(leaders)
    for position in (1 + 2 * _STRETCH) * uniform - _STRETCH:
        if len(points) >= size:
            break
        if leaders:
            leader = leaders[int(len(leaders) * rng.random() ** 2)]  # mostly the first
            centre = np.array([axis.position(v) for axis, v in zip(intervals, leader, strict=True)])
            position = _move(centre, radius, position, rng)
        points[tuple(axis.value(at) for axis, at in zip(intervals, position, strict=True))] = None
    return list(points)


def _move(centre: Floats, radius: float, anywhere: Floats, rng: np.random.Generator) -> Floats:
    """Take a random step from a leader, in one of two ways."""
    step, is_inner = centre + radius * rng.uniform(-1, 1, len(centre)), (centre > 0) & (centre < 1)
    if rng.random() < 0.5:  # within the faces that it lies on
        return np.where(is_inner, step, centre)
    # Peaks often top a ridge that climbs toward a face. To follow it, some settings go to their
    # nearest face while another moves.
    position = np.where(rng.random(len(centre)) < 0.5, centre.round(), centre)
    axis = rng.choice(len(centre), p=(1 + 3 * is_inner) / (1 + 3 * is_inner).sum())
    position[axis] = anywhere[axis] if rng.random() < radius else step[axis]
    return position


def _profiles(
    intervals: Sequence[Interval], centre: Point, budget: int
) -> Generator[Request, Floats, list[dict[float, Floats]]]:
    """Measure the loss along each axis through a point, if the budget allows."""
    count = min((budget // _PROFILE_REPLICATES - 1) // len(intervals), _PROFILE_POINTS)
    if count < 3:
        return []
    lines = []
    for axis, interval in enumerate(intervals):
        values = sorted({centre[axis], *map(interval.value, np.linspace(0, 1, count))})
        lines.append({value: (*centre[:axis], value, *centre[axis + 1 :]) for value in values})
    points = list(dict.fromkeys(point for line in lines for point in line.values()))
    losses = yield Request(points, min(budget // len(points), FIRST_STAGE), len(ROUNDS))
    return [{value: losses[:, points.index(at)] for value, at in line.items()} for line in lines]
