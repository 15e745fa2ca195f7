"""Writing the tables, figures and page of a results folder, without fitting anything."""

import contextlib
import hashlib
import logging
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from tsgs.core.code_hash import digest
from tsgs.core.csv_files import read_csv, write_csv
from tsgs.core.errors import StudyError
from tsgs.core.files import (
    claim,
    note_written,
    refuse_taken,
    remove,
    write_bytes,
    write_json,
    write_text,
)
from tsgs.plot.style import Picture, house_style, laid_out, render
from tsgs.report.formats import Table
from tsgs.report.page import save_table, write_study_page
from tsgs.report.study.contents import Contents, appendix, gather
from tsgs.report.study.search import unfinished_table
from tsgs.report.study.sections import Published
from tsgs.study.cells import known_setting
from tsgs.study.config.compose import RESERVED_NAMES
from tsgs.study.statistics.summary import with_ordered_columns
from tsgs.study.storage import provenance
from tsgs.study.storage.folder import (
    COMPARISONS,
    REPORT_FILES,
    SEARCH_PROGRESS,
    adopt,
    report_listing,
    set_aside,
    study_folders,
)
from tsgs.study.storage.results import open_results, read_summary

MAX_FIGURES = 60
_INPUTS = ".report-inputs"
_PHONE_WIDTH = 3.8  # inches, which the page shows at 100 pixels each

log = logging.getLogger("tsgs")


def write_report(
    folder: Path,
    published: Published,
    amend: Callable[[Contents], None],
    x: str | None = None,
    width: float | None = None,
    *,
    reuse: bool = False,
    brief: bool = False,
    before_drawing: Callable[[Contents], None] = lambda contents: None,
) -> Contents:
    """Write the folder's tables, figures and report.html, with what `amend` adds to them.

    The figures run over the setting `x` and are `width` inches wide, if those are given. With
    `reuse`, files that were made from the same numbers by the same code are left as they are.
    A `brief` report saves only the main tables, and draws only the main figures, as PNG, unless it
    replaces a whole report.
    """
    adopt(folder)
    if (folder / SEARCH_PROGRESS).is_file():
        table = unfinished_table(read_csv(folder / SEARCH_PROGRESS, ["metric", "estimator"]))
        studies, contents = [], Contents("An unfinished search", sections=[table])
    else:
        studies = open_results(folder)
        x = x and known_setting(x, pd.concat([s.summary for s in studies])) if studies else None
        contents = gather(folder, studies, published, x)
        amend(contents)
    if not contents.tables:
        raise StudyError(f"{folder} holds no results: no finished fit and no summary.csv.")
    before_drawing(contents)
    if any(study.stored for study in studies):
        summary = pd.concat([study.summary for study in studies], ignore_index=True)
        _keep_a_fuller_summary(folder, summary)
        write_csv(claim(folder, "summary.csv"), with_ordered_columns(summary))
        write_json(claim(folder, COMPARISONS), contents.comparisons)
    for study in study_folders(folder):
        if study != folder:
            provenance.update(folder, provenance.read(study))

    brief = brief and not any(name.endswith(".pdf") for name in report_listing(folder))
    contents.sections = _with_distinct_names(contents.sections)
    pictures = [s for s in contents.sections if isinstance(s, Picture)]
    pictures = [picture for picture in pictures if not (brief and picture.is_secondary)]
    if len(pictures) > MAX_FIGURES:
        log.warning("Drawing the first %d of %d figures.", MAX_FIGURES, len(pictures))
    drawn = pictures[:MAX_FIGURES]
    contents.sections = [s for s in contents.sections if isinstance(s, Table) or s in drawn]
    inputs = _hash_of_inputs(folder, x, width, brief)
    if reuse and _is_current(folder, inputs):
        return contents
    (folder / _INPUTS).unlink(missing_ok=True)
    files = [name for section in contents.sections for name in _files_of(section, brief=brief)]
    refuse_taken(folder, files)
    note_written(folder, files)
    shown = [
        _write_table(s, folder, brief=brief)
        if isinstance(s, Table)
        else _write_figure(s, folder, width, brief=brief)
        for s in contents.sections
    ]
    write_study_page(
        claim(folder, "report.html"),
        title=contents.title or ", ".join(provenance.read(folder)),
        terms=contents.terms,
        findings=contents.findings,
        sections=shown,
        is_brief=brief,
        failures=contents.tracebacks,
        appendix=appendix(folder, studies),
    )
    _remove_outdated(folder, files)
    write_text(folder / _INPUTS, inputs)
    return contents


