"""Opening a file of any supported format as numbered rows of text, or as a typed table.

The readers of the rarer formats are imported when they are needed, because they are slow to load.
"""

from pathlib import Path

import pandas as pd

from tsgs.core.errors import FileError
from tsgs.reading.delimited import Source, open_text
from tsgs.reading.formats import READABLE, format_of
from tsgs.reading.options import Options

MAX_BYTES = 2 * 1024**3


def open_source(path: Path, options: Options) -> Source:
    """Open a file that is not compressed, or refuse it by the name of its format."""
    if (size := path.stat().st_size) > MAX_BYTES:
        raise FileError(f"{path} has {size / 1024**3:.1f} GiB; the limit is {MAX_BYTES >> 30} GiB.")
    if (kind := format_of(path)) == "text":
        return open_text(path, options)
    try:
        return _open_as(kind, path, options)
    except (FileError, MemoryError):
        raise
    except Exception as error:  # Each library has its own exceptions for a damaged file.
        hint = " Is it damaged, or has it a password?" if kind != "JSON" else ""
        raise FileError(f"{path} cannot be read as {kind} ({error}).{hint}") from None


def _open_as(kind: str, path: Path, options: Options) -> Source:
    match kind:
        case "Parquet":
            return Source(_parquet(path.resolve()))
        case "xlsx" | "xls" | "xlsb" | "ods":
            from tsgs.reading.workbook import open_other_workbook, open_xlsx

            rows, notes = (open_xlsx if kind == "xlsx" else open_other_workbook)(
                path, options.sheet
            )
            return Source(rows, notes=notes)
        case "R data":
            from tsgs.reading.r_data import read_r_table

            return Source(read_r_table(path))
        case "Stata" | "SPSS" | "SPSS portable" | "SAS" | "SAS transport":
            from tsgs.reading.statistical import read_statistical_file

            return Source(read_statistical_file(path, kind, options.encoding))
        case "JSON":
            from tsgs.reading.json_records import read_json_records

            return Source(read_json_records(path, options.encoding))
    raise FileError(f"{path} is {kind}, which tsgs does not read. Save the table as {READABLE}.")


def _parquet(path: Path) -> pd.DataFrame:
    """Read a file, with the categories of numbers that only its metadata remember."""
    import pyarrow.parquet as pq

    frame, declared = pd.read_parquet(path), pq.read_schema(path).pandas_metadata or {}
    names = [c["name"] for c in declared.get("columns", []) if c["pandas_type"] == "categorical"]
    return frame.astype({name: "category" for name in names if name in frame})
