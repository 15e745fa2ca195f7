"""Reading a user's table: its numeric columns, its row labels, and what is left out."""

import difflib
import itertools
import re
import shlex
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from tsgs.analysis import numbers
from tsgs.analysis.layout import MAX_WIDTH, Grid, find_grid
from tsgs.analysis.sources import FileError, Options, open_source
from tsgs.kernels.jit import Floats

_ID_NAME = re.compile(r"(?i:(.*[ _.-])?id|id[ _.-].*|unnamed: 0|\.\.\.1|#)|.*[a-z](Id|ID)")
_DATE_NAME = re.compile(r"(?i)(^|[ _.-])(date|datum|datetime|timestamp)$")  # even as serial numbers
_LABEL_NAME = re.compile(
    r"(?i)index|row(\.?names?)?|case|sample|subject|name|label|obs|nr\.?|no\.|(?-i:No)"
)


@dataclass
class Sheet:
    """A table as read."""

    values: pd.DataFrame  # the numeric columns
    others: pd.DataFrame  # all other columns, as they were
    order: list[str]  # the names of both, as in the file
    labels: Any  # of each row: its ID, or its number from 1
    lines: Any  # of each row in the file, or None if the format has no lines
    id_column: str | None
    left_out: dict[str, str]  # column -> why
    notes: list[str]


def read_table(
    path: Path, options: Options | None = None, progress: Callable[[int], None] = lambda rows: None
) -> Sheet:
    """Read CSV, TSV, xlsx, Parquet or R data; `progress` is told the number of rows so far."""
    options = options or Options()
    source = open_source(path, options)
    if isinstance(source.content, pd.DataFrame):
        grid = _grid_of_frame(source.content)
    else:
        grid = find_grid(source.content, options, source.delimiter is None, progress)
    notes = source.notes + grid.notes
    names = _unique_names(grid.names, notes)
    originals = dict(zip(names, grid.columns, strict=True))
    cells = {
        name: numbers.without_missing(column, options.na) if _is_text(column) else column
        for name, column in originals.items()
    }
    unnamed = {name for name, given in zip(names, grid.names, strict=True) if not given}
    for name in [name for name in unnamed if cells[name].null_count == len(cells[name])]:
        del cells[name], originals[name]  # what a trailing delimiter or an empty margin leaves
    options = replace(
        options,
        columns=options.columns and _existing(options.columns, list(cells)),
        drop=_existing(options.drop, list(cells)),
    )
    if options.id_column and options.id_column != "none":
        _existing([options.id_column], list(cells))

    # pandas and R write their index first and without a name.
    index = list(itertools.takewhile(unnamed.__contains__, cells)) if any(grid.names) else []
    index = [
        name for name in names[: grid.index_columns] or index if name not in (options.columns or [])
    ]
    id_column = options.id_column or (index[0] if index else _id_column(originals, options))
    if id_column == "none":
        id_column, index = None, []
    if id_column:
        notes.append(f"Column {id_column!r} labels the rows (see --id-column).")
    reasons = {
        name: "part of the index" if name in index else _why_left_out(name, cells[name], options)
        for name in cells
        if name != id_column
    }
    left_out = {name: reason for name, reason in reasons.items() if reason}
    wanted = {name: cells[name] for name in reasons if name not in left_out}
    if not wanted:
        why = "; ".join(f"{name!r}: {reason}" for name, reason in list(left_out.items())[:5])
        raise FileError(f"{path} has no numeric column to fit ({why or 'only row labels'}).")
    decimals = _decimals(wanted, options.decimal, source.delimiter)
    if "," in decimals.values():
        notes.append("Numbers have decimal commas.")
    values = {
        name: _values(name, column, decimals.get(name, "."), grid.lines, options, notes)
        for name, column in wanted.items()
    }
    others = pd.DataFrame(
        {name: originals[name].to_pandas() for name in cells if name not in wanted}
    )
    count = len(grid.columns[0])
    labels = others[id_column].astype(str).to_numpy() if id_column else np.arange(1, count + 1)
    return Sheet(
        pd.DataFrame(values), others, list(cells), labels, grid.lines, id_column, left_out, notes
    )


def _is_text(column: Any) -> bool:
    return bool(pa.types.is_string(column.type))


def _is_number(column: Any) -> bool:
    kinds = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_null)
    return any(test(column.type) for test in kinds)


def _grid_of_frame(frame: pd.DataFrame) -> Grid:
    if frame.shape[1] > MAX_WIDTH:
        raise FileError(f"The file has {frame.shape[1]:,} columns; the limit is {MAX_WIDTH:,}.")
    if frame.empty:
        raise FileError("The file has no rows of data.")
    has_index = not isinstance(frame.index, pd.RangeIndex)
    if has_index:
        index = pd.Series(frame.index.map(str), frame.index, name=frame.index.name or "row")
        frame = pd.concat([index, frame], axis=1)
    columns = []
    for _, column in frame.items():
        if column.dtype.kind in "iuf":
            columns.append(pa.chunked_array([pa.array(column, from_pandas=True)]))
        else:
            text = pa.array(
                [None if gone else str(v) for v, gone in zip(column, column.isna(), strict=True)],
                pa.string(),
            )
            columns.append(pa.chunked_array([pc.utf8_trim(text, numbers.SPACES)]))
    return Grid([str(name) for name in frame.columns], columns, None, [], int(has_index))


