"""Reading the middle of a long delimited file with Arrow, which is many times quicker.

Titles and footers stand at the ends, which Python's csv module still reads. If the middle holds
anything that the two could parse differently, the csv module reads the whole file.
"""

import io
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from tsgs.reading.columns import each_column
from tsgs.reading.numbers import SPACES

_TAIL = 200  # lines


class Middle(NamedTuple):
    """Consecutive lines as columns of text, and the text that follows them."""

    columns: list[Any]
    lines: Any  # their numbers
    tail: io.StringIO


def read_middle(path: Path, delimiter: str, first_line: int, names: list[str]) -> Middle | None:
    """Read a UTF-8 file from a line to near its end, if each line there is one full row of data."""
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
    columns, tail = table.columns, content[end:].decode(errors="replace")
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
