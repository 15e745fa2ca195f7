"""The report of a search: each estimator's worst point, and every estimator at each."""

import functools
import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tsgs.core.errors import StudyError
from tsgs.core.formatting import percent, slug
from tsgs.plot.study.curves import Picture
from tsgs.plot.study.labels import data_settings, joined
from tsgs.plot.study.profiles import draw_worst_points
from tsgs.plot.style import line_styles
from tsgs.report.formats import FULL_ERRORS, Cell, Table
from tsgs.report.study.pivot import mean_cell
from tsgs.report.study.tables import MetricTables
from tsgs.study.config.manifest import Presentation
from tsgs.study.config.overrides import as_interval
from tsgs.study.storage.folder import SEARCH_DETAILS

_FRESH = (
    "Each mean is from replicates that the search never saw, so it has no selection bias. It is a "
    "lower bound on the true worst case."
)


class SearchTables(MetricTables):
    """The tables of one metric, from the rows of `worst_rows`."""

    @property
    def statistic(self) -> str:
        """What a cell holds."""
        return f"worst mean {self.title} found"

    def tables(self) -> list[Table]:
        """Return the worst means, after their ranking if the metric gets one."""
        item = self._item(f"worst_{slug(self.metric)}", self.statistic, self.rows)
        table = self._table(item, self.cells, [], lambda row: _cell(row, item.cap))
        tables = [replace(table, note=f"{table.note} {_FRESH}")]
        if self.ratios is not None and self.rows["case"].nunique() > 1:
            tables.insert(0, self._ranking(self.ratios))
        return [replace(table, data=None) for table in tables]  # searched.csv has the numbers


def worst_rows(folder: Path, rows: pd.DataFrame, presentation: Presentation) -> pd.DataFrame:
    """Return the rows of a summary at each estimator's own worst point, with its `details`.

    Their settings of the data give way to one name for each box, so that tables set the
    estimators of a box side by side although their points differ.
    """
    try:
        details = json.loads((folder / SEARCH_DETAILS).read_text(encoding="utf-8"))["worst_points"]
        worst = rows.iloc[[entry["row"] for entry in details]].reset_index(drop=True)
    except (OSError, ValueError, KeyError, IndexError):
        raise StudyError(f"The search in {folder} is unfinished. Run it again to resume.") from None
    boxes = [entry["box"] for entry in details]
    firsts = worst.assign(details=details).set_axis(boxes).groupby(level=0).head(1)
    names = _box_names(firsts, data_settings(worst), presentation)[boxes].to_numpy()
    worst = worst.drop(columns=data_settings(worst)).assign(case=names, variant=names)
    return worst.assign(contamination="", size="", fraction=0.0, k=np.nan, details=details)


def _box_names(boxes: pd.DataFrame, settings: list[str], presentation: Presentation) -> pd.Series:
    """Name each box by its case or contamination, and by the settings that tell it from others."""
    parts = pd.DataFrame({key: joined(boxes, [key]) for key in ["p", "n", "k", *settings]})
    parts.insert(2, "fraction", [percent(share) if share else "" for share in boxes["fraction"]])
    parts.loc[boxes["n"] == 10 * boxes["p"], "n"] = ""
    parts = parts.replace(["jitter=0", "missing=0"], "")
    for box, entry in boxes["details"].items():
        searched = {*entry["intervals"], *["n"] * bool({"p", "n_per_p"} & set(entry["intervals"]))}
        parts.loc[box, list(searched & set(parts))] = ""
    kinds = boxes["contamination"].map(lambda name: presentation.title("contamination", name))
    cases = boxes["case"].fillna("") if "case" in boxes else pd.Series("", boxes.index)
    is_implied = kinds.groupby(cases).transform("nunique").eq(1) & cases.ne("")
    varying = parts.loc[:, (parts.nunique() > 1) | parts.columns.isin(["p", "fraction"])]
    texts = pd.concat([cases, kinds.mask(is_implied, ""), varying], axis=1)
    if texts.duplicated().any():
        texts["intervals"] = [
            ", ".join(f"{key.rpartition('.')[2]} in {v}" for key, v in entry["intervals"].items())
            for entry in boxes["details"]
        ]
    return pd.Series([", ".join(filter(None, row)) for row in texts.to_numpy()], boxes.index)


def _cell(row: Any, cap: float | None = None) -> Cell:
    if row.failures == row.replicates:
        return Cell("fails", marks="†")
    return mean_cell(row, cap)


def point_sections(metric: SearchTables, rows: pd.DataFrame) -> list[Table | Picture]:
    """Return where the worst points are, how to run them, and the other estimators there."""
    worst = metric.rows[[bool(entry["point"]) for entry in metric.rows["details"]]]
    places, commands, crossed, pictures = [], [], [], []
    series = list(worst["series"].unique())
    styles = line_styles(series, metric.presentation)
    for design, some in worst.groupby("case", sort=False):
        places.append([str(design), ""])
        commands.append([str(design)])
        crossed.append([str(design), *[""] * len(series)])
        for row in some.itertuples():
            entry: Any = row.details
            places.append([f"  {row.series}: {_in_words(row)}", _cell(row)])
            commands.append([f"  {row.series}: {entry['command']}"])
            others = rows.iloc[entry["rows_of_all_estimators"]].itertuples()
            crossed.append([f"  at {row.series}'s worst", *map(_cell, others)])
        points = dict(zip(some["series"], some["details"], strict=True))
        if any(all(entry[part] for entry in points.values()) for part in ("profiles", "sample")):
            target = metric.goal.target
            label = f"mean {metric.title}" + ("" if target is None else f", from {target:g}")
            draw = functools.partial(draw_worst_points, points, styles, label)
            title = f"{metric.title[0].upper()}{metric.title[1:]} around the worst points: {design}"
            pictures.append(
                Picture(slug(f"around {metric.metric} {design}"), title, draw, resizable=True)
            )
    data = worst.assign(command=[entry["command"] for entry in worst["details"]])
    data = data[["case", "series", "mean", "mcse", "command"]].set_axis(
        ["design", "estimator", "mean", "mcse", "command"], axis=1
    )
    by, suffix = f"by the {metric.title}", metric.suffix
    ours = (
        "The search is made for each estimator alone, so one that is worse at another's point "
        f"than at its own needs a larger budget. {FULL_ERRORS}"
    )
    return [
        Table(
            f"worst_points{suffix}",
            f"Each estimator's worst point, {by}",
            FULL_ERRORS,
            [["", "mean"]],
            places,
            data,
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
            f"Mean {metric.title} of every estimator at each worst point",
            ours,
            [["", *series]],
            crossed,
            is_secondary=len(places) > 30,
        ),
        *pictures,
    ]


def _in_words(row: Any) -> str:
    """Say where a worst point is, and whether it lies at the end of an interval."""
    entry, parts = row.details, []
    for key, value in entry["point"].items():
        interval = as_interval(entry["intervals"][key])
        assert interval is not None
        end = {interval.low: " (its lowest)", interval.high: " (its highest)"}.get(value, "")
        number = percent(value) if key == "fraction" else f"{value:g}"
        parts.append(f"{key.rpartition('.')[2]} = {number}{end}")
    text = (f"{entry['kind']}; " if entry["kind"] else "") + ", ".join(parts)
    if row.failures:
        return f"fails in {row.failures} of {row.replicates} fits at {text}"
    return f"{text}; a fit failed elsewhere, but not again" if entry["failed_in_search"] else text
