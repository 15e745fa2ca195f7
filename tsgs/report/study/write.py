"""Everything that is drawn from a results folder, without fitting anything."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from tsgs.core.csv_files import write_csv
from tsgs.core.errors import StudyError
from tsgs.core.files import write_bytes, write_text
from tsgs.core.formatting import slug
from tsgs.plot.study.curves import Picture, study_figures
from tsgs.plot.study.labels import with_labels
from tsgs.plot.study.panels import known_setting
from tsgs.plot.style import house_style, render
from tsgs.report.formats import Table, write_table
from tsgs.report.page import tables_html, write_page
from tsgs.report.study.description import design_lines, design_sections
from tsgs.report.study.pivot import COLUMN_KEYS
from tsgs.report.study.tables import Published, Tables, failures_table
from tsgs.study.config.design import with_settings
from tsgs.study.statistics.summary import replicate_values
from tsgs.study.storage import provenance
from tsgs.study.storage.folder import read_design, study_folders
from tsgs.study.storage.results import load_presentation, load_summary, rows_of

MAX_FIGURES = 60
_WRITTEN = ".report-files"

log = logging.getLogger("tsgs")


def write_report(
    folder: Path,
    published: Published,
    other_tables: Sequence[Table] = (),
    other_pictures: Sequence[Picture] = (),
    x: str | None = None,
) -> list[Table]:
    """Write the folder's tables, figures and report.html; return the tables."""
    summary = load_summary(folder)
    studies = _by_study(summary)
    tables, pictures = _of_studies(folder, studies, published, x and known_setting(x, summary))
    tables += other_tables
    pictures += other_pictures
    if not tables:
        raise StudyError(f"{folder} holds no results: no finished fit and no summary.csv.")
    tables.sort(key=lambda table: table.name if table.name.startswith("table") else "~")
    if len(pictures) > MAX_FIGURES:
        log.warning("Drawing the first %d of %d figures.", MAX_FIGURES, len(pictures))
    if study_folders(folder) and len(summary):
        write_csv(folder / "summary.csv", summary)
    for study in study_folders(folder):
        if study != folder:
            provenance.update(folder, provenance.read(study))

    files = [path for table in tables for path in write_table(table, folder)]
    drawn, shown = _write_figures(pictures[:MAX_FIGURES], folder / "figures")
    title = f"tsgs: {', '.join(studies or provenance.read(folder))}"
    write_page(
        folder / "report.html",
        title,
        design_lines(studies),
        shown,
        tables,
        design_sections(folder, studies),
        1,
    )
    _remove_outdated(folder, files + drawn)
    return tables


def tables_as_html(summary: pd.DataFrame, results: pd.DataFrame, published: Published) -> str:
    """Return the tables of a study that is held in memory."""
    keys = ["scenario", *(column for column in results if column.startswith("estimator"))]
    values = replicate_values(results, keys, list(summary["metric"].unique()))
    presentation = load_presentation(None, "", summary)
    return tables_html(list(Tables(presentation, published, values).of(with_labels(summary))))


def _from_store(folder: Path, study: str, summary: pd.DataFrame) -> tuple[Any, list[Table]]:
    """Return what only the replicates tell: their values, and a table of any failures."""
    for part in study_folders(folder):
        design = read_design(part / "study.json")
        if design["name"] == study and len(rows := rows_of(part, design)):
            metrics = [metric["id"] for metric in design["metrics"]]
            values = replicate_values(rows, ["scenario", "estimator"], metrics)
            series = [with_settings(e["label"], e["shown"]) for e in design["estimators"]]
            failed = rows[rows["failure"].notna()]
            failed = failed.assign(series=[series[index] for index in failed["estimator"]])
            return values.set_axis(summary.index), [failures_table(failed)] if len(failed) else []
    return None, []


def _by_study(summary: pd.DataFrame) -> dict[str, pd.DataFrame]:
    names = summary["study"].fillna("study") if "study" in summary else ["study"] * len(summary)
    return dict(list(summary.groupby(pd.Series(names, summary.index), sort=False)))


def _of_studies(
    folder: Path, studies: dict[str, pd.DataFrame], published: Published, x: str | None
) -> tuple[list[Table], list[Picture]]:
    tables: list[Table] = []
    pictures: list[Picture] = []
    for study, rows in studies.items():
        presentation, rows = load_presentation(folder, study, rows), with_labels(rows)
        if rows.duplicated(["series", *COLUMN_KEYS, "k", "metric"]).any():
            raise StudyError(f"The summary of {study!r} holds one scenario and estimator twice.")
        values, failures = (None, []) if presentation.format_1 else _from_store(folder, study, rows)
        for table in [*Tables(presentation, published, values).of(rows), *failures]:
            if table.name in [other.name for other in tables]:
                table.name = slug(f"{study} {table.name}")
            tables.append(table)
        pictures += study_figures(rows, presentation, x)
    return tables, pictures


def _write_figures(
    pictures: list[Picture], folder: Path
) -> tuple[list[Path], list[tuple[str, bytes]]]:
    """Write each picture as PNG and PDF; return the files, and each title with its PNG."""
    files, shown = [], []
    with house_style():
        for index, picture in enumerate(pictures):
            figure = picture.draw()
            repeated = picture.name in [other.name for other in pictures[:index]]
            stem = f"{picture.name}_{index}" if repeated else picture.name
            images = {kind: render(figure, kind) for kind in ("png", "pdf")}
            for kind, image in images.items():
                files.append(folder / f"{stem}.{kind}")
                write_bytes(files[-1], image)
            shown.append((picture.title, images["png"]))
    return files, shown


def _remove_outdated(folder: Path, files: list[Path]) -> None:
    """Delete what an earlier report wrote for a design that the folder no longer has."""
    names = [path.relative_to(folder).as_posix() for path in files]
    listing = folder / _WRITTEN
    earlier = set(listing.read_text("utf-8").splitlines() if listing.is_file() else [])
    for path in [*folder.glob("*"), *folder.glob("figures/*")]:
        if path.relative_to(folder).as_posix() in earlier - set(names):
            path.unlink()
    write_text(listing, "\n".join(names) + "\n")
