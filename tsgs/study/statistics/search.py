"""Searching a box for the point with the largest mean loss, by successive halving.

The first round fills the box. Later rounds look ever closer around the leaders, each on new
samples, so that a leader cannot live on its luck. This module only decides what to measure next.
"""

import math
from collections.abc import Generator, Sequence
from typing import NamedTuple

import numpy as np

from tsgs.core.arrays import Floats
from tsgs.study.config.box import Point
from tsgs.study.config.interval import Interval


class Round(NamedTuple):
    """One round of successive halving."""

    share: float  # of the budget
    replicates: int  # that each point gets at first
    radius: float  # around the leaders, as a share of each interval


ROUNDS = [Round(0.35, 2, 1), Round(0.2, 2, 0.25), Round(0.15, 2, 0.1), Round(0.2, 6, 0.04)]
PROFILE_SHARE = 0.1
_PROFILE_POINTS = 9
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
    for number, (share, replicates, radius) in enumerate(ROUNDS):
        # Each step keeps a third of the points and doubles their replicates, so all the later
        # steps together cost as much as the first.
        replicates = min(replicates, max(int(share * budget) // 8, 1))
        size = int(share * budget / (2 * replicates))
        ranked = _candidates(intervals, ranked[:_LEADERS], radius, size, [seed, number])
        while True:
            losses = yield Request(ranked[:size], replicates, number)
            for point, count in zip(ranked, np.isinf(losses).sum(axis=0), strict=False):
                if count:
                    failed[point] = max(failed.get(point, (0, 0)), (count / replicates, count))
            order = np.argsort(-finite_means(losses), kind="stable")  # NaN comes last
            ranked[: len(order)] = [ranked[index] for index in order]
            size, replicates = len(order) // 3, 2 * replicates
            if size < 2:
                break
    profiles = yield from _profiles(intervals, ranked[0], int(PROFILE_SHARE * budget))
    return Found(ranked[0], max(failed, key=failed.__getitem__, default=None), profiles)


def finite_means(losses: Floats) -> Floats:
    """Return each column's mean, without its failed and undefined fits."""
    return np.asarray(np.ma.masked_invalid(losses).mean(axis=0).filled(np.nan))


def _candidates(
    intervals: Sequence[Interval], leaders: list[Point], radius: float, size: int, seed: list[int]
) -> list[Point]:
    """Return the leaders, and new points around them or, if there are none, all over the box."""
    from scipy.stats import qmc  # slow to import

    sobol = qmc.Sobol(len(intervals), seed=np.random.default_rng(seed))
    points = dict.fromkeys([*leaders, *(_onto_faces(intervals, leaders[0]) if leaders else [])])
    for index, uniform in enumerate(sobol.random_base2(math.ceil(math.log2(4 * size)))):
        position = anywhere = (1 + 2 * _STRETCH) * uniform - _STRETCH
        if leaders:
            leader = leaders[[0, 1, 0, 2][index % 4] % len(leaders)]
            centre = np.array([axis.position(v) for axis, v in zip(intervals, leader, strict=True)])
            position = _move(centre, radius * (2 * uniform - 1), anywhere, index)
        points[tuple(axis.value(at) for axis, at in zip(intervals, position, strict=True))] = None
        if len(points) >= size:
            break
    return list(points)


def _onto_faces(intervals: Sequence[Interval], leader: Point) -> list[Point]:
    """Move a point onto its nearest face, then onto its two nearest, and so on.

    A slight slope toward a face is lost in the noise along each axis alone, but not along all.
    """
    positions = [axis.position(value) for axis, value in zip(intervals, leader, strict=True)]
    point, points = list(leader), []
    for index in np.argsort([min(at, 1 - at) for at in positions]):
        point[index] = intervals[index].value(round(positions[index]))
        points.append(tuple(point))
    return points


def _move(centre: Floats, step: Floats, anywhere: Floats, index: int) -> Floats:
    """Move from a leader in three ways in turn."""
    if index % 3 == 0:  # along one whole axis, to reach its faces
        return np.where(np.arange(len(centre)) == index // 3 % len(centre), anywhere, centre)
    if index % 3 == 1:  # within the faces that it lies on
        return np.where((centre > 0) & (centre < 1), centre + step, centre)
    return centre + step


def _profiles(
    intervals: Sequence[Interval], centre: Point, budget: int
) -> Generator[Request, Floats, list[dict[float, Floats]]]:
    """Measure the loss along each axis through a point, if the budget allows."""
    lines = [
        {
            value: (*centre[:axis], value, *centre[axis + 1 :])
            for value in sorted(
                {centre[axis], *map(interval.value, np.linspace(0, 1, _PROFILE_POINTS))}
            )
        }
        for axis, interval in enumerate(intervals)
    ]
    points = list(dict.fromkeys(point for line in lines for point in line.values()))
    if budget < len(points):
        return []
    losses = yield Request(points, budget // len(points), len(ROUNDS))
    return [{value: losses[:, points.index(at)] for value, at in line.items()} for line in lines]