def _hash_of_inputs(folder: Path, *options: Any) -> str:
    patterns = ["*.json", "summary.csv", "chemical*.csv", "tracebacks/*.json", SEARCH_PROGRESS]
    paths = sorted(path for pattern in patterns for path in folder.glob(pattern))
    hashes = [hashlib.sha256(path.read_bytes()).hexdigest() for path in paths]
    return digest(hashes, options, provenance.own_version())


def _is_current(folder: Path, inputs: str) -> bool:
    try:
        names = ["report.html", *report_listing(folder)]
        is_same = (folder / _INPUTS).read_text(encoding="utf-8") == inputs
    except (OSError, ValueError):
        return False
    return is_same and len(names) > 1 and all((folder / name).is_file() for name in names)


def _with_distinct_names(sections: list[Table | Picture]) -> list[Table | Picture]:
    """Number the titles, and the files of one kind, that would otherwise be the same."""
    seen: Counter[Any] = Counter()
    distinct = []
    for section in sections:
        seen.update([section.title, file := (type(section), section.name)])
        title = section.title + (f" ({seen[section.title]})" if seen[section.title] > 1 else "")
        name = section.name + (f"_{seen[file]}" if seen[file] > 1 else "")
        distinct.append(replace(section, title=title, name=name))
    return distinct


def _keep_a_fuller_summary(folder: Path, summary: pd.DataFrame) -> None:
    with contextlib.suppress(StudyError, FileNotFoundError):  # then there is nothing to lose
        lost = (
            read_summary(folder / "summary.csv")["replicates"].sum() - summary["replicates"].sum()
        )
        if lost > 0:
            log.warning(
                "%s has lost rows, so its complete summary and report are now in %s. Run the "
                "study again to make the missing fits.",
                folder,
                set_aside(folder),
            )


def _files_of(section: Table | Picture, *, brief: bool) -> list[str]:
    """Return the names of a section's files. A stored name may come from someone else."""
    if Path(section.name).name != section.name or (
        isinstance(section, Table) and section.name.lower() in RESERVED_NAMES
    ):
        raise StudyError(f"{section.name!r} cannot name a file in the results folder.")
    if isinstance(section, Picture):
        return [f"figures/{section.name}.{kind}" for kind in (["png"] if brief else ["png", "pdf"])]
    if brief and not section.is_main:
        return []
    kinds = ["md", "tex"] if section.data is None else ["csv", "md", "tex"]
    return [f"{section.name}.{kind}" for kind in kinds]


def _write_table(table: Table, folder: Path, *, brief: bool) -> Table:
    for name in _files_of(table, brief=brief):
        save_table(table, folder / name)
    return table


def _write_figure(
    picture: Picture, folder: Path, width: float | None, *, brief: bool
) -> dict[str, Any]:
    """Write a figure, and return what the page shows of it."""
    with house_style():
        figure = laid_out(picture.draw(width) if picture.resizable else picture.draw())
        images = {kind: render(figure, kind) for kind in (["png"] if brief else ["png", "pdf"])}
        is_redrawn = picture.resizable and not brief
        narrow = render(laid_out(picture.draw(_PHONE_WIDTH)), "png") if is_redrawn else None
    for kind, image in images.items():
        write_bytes(folder / "figures" / f"{picture.name}.{kind}", image)
    pixels = round(100 * figure.get_figwidth())
    return vars(picture) | {"png": images["png"], "narrow_png": narrow, "pixels": pixels}


def _remove_outdated(folder: Path, files: list[str]) -> None:
    """Delete what an earlier report wrote for a design that the folder no longer has."""
    outdated = [n for n in report_listing(folder) if n not in files and (folder / n).is_file()]
    if outdated:
        log.info("Removed what this report replaces: %s.", ", ".join(outdated))
    remove(folder, outdated)
    write_text(folder / REPORT_FILES, "\n".join(files) + "\n")
