"""Opening a sheet of a workbook as numbered rows of text."""

import datetime
import io
import itertools
import posixpath
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.parsers import expat

from python_calamine import CalamineWorkbook, CellError, SheetVisibleEnum

from tsgs.core.errors import FileError
from tsgs.core.validation import listed
from tsgs.reading.delimited import HEAD, Number, Row, Rows, Source
from tsgs.reading.numbers import is_numeric

_FORMULA_OR_HIDDEN = re.compile(rb'<(\w+:)?f[ >/]|hidden="(1|true)"')
_NEVER_CALCULATED = re.compile(rb'fullCalcOnLoad="(1|true)"')
_FORMULA_OR_MERGED = re.compile(rb':formula=|number-rows-spanned="(?!1")')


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
    sheet = book.get_sheet_by_name(name, load_merged_cells=kind != "ods")
    table = sheet.to_python(skip_empty_area=False, preserve_errors=True)
    if kind == "ods":
        merged = list(_merged_in_ods(zipfile.ZipFile(io.BytesIO(content)), name))
        return Source(_rows(table, merged), notes=notes)
    return Source(_rows(table, sheet.merged_cell_ranges), notes=notes)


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
        raise _never_calculated(str(stale[0].get("r")), title)
    hidden = [e for e in sheet.iterfind(".//*[@hidden]") if e.get("hidden") in ("1", "true")]
    rows = [str(e.get("r")) for e in hidden if e.tag.endswith("}row")]
    spans = [(e.attrib["min"], e.attrib["max"]) for e in hidden if e.tag.endswith("}col")]
    columns = [_letters(j) for low, high in spans for j in range(int(low), int(high) + 1)]
    return [
        f"Hidden in the workbook, and read all the same: {listed(noun, labels)}."
        for noun, labels in [("row", rows), ("column", columns)]
        if labels
    ]


def _merged_in_ods(archive: zipfile.ZipFile, title: str) -> Iterator[Any]:
    """Yield the corners of merged cells, and refuse formulas without values, as for .xlsx."""
    if not _FORMULA_OR_MERGED.search(xml := archive.read("content.xml")):
        return
    elements: list[tuple[str, dict[str, str]]] = []
    parser = expat.ParserCreate()  # which, like the library, ignores namespaces
    parser.StartElementHandler = lambda tag, attributes: elements.append((tag, attributes))
    parser.Parse(xml, True)
    sheet, top, bottom, column = None, 0, 0, 0
    for (tag, stated), (next_tag, _) in itertools.pairwise([*elements, ("", {})]):
        if tag == "table:table":
            sheet, bottom = stated.get("table:name"), 0
        elif tag == "table:table-row":
            top, column = bottom, 0
            bottom += int(stated.get("table:number-rows-repeated", 1))
        elif tag.endswith("table-cell") and sheet == title:
            if "table:formula" in stated and not _has_result(stated, next_tag):
                raise _never_calculated(f"{_letters(column + 1)}{top + 1}", title)
            if rows := int(stated.get("table:number-rows-spanned", 0)):
                yield (top, column), (top + rows - 1, column)
            column += int(stated.get("table:number-columns-repeated", 1))


def _has_result(attributes: dict[str, str], next_tag: str) -> bool:
    """A text is the cell's content, and has no type if it is empty. Others are attributes."""
    if attributes.get("office:value-type", "string") == "string":
        return "office:value-type" in attributes or next_tag in ("text:p", "office:annotation")
    return any(name.endswith("value") for name in attributes)


def _never_calculated(cell: str, title: str) -> FileError:
    return FileError(
        f"Cell {cell} of the sheet {title!r} holds a formula that was never calculated. Open the "
        "workbook in a spreadsheet program, recalculate it and save it."
    )


def _letters(column: int) -> str:
    before, last = divmod(column - 1, 26)
    return (_letters(before) if before else "") + chr(ord("A") + last)


def _elements(xml: bytes, tag: str) -> Iterator[ElementTree.Element]:
    return ElementTree.fromstring(xml).iterfind(f".//{{*}}{tag}")
