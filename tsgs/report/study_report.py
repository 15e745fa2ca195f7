"""Everything that is drawn from a results folder, without fitting anything."""

import logging
from pathlib import Path
from typing import Any

import pandas as pd

from tsgs.files import read_csv, replacing, write_csv, write_text
from tsgs.report.cell_map import cell_map
from tsgs.report.figures import Picture, study_figures
from tsgs.report.formats import Table, write_table
from tsgs.report.labels import with_labels
from tsgs.report.page import write_page
from tsgs.report.style import house_style, render
from tsgs.report.tables import chemical_table, study_tables
from tsgs.study import provenance
from tsgs.study.errors import StudyError
from tsgs.study.results import study_folders
from tsgs.study.summary import load_summary

MAX_FIGURES = 60
_WRITTEN = ".report-files"

log = logging.getLogger("tsgs")


def write_report(folder: Path) -> list[Table]:
    """Write the folder's tables, figures and report.html; return the tables."""
    summary = load_summary(folder)
    tables, pictures = _of_summary(summary)
    if (folder / "chemical.csv").is_file():
        tables.append(chemical_table(read_csv(folder / "chemical.csv", ["estimator"])))
        pictures += _of_chemical_cells(folder / "chemical_cells.csv")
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
    shown = []
    with house_style():
        for index, picture in enumerate(pictures[:MAX_FIGURES]):
            figure = picture.draw()
            repeated = picture.name in [other.name for other in pictures[:index]]
            for kind in ("png", "pdf"):
                files.append(folder / "figures" / f"{picture.name}{f'_{index}' * repeated}.{kind}")
                with replacing(files[-1]) as scratch:
                    scratch.write_bytes(render(figure, kind))
            shown.append((picture.title, files[-2].read_bytes()))
    title = f"tsgs: {', '.join(_studies(summary)) or 'chemical data'}"
    write_page(folder / "report.html", title, {}, tables, shown, _design(folder, summary))
    _remove_outdated(folder, files)
    return tables


def _studies(summary: pd.DataFrame) -> dict[str, pd.DataFrame]:
    names = summary["study"].fillna("study") if "study" in summary else ["study"] * len(summary)
    return dict(list(summary.groupby(pd.Series(names, summary.index), sort=False)))


def _of_summary(summary: pd.DataFrame) -> tuple[list[Table], list[Picture]]:
    tables: list[Table] = []
    pictures: list[Picture] = []
    for study, rows in _studies(summary).items():
        rows = with_labels(rows)
        if rows.duplicated(
            ["series", "size", "variant", "contamination", "fraction", "k", "metric"]
        ).any():
            raise StudyError(f"The summary of {study!r} holds one scenario and estimator twice.")
        tables += study_tables(rows, study)
        pictures += study_figures(rows, study)
    return tables, pictures


def _of_chemical_cells(path: Path) -> list[Picture]:
    if not path.is_file():
        return []
    cells = read_csv(path, ["estimator"])
    title = f"Chemical data: cells and rows that {cells.pop('estimator')[0]} flags"
    outlying = cells.pop("outlying_row").to_numpy(bool)
    rows, signs = range(1, len(cells) + 1), cells.to_numpy(float)
    return [
        Picture("chemical", title, lambda: cell_map(signs, outlying, rows, cells.columns, title))
    ]


def _design(folder: Path, summary: pd.DataFrame) -> dict[str, list[str]]:
    """Describe each study from its provenance or, failing that, from the summary."""
    record, sections = provenance.read(folder), {}
    for study in record or _studies(summary):
        if record:
            config, runs = record[study].get("config", {}), record[study].get("runs", [])
        else:
            rows = _studies(summary)[study][
                ["estimator", "contamination", "p", "n", "fraction", "k"]
            ]
            config, runs = {key: rows[key].dropna().unique().tolist() for key in rows}, []
        sections[f"Design: {study}"] = [
            "; ".join(
                f"{key} = {_listed(value)}" for key, value in config.items() if value is not None
            ),
            *dict.fromkeys(map(_environment, runs)),
        ]
    return sections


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


def _remove_outdated(folder: Path, files: list[Path]) -> None:
    """Delete what an earlier report wrote for a design that the folder no longer has."""
    names = [path.relative_to(folder).as_posix() for path in files]
    listing = folder / _WRITTEN
    earlier = set(listing.read_text("utf-8").splitlines() if listing.is_file() else [])
    for path in [*folder.glob("*"), *folder.glob("figures/*")]:
        if path.relative_to(folder).as_posix() in earlier - set(names):
            path.unlink()
    write_text(listing, "\n".join(names) + "\n")
