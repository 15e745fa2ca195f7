"""The report of a search: each estimator's worst point, and every estimator at each."""

import functools
from typing import Any

import pandas as pd

from tsgs.core.formatting import number, slug
from tsgs.plot.study.profiles import draw_worst_points
from tsgs.plot.style import Picture
from tsgs.report.formats import FULL_ERRORS, Table
from tsgs.report.study.tables import value_cell
from tsgs.study.cells import Cells, Status
from tsgs.study.config.overrides import as_interval
from tsgs.study.labels import Wording


def point_sections(cells: Cells, everywhere: Cells, suffix: str) -> list[Table | Picture]:
    """Return where the worst points are, how to run them, and the other estimators there."""
    wording, designs = cells.wording, cells.wording.designs(cells.rows)
    worst = cells.rows.assign(design=[designs.labels[i] for i in designs.position])
    worst = worst[[bool(point["point"]) for point in worst["point"]]]
    labels = dict(zip(worst["series"], worst["label"], strict=True))
    places, commands, crossed, pictures = [], [], [], []
    for design, own in worst.groupby("design", sort=False):
        places.append([design, ""])
        commands.append([design])
        crossed.append([design, *[""] * len(labels)])
        for row in own.itertuples():
            places.append([f"  {row.label}: {_in_words(row, wording)}", value_cell(row)])
            commands.append([f"  {row.label}: {row.point['command']}"])
            others = everywhere.rows.loc[row.point["rows_of_all_estimators"]].itertuples()
            there = {other.series: value_cell(other) for other in others}
            texts = [there.get(series, Status.NOT_RUN.value) for series in labels]
            crossed.append([f"  at {row.label}'s worst", *texts])
        if any(all(point[part] for point in own["point"]) for part in ("profiles", "sample")):
            title = f"The {cells.title} around the worst points: {design}"
            draw = functools.partial(draw_worst_points, cells.of(own))
            pictures.append(Picture(slug(f"around {cells.metric} {design}"), title, draw, True))
    data = worst.assign(estimator=worst["series"], command=[p["command"] for p in worst["point"]])
    by, note = f"by the {cells.title}", f"{wording.shared_settings(worst)} {FULL_ERRORS}".strip()
    caveat = (
        "The search is made for each estimator alone, so one that is worse at another's point "
        "than at its own needs a larger budget."
    )
    table = functools.partial(Table, latex=wording.math)
    return [
        table(
            f"worst_points{suffix}",
            f"Each estimator's worst point, {by}",
            note,
            [["", cells.statistic]],
            places,
            data[["design", "estimator", "mean", "mcse", "command"]],
        ),
        Table(
            f"commands{suffix}",
            f"Commands that run the worst points, {by}",
            "",
            [[""]],
            commands,
            is_secondary=True,
        ),
        table(
            f"crossed{suffix}",
            f"The {cells.quantity} of every estimator at each worst point",
            f"{caveat} {note}",
            [["", *labels.values()]],
            crossed,
            is_secondary=len(places) > 30,
            in_terminal=False,
        ),
        *pictures,
    ]


def unfinished_table(leaders: pd.DataFrame) -> Table:
    """Show the leading points of a search that was interrupted."""
    lines = []
    for (metric, _, design), own in leaders.groupby(["metric", "box", "design"]):
        lines.append([f"{design}, by {metric}", "", ""])
        lines += [
            [f"  {r.estimator}: {r.point}", number(r.mean), str(r.replicates)]
            for r in own.itertuples()
        ]
    note = (
        "Unfinished search: run it again to resume. These means chose their points, so they are "
        "too extreme. A finished search measures its points on fresh replicates."
    )
    title = "Each estimator's worst point so far"
    return Table("worst_points_so_far", title, note, [["", "mean", "replicates"]], lines, leaders)


def _in_words(row: Any, wording: Wording) -> str:
    """Say where a worst point is, and whether it lies at the end of an interval."""
    point, parts = row.point, []
    for key, value in point["point"].items():
        interval = as_interval(point["intervals"][key])
        assert interval is not None
        end = {interval.low: " (its lowest)", interval.high: " (its highest)"}.get(value, "")
        parts.append(f"{wording.setting(key)} = {wording.value(key, value)}{end}")
    text = (f"{point['kind']}; " if point["kind"] else "") + ", ".join(parts)
    if broken := getattr(row, "breakdowns", 0):
        return f"breaks down in {broken} of {row.replicates} fits at {text}"
    if row.failures:
        return f"fails in {row.failures} of {row.replicates} fits at {text}"
    return f"{text}; a fit failed elsewhere, but not again" if point["failed_in_search"] else text
