"""Reading a user's table: its numeric columns, its row labels, and what is left out."""

import contextlib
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
from tsgs.core.validation import listed
from tsgs.reading import numbers
from tsgs.reading.columns import each_column
from tsgs.reading.layout import Grid, find_grid, grid_of_frame
from tsgs.reading.options import Options
from tsgs.reading.roles import find_id_column, why_left_out
from tsgs.reading.sources import open_source, unpacked
from tsgs.reading.totals import ends_in_sums, holds_statistic, statistic_named
from tsgs.reading.values import MissingCodes, NotANumberError, column_values, decimal_marks, is_text

Columns = dict[str, Any]  # Arrow arrays by name


@dataclass
class Sheet:
    """A table as read."""

    values: pd.DataFrame  # the numeric columns
    originals: Columns  # all columns as they are written, in the file's order
    header: list[str]  # the names of `originals` as they are written
    decimals: dict[str, str]  # the decimal mark of each numeric column that is written as text
    proven_decimal: str | None  # the one decimal mark that the cells show beyond doubt
    delimiter: str | None  # None unless the file is delimited text
    empty_lines: Any  # the line numbers of empty rows, which are not among `values`
    labels: Any  # each row's ID, or its number from 1
    groups: Any  # each row's group, which may be empty; None without --by
    lines: Any  # each row's line number in the file, or None if the format has no lines
    id_column: str | None
    left_out: dict[str, str]  # the reason for each column that is neither fitted nor the ID
    notes: list[str]


def read_table(
    path: Path, options: Options | None = None, progress: Callable[[int], None] = lambda rows: None
) -> Sheet:
    """Read a file of any supported format; `progress` is told the number of rows so far."""
    with unpacked(path) as table:
        return _read(table, options or Options(), progress)


def _read(path: Path, options: Options, progress: Callable[[int], None]) -> Sheet:
    source = open_source(path, options)
    if isinstance(source.content, pd.DataFrame):
        grid = grid_of_frame(source.content)
    else:
        with contextlib.closing(source.content):  # Windows cannot delete an open, unpacked file.
            grid = find_grid(source, options, progress)
    grid = grid._replace(notes=source.notes + grid.notes)
    read = functools.partial(_sheet_of_grid, path, options=options, delimiter=source.delimiter)
    if options.keep_totals:
        return read(grid)
    grid = _without_named_totals(grid, read)
    try:
        sheet = read(grid)
    except NotANumberError as error:
        # The text may be only the label of a totals row.
        is_last = error.row == len(grid.columns[0]) - 1
        if not (is_last and ends_in_sums(read(_without_text_in_last_row(grid)).values.to_numpy())):
            raise
    else:
        if not ends_in_sums(sheet.values.to_numpy()):
            return sheet
    # Start again, because that row's label may have hidden the ID column.
    return read(_without_rows(grid, [len(grid.columns[0]) - 1]))


def _sheet_of_grid(path: Path, grid: Grid, options: Options, delimiter: str | None) -> Sheet:
    """Name the columns, decide what each is for, and convert those that are to be fitted."""
    notes = list(grid.notes)
    names = _unique_names(grid.names, notes)
    codes = MissingCodes(options.na, names)
    originals, cells = _named_columns(grid, names, codes)
    options = _with_checked_names(options, list(cells))
    id_column, left_out, wanted = _roles(grid, names, originals, cells, options)
    if id_column:
        notes.append(f"Column {id_column!r} labels the rows (see --id-column).")
    if not wanted:
        why = "; ".join(f"{name!r}: {reason}" for name, reason in list(left_out.items())[:5])
        raise FileError(f"{path} has no numeric column to fit ({why or 'only row labels'}).")
    typed = {} if grid.typed is None else dict(zip(names, grid.typed, strict=True))
    decimals, proven = decimal_marks(wanted, typed, options.decimal, delimiter)
    if "," in decimals.values():
        notes.append("Numbers have decimal commas.")
    # The columns go straight into one block, which a fit can use without a copy.
    block = np.empty((len(wanted), len(grid.columns[0])))

    def convert(column: Any, name: str, out: Floats) -> list[str]:
        decimal = decimals.get(name, ".")
        out[:], remarks = column_values(name, column, typed.get(name), decimal, grid.lines, codes)
        return remarks

    notes += itertools.chain(*each_column(convert, [*wanted.values()], [*wanted], [*block]))
    values = pd.DataFrame(block.T, columns=list(wanted), copy=False)
    # A group may well be called NA or None, so only the user's own codes are missing there.
    by = options.by
    groups = by and as_strings(codes.mask_text(by, originals[by].cast("string")))
    written = dict(zip(names, grid.names if any(grid.names) else names, strict=True))
    return Sheet(
        values=values,
        originals=originals,
        header=[written[name] for name in originals],
        decimals=decimals,
        proven_decimal=min(proven) if len(proven) == 1 else None,
        delimiter=delimiter,
        empty_lines=grid.empty_lines,
        labels=as_strings(originals[id_column]) if id_column else np.arange(len(values)) + 1,
        groups=groups,
        lines=grid.lines,
        id_column=id_column,
        left_out=left_out,
        notes=notes + codes.notes(values),
    )


def as_strings(column: Any) -> Any:
    """Return an Arrow column as a NumPy array of strings, in which a null is empty."""
    return column.cast("string").fill_null("").to_numpy(zero_copy_only=False)


