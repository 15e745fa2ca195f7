"""From the rows of a sheet, or a typed table, to a grid of named columns."""

import itertools
from collections import Counter
from collections.abc import Callable, Iterator
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from tsgs.core.errors import FileError
from tsgs.core.validation import listed
from tsgs.reading.delimited import HEAD, Number, Row, Source, numbered_rows, read_middle
from tsgs.reading.header import column_names, locate_header
from tsgs.reading.numbers import MISSING, SPACES, is_numeric
from tsgs.reading.options import Options

MAX_WIDTH = 10_000
_CHUNK = 20_000


class Grid(NamedTuple):
    """The data rows as columns of text."""

    names: list[str]  # empty where the file gives none
    columns: list[Any]  # Arrow arrays
    lines: Any  # the line number of each row
    notes: list[str]
    index_columns: int = 0  # leading columns that the file itself marks as row labels
    kinds: tuple[str | None, ...] = ()  # a declared type that is no measurement, for each column
    empty_lines: Any = ()  # the line numbers of the rows of data whose cells are all empty
    typed: Any = None  # in a format with types, marks each column's cells that are a `Number`


def find_grid(source: Source, options: Options, progress: Callable[[int], None]) -> Grid:
    """Set titles, blank rows and footers aside."""
    empty: list[int] = []
    rows, ragged = _not_blank(source.content, empty), source.delimiter is None
    first_rows = itertools.islice(rows, HEAD)
    head = [Row(line, [cell.strip(SPACES) for cell in cells]) for line, cells in first_rows]
    if not head:
        raise FileError("The file is empty.")
    width, numeric = _shape(head, ragged)
    head_start, header = locate_header(head, width, numeric, options)
    skipped = [line for line, _ in head[:head_start] if line not in dict(header)]
    names = column_names(header, width, head[head_start:], ragged)

    middle, after_head = None, head[-1].line + 1
    if source.utf_8_file and source.delimiter and not any("\n" in c for c in head[-1].cells):
        middle = read_middle(source.utf_8_file, source.delimiter, after_head, names)
        if middle:
            tail = numbered_rows(middle.tail, source.delimiter, middle.lines[-1] + 1)
            rows = _not_blank(tail, empty)
    short: list[int] = []
    body = _data_rows(itertools.chain(head[head_start:], rows), names, source, skipped, short)
    typed = None
    if ragged:
        body = iter(data := list(body))
        typed = np.transpose([[isinstance(cell, Number) for cell in row.cells] for row in data])
    columns, lines = _as_columns(body, progress, len(middle.lines) if middle else 0)
    if middle:
        cut = int(np.searchsorted(lines, after_head))
        lines = np.insert(lines, cut, middle.lines)
        columns = [
            pa.chunked_array([*ends[:cut].chunks, *part.chunks, *ends[cut:].chunks])
            for ends, part in zip(columns, middle.columns, strict=True)
        ]
    # A workbook does not show where its table ends, and neither does a file with a footer.
    end = lines[-1] if ragged or max(skipped, default=0) > lines[-1] else np.inf
    empty = [line for line in empty if (header[-1].line if header else 0) < line < end]
    return Grid(
        names, columns, lines, _layout_notes(header, skipped, short), empty_lines=empty, typed=typed
    )


def _as_columns(
    rows: Iterator[Row], progress: Callable[[int], None], already_read: int
) -> tuple[list[Any], Any]:
    """Return the rows as Arrow columns, and their line numbers."""
    chunks, lines = [], []
    while chunk := list(itertools.islice(rows, _CHUNK)):
        lines += [line for line, _ in chunk]
        texts = zip(*(cells for _, cells in chunk), strict=True)
        chunks.append([pc.utf8_trim(pa.array(column, pa.string()), SPACES) for column in texts])
        progress(already_read + len(lines))
    if not lines:
        raise FileError("The file has a header but no rows of data.")
    return [pa.chunked_array(parts) for parts in zip(*chunks, strict=True)], np.array(lines)


def _layout_notes(header: list[Row], skipped: list[int], short: list[int]) -> list[str]:
    notes = [] if header else ["There is no header, so the columns are numbered (see --header)."]
    if len(header) > 1:
        notes.append(f"The names join lines {header[0].line} to {header[-1].line} (see --header).")
    if skipped:
        notes.append(f"Skipped as titles or notes: {listed('line', map(str, skipped))}.")
    if short:
        notes.append(
            f"The last cells are absent, and so missing, in {listed('line', map(str, short))}."
        )
    return notes


def _not_blank(rows: Iterator[Row], empty: list[int]) -> Iterator[Row]:
    """Yield the rows that hold anything, and note the lines of those that hold only delimiters."""
    for line, cells in rows:
        if any(cell.strip(SPACES) for cell in cells):
            yield Row(line, cells)
        elif len(cells) > 1:
            empty.append(line)


