"""What the report of a results folder holds: its findings, tables and figures, in their order."""

import contextlib
import functools
import json
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd

from tsgs.core.errors import StudyError
from tsgs.core.formatting import slug
from tsgs.plot.study.curves import Picture, study_figures
from tsgs.plot.study.heat_maps import draw_ratios
from tsgs.plot.study.labels import CURVE_KEYS, DESIGN_KEYS, with_labels
from tsgs.report.formats import Table
from tsgs.report.page import tables_html
from tsgs.report.study.findings import finding
from tsgs.report.study.search import SearchTables, point_sections, worst_rows
from tsgs.report.study.standing import Paired, means_hash, paired_comparisons
from tsgs.report.study.tables import MetricTables, Published, failures_table
from tsgs.study.config.manifest import Presentation, estimator_labels
from tsgs.study.statistics.summary import replicate_values
from tsgs.study.storage.folder import read_manifest, study_folders
from tsgs.study.storage.results import load_presentation, rows_of
from tsgs.study.storage.tracebacks import read_tracebacks

COMPARISONS = "comparisons.json"


@dataclass
class Contents:
    """All that a report shows."""

    findings: list[str] = field(default_factory=list)
    sections: list[Table | Picture] = field(default_factory=list)
    tracebacks: list[dict[str, Any]] = field(default_factory=list)
    comparisons: dict[str, dict[str, Paired]] = field(default_factory=dict)  # by study and metric

    @property
    def tables(self) -> list[Table]:
        """The sections that are tables."""
        return [section for section in self.sections if isinstance(section, Table)]


