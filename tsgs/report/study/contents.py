"""What the report of a results folder holds: its findings, tables and figures, in their order."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tsgs.core.formatting import slug
from tsgs.plot.study.curves import study_figures
from tsgs.plot.study.tradeoff import tradeoff_figures
from tsgs.plot.style import Picture
from tsgs.report.formats import Table
from tsgs.report.page import tables_html
from tsgs.report.study.search import point_sections
from tsgs.report.study.sections import MetricSections, Published, failures_table
from tsgs.report.study.standing import Paired
from tsgs.study.config.manifest import SCENARIO_COLUMNS, estimator_labels
from tsgs.study.selection import select
from tsgs.study.storage import provenance
from tsgs.study.storage.results import Results, open_results
from tsgs.study.storage.tracebacks import read_tracebacks

_TERMS = {
    "n, p": "The numbers of rows and columns of each simulated table.",
    "k": "The size of the outliers. A percentage is their share of the cells or rows.",
    "replicate": "One random table. Each number sums up many, which all estimators share.",
}


@dataclass
class Contents:
    """All that a report shows."""

    title: str = ""
    terms: dict[str, str] = field(default_factory=dict)
    findings: list[str] = field(default_factory=list)
    sections: list[Table | Picture] = field(default_factory=list)
    tracebacks: list[dict[str, Any]] = field(default_factory=list)
    comparisons: dict[str, dict[str, Paired]] = field(default_factory=dict)  # by study and metric

    @property
    def tables(self) -> list[Table]:
        """The sections that are tables."""
        return [section for section in self.sections if isinstance(section, Table)]


def gather(folder: Path, studies: list[Results], published: Published, x: str | None) -> Contents:
    """Return the contents for every study of a folder."""
    contents = Contents(_title(studies), _terms(studies))
    for study in studies:
        metrics, sections = _by_metric(study, published), []
        tables = [table for metric in metrics for table in metric.tables()]
        ratios = [*filter(None, (metric.ratios_picture() for metric in metrics))]
        if study.presentation.searched:
            for metric in metrics:
                sections += point_sections(metric, select([study], metric.selection.metric))
            sections = [*tables, *ratios, *sections]
        else:
            curves = [figure for m in metrics for figure in study_figures(m.selection, x)]
            curves += [figure for m in metrics for figure in tradeoff_figures(m.selection)]
            pictures = ratios + curves
            if not tables[0].name.startswith("ranking"):  # the first table is easy to take in
                pictures = curves + [replace(picture, is_secondary=True) for picture in ratios]
            main = 1 + sum(table.is_secondary for table in tables[1:2])
            sections = [*tables[:main], *pictures[:1], *tables[main:], *pictures[1:]]
        sections += _failures(folder, study)
        for section in sections:
            if isinstance(section, Table) and section.name in [t.name for t in contents.tables]:
                section.name = slug(f"{study.name} {section.name}")
        contents.sections += sections
        if not contents.findings:  # by the first loss and by the first score, such as a recall
            firsts = {metric.selection.goal.sign: metric for metric in reversed(metrics)}
            contents.findings += [m.finding() for m in metrics if m in firsts.values()]
        contents.findings += _troubles(study, metrics)
        contents.tracebacks += read_tracebacks(*study.stored) if study.stored else []
        contents.comparisons[study.name] = {
            m.selection.metric: m.standing.paired for m in metrics if m.standing.paired
        }
    return contents


def tables_as_html(study: Any, published: Published) -> str:
    """Return the tables of a study that is held in memory."""
    (results,) = open_results(study)
    return tables_html([t for metric in _by_metric(results, published) for t in metric.tables()])


def _by_metric(study: Results, published: Published) -> list[MetricSections]:
    names = list(study.summary["metric"].unique())
    ranked = [name for name in names if study.presentation.declared("metric", name, "ranked")]
    (plain,) = (names if study.presentation.searched else ranked)[:1] or [None]
    return [
        MetricSections(
            select([study], name, at_worst_points=True),
            published,
            "" if name == plain else f"_{slug(name)}",
        )
        for name in names
    ]


def _title(studies: list[Results]) -> str:
    if not studies:
        return ""
    summary, presentation = pd.concat([s.summary for s in studies]), studies[0].presentation
    names = list(summary["estimator"].unique())
    kinds = [presentation.title("contamination", c) for c in summary["contamination"].unique()]
    who = _in_a_row(names) if len(names) <= 4 else f"{len(names)} estimators"
    what = f"{_in_a_row(kinds)} data" if len(kinds) <= 4 else f"{len(kinds)} kinds of data"
    searched = "The worst cases of " if presentation.searched else "A simulation of "
    return str(presentation.report.get("title", f"{searched}{who} on {what}"))


def _in_a_row(words: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def _terms(studies: list[Results]) -> dict[str, str]:
    terms = {}
    for study in studies:
        for group in ("contamination", "metric"):
            for label in study.summary[group].unique():
                if text := study.presentation.declared(group, label, "description"):
                    terms[study.presentation.title(group, label)] = text
    return terms | _TERMS if studies else {}


def _troubles(study: Results, metrics: list[MetricSections]) -> list[str]:
    sentences = []
    cells = metrics[0].standing.cells
    if broken := list(cells.loc[np.isinf(cells["value"]), "series"].unique()):
        verb = "breaks" if len(broken) == 1 else "break"
        sentences.append(f"{_in_a_row(broken)} {verb} down in some designs.")
    # A breakdown is a failure only for a metric that does not score the estimate, such as a time.
    rows = max((metric.selection.rows for metric in metrics), key=lambda r: r["failures"].sum())
    counts = study.summary.filter(["failures", "breakdowns"]).groupby(study.summary["metric"]).sum()
    failed = int(counts.sum(axis=1).max() - counts.get("breakdowns", pd.Series(0)).max())
    if failed and study.presentation.searched:
        failing = rows.loc[rows["failures"] > 0, "series"].unique()
        sentences.append(f"The search found points at which {', '.join(failing)} fails.")
    elif failed:
        sentences.append(f"{failed:,} fits of the study {study.name!r} failed, and are left out.")
    return sentences


def _failures(folder: Path, study: Results) -> list[Table]:
    if study.stored:
        _, manifest, rows = study.stored
        # Where only some of the metrics failed, the warning says why.
        failure, warning = (rows[column].astype("string") for column in ("failure", "warning"))
        messages = failure.fillna(warning.where(rows["failed_metrics"].notna()))
        labels = rows["estimator"][messages.notna()].map(
            dict(enumerate(estimator_labels(manifest)))
        )
        failed = pd.DataFrame({"estimator": labels, "failure": messages.dropna()})
        counts = failed.groupby(["estimator", "failure"], sort=False).size().rename("fits")
        return [failures_table(counts.reset_index())] if len(failed) else []
    # A folder without its rows keeps the counts of its failures.
    if (
        study.summary.filter(["failures", "breakdowns"]).any(axis=None)
        and (file := folder / "failures.csv").exists()
    ):
        return [failures_table(pd.read_csv(file).drop(columns="note"))]
    return []


def appendix(folder: Path, studies: list[Results]) -> dict[str, list[str]]:
    """Describe each study in full, from its provenance or, failing that, from its summary."""
    record = provenance.read(folder)
    for study in [] if record else studies:
        rows = study.summary[["estimator", *SCENARIO_COLUMNS]]
        record[study.name] = {"config": {key: rows[key].dropna().unique().tolist() for key in rows}}
    return {
        f"Settings of {name}": [
            "; ".join(
                f"{k} = {_listed(v)}" for k, v in facts.get("config", {}).items() if v is not None
            ),
            *dict.fromkeys(map(_environment, facts.get("runs", []))),
        ]
        for name, facts in record.items()
    }


def _environment(run: dict[str, Any]) -> str:
    versions = ", ".join(f"{name} {version}" for name, version in run["versions"].items())
    return f"Run on {run['machine']}, with {versions}."


def _listed(value: Any) -> str:
    if not isinstance(value, list):
        return str(value)
    texts = [str(item) for item in value]
    return ", ".join(
        texts if len(texts) <= 25 else [*texts[:3], "...", f"{texts[-1]} ({len(texts)} values)"]
    )
