"""Opening a file of any supported kind as numbered rows of text, or as a typed table."""

import codecs
import csv
import io
import itertools
import re
import warnings
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from tsgs.analysis.numbers import SPACES, is_numeric

MAX_BYTES = 2 * 1024**3
HEAD = 200  # rows from which the layout is judged

Row = tuple[int, list[str]]  # a line number, from 1, and its cells

_BOMS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old .xls workbook, or one with a password",
    b"%PDF": "a PDF",
    b"\x1f\x8b": "compressed with gzip",
}


class FileError(ValueError):
    """A file cannot be read as a table; the message says why and what settles it."""


@dataclass(frozen=True)
class Options:
    """What the user says about a file. None means: work it out."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: int | None = None  # its line number; 0 for no header
    sheet: str | None = None
    id_column: str | None = None  # "none" for no such column
    columns: list[str] | None = None
    drop: list[str] = field(default_factory=list)
    na: list[str] = field(default_factory=list)


@dataclass
class Source:
    """An opened file."""

    content: Iterator[Row] | pd.DataFrame
    delimiter: str | None = None
    notes: list[str] = field(default_factory=list)


def open_source(path: Path, options: Options) -> Source:
    """Open a file by what it holds, whatever it is called."""
    if not path.is_file():
        raise FileError(f"{path} is not a file." if path.exists() else f"There is no file {path}.")
    if (size := path.stat().st_size) > MAX_BYTES:
        raise FileError(f"{path} has {size / 1024**3:.1f} GiB; the limit is {MAX_BYTES >> 30} GiB.")
    with path.open("rb") as file:
        start = file.read(4096)
    try:
        if start.startswith(b"PAR1"):
            return Source(pd.read_parquet(path))
        if start.startswith(b"PK\x03\x04"):
            return _workbook(path, options.sheet)
        if path.suffix.lower() in (".rda", ".rdata"):
            return _r_data(path)
    except FileError:
        raise
    except Exception as error:
        raise FileError(f"{path} is damaged, or is not xlsx, Parquet or R data: {error}") from None
    for magic, kind in _FOREIGN.items():
        if start.startswith(magic):
            raise FileError(f"{path} is {kind}. Save it as CSV, xlsx or Parquet.")
    return _text(path, start, options)


def _r_data(path: Path) -> Source:
    import rdata  # slow to import, and rarely needed

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        tables = [t for t in rdata.read_rda(path).values() if getattr(t, "ndim", 0) == 2]
    if len(tables) != 1:
        raise FileError(f"{path} holds {len(tables)} tables; it must hold one.")
    return Source(tables[0].to_pandas() if hasattr(tables[0], "dims") else pd.DataFrame(tables[0]))


def _workbook(path: Path, name: str | None) -> Source:
    import openpyxl

    def rows(sheet: Any) -> Iterator[Row]:
        sheet.reset_dimensions()  # some programs record a wrong size
        try:
            for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
                yield line, [_cell_text(value) for value in values]
        except Exception as error:
            raise FileError(f"The sheet {sheet.title!r} of {path} is damaged: {error}") from None

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        book = openpyxl.load_workbook(io.BytesIO(path.read_bytes()), read_only=True, data_only=True)
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if name is None:
        tables = [
            title
            for title, sheet in sheets.items()
            if sheet.sheet_state == "visible"
            and sum(any(map(is_numeric, row)) for _, row in itertools.islice(rows(sheet), HEAD)) > 2
        ]
        if len(tables) > 1:
            raise FileError(f"{path} has data on the sheets {tables}. Choose one with --sheet.")
        name = (tables or list(sheets))[0]
    if name not in sheets:
        raise FileError(f"{path} has no sheet {name!r}. Its sheets are {list(sheets)}.")
    return Source(rows(sheets[name]), notes=[f"Sheet {name!r}."] * (len(sheets) > 1))


def _cell_text(value: Any) -> str:
    """Write a workbook's cell as text; a true number never looks like grouped thousands."""
    text = "" if value is None else str(value)
    return (
        text + "0" if isinstance(value, float) and text[-4:-3] == "." and "e" not in text else text
    )


