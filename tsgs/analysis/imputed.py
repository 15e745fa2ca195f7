"""Writing imputed.csv: the user's table as it was written, with the listed cells changed."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from tsgs.core.csv_files import write_text_columns
from tsgs.reading import numbers
from tsgs.reading.sheet import Sheet

_FORMULA = r"^[=+\-@]"
_AFFIXES = re.compile(rf"[(+-]*({numbers.UNIT}\s*)?.*?(\s*{numbers.UNIT})?\)?")


def write_imputed(path: Path, sheet: Sheet, changes: pd.DataFrame) -> None:
    """Write the table. `changes` is indexed by the positions of its rows, in rising order."""
    changed = dict(list(changes.groupby("column")["imputed"]))
    columns = []
    for name, original in sheet.originals.items():
        column = original.cast(pa.string())
        if name in sheet.values and sheet.delimiter is None and sheet.lines is not None:
            # The reader of workbooks adds a 0 to three decimals, to tell them from thousands.
            column = pc.replace_substring_regex(column, r"^(-?\d+\.\d{3})0$", r"\1")
        if name in changed:
            observed = column.filter(sheet.values[name].notna().to_numpy())
            column = _replaced(
                column, changed[name], numbers.sample(observed), sheet.decimals.get(name, ".")
            )
        columns.append(column if name in sheet.values else _without_formulas(column))
    if len(sheet.empty_lines):
        before = np.searchsorted(sheet.lines, sheet.empty_lines)
        order = np.insert(np.arange(len(sheet.lines)), before, -1)
        columns = [column.take(pa.array(order, mask=order < 0)) for column in columns]
    header = _without_formulas(pa.array(sheet.header, pa.string())).to_pylist()
    write_text_columns(path, header, columns, ";" if sheet.delimiter == ";" else ",")


def _replaced(column: Any, new: pd.Series, examples: list[str], decimal: str) -> Any:
    """Put new values into a column of text, spelt like some examples of its numbers."""
    fractions = (re.search(rf"[{decimal}]([0-9]+)", text) for text in examples)
    lengths = {len(fraction[1]) if fraction else 0 for fraction in fractions}
    has_exponents = any("e" in text.lower() for text in examples)
    decimals = lengths.pop() if len(lengths) == 1 else 0
    affixes = (_AFFIXES.fullmatch(text) for text in examples)
    prefix, suffix = max((match.groups("") for match in affixes if match), default=("", ""))

    def spelt(value: float) -> str:
        if has_exponents or not (value == 0 or 1e-9 < abs(value) < 1e16):
            return f"{prefix}{float(value)!r}{suffix}".replace(".", decimal)
        whole, _, fraction = np.format_float_positional(value, trim="-").partition(".")
        fraction = fraction.ljust(decimals, "0")
        return f"{prefix}{whole}{decimal * bool(fraction)}{fraction}{suffix}"

    distinct, which = np.unique(new.to_numpy(), return_inverse=True)
    texts = pa.array([spelt(value) for value in distinct], pa.string()).take(which)
    chosen = np.zeros(len(column), bool)
    chosen[new.index] = True
    return pc.replace_with_mask(column.combine_chunks(), pa.array(chosen), texts)


def _without_formulas(column: Any) -> Any:
    """Put a quote before text that a spreadsheet would run, but not before -1.5 or a lone dash."""
    suspects = column.filter(pc.match_substring_regex(column, _FORMULA)).unique().to_pylist()
    formulas = [
        t
        for t in suspects
        if not numbers.decimals_of(t) and t.strip("+-") and t.lower() not in numbers.MISSING
    ]
    if not formulas:
        return column
    quoted = pc.replace_substring_regex(column, _FORMULA, r"'\0")
    return pc.if_else(pc.is_in(column, pa.array(formulas)), quoted, column)
