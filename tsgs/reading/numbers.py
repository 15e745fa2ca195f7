"""Reading numbers as people write them, and noticing when a spelling is ambiguous."""

import contextlib
import re
from collections import Counter
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tsgs.core.arrays import Floats

MISSING = frozenset(
    [
        *["", "na", "n/a", "n.a.", "n.a", "nan", "-nan", "<na>", "#n/a", "#na", "#nv", "\\n"],
        *["null", "none", "nil", "missing", ".", "..", "?", "-", "--", "---", "\u2013", "\u2014"],
    ]
)
SPACES = " \t\r\n\u00a0\u202f\u2009\u200b\u3000\ufeff"
YEAR = r"(1[5-9]|2[01])[0-9]{2}"

# These patterns serve both Python and Arrow, so they keep to the syntax that the two share.
_GAP = "[ '\u2019\u00a0\u202f\u2009]"
UNIT = "[%$\u20ac\u00a3\u00a5\u20b9]"
_FULL_WIDTH = {chr(ord(plain) + 0xFEE0): plain for plain in "0123456789.,+-%"}
_TIDY = [
    ("[\u2212\u2013]", "-"),
    (f"{_GAP}*{UNIT}{_GAP}*", ""),
    (r"^\((.*)\)$", r"-\1"),  # accountants' negatives
    (r"^([0-9].*[0-9])-$", r"-\1"),
    ("^['+]", ""),  # a quote is how spreadsheets mark a number kept as text
]


def _spelling(point: str, thousands: str) -> str:
    grouped = f"[1-9][0-9]{{0,2}}(?:(?:[{thousands}]|{_GAP})[0-9]{{3}})+"
    lakhs = f"[1-9][0-9]?(?:[{thousands}][0-9]{{2}})+[{thousands}][0-9]{{3}}"
    whole = f"(?:[0-9]+|{grouped}|{lakhs})"
    return f"^-?(?:{whole}(?:[{point}][0-9]+)?|[{point}][0-9]+|[0-9]+[.])(?:[eE][+-]?[0-9]+)?$"


_SPELLINGS = {".": _spelling(".", ","), ",": _spelling(",", ".")}
_ENOUGH_VOTES = 20
_LONG = 100_000  # cells
_PLAIN = re.compile(r"-?[0-9]+(\.[0-9]+)?")
_POINTED = re.compile(r"-?([0-9]+(\.([0-9]{1,2}|[0-9]{4,}))?|0\.[0-9]+)")
_INFINITY = r"^-?(?i:inf|infinity)$"
_CENSORED = re.compile(r"[<>\u2264\u2265~]=?\s*-?[0-9.,]+")


def decimals_of(text: str) -> set[str]:
    """Return the decimal marks under which the text is a number."""
    if _POINTED.fullmatch(text):  # by far the commonest, and much quicker to tell
        return set(_SPELLINGS) if text.lstrip("-").isdigit() else {"."}
    if not text.isascii():
        text = text.translate(str.maketrans(_FULL_WIDTH))
    for pattern, replacement in _TIDY:
        text = re.sub(pattern, replacement, text)
    if re.match(_INFINITY, text):
        return set(_SPELLINGS)
    return {mark for mark, spelling in _SPELLINGS.items() if re.match(spelling, text)}


def is_numeric(text: str) -> bool:
    """Return whether the text is a number, or a bound such as <0.5 that stands for one."""
    return bool(_PLAIN.fullmatch(text) or decimals_of(text) or _CENSORED.fullmatch(text))


def decimal_evidence(cells: Any) -> tuple[str | None, str | None]:
    """Return the decimal mark that the cells prove, if any, and a cell that fits either mark."""
    votes: Counter[str] = Counter()
    ambiguous = None
    for text in _marked_sample(cells):
        if votes.total() == votes["."] == _ENOUGH_VOTES:
            break
        marks = decimals_of(text)
        if len(marks) == 1:
            votes.update(marks)
        elif marks and not text.endswith("."):
            ambiguous = ambiguous or text
    return (votes.most_common(1)[0][0] if votes else None), ambiguous


def _marked_sample(cells: Any) -> list[str]:
    """Return cells that hold a point or a comma, without a search of a long column if many do."""
    if len(cells) > _LONG:
        marked = [text for text in sample(cells) if text and ("." in text or "," in text)]
        if len(marked) >= 500:
            return marked
    has_mark = pc.or_(pc.match_substring(cells, "."), pc.match_substring(cells, ","))
    return sample(cells.filter(has_mark))


def sample(cells: Any, size: int = 1000) -> list[str]:
    """Return up to `size` cells, spread along the column."""
    positions = np.linspace(0, len(cells) - 1, min(size, len(cells))).round().astype(np.int64)
    if len(cells) > _LONG:  # `take` would first copy all the chunks into one
        return [cells[position].as_py() for position in positions.tolist()]
    return list(cells.take(positions).to_pylist())


def null_where(condition: Any, cells: Any) -> Any:
    """Return the cells with null where the condition holds."""
    # Given a single null instead of an array, Arrow before 24 corrupts a slice of text.
    return pc.if_else(condition, pa.nulls(len(cells), cells.type), cells)


def without_missing(cells: Any) -> Any:
    """Return the cells with null for every common spelling of missing."""
    with contextlib.suppress(pa.ArrowInvalid):
        if not np.isnan(_floats(cells)).any():  # as in most columns, and quick to see
            return cells
    spellings = pa.array(list(MISSING))
    return null_where(pc.is_in(pc.utf8_lower(cells), spellings), cells)


def to_numbers(cells: Any, decimal: str) -> Floats:
    """Return the cells' values; NaN where a cell is null or is not a number."""
    if decimal == ".":
        try:
            return _floats(cells)
        except pa.ArrowInvalid:
            pass
    if pc.any(pc.invert(pc.string_is_ascii(cells))).as_py():
        for wide, plain in _FULL_WIDTH.items():
            cells = pc.replace_substring(cells, wide, plain)
    for pattern, replacement in _TIDY:
        cells = pc.replace_substring_regex(cells, pattern, replacement)
    valid = pc.match_substring_regex(cells, f"{_SPELLINGS[decimal]}|{_INFINITY}")
    thousands = "," if decimal == "." else "[.]"
    cells = null_where(pc.invert(valid), cells)
    cells = pc.replace_substring_regex(cells, f"{thousands}|{_GAP}", "")
    return _floats(pc.replace_substring(cells, ",", "."))


def fewest_decimals(values: Any, precision: float = 1e-15) -> int:
    """Return the fewest decimals that hold some numbers, up to a relative error of storage."""
    values = np.asarray(values)[:: len(values) // 10_000 + 1]
    size = np.abs(values).max(initial=0) or 1.0
    most = max(15 - int(np.ceil(np.log10(size))), 0)
    errors = (np.abs(np.round(values, d) - values).max(initial=0) for d in range(most))
    return next((d for d, error in enumerate(errors) if error <= size * precision), most)


def _floats(cells: Any) -> Floats:
    return np.array(pc.cast(cells, pa.float64()).to_numpy(zero_copy_only=False))
