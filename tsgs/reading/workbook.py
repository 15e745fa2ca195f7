"""Opening a sheet of a workbook as numbered rows of text."""

import datetime
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import openpyxl
from openpyxl.utils import get_column_letter
from python_calamine import CalamineWorkbook, MergedCellsNotSupported, SheetVisibleEnum

from tsgs.core.errors import FileError
from tsgs.core.validation import listed
from tsgs.reading.delimited import HEAD, Number, Row, Rows, Source
from tsgs.reading.numbers import is_numeric

_NEEDS_FULL_READING = re.compile(rb'<(\w+:)?(f|mergeCell)[ >/]|hidden="(1|true)"')
_NEVER_CALCULATED = re.compile(rb'fullCalcOnLoad="(1|true)"')
_LOST_FROM_ODS = re.compile(rb'value-type="error"|number-rows-spanned="(?!1")')
_STRICT = re.compile(rb"http://purl\.oclc\.org/ooxml/(\w+)/")

Position = tuple[int, int]  # a row and a column, from 0


def open_xlsx(path: Path, name: str | None) -> Source:
    """Return the rows of the named sheet, or of the only one with data, and notes for the user."""
    content = _as_transitional(io.BytesIO(path.read_bytes()))
    book = _load(content, read_only=True, data_only=True)
    visible = {sheet.title: sheet.sheet_state == "visible" for sheet in book.worksheets}
    sheet = book[_chosen_sheet(visible, lambda title: _rows(book[title], path), name, path)]
    notes = [f"Sheet {sheet.title!r}."] if len(book.worksheets) > 1 else []
    # Formulas, and hidden and merged cells, show only in a slower mode.
    if not _mentions(content, _NEEDS_FULL_READING):
        return Source(_rows(sheet, path), notes=notes)
    written = _load(content)[sheet.title]
    _refuse_uncalculated(sheet, written, _mentions(content, _NEVER_CALCULATED))
    merged = [
        ((span.min_row - 1, span.min_col - 1), (span.max_row - 1, span.max_col - 1))
        for span in written.merged_cells.ranges
    ]
    return Source(_unmerged(_rows(sheet, path), merged), notes=notes + _hidden_notes(written))


def open_other_workbook(path: Path, name: str | None) -> Source:
    """Do as `open_xlsx` for xls, xlsb and ods, without its checks of formulas and hidden cells."""
    content = path.read_bytes()
    book = CalamineWorkbook.from_filelike(io.BytesIO(content))

    def rows(title: str) -> Iterator[Row]:
        sheet = book.get_sheet_by_name(title, load_merged_cells=False)
        table = sheet.to_python(skip_empty_area=False)
        return (Row(i, [_cell_text(value) for value in row]) for i, row in enumerate(table, 1))

    visible = {s.name: s.visible == SheetVisibleEnum.Visible for s in book.sheets_metadata}
    title = _chosen_sheet(visible, rows, name, path)
    notes = [f"Sheet {title!r}."] if len(visible) > 1 else []
    if content.startswith(b"PK") and _mentions(io.BytesIO(content), _LOST_FROM_ODS):
        notes.append(
            "The workbook has errors such as #DIV/0!, or merged cells, which in this format are "
            "read as missing. Save it as .xlsx to have them recognised."
        )
    try:
        merged = book.get_sheet_by_name(title, load_merged_cells=True).merged_cell_ranges
    except MergedCellsNotSupported:  # in ods
        merged = []
    return Source(_unmerged(rows(title), merged), notes=notes)


def _as_transitional(content: io.BytesIO) -> io.BytesIO:
    """Give a Strict Open XML workbook the usual namespaces, which are all that openpyxl knows."""
    source = zipfile.ZipFile(content)
    if not _STRICT.search(source.read("_rels/.rels")):
        return content
    with zipfile.ZipFile(usual := io.BytesIO(), "w") as target:
        for name in source.namelist():
            part = _STRICT.sub(rb"http://schemas.openxmlformats.org/\1/2006/", source.read(name))
            target.writestr(name, part)
    return usual


