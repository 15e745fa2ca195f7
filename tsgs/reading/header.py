"""Finding the lines of names among titles, units and data."""

import re
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from tsgs.core.errors import FileError
from tsgs.reading.delimited import Row
from tsgs.reading.multiline_header import (
    JSON_KEY,
    UNIT,
    join_names,
    pandas_levels,
    with_adjacent_levels,
)
from tsgs.reading.numbers import MISSING, YEAR, is_numeric
from tsgs.reading.options import Options

_PLAIN = r"[0-9]+(\.[0-9]+)?"


class _Counts(NamedTuple):
    """What one row holds in the numeric columns, apart from missing cells."""

    numbers: int
    texts: int


def locate_header(
    head: list[Row], width: int, numeric: list[int], options: Options
) -> tuple[int, list[Row]]:
    """Return the position in `head` of the first data row, and the rows of the header.

    `numeric` holds the positions of the columns of numbers.
    """
    if options.header:
        return _given_header(head, options.header)
    for position, row in enumerate(head if options.header is None and options.like else []):
        if 2 * len(set(options.like) & set(row[1])) > len(options.like):
            return position + 1, [row]
    if options.header is None and (levels := pandas_levels(head, width)):
        return levels, head[:levels]
    missing = MISSING | {
        code.lower() for text in options.na for code in (text, text.split("=")[-1])
    }
    counts = [_count(cells, width, numeric, missing) for _, cells in head]
    first_numbers = next(
        (i for i, row in enumerate(counts) if row.numbers >= max(row.texts, 1)), len(head)
    )
    if options.header == 0:
        return first_numbers, []
    first_full = _first_full_row(head, counts, len(numeric), first_numbers)
    if candidates := [i for i in range(first_full) if _could_be_header(head[i][1], numeric)]:
        best = max(candidates, key=lambda i: (*_rank_as_names(head[i][1], numeric), i))
        start = best + 1
        while start < first_full and _is_units_or_rule(head[start][1], counts[start]):
            start += 1
        return with_adjacent_levels(head, best, start, numeric)
    if 0 < first_full < len(head):  # Merged cells leave too few names to make a candidate.
        start, rows = with_adjacent_levels(head, first_full - 1, first_full, numeric)
        if start > first_full and head[first_full] in rows and any(counts[first_full - 1]):
            return start, rows
    return _header_without_words(head, counts, first_numbers, width, numeric)


def _given_header(head: list[Row], line: int) -> tuple[int, list[Row]]:
    for position, row in enumerate(head):
        if row[0] == line:
            return position + 1, [row]
    raise FileError(f"Line {line} is blank or too far down to be the --header.")


def _count(cells: list[str], width: int, numeric: list[int], missing: frozenset[str]) -> _Counts:
    if cells[0].startswith("# ") or cells[0].endswith(":"):  # a comment, or "Year:, 2024"
        return _Counts(0, width)
    present = [cells[j] for j in numeric if j < len(cells) and cells[j].lower() not in missing]
    numbers = sum(map(is_numeric, present))
    return _Counts(numbers, len(present) - numbers)


def _first_full_row(head: list[Row], counts: list[_Counts], columns: int, default: int) -> int:
    """Return the first row of data with numbers in most of the numeric columns."""
    first = next((i for i, row in enumerate(counts) if 2 * row.numbers > columns), default)
    # A top line of repeated numbers, such as years, names groups of the columns named below it.
    if first == 0 and counts[1:2] == [(0, columns)]:
        groups = [cell for cell in head[0][1] if cell]
        return 2 if len(set(groups)) < len(groups) else 0
    return first


def _rank_as_names(cells: list[str], numeric: list[int]) -> tuple[bool, int, int]:
    """Prefer words to units, and then many distinct names to the few of a title or of groups.

    Of two comment lines that tie, the one with fewer units holds the names.
    """
    names = [cell for j, cell in enumerate(cells) if j in numeric]
    units = sum(bool(UNIT.fullmatch(name) or JSON_KEY.fullmatch(name)) for name in names)
    distinct = len(set(filter(None, names)))
    return 2 * units <= len(names), distinct, -units if cells[0].startswith("#") else 0


