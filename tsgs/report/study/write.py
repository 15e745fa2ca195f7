"""Writing the tables, figures and page of a results folder, without fitting anything."""

import hashlib
import logging
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from tsgs.core.code_hash import digest
from tsgs.core.csv_files import write_csv
from tsgs.core.errors import StudyError
from tsgs.core.files import write_bytes, write_json, write_text
from tsgs.plot.study.curves import Picture
from tsgs.plot.study.panels import known_setting
from tsgs.plot.style import house_style, render
from tsgs.report.formats import Table, as_markdown
from tsgs.report.latex import as_latex
from tsgs.report.page import write_study_page
from tsgs.report.study.contents import COMPARISONS, Contents, by_study, gather
from tsgs.report.study.description import design_sections
from tsgs.report.study.tables import Published
from tsgs.study.storage import provenance
from tsgs.study.storage.folder import study_folders
from tsgs.study.storage.results import load_summary

MAX_FIGURES = 60
_WRITTEN, _INPUTS = ".report-files", ".report-inputs"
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
) -> Contents:
    """Write the folder's tables, figures and report.html, with what `amend` adds to them.

    The figures run over the setting `x` and are `width` inches wide, if those are given. With
    `reuse`, files that were made from the same numbers by the same code are left as they are.
    """
    summary = load_summary(folder)
    contents = gather(folder, summary, published, x and known_setting(x, summary))
    amend(contents)
    if not contents.tables:
        raise StudyError(f"{folder} holds no results: no finished fit and no summary.csv.")
    if study_folders(folder) and len(summary):
        write_csv(folder / "summary.csv", summary)
        write_json(folder / COMPARISONS, contents.comparisons)
    for study in study_folders(folder):
        if study != folder:
            provenance.update(folder, provenance.read(study))

    pictures = [section for section in contents.sections if isinstance(section, Picture)]
    if len(pictures) > MAX_FIGURES:
        log.warning("Drawing the first %d of %d figures.", MAX_FIGURES, len(pictures))
    kept = [s for s in contents.sections if isinstance(s, Table) or s in pictures[:MAX_FIGURES]]
    contents.sections = _with_distinct_names(kept)
    inputs = _hash_of_inputs(folder, x, width)
    if reuse and _is_current(folder, inputs):
        return contents
    (folder / _INPUTS).unlink(missing_ok=True)
    files: list[Path] = []
    shown = [
        _write_table(s, folder, files)
        if isinstance(s, Table)
        else _write_figure(s, folder, width, files)
        for s in contents.sections
    ]
    primary = [index for index, section in enumerate(contents.sections) if not section.is_secondary]
    studies = by_study(summary)
    write_study_page(
        folder / "report.html",
        title=f"tsgs: {', '.join(studies or provenance.read(folder))}",
        findings=contents.findings,
        sections=shown,
        main_sections=primary[2] if primary[2:] else len(shown),
        failures=contents.tracebacks,
        appendix=design_sections(folder, studies),
    )
    _remove_outdated(folder, files)
    write_text(folder / _INPUTS, inputs)
    return contents


def _hash_of_inputs(folder: Path, x: str | None, width: float | None) -> str:
    patterns = ["*.json", "summary.csv", "chemical*.csv", "tracebacks/*.json"]
    paths = sorted(path for pattern in patterns for path in folder.glob(pattern))
    hashes = [hashlib.sha256(path.read_bytes()).hexdigest() for path in paths]
    return digest(hashes, x, width, provenance.own_version())


def _is_current(folder: Path, inputs: str) -> bool:
    try:
        names = ["report.html", *(folder / _WRITTEN).read_text(encoding="utf-8").splitlines()]
        is_same = (folder / _INPUTS).read_text(encoding="utf-8") == inputs
    except (OSError, ValueError):
        return False
    return is_same and all((folder / name).is_file() for name in names)


def _with_distinct_names(sections: list[Table | Picture]) -> list[Table | Picture]:
    """Number the titles, and the files of one kind, that would otherwise be the same."""
    seen: Counter[Any] = Counter()
    distinct = []
    for section in sections:
        seen.update([section.title, file := (type(section), section.name)])
        title = section.title + f" ({seen[section.title]})" * (seen[section.title] > 1)
        name = section.name + f"_{seen[file]}" * (seen[file] > 1)
        distinct.append(replace(section, title=title, name=name))
    return distinct


def _write_table(table: Table, folder: Path, files: list[Path]) -> Table:
    csv, markdown, latex = (folder / f"{table.name}.{kind}" for kind in ("csv", "md", "tex"))
    if table.data is not None:
        write_csv(csv, table.data.assign(note=table.note))
        files.append(csv)
    write_text(markdown, as_markdown(table))
    write_text(latex, as_latex(table))
    files += [markdown, latex]
    return table


def _write_figure(
    picture: Picture, folder: Path, width: float | None, files: list[Path]
) -> dict[str, Any]:
    """Write a figure as PNG and PDF, and return what the page shows of it."""
    with house_style():
        figure = picture.draw(width) if picture.resizable else picture.draw()
        images = {kind: render(figure, kind) for kind in ("png", "pdf")}
        narrow = render(picture.draw(_PHONE_WIDTH), "png") if picture.resizable else None
    for kind, image in images.items():
        files.append(folder / "figures" / f"{picture.name}.{kind}")
        write_bytes(files[-1], image)
    pixels = round(100 * figure.get_figwidth())
    return vars(picture) | {"png": images["png"], "narrow_png": narrow, "pixels": pixels}


def _remove_outdated(folder: Path, files: list[Path]) -> None:
    """Delete what an earlier report wrote for a design that the folder no longer has."""
    names = [path.relative_to(folder).as_posix() for path in files]
    listing = folder / _WRITTEN
    earlier = set(listing.read_text("utf-8").splitlines() if listing.is_file() else [])
    for path in [*folder.glob("*"), *folder.glob("figures/*")]:
        if path.relative_to(folder).as_posix() in earlier - set(names):
            path.unlink()
    write_text(listing, "\n".join(names) + "\n")
