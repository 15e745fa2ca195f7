"""Finding the header and the data among the rows of a sheet."""

import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tsgs.analysis.numbers import MISSING, SPACES, is_numeric
from tsgs.analysis.sources import HEAD, FileError, Options, Row

MAX_WIDTH = 5000
_CHUNK = 20_000
_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt|mean|average):?", re.IGNORECASE)


class Grid(NamedTuple):
    """The data rows as columns of text."""

    names: list[str]  # empty where the file gives none
    columns: list[Any]  # Arrow arrays
    lines: Any  # of each row
    notes: list[str]


def find_grid(
    rows: Iterator[Row], options: Options, ragged: bool, progress: Callable[[int], None]
) -> Grid:
    """Set titles, blank rows and footers aside. With `ragged`, rows may omit trailing blanks."""
    rows = (row for row in rows if any(cell.strip(SPACES) for cell in row[1]))
    head = [
        (line, [c.strip(SPACES) for c in cells]) for line, cells in itertools.islice(rows, HEAD)
    ]
    if not head:
        raise FileError("The file is empty.")
    width, numeric = _shape(head, ragged)
    head_start, header = _locate_header(head, width, numeric, options)
    skipped = [line for line, _ in head[:head_start] if header is None or line != header[0]]
    names = _names(header, width, head[head_start:], ragged)

    chunks, lines = [], []
    body = _data_rows(itertools.chain(head[head_start:], rows), names, ragged, skipped)
    while chunk := list(itertools.islice(body, _CHUNK)):
        lines += [line for line, _ in chunk]
        columns = zip(*(cells for _, cells in chunk), strict=True)
        chunks.append([pc.utf8_trim(pa.array(column, pa.string()), SPACES) for column in columns])
        progress(len(lines))
    if not lines:
        raise FileError("The file has a header but no rows of data.")
    notes = [] if header else ["There is no header, so the columns are numbered (see --header)."]
    if skipped:
        listed = ", ".join(map(str, skipped[:10])) + (", ..." if len(skipped) > 10 else "")
        notes.append(
            f"Skipped as titles, notes or totals: line{'s' * (len(skipped) > 1)} {listed}."
        )
    stacked = [pa.chunked_array(parts) for parts in zip(*chunks, strict=True)]
    return Grid(names, stacked, np.array(lines), notes)


def _shape(head: list[Row], ragged: bool) -> tuple[int, list[int]]:
    """Return the number of columns, and which of them hold numbers."""
    widest = max(len(cells) for _, cells in head)
    if widest > MAX_WIDTH:
        raise FileError(f"The file has {widest:,} columns; the limit is {MAX_WIDTH:,}.")
    numbers = [[j for j, cell in enumerate(cells) if is_numeric(cell)] for _, cells in head]
    data = [cells for (_, cells), found in zip(head, numbers, strict=True) if found]
    if not data:
        raise FileError(
            "Found no numbers in the file. If its cells are not separated by commas, semicolons, "
            "tabs or spaces, use --delimiter."
        )
    width = widest if ragged else Counter(map(len, data)).most_common(1)[0][0]
    counts = Counter(j for found in numbers for j in found if j < width)
    return width, sorted(j for j, count in counts.items() if 4 * count >= max(counts.values()))


def _locate_header(
    head: list[Row], width: int, numeric: list[int], options: Options
) -> tuple[int, Row | None]:
    """Return the position of the first data row, and the header if there is one."""
    if options.header:
        for position, row in enumerate(head):
            if row[0] == options.header:
                return position + 1, row
        raise FileError(f"Line {options.header} is blank or too far down to be the --header.")
    missing = MISSING | {text.lower() for text in options.na}

    def is_data(cells: list[str]) -> bool:
        texts = [cells[j] for j in numeric if j < len(cells) and cells[j]]
        if cells[0].startswith("#") and not cells[0][1:2].isalnum():
            return False
        if 2 * len(cells) < width or (any(map(_is_prose, cells)) and len(texts) < len(numeric) / 2):
            return False
        fitting = sum(is_numeric(text) or text.lower() in missing for text in texts)
        return fitting > 0 and 2 * fitting >= len(texts)

    start = next((i for i, (_, cells) in enumerate(head) if is_data(cells)), len(head))
    if options.header == 0:
        return start, None
    above = [(i, row) for i, row in enumerate(head[:start]) if _could_be_header(row[1], numeric)]
    if not above:
        if start < len(head) and _is_numbered_header(head[start], head[start + 1 :], numeric):
            return start + 1, head[start]
        return start, None
    # Of several, such as groups, names and units, take the first that names every column apart.
    full = [pair for pair in above if len(set(filter(None, pair[1][1]))) >= len(numeric)]
    fitting = [pair for pair in full if len(pair[1][1]) >= width - 1]
    position, header = (fitting or full or above[-1:])[0]
    # A row between the header and the first numbers is data, unless it gives further names.
    while start > position + 1 and not _could_be_header(head[start - 1][1], numeric):
        start -= 1
    return start, header


