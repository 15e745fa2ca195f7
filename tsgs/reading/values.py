"""From a column's cells to its numbers, or to an error that names the cell at fault."""

import re
import shlex
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from tsgs.core.arrays import Floats, Mask
from tsgs.core.errors import FileError
from tsgs.core.validation import listed
from tsgs.reading import numbers
from tsgs.reading.columns import each_column


class MissingCodes:
    """The codes for each column, and a count of the cells that they have matched.

    A code is `CODE` for all columns, or `COLUMNS=CODE` with names separated by commas. Text before
    an `=` that names no column is part of the code, as in `<=5`.
    """

    def __init__(self, given: list[str], names: list[str]) -> None:
        self._codes = {text: _parse(text, names) for text in given}
        self._counts: dict[str, dict[str, int]] = {text: {} for text in given}

    def mask_text(self, name: str, column: Any) -> Any:
        """Return a column of text with null for each code, whatever its case."""
        for text, code in self._codes_of(name):
            matches = pc.fill_null(pc.equal(pc.utf8_lower(column), code.lower()), False)
            self._count(text, name, np.asarray(matches))
            column = numbers.null_where(matches, column)
        return column

    def mask_numbers(self, name: str, values: Floats, decimal: str) -> None:
        """Set the values that equal a code to NaN, so that -999 also matches -999.0."""
        for text, code in self._codes_of(name):
            if marks := numbers.decimals_of(code):
                mark = decimal if decimal in marks else min(marks)
                number = numbers.to_numbers(pa.array([code]), mark)[0]
                self._count(text, name, matches := values == number)
                values[matches] = np.nan

    def notes(self, values: pd.DataFrame) -> list[str]:
        """Say what each code has matched in the numeric columns."""
        notes = []
        for text, counts in self._counts.items():
            if found := [f"{name!r} ({counts[name]:,})" for name in values if name in counts]:
                notes.append(f"--na {text} marks cells as missing in {listed('column', found)}.")
            else:
                column, equals, _ = text.rpartition("=")
                unknown = equals and self._codes[text][1] == text.strip()
                cause = f", and there is no column {column!r}" if unknown else ""
                notes.append(f"--na {text} matches no cell of a numeric column{cause}.")
        return notes

    def _codes_of(self, name: str) -> list[tuple[str, str]]:
        return [(text, code) for text, (names, code) in self._codes.items() if name in names]

    def _count(self, text: str, name: str, matches: Mask) -> None:
        if count := int(np.count_nonzero(matches)):
            self._counts[text][name] = self._counts[text].get(name, 0) + count


def _parse(text: str, names: list[str]) -> tuple[set[str], str]:
    """Return the columns that a code applies to, and the code."""
    for position in (i for i, character in enumerate(text) if character == "="):
        columns, code = text[:position], text[position + 1 :]
        chosen = {columns} if columns in names else set(columns.split(","))
        if chosen <= set(names):
            return chosen, code.strip()
    return set(names), text.strip()


class NotANumberError(FileError):
    """Text in a column of numbers; `row` is the first such cell's, from 0."""

    def __init__(self, message: str, row: int) -> None:
        super().__init__(message)
        self.row = row


def is_text(column: Any) -> bool:
    """Return whether an Arrow column holds text."""
    return bool(pa.types.is_string(column.type))


def decimal_marks(
    cells: dict[str, Any], typed: dict[str, Mask], given: str | None, delimiter: str | None
) -> tuple[dict[str, str], set[str]]:
    """Return the decimal mark of each text column, and the marks that some column proves.

    A column's mark comes from its cells, the user or the whole file. A number that the file has
    typed was not spelt by its author, so it proves nothing and needs no mark.
    """
    texts = {
        name: column.filter(~typed[name]) if name in typed else column
        for name, column in cells.items()
        if is_text(column)
    }
    found = each_column(numbers.decimal_evidence, list(texts.values()))
    evidence = dict(zip(texts, found, strict=True))
    proven = {mark for mark, _ in evidence.values() if mark}
    decimals = {}
    for name, (mark, ambiguous) in evidence.items():
        if name in typed and texts[name].null_count == len(texts[name]):
            decimals[name] = "."
        elif own := mark or given:
            decimals[name] = own
        elif len(proven) == 1:
            (decimals[name],) = proven
        elif not ambiguous or (not proven and "," not in ambiguous and delimiter != ";"):
            decimals[name] = "."
        else:
            raise FileError(
                f"In column {name!r}, {ambiguous!r} could have a decimal mark or a thousands "
                "separator. Say which is the decimal mark with --decimal . or --decimal ,"
            )
    return decimals, proven


def column_values(
    name: str, column: Any, typed: Mask | None, decimal: str, lines: Any, codes: MissingCodes
) -> tuple[Floats, list[str]]:
    """Return a column as floats, with notes, or name its first cell that is no finite number."""
    notes = []

    def describe(i: Any) -> str:
        where = f"Row {i + 1}" if lines is None else f"Line {lines[i]}"
        return f"{where}, column {name!r} holds {str(column[int(i)].as_py())[:60]!r}"

    if pa.types.is_float32(column.type):  # Its 0.1 stands for 0.1, not for 0.10000000149.
        values = numbers.to_numbers(column.cast(pa.string()), ".")
    elif is_text(column):
        values = numbers.to_numbers(column, decimal)
        if typed is not None:
            values[typed] = numbers.to_numbers(column.filter(typed), ".")
        stray = np.flatnonzero(np.isnan(values) & column.is_valid().to_numpy(zero_copy_only=False))
        if len(stray):
            header = " If that line holds names, use --header." if stray[0] == 0 else ""
            others = len(stray) - 1
            more = f" ({others} more cells of this column are not numbers)" if others else ""
            raise NotANumberError(
                f"{describe(stray[0])}, which is not a number{more}. Mend it, treat it as missing "
                f"with --na={shlex.quote(column[int(stray[0])].as_py()[:60])}, or leave the column "
                f"out with --drop={shlex.quote(name)}.{header}",
                int(stray[0]),
            )
        units = {"".join(re.findall(numbers.UNIT, t)) for t in numbers.sample(column.drop_null())}
        if len(units) > 1 and ("%" in units or len(units - {""}) > 1):
            raise FileError(f"Column {name!r} mixes the units {sorted(units)}. Give it one unit.")
        if units - {""}:
            notes.append(f"Column {name!r} is read without its {max(units)} sign.")
    else:
        values = np.array(column.to_pandas().to_numpy(np.float64, na_value=np.nan))
    codes.mask_numbers(name, values, decimal)
    if np.isinf(values).any():
        raise FileError(
            f"{describe(np.isinf(values).argmax())}, which is infinite. Mend it, or treat it as "
            "missing with --na."
        )
    return values, notes
