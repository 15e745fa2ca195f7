"""From a column's cells to its numbers, or to an error that names the cell at fault."""

import re
import shlex
from typing import Any

import numpy as np
import pyarrow as pa

from tsgs.core.arrays import Floats
from tsgs.core.errors import FileError
from tsgs.reading import numbers
from tsgs.reading.columns import each_column
from tsgs.reading.missing_codes import MissingCodes


class NotANumberError(FileError):
    """Text in a column of numbers; `row` is the first such cell's, from 0."""

    def __init__(self, message: str, row: int) -> None:
        super().__init__(message)
        self.row = row


def is_text(column: Any) -> bool:
    """Return whether an Arrow column holds text."""
    return bool(pa.types.is_string(column.type))


def decimal_marks(
    cells: dict[str, Any], given: str | None, delimiter: str | None
) -> dict[str, str]:
    """Return the decimal mark of each text column, from its cells, the user or the whole file."""
    texts = {name: column for name, column in cells.items() if is_text(column)}
    found = each_column(numbers.decimal_evidence, list(texts.values()))
    evidence = dict(zip(texts, found, strict=True))
    proven = {mark for mark, _ in evidence.values() if mark}
    decimals = {}
    for name, (mark, ambiguous) in evidence.items():
        if mark or given or not ambiguous:
            decimals[name] = mark or given or "."
        elif len(proven) == 1:
            (decimals[name],) = proven
        elif not proven and "," not in ambiguous and delimiter != ";":
            decimals[name] = "."
        else:
            raise FileError(
                f"In column {name!r}, {ambiguous!r} could have a decimal mark or a thousands "
                "separator. Say which is the decimal mark with --decimal . or --decimal ,"
            )
    return decimals


def column_values(
    name: str, column: Any, decimal: str, lines: Any, codes: MissingCodes, notes: list[str]
) -> Floats:
    """Return a column as floats, or name its first cell that is not a finite number."""

    def describe(i: Any) -> str:
        where = f"Row {i + 1}" if lines is None else f"Line {lines[i]}"
        return f"{where}, column {name!r} holds {str(column[int(i)].as_py())[:60]!r}"

    if pa.types.is_float32(column.type):  # Its 0.1 stands for 0.1, not for 0.10000000149.
        values = numbers.to_numbers(column.cast(pa.string()), ".")
    elif is_text(column):
        values = numbers.to_numbers(column, decimal)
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
    return values
