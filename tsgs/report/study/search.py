"""The report of a search: each estimator's worst point, and every estimator at each."""

import functools
from typing import Any

import pandas as pd

from tsgs.core.formatting import number, percent, slug
from tsgs.plot.study.profiles import draw_worst_points
from tsgs.plot.style import Picture, line_styles
from tsgs.report.formats import FULL_ERRORS, Table
from tsgs.report.study.sections import MetricSections
from tsgs.report.study.tables import value_cell
from tsgs.study.config.overrides import as_interval
from tsgs.study.labels import shared_settings
from tsgs.study.selection import Selection


def point_sections(metric: MetricSections, everywhere: Selection) -> list[Table | Picture]:
    """Return where the worst points are, how to run them, and the other estimators there."""
    selection, suffix = metric.selection, metric.suffix
    worst = selection.rows[[bool(entry["point"]) for entry in selection.rows["details"]]]
    places, commands, crossed, pictures = [], [], [], []
    series = list(worst["series"].unique())
    styles, settings = (
        line_styles(series, selection.presentation),
        shared_settings(worst, selection.presentation),
    )
    for design, some in worst.groupby("design", sort=False):
        places.append([str(design), ""])
        commands.append([str(design)])
        crossed.append([str(design), *[""] * len(series)])
        for row in some.itertuples():
            entry: Any = row.details
            places.append([f"  {row.series}: {_in_words(row)}", value_cell(row)])
            commands.append([f"  {row.series}: {entry['command']}"])
            others = everywhere.rows.loc[entry["rows_of_all_estimators"]].itertuples()
            cells = {other.series: value_cell(other) for other in others}
            crossed.append([f"  at {row.series}'s worst", *(cells.get(s, "-") for s in series)])
        points = dict(zip(some["series"], some["details"], strict=True))
        if any(all(entry[part] for entry in points.values()) for part in ("profiles", "sample")):
            target = selection.goal.target
            label = f"mean {selection.title}" + ("" if target is None else f", from {target:g}")
            note = shared_settings(some, selection.presentation)
            draw = functools.partial(draw_worst_points, points, styles, label, note)
            title = f"The {selection.title} around the worst points: {design}"
            name = slug(f"around {selection.metric} {design}")
            pictures.append(Picture(name, title, draw, resizable=True))
    data = worst.assign(estimator=worst["series"], command=[e["command"] for e in worst["details"]])
    by, note = f"by the {selection.title}", f"{settings} {FULL_ERRORS}".strip()
    caveat = (
        "The search is made for each estimator alone, so one that is worse at another's point "
        "than at its own needs a larger budget."
    )
    return [
        Table(
            f"worst_points{suffix}",
            f"Each estimator's worst point, {by}",
            note,
            [["", selection.statistic]],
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
        Table(
            f"crossed{suffix}",
            f"The {selection.quantity} of every estimator at each worst point",
            f"{caveat} {note}",
            [["", *series]],
            crossed,
            is_secondary=len(places) > 30,
            in_terminal=False,
        ),
        *pictures,
    ]


def unfinished_table(leaders: pd.DataFrame) -> Table:
    """Show the leading points of a search that was interrupted."""
    lines = []
    for (metric, _, design), some in leaders.groupby(["metric", "box", "design"]):
        lines.append([f"{design}, by {metric}", "", ""])
        lines += [
            [f"  {r.estimator}: {r.point}", number(r.mean), str(r.replicates)]
            for r in some.itertuples()
        ]
    note = (
        "Unfinished search: run it again to resume. These means chose their points, so they are "
        "too extreme. A finished search measures its points on fresh replicates."
    )
    title = "Each estimator's worst point so far"
    return Table("worst_points_so_far", title, note, [["", "mean", "replicates"]], lines, leaders)


def _in_words(row: Any) -> str:
    """Say where a worst point is, and whether it lies at the end of an interval."""
    entry, parts = row.details, []
    for key, value in entry["point"].items():
        interval = as_interval(entry["intervals"][key])
        assert interval is not None
        end = {interval.low: " (its lowest)", interval.high: " (its highest)"}.get(value, "")
        text = percent(value) if key == "fraction" else f"{value:g}"
        parts.append(f"{key.rpartition('.')[2]} = {text}{end}")
    text = (f"{entry['kind']}; " if entry["kind"] else "") + ", ".join(parts)
    if broken := getattr(row, "breakdowns", 0):
        return f"breaks down in {broken} of {row.replicates} fits at {text}"
    if row.failures:
        return f"fails in {row.failures} of {row.replicates} fits at {text}"
    return f"{text}; a fit failed elsewhere, but not again" if entry["failed_in_search"] else text
