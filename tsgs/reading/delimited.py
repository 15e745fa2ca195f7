"""Opening delimited text: working out its encoding and its delimiter."""

import codecs
import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from tsgs.core.errors import FileError
from tsgs.core.text_encoding import evident_encoding
from tsgs.reading.numbers import SPACES, is_numeric
from tsgs.reading.options import Options

HEAD = 200  # rows from which the layout is judged
_COMMENT = re.compile(r'^#(?!N/A|NA\b) *([^ "]*)(?= |$)')

Row = tuple[int, list[str]]  # a line number, from 1, and its cells


@dataclass
class Source:
    """An opened file."""

    content: Iterator[Row] | pd.DataFrame
    delimiter: str | None = None
    notes: list[str] = field(default_factory=list)
    utf_8_file: Path | None = None  # set for delimited UTF-8 text, which Arrow can read in bulk


def open_text(path: Path, options: Options) -> Source:
    """Open a file of delimited text."""
    with path.open("rb") as raw:
        start = raw.read(4096)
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
            yield from itertools.islice(numbered_rows(file, delimiter), bool(declared), None)

    is_plain = codecs.lookup(encoding).name in ("utf-8", "utf-8-sig")
    return Source(rows(), delimiter, notes, path if is_plain else None)


def numbered_rows(lines: Any, delimiter: str, first_line: int = 1) -> Iterator[Row]:
    """Yield the rows of some lines, each with the line that it starts on."""
    reader, line = _reader(lines, delimiter, strict=True), first_line
    try:
        for cells in reader:
            yield line, cells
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


def _encoding(path: Path, start: bytes, given: str | None) -> tuple[str, list[str]]:
    """Return an encoding that reads the whole file, with a note if it is a guess."""
    marked = evident_encoding(start)
    for encoding in [given or marked] if given or marked else ["utf-8", "cp1252"]:
        try:
            with path.open(encoding=encoding) as file:
                while file.read(1 << 22):
                    pass
        except LookupError:
            raise FileError(f"Unknown encoding {encoding!r}.") from None
        except UnicodeError:
            if not (given or marked) and _is_mostly_utf_8(start):
                return "utf-8", ["The file is UTF-8 with some stray bytes, shown as \ufffd."]
            continue
        guess = (
            "The file is not UTF-8, so its text was read as Windows-1252. Numbers do not depend "
            "on that; if names look wrong, use --encoding."
        )
        return str(encoding), [guess] if encoding == "cp1252" and not given else []
    raise FileError(
        f"{path} is not text in {given or marked or 'UTF-8 or Windows-1252'}. Name its encoding "
        "with --encoding, such as cp1250 or shift_jis."
    )


def _is_mostly_utf_8(start: bytes) -> bool:
    text = start.decode(errors="replace")
    return len(re.findall("[\x80-\ufffc]", text)) > text.count("\ufffd")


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
