"""Saving a table in the format of a file's suffix, and an HTML page that needs no other file."""

import base64
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import jinja2

from tsgs.core.csv_files import write_csv
from tsgs.core.errors import StudyError
from tsgs.core.files import write_text
from tsgs.report.formats import Table, as_markdown
from tsgs.report.latex import as_latex

_TEMPLATES = jinja2.Environment(loader=jinja2.PackageLoader("tsgs.report"), autoescape=True)
_TEMPLATES.filters["png"] = lambda image: (
    f"data:image/png;base64,{base64.b64encode(image).decode()}"
)


def save_table(table: Table, path: Path) -> None:
    """Write a table. LaTeX refers to it by the file's name."""
    kind = path.suffix.lower()
    if kind == ".csv" and table.data is not None:
        write_csv(path, table.data.assign(note=table.note))
    elif kind == ".tex":
        write_text(path, as_latex(replace(table, name=path.stem)))
    elif kind == ".md":
        write_text(path, as_markdown(table))
    elif kind == ".html":
        write_study_page(path, title=table.title, sections=[table], appendix={})
    else:
        raise StudyError(f"A table's file must end in .tex, .md, .html or .csv, not {path.name}.")


def tables_html(tables: Sequence[Table]) -> str:
    """Return tables alone, for a notebook."""
    return _TEMPLATES.get_template("tables.html").render(tables=tables)


def write_study_page(path: Path, **content: Any) -> None:
    """Write the report of a study; `study.html` says what it shows."""
    write_text(path, _TEMPLATES.get_template("study.html").render(**content))