def _unmerged(rows: Iterator[Row], merged: list[tuple[Position, Position]]) -> Rows:
    """Repeat a merged cell in the rows of data that it covers. A header has its own rules."""
    first_of: dict[int, list[Position]] = {}
    for (top, column), (bottom, _) in merged:
        for i in range(top + 1, bottom + 1):
            first_of.setdefault(i, []).append((top, column))
    table = []
    for i, row in enumerate(rows):
        table.append(cells := row.cells)
        if i in first_of and any(map(is_numeric, cells)):
            for top, j in first_of[i]:
                cells += [""] * (j + 1 - len(cells))
                cells[j] = table[top][j] if j < len(table[top]) else ""
        yield row


def _load(content: io.BytesIO, **options: bool) -> Any:
    with warnings.catch_warnings(action="ignore"):
        return openpyxl.load_workbook(content, **options)


def _mentions(content: io.BytesIO, pattern: re.Pattern[bytes]) -> bool:
    archive = zipfile.ZipFile(content)
    return any(pattern.search(archive.read(n)) for n in archive.namelist() if n.endswith(".xml"))


def _chosen_sheet(
    visible: dict[str, bool], rows: Callable[[str], Iterator[Row]], name: str | None, path: Path
) -> str:
    def has_data(title: str) -> bool:
        return sum(any(map(is_numeric, row)) for _, row in itertools.islice(rows(title), HEAD)) > 2

    if name is None:
        tables = [title for title in visible if visible[title] and has_data(title)]
        if len(tables) > 1:
            raise FileError(f"{path} has data on the sheets {tables}. Choose one with --sheet.")
        name = (tables or list(visible))[0]
    if name not in visible:
        raise FileError(f"{path} has no sheet {name!r}. Its sheets are {list(visible)}.")
    return name


def _rows(sheet: Any, path: Path) -> Rows:
    sheet.reset_dimensions()  # some programs record a wrong size
    try:
        for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
            yield Row(line, [_cell_text(value) for value in values])
    except Exception as error:
        raise FileError(f"The sheet {sheet.title!r} of {path} is damaged: {error}") from None


def _cell_text(value: Any) -> str:
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        value = value.date()
    if type(value) in (float, int):
        return Number(str(value).removesuffix(".0"))
    return "" if value is None else str(value)


def _refuse_uncalculated(sheet: Any, written: Any, never_calculated: bool) -> None:
    """Libraries that write formulas leave no value behind them, or 0 behind every one."""
    sheet.reset_dimensions()
    results = {
        f"{get_column_letter(j)}{i}": cell
        for i, row in enumerate(sheet.iter_rows(), 1)
        for j, cell in enumerate(row, 1)
        if written.cell(i, j).data_type == "f"
    }
    stale = [address for address, c in results.items() if c.value is None and c.data_type == "n"]
    if never_calculated and all(cell.value == 0 for cell in results.values()):
        stale = list(results)
    if stale:
        raise FileError(
            f"Cell {stale[0]} of the sheet {sheet.title!r} holds a formula that was never "
            f"calculated ({len(stale):,} in all). Open the workbook in a spreadsheet program, "
            "recalculate it and save it."
        )


def _hidden_notes(written: Any) -> list[str]:
    rows = [str(i) for i, row in written.row_dimensions.items() if row.hidden]
    spans = [span for span in written.column_dimensions.values() if span.hidden]
    numbers = [j for span in spans for j in range(span.min, min(span.max, written.max_column) + 1)]
    columns = list(map(get_column_letter, numbers))
    return [
        f"Hidden in the workbook, and read all the same: {listed(noun, labels)}."
        for noun, labels in [("row", rows), ("column", columns)]
        if labels
    ]
