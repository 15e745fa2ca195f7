"""CSV files in which no label turns into a formula."""

import contextlib
import csv
import io
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow.csv

from tsgs.core.files import replacing

_FORMULA = r"^(?='*[=+\-@\t\r])"  # what a spreadsheet would evaluate, even behind a quote
_NUMBER = re.compile(r"-?\d+\.?\d*(e[+-]?\d+)?")


class _CsvFile(io.TextIOWrapper):
    """Ends each row in a line feed, for a writer that ends it in a carriage return as well.

    Before Python 3.13, the csv module quotes only the line breaks that it would write itself.
    """

    def write(self, row: str) -> int:
        return super().write(row[:-2] + "\n" if row.endswith("\r\n") else row)


def write_csv(path: Path, frame: pd.DataFrame) -> None:
    """Write a table without its index; text that looks like a formula gets a leading quote."""
    with replacing(path) as scratch:
        frame = _edit_text(frame, _FORMULA, "'")
        if frame.size >= 100_000:
            # Arrow is many times faster, but quotes all text and refuses mixed or repeated columns.
            with contextlib.suppress(pyarrow.ArrowException, ValueError):
                table = pyarrow.Table.from_pandas(frame, preserve_index=False)
                pyarrow.csv.write_csv(table, scratch)
                return
        with _CsvFile(scratch.open("wb"), "utf-8", newline="") as file:
            frame.to_csv(file, index=False, lineterminator="\r\n")


def write_text_columns(path: Path, header: list[str], columns: list[Any], delimiter: str) -> None:
    """Write Arrow columns of text as they are, with quotes only where a cell needs them."""
    table = pyarrow.table(columns, names=[str(j) for j in range(len(columns))])
    plain = pyarrow.csv.WriteOptions(
        include_header=False, delimiter=delimiter, quoting_style="none"
    )
    with replacing(path) as scratch, _CsvFile(scratch.open("wb"), "utf-8", newline="") as file:
        writer = csv.writer(file, delimiter=delimiter, lineterminator="\r\n")
        writer.writerow(header)
        for batch in table.to_batches(10_000):
            try:  # Arrow is many times faster, but would quote either all text or none.
                pyarrow.csv.write_csv(batch, text := pyarrow.BufferOutputStream(), plain)
                file.write(text.getvalue().to_pybytes().decode())
            except pyarrow.ArrowInvalid:
                writer.writerows(zip(*(column.to_pylist() for column in batch), strict=True))


def read_csv(path: Path, text_columns: list[str]) -> pd.DataFrame:
    """Read what `write_csv` wrote."""
    types = dict.fromkeys(text_columns, str)
    frame = pd.read_csv(path, dtype=types, keep_default_na=False, na_values=[""])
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
    """Edit each value of a column, unless its distinct texts show that none would change."""
    is_text = pd.api.types.is_string_dtype(column)
    if is_text and all(edited(value) is value for value in column.unique()):
        return column
    return column.map(edited)
