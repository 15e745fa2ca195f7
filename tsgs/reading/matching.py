"""Reading a table of new rows in the way that its reference table was read."""

from dataclasses import replace
from pathlib import Path

from tsgs.reading.options import Options
from tsgs.reading.sheet import Sheet, UnknownColumnError, read_table


def read_like(path: Path, reference: Sheet, options: Options) -> Sheet:
    """Read those of the reference's numeric columns that the file has, in any order.

    A few rows say little about a column, so its role comes from the reference. So does its decimal
    mark, if the two files have the same delimiter.
    """
    names = list(reference.values)
    options = replace(options, columns=names, drop=[], like=names)
    mark = options.decimal or ("," if "," in reference.decimals.values() else ".")
    try:
        sheet = read_table(path, replace(options, decimal=mark))
    except UnknownColumnError as error:
        if not (shared := [name for name in names if name in error.names]):
            raise
        options = replace(options, columns=shared)
        sheet = read_table(path, replace(options, decimal=mark))
    if sheet.delimiter != reference.delimiter:
        sheet = read_table(path, options)
    sheet.left_out = {
        name: reference.left_out.get(name, "not a numeric column of the reference")
        for name in sheet.left_out
    }
    return sheet
