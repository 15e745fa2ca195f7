"""CSV files in which no label turns into a formula."""

import contextlib
import math
import re
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow.csv

from tsgs.core.files import replacing
from tsgs.core.threads import in_parallel

_FORMULA = r"^(?='*[=+\-@\t\r])"  # what a spreadsheet would evaluate, even behind our own mark
_CELLS_IN_A_PART, _PARTS_AT_A_TIME = 100_000, 32
_NUMBER = re.compile(r"-?\d+\.?\d*(e[+-]?\d+)?")


def write_csv(path: Path, frame: pd.DataFrame) -> None:
    """Write a table without its index; text that looks like a formula gets a leading quote."""
    with replacing(path) as scratch:
        frame = _edit_text(frame, _FORMULA, "'")
        if frame.size >= 100_000:
            # Many times faster, but it quotes all text and refuses mixed or repeated columns.
            with contextlib.suppress(pyarrow.ArrowException, ValueError):
                _write_in_parts(scratch, pyarrow.Table.from_pandas(frame, preserve_index=False))
                return
        frame.to_csv(scratch, index=False, lineterminator="\n")


def _write_in_parts(path: Path, table: Any) -> None:
    """Turn numbers into text on every core, while the last lot goes to the disk."""
    size = math.ceil(_CELLS_IN_A_PART / table.num_columns)

    def text_from(start: int) -> Any:
        text = pyarrow.BufferOutputStream()
        options = pyarrow.csv.WriteOptions(include_header=start == 0)
        pyarrow.csv.write_csv(table.slice(start, size), text, options)
        return text.getvalue()

    starts = range(0, len(table), size)
    with path.open("wb") as file, ThreadPoolExecutor(1) as writer:
        written = writer.submit(file.flush)
        for first in range(0, len(starts), _PARTS_AT_A_TIME):
            texts = in_parallel(text_from, starts[first : first + _PARTS_AT_A_TIME])
            written.result()
            written = writer.submit(file.writelines, texts)
        written.result()


def read_csv(path: Path, text_columns: list[str]) -> pd.DataFrame:
    """Read what `write_csv` wrote."""
    frame = pd.read_csv(
        path,
        dtype=dict.fromkeys(text_columns, str),
        keep_default_na=False,
        na_values=[""],
    )
    return _edit_text(frame, "^'" + _FORMULA[1:], "")


def _edit_text(frame: pd.DataFrame, pattern: str, replacement: str) -> pd.DataFrame:
    edit = re.compile(pattern).sub

    def edited(value: Any) -> Any:
        is_text = isinstance(value, str) and not _NUMBER.fullmatch(value)
        return edit(replacement, value) if is_text else value

    frame = frame.rename(columns=edited)
    for j, kind in enumerate(frame.dtypes):
        if kind.kind not in "biufmM":
            frame.isetitem(j, _mapped(frame.iloc[:, j], edited))
    return frame


def _mapped(column: pd.Series, edited: Callable[[Any], Any]) -> pd.Series:
    """Edit a column, having first seen from its distinct texts whether there is any need."""
    is_text = pd.api.types.is_string_dtype(column)
    return (
        column if is_text and all(edited(v) is v for v in column.unique()) else column.map(edited)
    )