def _header_without_words(
    head: list[Row], counts: list[_Counts], start: int, width: int, numeric: list[int]
) -> tuple[int, list[Row]]:
    """Handle a file with no line of words above its data: the names are numbers, or absent."""
    if start < len(head) and _is_numbered_header(head[start], head[start + 1 :], numeric):
        return start + 1, [head[start]]
    while start > 0 and counts[start - 1] == (0, 0) and len(head[start - 1][1]) == width:
        start -= 1  # Rows whose values are all missing are data too.
    if start > 0 and sum(map(bool, head[start - 1][1])) > 1 and counts[start - 1].texts < width:
        return start, [head[start - 1]]  # `column_names` will refuse it if it is too short.
    return start, []


def _could_be_header(cells: list[str], numeric: list[int]) -> bool:
    names = sum(cell.lower() not in MISSING and not is_numeric(cell) for cell in cells)
    return 2 * names > len(numeric) and not (cells[0].endswith(":") and names <= 2)


def _is_units_or_rule(cells: list[str], counts: _Counts) -> bool:
    is_rule = re.fullmatch("(--|==)[-=]*", "".join(cells)) is not None
    return is_rule or (counts.texts > 0 and counts.numbers == 0)


def _is_numbered_header(first: Row, others: list[Row], numeric: list[int]) -> bool:
    """Recognise the header 0, 1, 2, ..., and years or wavelengths beside a name like "Country".

    Any other line of rising or falling numbers that is unlike the data is refused as ambiguous.
    """
    line, cells = first
    texts = [cells[j] for j in numeric if j < len(cells) and cells[j]]
    if len(texts) < 2 or not all(re.fullmatch(_PLAIN, text) for text in texts):
        return False
    values = np.array(texts, float)
    steps = np.diff(values)
    below = [row[j] for _, row in others for j in numeric if j < len(row)]
    stands_out = all(map(str.isdigit, texts)) and any(re.search("[.,]", text) for text in below)
    regular = len(steps) > 2 and np.allclose(steps, steps[0])
    # Years and wavelengths lie close together, where hardly any of the data do.
    rest = np.array([float(text) for text in below if re.fullmatch(_PLAIN, text)])
    margin = max(np.ptp(values), 1e-9)
    unlike_data = len(rest) > 20 and np.mean(abs(rest - values.mean()) < margin) < 0.1
    apart = unlike_data and margin < 0.05 * values.min()
    if not (((steps > 0).all() or (steps < 0).all()) and (stands_out or regular or apart)):
        return False
    if values[0] <= 1 and (steps == 1).all() and (stands_out or not cells[0]):
        return True
    has_name = any(cell for j, cell in enumerate(cells) if j not in numeric)
    are_years = all(re.fullmatch(YEAR, text) for text in texts)
    if has_name and (apart or (are_years and (unlike_data or (regular and stands_out)))):
        return True
    raise FileError(
        f"Line {line} ({', '.join(texts[:3])}, ...) could be column names or data. Say which with "
        f"--header {line} or --header none."
    )


def column_names(header: list[Row], width: int, data: list[Row], ragged: bool) -> list[str]:
    """Return a name, which may be empty, for each column of the data."""
    if not header:
        return [""] * width
    line, names = header[0]
    if len(header) > 1:
        names = join_names([cells for _, cells in header])
        if (last := header[-1][1])[0] and not last[-1]:
            names = [
                index or name for index, name in zip_longest(last, names)
            ]  # pandas' index names
    names = [" ".join(name.split()) for name in [re.sub("^# (?!of )", "", names[0]), *names[1:]]]
    last_is_empty = not any(any(cells[width - 1 :]) for _, cells in data)
    if len(names) == width - 1 and not ragged and not last_is_empty:
        return ["", *names]  # R writes no name above its row names
    if not ragged and (any(names[width:]) or len(names) < width - last_is_empty):
        raise FileError(
            f"The header in line {line} has {len(names)} cells and the data rows have {width}. "
            "Check for unquoted decimal commas, or use --header or --delimiter."
        )
    return (names + [""] * width)[:width]
