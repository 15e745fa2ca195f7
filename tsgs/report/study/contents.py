"""What the report of a results folder holds: its findings, tables and figures, in their order."""

import functools
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd

from tsgs.core.csv_files import read_csv
from tsgs.core.formatting import slug
from tsgs.plot.style import Picture
from tsgs.report.formats import Table
from tsgs.report.page import tables_html
from tsgs.report.study.figures import ranking_figures, study_figures
from tsgs.report.study.search import point_sections
from tsgs.report.study.sections import MetricSections, Published, messages_table
from tsgs.report.study.standing import Paired
from tsgs.study.cells import Status, choose_one
from tsgs.study.config.manifest import SCENARIO_COLUMNS, with_settings
from tsgs.study.labels import Wording
from tsgs.study.storage import provenance
from tsgs.study.storage.results import Results, open_results
from tsgs.study.storage.tracebacks import read_tracebacks

_MESSAGE_TITLES = {
    "failure": "Failed fits and breakdowns, by message",
    "warning": "Fits that gave warnings, by message",
}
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
        metrics, sections = _by_metric(study, published), list[Table | Picture]()
        tables = [table for metric in metrics for table in metric.tables()]
        ratios = [figure for m in metrics for figure in ranking_figures(m.standing, m.suffix)]
        if study.presentation.searched:
            sections = [*tables, *ratios]
            for m in metrics:
                sections += point_sections(m.cells, choose_one([study], [m.cells.metric]), m.suffix)
        else:
            curves = [figure for m in metrics for figure in study_figures(m.cells, x)]
            pictures = ratios + curves
            if not tables[0].name.startswith("ranking"):  # the first table is easy to take in
                pictures = curves + [replace(picture, is_secondary=True) for picture in ratios]
            main = 1 + sum(table.is_secondary for table in tables[1:2])
            sections = [*tables[:main], *pictures[:1], *tables[main:], *pictures[1:]]
        sections += _messages(folder, study)
        for section in sections:
            if isinstance(section, Table) and section.name in [t.name for t in contents.tables]:
                section.name = slug(f"{study.name} {section.name}")
        contents.sections += sections
        if study is studies[0]:  # by the first loss and by the first score, such as a recall
            firsts = {metric.cells.goal.sign: metric for metric in reversed(metrics)}
            contents.findings += filter(
                None, (m.finding() for m in metrics if m in firsts.values())
            )
        contents.findings += _troubles(study, metrics)
        contents.tracebacks += read_tracebacks(*study.stored) if study.stored else []
        contents.comparisons[study.name] = {
            m.cells.metric: m.standing.paired for m in metrics if m.standing.paired
        }
    return contents


def tables_as_html(study: Any, published: Published) -> str:
    """Return the tables of a study that is held in memory."""
    (results,) = open_results(study)
    return tables_html([t for metric in _by_metric(results, published) for t in metric.tables()])


def _by_metric(study: Results, published: Published) -> list[MetricSections]:
    names = list(study.summary["metric"].unique())
    ranked = [name for name in names if study.presentation.declared("metric", name, "ranked")]
    main = (names if study.presentation.searched else ranked)[:1]
    return [
        MetricSections(
            choose_one([study], [name], at_worst_points=True),
            published,
            "" if name in main else f"_{slug(name)}",
        )
        for name in names
    ]


def _title(studies: list[Results]) -> str:
    if not studies:
        return ""
    summary, presentation = pd.concat([s.summary for s in studies]), studies[0].presentation
    names, kinds = (
        [Wording(presentation).title(group, label) for label in summary[group].unique()]
        for group in ("estimator", "contamination")
    )
    who = _in_a_row(names) if len(names) <= 4 else f"{len(names)} estimators"
    what = f"{_in_a_row(kinds)} data" if len(kinds) <= 4 else f"{len(kinds)} kinds of data"
    searched = "The worst cases of " if presentation.searched else "A simulation of "
    return str(presentation.report.get("title", f"{searched}{who} on {what}"))


def _in_a_row(words: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def _terms(studies: list[Results]) -> dict[str, str]:
    terms = {}
    for study in studies:
        wording = Wording(study.presentation)
        for group in ("contamination", "metric"):
            for label in study.summary[group].unique():
                if text := study.presentation.declared(group, label, "description"):
                    terms[wording.title(group, label)] = text
        general = {wording.setting(term): text for term, text in _TERMS.items()}
    return terms | general if studies else {}


def _troubles(study: Results, metrics: list[MetricSections]) -> list[str]:
    sentences = []
    entries = metrics[0].standing.entries
    if broken := list(entries.loc[entries["status"] == Status.BREAKDOWN, "label"].unique()):
        verb = "breaks" if len(broken) == 1 else "break"
        sentences.append(f"{_in_a_row(broken)} {verb} down in some designs.")
    # A breakdown is a failure only for a metric that does not score the estimate, such as a time.
    rows = max((metric.cells.rows for metric in metrics), key=lambda r: r["failures"].sum())
    counts = study.summary.filter(["failures", "breakdowns"]).groupby(study.summary["metric"]).sum()
    failed = int(counts.sum(axis=1).max() - counts.get("breakdowns", pd.Series(0)).max())
    if failed and study.presentation.searched:
        failing = rows.loc[rows["failures"] > 0, "label"].unique()
        sentences.append(f"The search found points at which {', '.join(failing)} fails.")
    elif failed:
        sentences.append(f"{failed:,} fits of the study {study.name!r} failed, and are left out.")
    return sentences


def _messages(folder: Path, study: Results) -> list[Table]:
    """Return the tables of failures and of warnings. A folder without its rows keeps the counts."""
    counts = {}
    if study.stored:
        _, manifest, rows = study.stored
        title = functools.partial(Wording(study.presentation).title, "estimator")
        names = [with_settings(title(b["label"]), b["shown"]) for b in manifest["estimators"]]
        labels = rows["estimator"].map(dict(enumerate(names)))
        failure, warning = (rows[kind].astype("string") for kind in _MESSAGE_TITLES)
        is_partial = rows["failed_metrics"].notna()  # then the warning says why
        for texts in (failure.fillna(warning.where(is_partial)), warning.mask(is_partial)):
            fits = texts.groupby([labels, texts], sort=False).size()
            counts[texts.name] = fits.rename("fits").reset_index()
    for kind, columns in [("failure", ["failures", "breakdowns"]), ("warning", ["warnings"])]:
        file = folder / f"{kind}s.csv"
        if not study.stored and study.summary.filter(columns).any(axis=None) and file.exists():
            counts[kind] = read_csv(file, ["estimator", kind]).drop(columns="note")
    return [
        replace(messages_table(fits, kind, _MESSAGE_TITLES[kind]), is_secondary=kind == "warning")
        for kind, fits in counts.items()
        if len(fits)
    ]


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
