"""Finding the lines of names among titles, units and data, and joining several into one."""

import re
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from tsgs.core.errors import FileError
from tsgs.reading.delimited import Row
from tsgs.reading.numbers import MISSING, YEAR, is_numeric
from tsgs.reading.options import Options

_PLAIN = r"[0-9]+(\.[0-9]+)?"
JSON_KEY = re.compile(r"\{.*\}")  # survey tools write a line of JSON
_PLACEHOLDER = re.compile(r"Unnamed: \d+_level_\d+")
UNIT = re.compile(
    r"(?i)|-+|[(\[].*|.*[/%°].*|[kcmnuµ]?[glms]|pp[mb]|min|h|years?|days?|usd|eur|k?pa"
)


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
    codes = (code for text in options.na for code in (text, text.split("=")[-1]))
    missing = MISSING | set(map(str.lower, codes))
    counts = [_count(cells, width, numeric, missing) for _, cells in head]
    with_numbers = (i for i, row in enumerate(counts) if row.numbers >= max(row.texts, 1))
    first_numbers = next(with_numbers, len(head))
    if options.header == 0:
        return first_numbers, []
    first_full = _first_full_row(head, counts, len(numeric), first_numbers)

    def after_units(position: int) -> int:
        start = position + 1
        while start < first_full and _is_units_or_rule(head[start].cells, counts[start]):
            start += 1
        return start

    for position, row in enumerate(head if options.like else []):
        if 2 * len(set(options.like) & set(row.cells)) > len(options.like):
            return after_units(position), [row]
    if levels := pandas_levels(head, width):
        return levels, head[:levels]
    if candidates := [i for i in range(first_full) if _could_be_header(head[i].cells, numeric)]:
        best = max(candidates, key=lambda i: (*_rank_as_names(head[i].cells, numeric), i))
        return with_adjacent_levels(head, best, after_units(best), numeric)
    if 0 < first_full < len(head):  # Merged cells leave too few names to make a candidate.
        start, rows = with_adjacent_levels(head, first_full - 1, first_full, numeric)
        if start > first_full and head[first_full] in rows and any(counts[first_full - 1]):
            return start, rows
    return _header_without_words(head, counts, first_numbers, width, numeric)


def _given_header(head: list[Row], line: int) -> tuple[int, list[Row]]:
    for position, row in enumerate(head):
        if row.line == line:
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
        groups = [cell for cell in head[0].cells if cell]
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
    while start > 0 and counts[start - 1] == (0, 0) and len(head[start - 1].cells) == width:
        start -= 1  # Rows whose values are all missing are data too.
    if start > 0 and sum(map(bool, head[start - 1].cells)) > 1 and counts[start - 1].texts < width:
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
        if (last := header[-1].cells)[0] and not last[-1]:
            # The last line holds the names of pandas' index.
            names = [index or name for index, name in zip_longest(last, names)]
    names = [" ".join(name.split()) for name in [re.sub("^# (?!of )", "", names[0]), *names[1:]]]
    last_is_empty = not any(any(cells[width - 1 :]) for _, cells in data)
    if len(names) == width - 1 and not ragged and not last_is_empty:
        return ["", *names]  # R writes no name above its row names
    width = max([width, *(j + 1 for j, name in enumerate(names) if name)])  # rows may end early
    if not ragged and len(names) < width - last_is_empty:
        raise FileError(
            f"The header in line {line} has {len(names)} cells and the data rows have {width}. "
            "Check for unquoted decimal commas, or use --header or --delimiter."
        )
    return (names + [""] * width)[:width]


def pandas_levels(head: list[Row], width: int) -> int:
    """Return how many first lines are pandas' header of several levels, whatever they hold.

    The top level repeats its names. Either the header's lines are empty in the index columns, or
    its last line holds only the names of the index.
    """
    lines = [cells for _, cells in head]
    index = next((j for j, cell in enumerate(lines[0]) if j and cell), width)
    top = lines[0][index:width]
    if len(set(filter(None, top))) == width - index or len(lines) < 3:
        return 0
    unlabelled = next((i for i, cells in enumerate(lines) if cells[0]), 0)
    if unlabelled > 1:
        levels = unlabelled + (not any(lines[unlabelled][index:]))
    else:
        levels = _labelled_levels(lines, index, width)
    names = join_names(lines[:levels])[index:width]
    return levels if len(set(names)) == width - index else 0


def _labelled_levels(lines: list[list[str]], index: int, width: int) -> int:
    """Count the lines of a header whose levels have names, which stand in the index columns."""
    count = next((i + 1 for i, cells in enumerate(lines[:6]) if not any(cells[index:])), 0)
    # Rows that are labelled by numbers or dates are data, even one without values.
    if count > 2 and not lines[1][0][:1].isdigit() and all(lines[count - 2][index:width]):
        return count
    has_data_below = any(map(is_numeric, lines[2][index:]))
    return 2 if has_data_below and _is_cycle_of_numbers(lines[1][index:width]) else 0


def with_adjacent_levels(
    head: list[Row], best: int, start: int, numeric: list[int]
) -> tuple[int, list[Row]]:
    """Return the first data row, and the best line of names with the levels that belong to it.

    If its names repeat, any adjacent line that spans the numeric columns is a level. If they are
    phrases, as in a survey, so is a line of codes above them.
    """

    def names(i: int) -> list[str]:
        return [cell for j, cell in enumerate(head[i].cells) if j in numeric and cell]

    first_name = next((j for j in numeric if head[best].cells[j : j + 1] not in ([], [""])), 0)
    repeats = len(set(names(best))) < sum(j >= first_name for j in numeric)  # or have gaps
    phrases = 2 * sum(" " in name for name in names(best)) > len(numeric)

    def is_level(i: int) -> bool:
        words = not all(UNIT.fullmatch(name) or JSON_KEY.fullmatch(name) for name in names(i))
        codes = 2 * len({name for name in names(i) if " " not in name}) > len(numeric) > 1
        spans = len(names(i)) > 1 if repeats else phrases and codes and i < best
        words |= repeats and len(set(names(i))) > 1 and not any(map(JSON_KEY.fullmatch, names(i)))
        return words and spans and not re.fullmatch("# .*|.*:", head[i].cells[0])

    first = best
    while first > 0 and head[first - 1].line == head[first].line - 1 and is_level(first - 1):
        first -= 1
    levels = [head[i] for i in range(first, start) if i == best or is_level(i)]
    if repeats and start < len(head) and _is_cycle_of_numbers(names(start)):
        levels, start = [*levels, head[start]], start + 1
    if len(levels) > 1 and start < len(head) and not names(start):  # pandas' line for its index
        levels, start = [*levels, head[start]], start + 1
    return start, levels


def _is_cycle_of_numbers(texts: list[str]) -> bool:
    """Recognise a lower level of numbers, such as 2020, 2021, 2020, 2021."""
    kinds = list(dict.fromkeys(texts))
    repeats = 1 < len(kinds) < len(texts) and texts == kinds * (len(texts) // len(kinds))
    return repeats and all(map(is_numeric, kinds))


def join_names(levels: list[list[str]]) -> list[str]:
    """Join each column's names from the top down. A group's name holds until the next one."""
    names, groups = [], [""] * len(levels)
    for column in map(list, zip_longest(*levels, fillvalue="")):
        column = ["" if _PLACEHOLDER.fullmatch(name) else name for name in column]
        top = next((i for i, name in enumerate(column) if name), 0)
        groups[top:] = column[top:]
        names.append(" ".join(dict.fromkeys(filter(None, groups))))
    return names
