"""Delimited text: its encoding, its delimiter and its rows."""

import codecs
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Generator, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from tsgs.core.errors import FileError
from tsgs.core.files import as_text
from tsgs.reading.columns import each_column
from tsgs.reading.numbers import SPACES, is_numeric
from tsgs.reading.options import Options

HEAD = 200  # rows from which the layout is judged
_COMMENT = re.compile(r'^#(?!N/A|NA\b) *([^ "]*)(?= |$)')

_TAIL = 200  # lines


class Number(str):
    """A cell that its file has typed as a number, so that its point is surely a decimal point."""

    def strip(self, chars: str | None = None, /) -> str:
        """Keep the type; there is no padding."""
        return self


class Row(NamedTuple):
    """The cells of one row, and the line that it starts on, from 1."""

    line: int
    cells: list[str]


Rows = Generator[Row, None, None]


@dataclass
class Source:
    """An opened file."""

    content: Rows | pd.DataFrame
    delimiter: str | None = None
    notes: list[str] = field(default_factory=list)
    utf_8_file: Path | None = None  # set for delimited UTF-8 text, which Arrow can read in bulk


def open_text(path: Path, options: Options) -> Source:
    """Open a file of delimited text."""
    encoding, notes = _encoding(path, options.encoding), []
    if encoding == "cp1252" and not options.encoding:
        notes.append(
            "The file is not UTF-8, so its text was read as Windows-1252. Numbers do not depend "
            "on that; if names look wrong, use --encoding."
        )
    with path.open(encoding=encoding, newline="") as file:
        head = list(itertools.islice(file, HEAD))
    if binary := [number for number, line in enumerate(head, 1) if "\x00" in line]:
        raise FileError(
            f"Line {binary[0]} of {path} holds a NUL byte. Either it is not a text file, or it is "
            f"not in {encoding}: then use --encoding."
        )
    declared = re.fullmatch(r'\ufeff?"?sep=(.)"?\s*', head[0]) if head else None
    delimiter = options.delimiter or (declared[1] if declared else _delimiter(head))

    def rows() -> Rows:
        with path.open(encoding=encoding, newline="") as file:
            yield from itertools.islice(numbered_rows(file, delimiter), bool(declared), None)

    return Source(rows(), delimiter, notes, path if encoding == "utf-8-sig" else None)


def numbered_rows(lines: Any, delimiter: str, first_line: int = 1) -> Iterator[Row]:
    """Yield the rows of some lines, each with the line that it starts on."""
    reader, line = _reader(lines, delimiter, strict=True), first_line
    try:
        for cells in reader:
            yield Row(line, cells)
            line = reader.line_num + first_line
    except csv.Error as error:
        raise FileError(f"Line {line} has a quote that is not closed: {error}.") from None


def _reader(lines: Any, delimiter: str, *, strict: bool = False) -> Any:
    if delimiter == " ":
        # The mark of a comment is joined to its first word, as it is under any other delimiter.
        lines = (_COMMENT.sub(r'"# \1"', line.replace("\t", " ").strip()) for line in lines)
    # Spaces after a closing quote are padding, which a strict reader would refuse.
    padded = re.compile(f'" +(?=[{re.escape(delimiter)}\r\n]|$)')
    tidy = (padded.sub('"', line) if '" ' in line and delimiter != " " else line for line in lines)
    return csv.reader(tidy, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _encoding(path: Path, given: str | None) -> str:
    """Return the given encoding, or the library's choice, if it reads the whole file."""
    try:
        encoding = given or as_text(path.read_bytes()).encoding
        path.read_text(encoding)
    except LookupError:
        raise FileError(f"Unknown encoding {given!r}.") from None
    except (UnicodeError, FileError):
        raise FileError(
            f"{path} is not text in {given or 'UTF-8, UTF-16, UTF-32 or Windows-1252'}. Name its "
            "encoding with --encoding, such as cp1250 or shift_jis."
        ) from None
    return "utf-8-sig" if codecs.lookup(encoding).name.startswith("utf-8") else encoding


def _delimiter(head: list[str]) -> str:
    """Return the delimiter that most evenly cuts the lines into numbers."""

    def score(delimiter: str) -> tuple[float, int]:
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

    scores = {delimiter: score(delimiter) for delimiter in "\t;|,"}
    # Decimal commas also cut lines into numbers, but not the header.
    if any(content and lines > scores[","][1] for content, lines in scores.values()):
        del scores[","]
    best = max(scores, key=lambda delimiter: scores[delimiter][0])
    return " " if score(" ")[0] > 1.5 * scores[best][0] else best if scores[best][0] else ","


class Middle(NamedTuple):
    """Consecutive lines as columns of text, and the text that follows them."""

    columns: list[Any]
    lines: Any  # their numbers
    tail: io.StringIO


def read_middle(path: Path, delimiter: str, first_line: int, names: list[str]) -> Middle | None:
    """Read a UTF-8 file from a line to near its end, if each line there is one full row of data.

    Arrow is many times quicker than the csv module, which still reads the titles and footers at
    the ends, and the whole file if the middle holds anything that the two could parse differently.
    """
    content = path.read_bytes()
    ends = np.flatnonzero(np.frombuffer(content, np.uint8) == ord("\n")) + 1
    if len(ends) < first_line + 2 * _TAIL or delimiter == " " or not delimiter.isascii():
        return None
    start, end = ends[first_line - 2], ends[-_TAIL]
    if b"\r" in content and content.count(b"\r") != content.count(b"\r\n"):
        return None
    if content.find(b'"', start, end) >= 0 and not _plainly_quoted(content[start:end], delimiter):
        return None
    blanks = [blank.encode() for blank in " \t" if blank != delimiter]
    may_be_padded = not content.isascii() or any(content.find(b, start, end) >= 0 for b in blanks)
    fields = [str(j) for j in range(len(names))]
    try:
        table = pyarrow.csv.read_csv(
            pa.py_buffer(content)[start:end],
            pyarrow.csv.ReadOptions(column_names=fields, block_size=1 << 23),
            pyarrow.csv.ParseOptions(delimiter=delimiter),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(fields, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    has_comment = pc.any(pc.starts_with(pc.utf8_ltrim(table[0], SPACES), "#")).as_py()
    if len(table) != len(ends) - _TAIL - first_line + 2 or has_comment:
        return None
    columns, tail = table.columns, content[end:].decode()
    del table, content  # each is as large as the file
    if may_be_padded:
        columns = each_column(lambda column: pc.utf8_trim(column, SPACES), columns)
    if _has_row(columns, names) or _has_row(columns, [""] * len(names)):
        return None
    return Middle(columns, first_line + np.arange(len(columns[0])), io.StringIO(tail, newline=""))


def _plainly_quoted(lines: bytes, delimiter: str) -> bool:
    """Return whether every quote opens or closes a whole cell on one line."""
    edge = re.escape(delimiter.encode()) + rb"\r\n"
    return b'"' not in re.sub(rb'(?<![^%b])"[^"\n]*"(?![^%b])' % (edge, edge), b"", lines)


def _has_row(columns: list[Any], cells: list[str]) -> bool:
    matches = np.ones(len(columns[0]), bool)
    for column, cell in zip(columns, cells, strict=True):
        matches &= pc.equal(column, cell).to_numpy()
        if not matches.any():
            return False
    return True