def by_study(summary: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Split a summary that may hold several studies."""
    names = summary["study"].fillna("study") if "study" in summary else ["study"] * len(summary)
    return dict(list(summary.groupby(pd.Series(names, summary.index), sort=False)))


def gather(folder: Path, summary: pd.DataFrame, published: Published, x: str | None) -> Contents:
    """Return the contents for every study of a folder."""
    contents, stored = Contents(), _stored_comparisons(folder)
    for study, rows in by_study(summary).items():
        presentation, rows = load_presentation(folder, study, rows), with_labels(rows)
        if rows.duplicated([*CURVE_KEYS, "k", "metric"]).any():
            raise StudyError(f"The summary of {study!r} holds one scenario and estimator twice.")
        values, failures, tracebacks = _from_rows(folder, study, rows)
        if presentation.searched:
            _add_search(contents, folder, rows, presentation, published)
            contents.sections += failures
            contents.tracebacks += tracebacks
            continue
        metrics = _by_metric(rows, presentation, published, values, stored.get(study, {}))
        tables = [table for metric in metrics for table in metric.tables()]
        pictures = [*filter(None, map(_ratios_picture, metrics))]
        curves = list(study_figures(rows, presentation, x))
        pictures = pictures + curves if tables[0].name.startswith("ranking") else curves + pictures
        for table in [*tables, *failures]:
            if table.name in [other.name for other in contents.tables]:
                table.name = slug(f"{study} {table.name}")
        main = 1 + sum(table.is_secondary for table in tables[1:2])
        contents.sections += [
            *tables[:main],
            *pictures[:1],
            *tables[main:],
            *pictures[1:],
            *failures,
        ]
        if not contents.findings:  # by the first loss and by the first score, such as a recall
            firsts = {metric.goal.sign: metric for metric in reversed(metrics)}
            contents.findings += [
                finding(metric) for metric in metrics if firsts[metric.goal.sign] is metric
            ]
        if failed := int(metrics[0].rows["failures"].sum()):
            contents.findings.append(
                f"{failed:,} fits of {study} failed, and are left out of the means."
            )
        contents.tracebacks += tracebacks
        contents.comparisons[study] = {m.metric: m.paired for m in metrics if m.paired}
    return contents


def _add_search(
    contents: Contents,
    folder: Path,
    rows: pd.DataFrame,
    presentation: Presentation,
    published: Published,
) -> None:
    worst = worst_rows(folder, rows, presentation)
    presentation = replace(presentation, cases=list(worst["case"].unique()))
    for index, (name, some) in enumerate(worst.groupby("metric", sort=False)):
        metric = SearchTables(some, presentation, published, f"_{slug(name)}" * bool(index))
        first, *others = metric.tables()
        ratios = filter(None, [_ratios_picture(metric)])
        contents.sections += [first, *ratios, *others, *point_sections(metric, rows)]
        contents.findings += [] if index else [finding(metric)]
    if failing := list(worst.loc[worst["failures"] > 0, "series"].unique()):
        contents.findings.append(f"The search found points at which {', '.join(failing)} fails.")


def tables_as_html(summary: pd.DataFrame, results: pd.DataFrame, published: Published) -> str:
    """Return the tables of a study that is held in memory."""
    keys = ["scenario", *(column for column in results if column.startswith("estimator"))]
    values = replicate_values(results, keys, list(summary["metric"].unique()))
    presentation = load_presentation(None, "", summary)
    metrics = _by_metric(with_labels(summary), presentation, published, values, {})
    return tables_html([table for metric in metrics for table in metric.tables()])


def _by_metric(
    rows: pd.DataFrame,
    presentation: Presentation,
    published: Published,
    values: pd.DataFrame | None,
    stored: dict[str, Paired],
) -> list[MetricTables]:
    ranked = [m for m in rows["metric"].unique() if presentation.declared("metric", m, "ranked")]
    metrics = []
    for name, some in rows.groupby("metric", sort=False):
        metric = MetricTables(
            some, presentation, published, "" if ranked[:1] == [name] else f"_{slug(name)}"
        )
        if values is not None and some["series"].nunique() > 1:
            metric.paired = paired_comparisons(metric.unmarked_cells, some, values, metric.goal)
        elif stored.get(name, {}).get("means") == means_hash(some):
            metric.paired = stored[name]
        metrics.append(metric)
    return metrics


def _stored_comparisons(folder: Path) -> dict[str, dict[str, Paired]]:
    with contextlib.suppress(OSError, ValueError):  # the marks then come from unpaired tests
        return dict(json.loads((folder / COMPARISONS).read_text(encoding="utf-8")))
    return {}


def _from_rows(
    folder: Path, study: str, summary: pd.DataFrame
) -> tuple[Any, list[Table], list[Any]]:
    """Return what only the stored rows tell: their values, a table of failures, and tracebacks."""
    for part in study_folders(folder):
        manifest = read_manifest(part / "study.json")
        if manifest["name"] == study and len(rows := rows_of(part, manifest)):
            metrics = [metric["id"] for metric in manifest["metrics"]]
            values = replicate_values(rows, ["scenario", "estimator"], metrics)
            labels, failed = estimator_labels(manifest), rows[rows["failure"].notna()]
            failed = failed.assign(estimator=[labels[index] for index in failed["estimator"]])
            counts = failed.groupby(["estimator", "failure"], sort=False).size().rename("fits")
            tables = [failures_table(counts.reset_index())] if len(failed) else []
            return values.set_axis(summary.index), tables, read_tracebacks(part, manifest, rows)
    # A folder without its rows keeps the counts of its failures.
    if summary["failures"].any() and (file := folder / "failures.csv").exists():
        return None, [failures_table(pd.read_csv(file).drop(columns="note"))], []
    return None, [], []


def _ratios_picture(metric: MetricTables) -> Picture | None:
    cells, designs = metric.cells, metric.designs(metric.cells)
    if metric.ratios is None or len(designs.keys) < 2:
        return None
    grid = metric.ratios.groupby([cells[key] for key in [*DESIGN_KEYS, "series"]]).first().unstack()
    grid = grid.reindex(designs.keys, columns=metric.standings(metric.ratios).index)
    title = f"Ratio to the best estimator, by the {metric.statistic}"
    draw = functools.partial(draw_ratios, grid.set_axis(designs.labels), designs.shared)
    return Picture(f"ranking{metric.suffix}", title, draw, resizable=True)
