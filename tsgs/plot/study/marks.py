"""How every figure of a study draws a series, and a cell that is not an ordinary one."""

from collections.abc import Iterable
from itertools import cycle
from typing import Any

import pandas as pd

from tsgs.plot.style import GREY, VERMILION
from tsgs.study.cells import Cells, Status, failed_fits
from tsgs.study.labels import STORED

DAGGER = {"marker": r"$\dagger$", "markersize": 10, "markeredgewidth": 0.5, "linestyle": ""}
# For each cell without a value: its marker, its sign in a heat map, and what those mean.
WITHOUT_A_VALUE = {
    Status.BREAKDOWN: ("^", "▲", "a breakdown"),
    Status.FAILED: ("X", "✖", "that all fits failed"),
    Status.NOT_APPLICABLE: ("_", "\N{EN DASH}", "what does not apply"),
    Status.NOT_RUN: (".", "•", "what was not run"),
}
# From Paul Tol's palette for colour-blind readers.
_SPARE_COLOURS = [VERMILION, "#332288", "#117733", "#AA4499", "#999933", "#88CCEE", "#882255"]
_SPARE_LINES = ["-", (0, (4, 2)), (0, (1, 1.5)), (0, (5, 1.5, 1, 1.5))]


def line_styles(cells: Cells, without: Iterable[Any] = ()) -> dict[str, dict[str, Any]]:
    """Give each series of the study the line that its estimator declares, or else a spare one.

    A series that runs along some of its parameters, `without` them, takes that of its first.
    """
    whole = STORED.series(cells.estimators)
    declared = {
        series: cells.presentation.declared("estimator", series, "line") for series in whole
    }
    taken = {line.get("color") for line in declared.values() if line}
    colours = [colour for colour in _SPARE_COLOURS if colour not in taken] or _SPARE_COLOURS
    spare = (
        {"color": colour, "linestyle": line, "marker": marker}
        for colour, line, marker in zip(cycle(colours), cycle(_SPARE_LINES), cycle("hpPd8"))
    )
    usual = {series: line or next(spare) for series, line in declared.items()}
    styles: dict[str, dict[str, Any]] = {}
    for series, first in zip(STORED.series(cells.estimators, list(without)), whole, strict=True):
        line = cells.presentation.declared("estimator", series, "line") or usual[first]
        styles.setdefault(series, {"color": GREY} | line)
    return styles


def note_on(cells: Cells, points: pd.DataFrame, *remarks: str) -> list[str]:
    """Return the caption for the points that some cells give, with what their signs mean."""
    sentences = [*cells.wording.caption(cells.rows), *remarks]
    sentences += [key_to(status) for status in WITHOUT_A_VALUE if status in set(points["status"])]
    if has_failures(points).any():
        sentences.append("† marks a value whose fits failed in part.")
    failures = failed_fits(cells.rows)
    if counts := ", ".join(f"{count} of {label}" for label, count in failures.items() if count):
        sentences.append(f"The {cells.title} leaves out {failures.sum()} failed fits: {counts}.")
    return sentences


def key_to(status: Status) -> str:
    """Say what the sign of a status means."""
    _, sign, meaning = WITHOUT_A_VALUE[status]
    return f"{sign} marks {meaning}."


def has_failures(points: pd.DataFrame) -> pd.Series:
    """Mark the values that rest on only the fits that succeeded."""
    return (points["status"] == Status.FINE) & (points["failures"] > 0)
