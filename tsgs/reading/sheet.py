"""Reading a user's table: its numeric columns, its row labels, and what is left out."""

import difflib
import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from tsgs.core.arrays import Floats
from tsgs.core.errors import FileError
from tsgs.reading import numbers
from tsgs.reading.columns import each_column
from tsgs.reading.layout import Grid, find_grid, grid_of_frame
from tsgs.reading.options import Options
from tsgs.reading.roles import find_id_column, why_left_out
from tsgs.reading.sources import open_source
from tsgs.reading.values import NotANumberError, column_values, decimal_marks, is_text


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
        grid = grid_of_frame(source.content)
    else:
        grid = find_grid(source, options, progress)
    grid = grid._replace(notes=source.notes + grid.notes)
    read = functools.partial(_sheet, path, options=options, delimiter=source.delimiter)
    if options.keep_totals:
        return read(grid)
    try:
        sheet = read(grid)
    except NotANumberError as error:
        # The text may be only the label of a totals row.
        is_last = error.row == len(grid.columns[0]) - 1
        if not (is_last and _ends_in_totals(read(_without_last_words(grid)))):
            raise
    else:
        if not _ends_in_totals(sheet):
            return sheet
    # Start again, because that row's label may have hidden the ID column.
    return read(_without_totals(grid))


def _sheet(path: Path, grid: Grid, options: Options, delimiter: str | None) -> Sheet:
    notes = list(grid.notes)
    names = _unique_names(grid.names, notes)
    originals = dict(zip(names, grid.columns, strict=True))
    marked = each_column(
        lambda column: numbers.without_missing(column, options.na) if is_text(column) else column,
        grid.columns,
    )
    cells = dict(zip(names, marked, strict=True))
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
    id_column = options.id_column or (index[0] if index else find_id_column(originals, options))
    if id_column == "none":
        id_column, index = None, []
    if id_column:
        notes.append(f"Column {id_column!r} labels the rows (see --id-column).")
    declared = dict(zip(names, grid.kinds, strict=False)) | dict.fromkeys(
        index, "part of the index"
    )
    reasons = {
        name: why_left_out(name, cells[name], declared.get(name), options)
        for name in cells
        if name != id_column or (declared.get(name) and name not in index and not options.id_column)
    }
    left_out = {name: reason for name, reason in reasons.items() if reason}
    wanted = {name: cells[name] for name in reasons if name not in left_out}
    if not wanted:
        why = "; ".join(f"{name!r}: {reason}" for name, reason in list(left_out.items())[:5])
        raise FileError(f"{path} has no numeric column to fit ({why or 'only row labels'}).")
    decimals = decimal_marks(wanted, options.decimal, delimiter)
    if "," in decimals.values():
        notes.append("Numbers have decimal commas.")
    values = _as_numbers(wanted, decimals, grid, options, notes)
    others = pd.DataFrame(
        {name: originals[name].to_pandas() for name in cells if name not in wanted}
    )
    count = len(grid.columns[0])
    labels = others[id_column].astype(str).to_numpy() if id_column else np.arange(1, count + 1)
    return Sheet(values, others, list(cells), labels, grid.lines, id_column, left_out, notes)


def _as_numbers(
    cells: dict[str, Any], decimals: dict[str, str], grid: Grid, options: Options, notes: list[str]
) -> pd.DataFrame:
    """Convert the columns straight into one block, which a fit can use without a copy."""
    block = np.empty((len(cells), len(grid.columns[0])))

    def convert(column: Any, name: str, out: Floats) -> list[str]:
        said: list[str] = []
        out[:] = column_values(name, column, decimals.get(name, "."), grid.lines, options, said)
        return said

    for said in each_column(convert, list(cells.values()), list(cells), list(block)):
        notes += said
    return pd.DataFrame(block.T, columns=list(cells), copy=False)


@np.errstate(over="ignore", invalid="ignore")
def _ends_in_totals(sheet: Sheet) -> bool:
    """Return whether most numbers in the last row, and at least two, are their columns' sums."""
    values = sheet.values.to_numpy()
    if len(values) <= 5:
        return False
    above, last = values[:-1], np.nan_to_num(values[-1])
    # The cells may have been rounded. One that dwarfs the rest is a fill value, met again.
    agree = np.abs(np.array([np.nansum(column) for column in above.T]) - last) < 1e-3 * np.abs(last)
    sizes = np.abs(np.nan_to_num(above[:, agree]))
    sums = np.count_nonzero(sizes.max(axis=0) < 0.99 * sizes.sum(axis=0))
    return bool(sums >= 2 and 2 * sums > np.count_nonzero(last))


def _without_last_words(grid: Grid) -> Grid:
    """Blank the cells of the last row that are not numbers."""

    def blanked(column: Any) -> Any:
        if not is_text(column) or numbers.decimals_of(column[-1].as_py() or ""):
            return column
        return pa.chunked_array([*column[:-1].chunks, pa.array([""])])

    return grid._replace(columns=[blanked(column) for column in grid.columns])


def _without_totals(grid: Grid) -> Grid:
    place = "the last row" if grid.lines is None else f"line {grid.lines[-1]}"
    return grid._replace(
        columns=[column[:-1] for column in grid.columns],
        lines=None if grid.lines is None else grid.lines[:-1],
        notes=[*grid.notes, f"Skipped {place}, which holds column sums (see --keep-totals)."],
    )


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
