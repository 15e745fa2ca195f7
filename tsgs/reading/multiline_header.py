"""Headers of several lines: groups above names, and questions under codes."""

import re
from itertools import zip_longest

from tsgs.reading.delimited import Row
from tsgs.reading.numbers import is_numeric

JSON_KEY = re.compile(r"\{.*\}")  # survey tools write a line of JSON
_PLACEHOLDER = re.compile(r"Unnamed: \d+_level_\d+")
UNIT = re.compile(
    r"(?i)|-+|[(\[].*|.*[/%°].*|[kcmnuµ]?[glms]|pp[mb]|min|h|years?|days?|usd|eur|k?pa"
)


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
        return [cell for j, cell in enumerate(head[i][1]) if j in numeric and cell]

    first_name = next((j for j in numeric if head[best][1][j : j + 1] not in ([], [""])), 0)
    repeats = len(set(names(best))) < sum(j >= first_name for j in numeric)  # or have gaps
    phrases = 2 * sum(" " in name for name in names(best)) > len(numeric)

    def is_level(i: int) -> bool:
        words = not all(UNIT.fullmatch(name) or JSON_KEY.fullmatch(name) for name in names(i))
        codes = 2 * len({name for name in names(i) if " " not in name}) > len(numeric) > 1
        spans = len(names(i)) > 1 if repeats else phrases and codes and i < best
        words |= repeats and len(set(names(i))) > 1 and not any(map(JSON_KEY.fullmatch, names(i)))
        return words and spans and not re.fullmatch("# .*|.*:", head[i][1][0])

    first = best
    while first > 0 and head[first - 1][0] == head[first][0] - 1 and is_level(first - 1):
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
