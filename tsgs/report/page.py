"""One HTML page that needs no other file."""

import base64
from collections.abc import Sequence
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
