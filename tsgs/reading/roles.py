"""What each column is for: row labels, a measurement, or something to leave out."""

import re
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tsgs.core.arrays import Floats
from tsgs.reading import numbers
from tsgs.reading.options import Options

_ID_NAME = re.compile(r"(?i:(.*[ _.-])?id|id[ _.-].*|unnamed: 0|\.\.\.1|#)|.*[a-z](Id|ID)")
_WHOLE = re.compile(r"\d+(\D\d{3})*([.,]0+)?")  # perhaps with separators of thousands
_SERIAL_NAME = re.compile(
    r"(?i)(rec(ord)?|case|serial|row|obs(ervation)?|pat(ient)?|u?subj(ect)?|sample|run|order|seq"
    r"|pers(on)?|resp(ondent)?|user|study|hh)[ _.-]?(n[or]|num|number|#|id)\.?|seqn"
)
_IDENTIFYING_WORD = re.compile(
    r"(?i)(^|[\W_])(id|n[or]|code|key|zip|patient|subject|participant|sample|case|batch|site)$"
    r"|(?-i:[a-z](Id|ID))$|^id[\W_]|[\W_]number$"
)
_DATE_NAME = re.compile(r"(?i)(^|[ _.-])(date|datum|datetime|timestamp)$")  # even as serial numbers
_YEAR_NAME = re.compile(r"(?i)(^|[ _.-])(years?|yr|yyyy|jahr|ann[eé]e|a[nñ]n?o|time|period)$")
_LABEL_NAME = re.compile(
    r"(?i)index|row(\.?names?)?|case|sample|subject|name|label|obs|nr\.?|no\.|(?-i:No)"
)


def find_id_column(cells: dict[str, Any], options: Options) -> str | None:
    """Return the column that labels the rows, whose values must all differ.

    That is a column that is named like an ID or counts the rows, or else the first that holds
    text, dates or years.
    """
    candidates = []
    for position, (name, column) in enumerate(cells.items()):
        if name in [*(options.columns or []), *options.drop, options.by]:
            continue
        head = [str(value) for value in column.slice(0, 1000).to_pylist()]
        is_text = _numeric_share(column) < 0.5
        is_time = bool(_DATE_NAME.search(name)) or _holds_years(name, head)
        measured = not (is_text or is_time) and re.search("[0-9][.,][0-9]", " ".join(head))
        if measured or {"", "None"} & set(head) or len(pc.unique(column)) < len(column):
            continue
        if _ID_NAME.fullmatch(name) or _LABEL_NAME.fullmatch(name):
            return name
        counts = any(head == [str(i + start) for i in range(len(head))] for start in (0, 1))
        if position == 0 and (counts or _numbers_rows(column)):
            return name
        if is_text or is_time:
            candidates.append(name)
    return candidates[0] if candidates else None


def why_left_out(name: str, column: Any, declared: str | None, options: Options) -> str | None:
    """Return why a column is not to be fitted, or None if it is."""
    if name == options.by:
        return "gives the groups (see --by)"
    if name in options.drop:
        return "named in --drop"
    if options.columns is not None:
        return None if name in options.columns else "not in --columns"
    if declared:
        return declared
    present = [str(value) for value in numbers.sample(column.drop_null())]
    if _ID_NAME.fullmatch(name) and options.id_column != "none" and all(map(str.isalnum, present)):
        return "an identifier, by its name"
    whole = len(present) > 2 and all(map(_WHOLE.fullmatch, present))
    if whole and _SERIAL_NAME.fullmatch(name) and options.id_column != "none":
        return "a serial number, by its name"
    if whole and _numbers_rows(column):
        return "a serial number: its whole numbers rise in every row"
    if _DATE_NAME.search(name) or _holds_years(name, present):
        return "dates or times, by its name"
    share = _numeric_share(column)
    if share >= 0.5:
        return None
    example = next(text for text in present if not numbers.is_numeric(text))
    kind = "dates or times" if re.search(r"\d[-/.:]\d\d?[-/.:]\d|\d:\d\d", example) else "text"
    return f"{kind}, such as {example[:40]!r}" + (f" ({share:.0%} are numbers)" if share else "")


def _holds_years(name: str, texts: list[str]) -> bool:
    is_year = re.compile(numbers.YEAR + r"([.,]\d+)?").fullmatch
    return bool(_YEAR_NAME.search(name)) and all(map(is_year, texts))


def may_identify(name: str, values: Floats) -> bool:
    """Return whether a column is of whole numbers that are named like IDs, or nearly in order."""
    if (values != values.round()).any():
        return False
    steps = np.diff(values)
    is_ordered = 10 * min(np.sum(steps < 0), np.sum(steps > 0)) <= len(steps) // 2
    return bool(is_ordered or _IDENTIFYING_WORD.search(name) or _SERIAL_NAME.fullmatch(name))


def _numbers_rows(column: Any) -> bool:
    """Recognise a serial number. A short table may be sorted by a measurement, so it must count."""
    head = [re.sub(r"[.,]0+$", "", str(v)) for v in column.drop_null()[:1000].to_pylist()]
    if len(head) < 10 or not all(map(str.isdecimal, head)):
        return False
    values = np.array([float(text) for text in head])
    return bool((np.diff(values) > 0).all()) and (len(values) >= 30 or np.ptp(values) < len(values))


def _numeric_share(column: Any) -> float:
    if _is_number(column):
        return 1.0
    texts = numbers.sample(column.drop_null())
    return sum(map(numbers.is_numeric, texts)) / len(texts) if texts else 1.0


def _is_number(column: Any) -> bool:
    kinds = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_null)
    return any(test(column.type) for test in kinds)