def _text(path: Path, start: bytes, options: Options) -> Source:
    encoding, notes = _encoding(path, start, options.encoding)
    with path.open(encoding=encoding, errors="replace", newline="") as file:
        head = list(itertools.islice(file, HEAD))
    if binary := [number for number, line in enumerate(head, 1) if "\x00" in line]:
        raise FileError(
            f"Line {binary[0]} of {path} holds a NUL byte. Either it is not a text file, or it is "
            f"not in {encoding}: then use --encoding."
        )
    declared = re.fullmatch(r'\ufeff?"?sep=(.)"?\s*', head[0]) if head else None
    delimiter = options.delimiter or (declared[1] if declared else _delimiter(head))

    def rows() -> Iterator[Row]:
        with path.open(encoding=encoding, errors="replace", newline="") as file:
            reader, line = _reader(file, delimiter, strict=True), 1
            try:
                for cells in reader:
                    if line > 1 or not declared:
                        yield line, cells
                    line = reader.line_num + 1
            except csv.Error as error:
                raise FileError(f"Line {line} has a quote that is not closed: {error}.") from None

    return Source(rows(), delimiter, notes)


def _reader(lines: Any, delimiter: str, *, strict: bool = False) -> Any:
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    # Spaces after a closing quote are padding, which a strict reader would refuse.
    padded = re.compile(f'" +(?=[{re.escape(delimiter)}\r\n]|$)')
    tidy = (padded.sub('"', line) if '" ' in line and delimiter != " " else line for line in lines)
    return csv.reader(tidy, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _encoding(path: Path, start: bytes, given: str | None) -> tuple[str, list[str]]:
    """Return an encoding that reads the whole file, with a note if it is a guess."""
    marked = next((name for mark, name in _BOMS if start.startswith(mark)), None)
    if marked is None and 3 * start.count(0) > len(start):
        marked = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    for encoding in [given or marked] if given or marked else ["utf-8", "cp1252"]:
        try:
            with path.open(encoding=encoding) as file:
                while file.read(1 << 22):
                    pass
        except LookupError:
            raise FileError(f"Unknown encoding {encoding!r}.") from None
        except UnicodeError:
            text = start.decode(errors="replace")
            if not (given or marked) and len(re.findall("[\x80-\ufffc]", text)) > text.count(
                "\ufffd"
            ):
                return "utf-8", ["The file is UTF-8 with some stray bytes, shown as \ufffd."]
            continue
        guess = (
            "The file is not UTF-8, so its text was read as Windows-1252. Numbers do not depend "
            "on that; if names look wrong, use --encoding."
        )
        return str(encoding), [guess] * (encoding == "cp1252" and not given)
    raise FileError(
        f"{path} is not text in {given or marked or 'UTF-8 or Windows-1252'}. Name its encoding "
        "with --encoding, such as cp1250 or shift_jis."
    )


def _delimiter(head: list[str]) -> str:
    """Return the delimiter that most evenly cuts the lines into numbers."""

    def merit(delimiter: str) -> tuple[float, int]:
        """Return the numeric content, and the number of lines that agree in width."""
        try:
            rows = [row for row in _reader(head, delimiter) if len(row) > 1]
        except csv.Error:
            rows = []
        if not rows:
            return 0.0, 0
        width, lines = Counter(map(len, rows)).most_common(1)[0]
        cells = (cell for row in rows if len(row) == width for cell in row[:30])
        return sum(is_numeric(cell.strip(SPACES)) for cell in cells) / min(width, 30), lines

    merits = {delimiter: merit(delimiter) for delimiter in "\t;|,"}
    # Decimal commas also cut lines into numbers, but not the header.
    if any(content and lines > merits[","][1] for content, lines in merits.values()):
        del merits[","]
    best = max(merits, key=lambda delimiter: merits[delimiter][0])
    return " " if merit(" ")[0] > 1.5 * merits[best][0] else best if merits[best][0] else ","
