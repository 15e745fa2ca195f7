"""CSV files in which no text turns into a formula."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from tsgs.core.files import replacing
from tsgs.core.threads import in_parallel

_FORMULA = r"^[=+\-@\t\r]"  # what a spreadsheet would evaluate
_HARMLESS = r"^([-+]?[0-9.,]*([eE][-+]?[0-9]+)?%?|-+|-inf|-nan)$"
_BATCH, _AT_ONCE = 20_000, 4  # rows, and the batches that threads turn into text together


def formulas(texts: Any) -> Any:
    """Mark the Arrow texts that a spreadsheet would run. A number or a lone dash is none."""
    starts, is_harmless = (pc.match_substring_regex(texts, p) for p in (_FORMULA, _HARMLESS))
    return pc.and_not(starts, is_harmless).fill_null(False)


def without_formulas(texts: Any) -> Any:
    """Put a quote before each text that a spreadsheet would run."""
    return pc.if_else(formulas(texts), pc.binary_join_element_wise("'", texts, ""), texts)


def write_csv(path: Path, frame: pd.DataFrame) -> None:
    """Write a table without its index."""
    write_columns(path, list(map(str, frame)), [column for _, column in frame.items()])


def write_columns(
    path: Path, header: list[str], columns: Sequence[Any], delimiter: str = ","
) -> None:
    """Write columns of pandas, or Arrow texts that are safe as they are, a batch at a time."""

    def batch(start: int) -> Any:
        parts = (getattr(column, "iloc", column)[start : start + _BATCH] for column in columns)
        return _lines([_as_text(part) for part in parts], delimiter)

    with replacing(path) as scratch, scratch.open("wb") as file:
        names = without_formulas(pa.array(header, pa.string()))
        file.write(_lines([names[j : j + 1] for j in range(len(names))], delimiter))
        starts = range(0, len(columns[0]), _BATCH)
        for first in range(0, len(starts), _AT_ONCE):
            file.writelines(in_parallel(batch, list(starts[first : first + _AT_ONCE])))


def _as_text(column: Any) -> Any:
    if not isinstance(column, pd.Series):
        return pa.chunked_array(column).combine_chunks()
    if column.dtype.kind not in "iuf":
        codes, values = pd.factorize(column if column.dtype != object else column.map(_spelled))
        texts = without_formulas(pa.array(list(map(str, values)), pa.string()))
        return texts.take(pa.array(codes, mask=codes < 0))
    texts = pa.array(column.to_numpy(), from_pandas=True).cast(pa.string())
    if column.dtype.kind == "f":  # a whole one is to be read back as a float
        is_whole = pc.ascii_is_decimal(pc.ascii_ltrim(texts, "-"))
        texts = pc.if_else(is_whole, pc.binary_join_element_wise(texts, ".0", ""), texts)
    return texts


def _spelled(value: Any) -> str | None:
    return None if value is None or value is pd.NA or value != value else str(value)


def _lines(columns: list[Any], delimiter: str) -> Any:
    """Join cells into lines, with quotes only where needed. Arrow's writer quotes all or none."""
    cells, special = [], f'{delimiter}"\r\n'
    for column in (column.fill_null("") for column in columns):
        letters = bytes(column.buffers()[2] or b"")
        if any(mark in letters for mark in special.encode()):
            quoted = pc.binary_join_element_wise(
                '"', pc.replace_substring(column, '"', '""'), '"', ""
            )
            column = pc.if_else(pc.match_substring_regex(column, f"[{special}]"), quoted, column)
        cells.append(column)
    lines = pc.binary_join_element_wise(pc.binary_join_element_wise(*cells, delimiter), "", "\n")
    return pc.binary_join(pa.ListArray.from_arrays([0, len(lines)], lines), "")[0].as_buffer()


def read_csv(path: Path, text_columns: list[str]) -> pd.DataFrame:
    """Read what `write_csv` wrote."""

    def unquoted(value: Any) -> Any:
        return re.sub(f"^'(?={_FORMULA[1:]})", "", value) if isinstance(value, str) else value

    types = dict.fromkeys(text_columns, str)
    frame = pd.read_csv(path, dtype=types, keep_default_na=False, na_values=[""])
    for name in frame.select_dtypes(exclude=["number", "bool"]):
        frame[name] = frame[name].map(unquoted).astype(frame[name].dtype)
    return frame.rename(columns=unquoted)
