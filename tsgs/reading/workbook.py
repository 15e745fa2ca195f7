"""Opening a sheet of a workbook as numbered rows of text."""

import datetime
import io
import posixpath
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from python_calamine import CalamineWorkbook, CellError, SheetVisibleEnum

from tsgs.core.errors import FileError
from tsgs.core.validation import listed
from tsgs.reading.delimited import HEAD, Number, Row, Rows, Source
from tsgs.reading.numbers import is_numeric

_FORMULA_OR_HIDDEN = re.compile(rb'<(\w+:)?f[ >/]|hidden="(1|true)"')
_NEVER_CALCULATED = re.compile(rb'fullCalcOnLoad="(1|true)"')
_MERGED_IN_ODS = re.compile(rb'number-rows-spanned="(?!1")')


def open_workbook(path: Path, kind: str, name: str | None) -> Source:
    """Return the rows of the named sheet, or of the only one with data, and notes for the user."""
    content = path.read_bytes()
    book = CalamineWorkbook.from_filelike(io.BytesIO(content))
    visible = {s.name: s.visible == SheetVisibleEnum.Visible for s in book.sheets_metadata}
    if name is None:
        tables = [title for title in visible if visible[title] and _has_data(book, title)]
        if len(tables) > 1:
            raise FileError(f"{path} has data on the sheets {tables}. Choose one with --sheet.")
        name = (tables or list(visible))[0]
    if name not in visible:
        raise FileError(f"{path} has no sheet {name!r}. Its sheets are {list(visible)}.")
    notes = [f"Sheet {name!r}."] if len(visible) > 1 else []
    if kind == "xlsx":
        notes += _check_xlsx(zipfile.ZipFile(io.BytesIO(content)), name)
    if kind == "ods" and _MERGED_IN_ODS.search(zipfile.ZipFile(path).read("content.xml")):
        notes.append(
            "The workbook has merged cells, which in this format hold for their first row alone. "
            "Save it as .xlsx to have them recognised."
        )
    sheet = book.get_sheet_by_name(name, load_merged_cells=kind != "ods")
    table = sheet.to_python(skip_empty_area=False, preserve_errors=True)
    return Source(_rows(table, [] if kind == "ods" else sheet.merged_cell_ranges), notes=notes)


def _has_data(book: CalamineWorkbook, title: str) -> bool:
    table = book.get_sheet_by_name(title, load_merged_cells=False).to_python(nrows=HEAD)
    return sum(any(is_numeric(_cell_text(value)) for value in row) for row in table) > 2


def _rows(table: list[list[Any]], merged: list[Any]) -> Rows:
    """Repeat a merged cell in the rows of data that it covers. A header has its own rules."""
    for (top, column), (bottom, _) in merged:
        for row in table[top + 1 : bottom + 1]:
            if column < len(row) and any(is_numeric(_cell_text(value)) for value in row):
                row[column] = table[top][column]
    for line, row in enumerate(table, 1):
        yield Row(line, list(map(_cell_text, row)))


def _cell_text(value: Any) -> str:
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        value = value.date()
    if type(value) in (float, int):
        return Number(str(value).removesuffix(".0"))
    return str(value.value if isinstance(value, CellError) else value)


def _check_xlsx(archive: zipfile.ZipFile, title: str) -> list[str]:
    """Refuse formulas without values, and note what is hidden. The library reports neither."""
    folder = "xl/" if "xl/workbook.xml" in archive.namelist() else ""
    workbook = archive.read(f"{folder}workbook.xml")
    entry = next(e for e in _elements(workbook, "sheet") if e.get("name") == title)
    (link,) = (value for key, value in entry.items() if key.endswith("}id"))
    links = _elements(archive.read(f"{folder}_rels/workbook.xml.rels"), "Relationship")
    target = next(e.get("Target", "") for e in links if e.get("Id") == link)
    xml = archive.read(posixpath.join(folder, target).lstrip("/"))
    if not _FORMULA_OR_HIDDEN.search(xml):
        return []
    sheet = ElementTree.fromstring(xml)
    # Libraries that write formulas leave no value behind them, or 0 behind every one.
    results = {c: c.findtext("{*}v") for c in sheet.iterfind(".//{*}c[{*}f]")}
    stale = [c for c, value in results.items() if not value and c.get("t", "n") == "n"]
    if _NEVER_CALCULATED.search(workbook) and set(results.values()) == {"0"}:
        stale = list(results)
    if stale:
        raise FileError(
            f"Cell {stale[0].get('r')} of the sheet {title!r} holds a formula that was never "
            f"calculated ({len(stale):,} in all). Open the workbook in a spreadsheet program, "
            "recalculate it and save it."
        )
    hidden = [e for e in sheet.iterfind(".//*[@hidden]") if e.get("hidden") in ("1", "true")]
    rows = [str(e.get("r")) for e in hidden if e.tag.endswith("}row")]
    spans = [(e.attrib["min"], e.attrib["max"]) for e in hidden if e.tag.endswith("}col")]
    columns = [_letters(j) for low, high in spans for j in range(int(low), int(high) + 1)]
    return [
        f"Hidden in the workbook, and read all the same: {listed(noun, labels)}."
        for noun, labels in [("row", rows), ("column", columns)]
        if labels
    ]


def _letters(column: int) -> str:
    before, last = divmod(column - 1, 26)
    return (_letters(before) if before else "") + chr(ord("A") + last)


def _elements(xml: bytes, tag: str) -> Iterator[ElementTree.Element]:
    return ElementTree.fromstring(xml).iterfind(f".//{{*}}{tag}")