def _named_columns(grid: Grid, names: list[str], codes: MissingCodes) -> tuple[Columns, Columns]:
    """Return the columns as they are written, and with null for each spelling of missing."""

    def with_nulls(column: Any, name: str) -> Any:
        return numbers.without_missing(codes.mask_text(name, column)) if is_text(column) else column

    marked = each_column(with_nulls, grid.columns, names)
    # A trailing delimiter or an empty margin leaves a column with no name and no value.
    kept = [j for j, cells in enumerate(marked) if grid.names[j] or cells.null_count < len(cells)]
    return {names[j]: grid.columns[j] for j in kept}, {names[j]: marked[j] for j in kept}


def _with_checked_names(options: Options, names: list[str]) -> Options:
    for name in (options.by, None if options.id_column == "none" else options.id_column):
        if name is not None and len(_existing([name], names)) > 1:
            raise FileError(f"--by and --id-column take one column, not {name!r}.")
    columns = [name for name in options.like if name in names] or options.columns
    columns = columns and _existing(columns, names)
    return replace(options, columns=columns, drop=_existing(options.drop, names))


def _roles(
    grid: Grid, names: list[str], originals: Columns, cells: Columns, options: Options
) -> tuple[str | None, dict[str, str], Columns]:
    """Return the column of row labels, why others are left out, and the columns to fit."""
    index = _index_columns(grid, names, cells, options)
    id_column = options.id_column or (index[0] if index else find_id_column(originals, options))
    if id_column == "none":
        id_column, index = None, []
    declared = dict(zip(names, grid.kinds, strict=False))
    declared |= dict.fromkeys(index, "part of the index")
    reasons = {
        name: why_left_out(name, cells[name], declared.get(name), options)
        for name in cells
        if name != id_column or (declared.get(name) and name not in index and not options.id_column)
    }
    left_out = {name: reason for name, reason in reasons.items() if reason}
    return id_column, left_out, {name: cells[name] for name in reasons if name not in left_out}


def _index_columns(grid: Grid, names: list[str], cells: Columns, options: Options) -> list[str]:
    """Return the columns of a saved index, which pandas and R write first and without a name."""
    unnamed = {name for name, given in zip(names, grid.names, strict=True) if not given}
    leading = list(itertools.takewhile(unnamed.__contains__, cells)) if any(grid.names) else []
    index = names[: grid.index_columns] or leading
    return [name for name in index if name not in (options.columns or [])]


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


def read_like(path: Path, reference: Sheet, options: Options) -> Sheet:
    """Read those of the reference's numeric columns that the file has, in any order.

    A few rows say little about a column, so its role comes from the reference. So does its decimal
    mark, if the reference shows one and the two files have the same delimiter.
    """
    names = list(reference.values)
    options = replace(options, columns=names, drop=[], like=names)
    mark = options.decimal or reference.proven_decimal
    sheet = read_table(path, replace(options, decimal=mark))
    if mark != options.decimal and sheet.delimiter != reference.delimiter:
        sheet = read_table(path, options)
    reasons = dict.fromkeys(sheet.left_out, "not a numeric column of the reference")
    sheet.left_out = {name: reference.left_out.get(name, why) for name, why in reasons.items()}
    return sheet


def _without_named_totals(grid: Grid, read: Callable[[Grid], Sheet]) -> Grid:
    """Remove the last rows that are called "Total", "Mean" and so on, if their numbers are that."""
    statistics = {}
    for i in range(len(grid.columns[0]) - 1, 0, -1):
        label = next(filter(None, (column[i].as_py() for column in grid.columns)), "")
        if (statistic := statistic_named(str(label))) is None:
            break
        statistics[i] = statistic
    if not statistics:
        return grid
    above, totals = read(_without_rows(grid, list(statistics))), []
    columns = dict(zip(_unique_names(grid.names, []), grid.columns, strict=True))
    for i, statistic in sorted(statistics.items()):
        cells = [(columns[name][i : i + 1], above.decimals.get(name, ".")) for name in above.values]
        row = np.concatenate(
            [numbers.to_numbers(cell.cast("string"), mark) for cell, mark in cells]
        )
        if holds_statistic(row, above.values.to_numpy(), statistic):
            totals.append(i)
        else:
            grid.notes.append(f"Kept {_name_rows(grid, [i])}: its numbers do not sum up the rest.")
    return _without_rows(grid, totals) if totals else grid


def _without_text_in_last_row(grid: Grid) -> Grid:
    """Blank the cells of the last row that are not numbers."""

    def blanked(column: Any) -> Any:
        if not is_text(column) or numbers.decimals_of(column[-1].as_py() or ""):
            return column
        return pa.chunked_array([*column[:-1].chunks, pa.array([""])])

    return grid._replace(columns=[blanked(column) for column in grid.columns])


def _without_rows(grid: Grid, rows: list[int]) -> Grid:
    """Remove some rows of totals, with a note for the user."""
    kept = np.delete(np.arange(len(grid.columns[0])), rows)
    return grid._replace(
        columns=[column.take(kept) for column in grid.columns],
        lines=None if grid.lines is None else grid.lines[kept],
        typed=None if grid.typed is None else grid.typed[:, kept],
        empty_lines=[line for line in grid.empty_lines if line < grid.lines[kept[-1]]],
        notes=[*grid.notes, f"Skipped as totals: {_name_rows(grid, rows)} (see --keep-totals)."],
    )


def _name_rows(grid: Grid, rows: list[int]) -> str:
    if grid.lines is None:
        return listed("row", (str(i + 1) for i in rows))
    return listed("line", map(str, grid.lines[rows]))
