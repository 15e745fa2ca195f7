"""Reading a table of new rows in the way that its reference table was read."""

from dataclasses import replace
from pathlib import Path

from tsgs.core.errors import FileError
from tsgs.core.validation import listed
from tsgs.reading.options import Options
from tsgs.reading.sheet import Sheet, UnknownColumnError, read_table


def read_like(path: Path, reference: Sheet, options: Options) -> Sheet:
    """Read the reference's numeric columns by name, in any order.

    A few rows say little about a column, so its role and its decimal mark come from the reference.
    """
    marks = set(reference.decimals.values())
    decimal = options.decimal or ("," if "," in marks else "." if marks else None)
    names = list(reference.values)
    options = replace(options, columns=names, drop=[], decimal=decimal, like=names)
    try:
        sheet = read_table(path, options)
    except UnknownColumnError as error:
        absent = [repr(name) for name in names if name not in error.names]
        if not absent:
            raise
        raise FileError(
            f"{path} lacks the reference's {listed('column', absent)}. Columns are matched by "
            "name; to do without one, use --drop."
        ) from None
    sheet.left_out = {
        name: reference.left_out.get(name, "not a numeric column of the reference")
        for name in sheet.left_out
    }
    return sheet
