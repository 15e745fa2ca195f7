"""One HTML page that needs no other file."""

import base64
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jinja2

from tsgs.core.files import write_text
from tsgs.report.formats import Table

_TEMPLATES = jinja2.Environment(loader=jinja2.PackageLoader("tsgs.report"), autoescape=True)
_TEMPLATES.filters["png"] = lambda image: (
    f"data:image/png;base64,{base64.b64encode(image).decode()}"
)


def tables_html(tables: Sequence[Table]) -> str:
    """Return tables alone, for a notebook."""
    return _TEMPLATES.get_template("tables.html").render(tables=tables)


def write_study_page(path: Path, **content: Any) -> None:
    """Write the report of a study; `study.html` says what it shows."""
    write_text(path, _TEMPLATES.get_template("study.html").render(**content))


def write_page(
    path: Path,
    title: str,
    sections: Mapping[str, Sequence[str]],
    pictures: Sequence[tuple[str, bytes]],
    tables: Sequence[Table],
    appendix: Mapping[str, Sequence[str]],
    leading: int | None = None,
) -> None:
    """Write lists of facts, titled PNG pictures, tables and further lists.

    With `leading`, only so many pictures come first. A list of contents follows them, and the other
    pictures follow the tables.
    """
    encoded = [(caption, base64.b64encode(png).decode()) for caption, png in pictures]
    page = _TEMPLATES.get_template("page.html").render(
        title=title,
        sections=sections,
        tables=tables,
        pictures=encoded,
        appendix=appendix,
        leading=leading,
    )
    write_text(path, page)
