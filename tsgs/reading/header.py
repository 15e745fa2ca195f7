"""Finding the lines of names among titles, units and data."""

import re
from itertools import zip_longest

import numpy as np

from tsgs.core.errors import FileError
from tsgs.reading.delimited import Row
from tsgs.reading.levels import KEY, UNIT, joined, layered, pandas_levels
from tsgs.reading.numbers import MISSING, is_numeric
from tsgs.reading.options import Options

_PLAIN = r"[0-9]+(\.[0-9]+)?"


def locate_header(
    head: list[Row], width: int, numeric: list[int], options: Options
) -> tuple[int, list[Row]]:
    """Return the position of the first data row, and the lines of the header."""
    if options.header:
        for position, row in enumerate(head):
            if row[0] == options.header:
                return position + 1, [row]
        raise FileError(f"Line {options.header} is blank or too far down to be the --header.")
    if options.header is None and (levels := pandas_levels(head, width)):
        return levels, head[:levels]
    missing = MISSING | {text.lower() for text in options.na}

    def fitting(cells: list[str]) -> tuple[int, int]:
        """Count the numbers, and the other text, in a row's numeric columns."""
        if cells[0].startswith("# ") or cells[0].endswith(":"):  # a comment, or "Year:, 2024"
            return 0, width
        texts = [cells[j] for j in numeric if j < len(cells) and cells[j].lower() not in missing]
        count = sum(map(is_numeric, texts))
        return count, len(texts) - count

    counts = [fitting(cells) for _, cells in head]
    loose = next((i for i, (good, bad) in enumerate(counts) if good and good >= bad), len(head))
    if options.header == 0:
        return loose, []
    dense = next((i for i, (good, _) in enumerate(counts) if 2 * good > len(numeric)), loose)
    # Groups may be numbers, such as years, with the names below them.
    if dense + 1 < len(head) and counts[dense + 1] == (0, len(numeric)) and dense == 0:
        groups = [cell for cell in head[0][1] if cell]
        dense = 2 if len(set(groups)) < len(groups) else 0
    above = [i for i in range(dense) if _could_be_header(head[i][1], numeric)]
    if not above and 0 < dense < len(head):  # merged cells leave too few names to be noticed
        start, layers = layered(head, dense - 1, dense, numeric)
        if start > dense and head[dense] in layers and any(counts[dense - 1]):
            return start, layers
    if not above:
        if loose < len(head) and _is_numbered_header(head[loose], head[loose + 1 :], numeric):
            return loose + 1, [head[loose]]
        while loose > 0 and counts[loose - 1] == (0, 0) and len(head[loose - 1][1]) == width:
            loose -= 1  # rows whose values are all missing
        if loose > 0 and sum(map(bool, head[loose - 1][1])) > 1 and counts[loose - 1][1] < width:
            return loose, [head[loose - 1]]  # too short for a header, as `column_names` will say
        return loose, []

    # Titles and groups stand above the names, and units below them.
    def merit(i: int) -> tuple[bool, int, int]:
        names = [cell for j, cell in enumerate(head[i][1]) if j in numeric]
        others = sum(bool(UNIT.fullmatch(name) or KEY.fullmatch(name)) for name in names)
        is_words = 2 * others <= len(names)
        return is_words, len(set(filter(None, names))), i

    position = max(above, key=merit)
    start = position + 1
    while start < dense and _is_further_heading(head[start][1], counts[start]):
        start += 1
    return layered(head, position, start, numeric)


def _could_be_header(cells: list[str], numeric: list[int]) -> bool:
    names = sum(cell.lower() not in MISSING and not is_numeric(cell) for cell in cells)
    return 2 * names > len(numeric) and not (cells[0].endswith(":") and names <= 2)


def _is_further_heading(cells: list[str], counts: tuple[int, int]) -> bool:
    """Recognise a row of units or a rule under the header."""
    numbers, texts = counts
    return (texts > 0 and numbers == 0) or re.fullmatch("(--|==)[-=]*", "".join(cells)) is not None


def _is_numbered_header(first: Row, others: list[Row], numeric: list[int]) -> bool:
    """Recognise the header 0, 1, 2, ...; refuse to guess about years, wavelengths and the like."""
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
    apart = (
        len(rest) > 20
        and margin < 0.05 * values.min()
        and np.mean(abs(rest - values.mean()) < margin) < 0.1
    )
    if not (((steps > 0).all() or (steps < 0).all()) and (stands_out or regular or apart)):
        return False
    if values[0] <= 1 and (steps == 1).all() and (stands_out or not cells[0]):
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
        names = joined([cells for _, cells in header])
        if (last := header[-1][1])[0] and not last[-1]:
            names = [own or name for own, name in zip_longest(last, names)]  # those of the index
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