def _unique_names(given: list[str], notes: list[str]) -> list[str]:
    names: dict[str, None] = {}
    for position, wanted in enumerate(given, 1):
        name = wanted or f"column{position}"
        while name in names or (name != wanted and name in given):
            name += f".{position}"
        if wanted and name != wanted:
            notes.append(f"The name {wanted!r} is repeated; column {position} is called {name!r}.")
        names[name] = None
    return list(names)


def _existing(given: list[str], names: list[str]) -> list[str]:
    """Return the columns that the user named, singly or separated by commas."""
    found = [name for text in given for name in ([text] if text in names else text.split(","))]
    for name in found:
        if name not in names:
            near = difflib.get_close_matches(name, names, n=1)
            hint = f"Did you mean {near[0]!r}?" if near else f"The columns are {names[:30]}."
            raise FileError(f"There is no column {name!r}. {hint}")
    return found


def _numeric_share(column: Any) -> float:
    if _is_number(column):
        return 1.0
    texts = numbers.sample(column.drop_null())
    return sum(map(numbers.is_numeric, texts)) / len(texts) if texts else 1.0


def _id_column(cells: dict[str, Any], options: Options) -> str | None:
    """Return the column that labels the rows: one that is named, counts or reads like an ID."""
    texts = []
    for position, (name, column) in enumerate(cells.items()):
        head = [str(value) for value in column.slice(0, 1000).to_pylist()]
        is_text = _numeric_share(column) < 0.5
        measured = not is_text and any(re.search("[0-9][.,][0-9]", text) for text in head)
        if (
            measured
            or name in [*(options.columns or []), *options.drop]
            or {"", "None"} & set(head)
        ):
            continue
        if len(pc.unique(column)) < len(column):
            continue
        counts = any(head == [str(i + start) for i in range(len(head))] for start in (0, 1))
        if _ID_NAME.fullmatch(name) or _LABEL_NAME.fullmatch(name) or (counts and position == 0):
            return name
        if is_text:
            texts.append(name)
    return texts[0] if texts else None


def _why_left_out(name: str, column: Any, options: Options) -> str | None:
    if name in options.drop:
        return "named in --drop"
    if options.columns is not None:
        return None if name in options.columns else "not in --columns"
    present = [str(value) for value in numbers.sample(column.drop_null())]
    if _ID_NAME.fullmatch(name) and options.id_column != "none" and all(map(str.isalnum, present)):
        return "an identifier, by its name"
    if _DATE_NAME.search(name):
        return "dates or times, by its name"
    share = _numeric_share(column)
    if share >= 0.5:
        return None
    example = next(text for text in present if not numbers.is_numeric(text))
    kind = "dates or times" if re.search(r"\d[-/.:]\d\d?[-/.:]\d|\d:\d\d", example) else "text"
    return f"{kind}, such as {example[:40]!r}" + (f" ({share:.0%} are numbers)" if share else "")


def _decimals(cells: dict[str, Any], given: str | None, delimiter: str | None) -> dict[str, str]:
    """Return the decimal mark of each text column, from its cells, the user or the whole file."""
    texts = {name: column for name, column in cells.items() if _is_text(column)}
    evidence = {name: numbers.decimal_evidence(column) for name, column in texts.items()}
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


def _values(
    name: str, column: Any, decimal: str, lines: Any, options: Options, notes: list[str]
) -> Floats:
    """Return a column as floats, or name its first cell that is not a finite number."""

    def place(i: Any) -> str:
        where = f"Row {i + 1}" if lines is None else f"Line {lines[i]}"
        return f"{where}, column {name!r} holds {str(column[int(i)].as_py())[:60]!r}"

    if _is_text(column):
        values = numbers.to_numbers(column, decimal)
        stray = np.flatnonzero(np.isnan(values) & column.is_valid().to_numpy(zero_copy_only=False))
        if len(stray):
            header = " If that line holds names, use --header." * bool(stray[0] == 0)
            more = f" ({len(stray) - 1} more cells of this column are not numbers)" * (
                len(stray) > 1
            )
            raise FileError(
                f"{place(stray[0])}, which is not a number{more}. Mend it, treat it as missing "
                f"with --na={shlex.quote(column[int(stray[0])].as_py()[:60])}, or leave the column "
                f"out with --drop={shlex.quote(name)}.{header}"
            )
        units = {"".join(re.findall(numbers.UNIT, t)) for t in numbers.sample(column.drop_null())}
        if len(units) > 1 and ("%" in units or len(units - {""}) > 1):
            raise FileError(f"Column {name!r} mixes the units {sorted(units)}. Give it one unit.")
        if units - {""}:
            notes.append(f"Column {name!r} is read without its {max(units)} sign.")
    else:
        values = np.array(column.to_pandas().to_numpy(np.float64, na_value=np.nan))
    for code in options.na:
        if decimal in numbers.decimals_of(code):
            values[values == numbers.to_numbers(pa.array([code]), decimal)[0]] = np.nan
    if np.isinf(values).any():
        raise FileError(
            f"{place(np.isinf(values).argmax())}, which is infinite. Mend it, or treat it as "
            "missing with --na."
        )
    return values