def _is_prose(cell: str) -> bool:
    return cell.endswith(":")


def _could_be_header(cells: list[str], numeric: list[int]) -> bool:
    filled = sum(bool(cell) and not is_numeric(cell) for cell in cells)
    return 2 * filled > len(numeric)


def _is_numbered_header(first: Row, others: list[Row], numeric: list[int]) -> bool:
    """Recognise the header 0, 1, 2, ...; refuse to guess about years, wavelengths and the like."""
    line, cells = first
    texts = [cells[j] for j in numeric if j < len(cells) and cells[j]]
    if len(texts) < 2 or not all(re.fullmatch(r"[0-9]+(\.[0-9]+)?", text) for text in texts):
        return False
    values = np.array(texts, float)
    steps = np.diff(values)
    below = (row[j] for _, row in others for j in numeric if j < len(row))
    stands_out = all(map(str.isdigit, texts)) and any(re.search("[.,]", text) for text in below)
    regular = len(steps) > 2 and np.allclose(steps, steps[0])
    if not ((steps > 0).all() and (stands_out or regular)):
        return False
    if values[0] <= 1 and (steps == 1).all() and (stands_out or not cells[0]):
        return True
    raise FileError(
        f"Line {line} ({', '.join(texts[:3])}, ...) could be column names or data. Say which with "
        f"--header {line} or --header none."
    )


def _names(header: Row | None, width: int, data: list[Row], ragged: bool) -> list[str]:
    if header is None:
        return [""] * width
    line, names = header
    names = [" ".join(name.split()) for name in [names[0].removeprefix("# "), *names[1:]]]
    last_is_empty = not any(any(cells[width - 1 :]) for _, cells in data)
    if len(names) == width - 1 and not ragged and not last_is_empty:
        return ["", *names]  # R writes no name above its row names
    if not ragged and (any(names[width:]) or len(names) < width - last_is_empty):
        raise FileError(
            f"The header in line {line} has {len(names)} cells and the data rows have {width}. "
            "Check for unquoted decimal commas, or use --header or --delimiter."
        )
    return (names + [""] * width)[:width]


def _data_rows(
    rows: Iterator[Row], names: list[str], ragged: bool, skipped: list[int]
) -> Iterator[Row]:
    """Yield rows of full width, noting the lines of comments, repeated headers and footers."""
    width = len(names)
    held: list[Row] = []  # rows that are a footer if no data follow them

    def checked(line: int, cells: list[str]) -> Row:
        if any(cell.strip(SPACES) for cell in cells[width:]) or (len(cells) < width and not ragged):
            raise FileError(
                f"Line {line} has {len(cells)} cells where the other rows have {width}: "
                f"{cells[:8]}. Mend it; a missing value still needs its delimiter."
            )
        return line, (cells + [""] * width)[:width]

    for line, cells in rows:
        first = cells[0].strip(SPACES)
        alone = first and not any(cells[1:]) and not is_numeric(first)
        if first.startswith("# ") or (first == names[0] and cells == names):
            skipped.append(line)
        elif (alone and _is_note(first, cells, width)) or _TOTAL.fullmatch(first):
            held.append((line, cells))
        else:
            yield from (checked(*row) for row in held)
            held.clear()
            yield (line, cells) if len(cells) == width else checked(line, cells)
    skipped += [line for line, _ in held]


def _is_note(text: str, cells: list[str], width: int) -> bool:
    """Tell a footnote from the label of a row whose values are all missing."""
    return text.lower() not in MISSING and (" " in text or len(cells) < width)