def grid_of_frame(frame: pd.DataFrame) -> Grid:
    """Keep numbers as they are, and turn all else, an index too, into text."""
    _check_width(frame.shape[1])
    if frame.empty:
        raise FileError("The file has no rows of data.")
    has_index = frame.index.name is not None or not isinstance(frame.index, pd.RangeIndex)
    if has_index:
        index = pd.Series(frame.index.map(str), frame.index, name=frame.index.name or "row")
        frame = pd.concat([index, frame], axis=1)
    columns, typed = [], np.zeros(frame.shape[::-1], bool)
    for j, (_, column) in enumerate(frame.items()):
        if column.dtype == np.float16:  # Arrow would not write its shortest spelling.
            column = column.astype(str).astype(float)
        if column.dtype.kind == "f" and _are_whole(column.dropna().to_numpy(float)):
            column = column.astype("Int64")  # SPSS has only floats, even for a long ID
        if column.dtype.kind in "iuf":
            columns.append(pa.chunked_array([pa.array(column, from_pandas=True)]))
        else:
            if column.dtype == object:
                typed[j] = [type(value) in (Decimal, float, int) for value in column]
            # pandas writes dates without a time of day if none has one.
            written = column.astype(str) if column.dtype.kind == "M" else map(str, column)
            if column.dtype.kind == "m":
                written = (text.removeprefix("0 days ") for text in written)
            absent = column.isna().to_numpy()
            text = pa.array(list(written), pa.string(), mask=absent, from_pandas=True)
            columns.append(pa.chunked_array([pc.utf8_trim(text, SPACES)]))
    levels = (name if isinstance(name, tuple) else (name,) for name in frame.columns)
    names = [" ".join(map(str, parts)).strip() for parts in levels]
    kinds = tuple(map(_declared, frame.dtypes))
    return Grid(names, columns, None, [], int(has_index), kinds, typed=typed)


def _are_whole(values: Any) -> bool:
    return bool((np.abs(values) < 2**53).all() and (values == values.round()).all())


def _declared(dtype: Any) -> str | None:
    if dtype.kind in "mM" or isinstance(dtype, pd.PeriodDtype):
        return "dates or times, by its type"
    return "categories, by its type" if isinstance(dtype, pd.CategoricalDtype) else None


def _check_width(width: int) -> None:
    if width > MAX_WIDTH:
        raise FileError(f"The file has {width:,} columns; the limit is {MAX_WIDTH:,}.")


def _shape(head: list[Row], ragged: bool) -> tuple[int, list[int]]:
    """Return the number of columns, and which of them hold numbers."""
    widest = max(len(cells) for _, cells in head)
    _check_width(widest)
    numbers = [[j for j, cell in enumerate(cells) if is_numeric(cell)] for _, cells in head]
    data = [cells for (_, cells), found in zip(head, numbers, strict=True) if found]
    if not data:
        raise FileError(
            "Found no numbers in the file. Either it has no rows of data, or its cells are not "
            "separated by commas, semicolons, tabs or spaces: then use --delimiter."
        )
    width = widest if ragged else Counter(map(len, data)).most_common(1)[0][0]
    counts = Counter(j for found in numbers for j in found if j < width)
    return width, sorted(j for j, count in counts.items() if 4 * count >= max(counts.values()))


def _data_rows(
    rows: Iterator[Row], names: list[str], source: Source, skipped: list[int], short: list[int]
) -> Iterator[Row]:
    """Yield rows of full width, noting the lines of comments, headers, footers and short rows."""
    width = len(names)
    pending: list[Row] = []  # rows that are a footer if no data follow them

    def checked(line: int, cells: list[str]) -> Row:
        # Between spaces an empty cell leaves no trace, so any of them might be the absent one.
        is_unclear = len(cells) < width and source.delimiter == " "
        if is_unclear or any(cell.strip(SPACES) for cell in cells[width:]):
            raise FileError(
                f"Line {line} has {len(cells)} cells where the other rows have {width}: "
                f"{cells[:8]}. Mend it."
            )
        if len(cells) < width:
            short.append(line)
        return Row(line, (cells + [""] * width)[:width])

    for line, cells in rows:
        first = next(filter(None, cells)).strip(SPACES)
        alone = cells.count("") == len(cells) - 1 and not is_numeric(first)
        if cells[0].startswith("# ") or cells == names:
            skipped.append(line)
        elif alone and _is_note(first, cells, width):
            pending.append(Row(line, cells))
        else:
            yield from (checked(*row) for row in pending)
            pending.clear()
            yield Row(line, cells) if len(cells) == width else checked(line, cells)
    skipped += [line for line, _ in pending]


def _is_note(text: str, cells: list[str], width: int) -> bool:
    """Tell a footnote from the label of a row whose values are all missing."""
    return text.lower() not in MISSING and (" " in text or len(cells) < width)
