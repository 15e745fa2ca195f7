"""Opening a file of any supported kind as numbered rows of text, or as a typed table."""

from pathlib import Path

import pandas as pd

from tsgs.core.errors import FileError
from tsgs.reading.delimited import Source, open_text
from tsgs.reading.options import Options

MAX_BYTES = 2 * 1024**3

_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old .xls workbook, or one with a password",
    b"%PDF": "a PDF",
    b"\x1f\x8b": "compressed with gzip",
}


def open_source(path: Path, options: Options) -> Source:
    """Open a file by what it holds, whatever it is called."""
    if not path.is_file():
        raise FileError(f"{path} is not a file." if path.exists() else f"There is no file {path}.")
    if (size := path.stat().st_size) > MAX_BYTES:
        raise FileError(f"{path} has {size / 1024**3:.1f} GiB; the limit is {MAX_BYTES >> 30} GiB.")
    with path.open("rb") as file:
        start = file.read(4096)
    try:
        if start.startswith(b"PAR1"):
            return Source(_parquet(path.resolve()))
        if start.startswith(b"PK\x03\x04"):
            from tsgs.reading.workbook import open_workbook  # these two are slow to import

            rows, notes = open_workbook(path, options.sheet)
            return Source(rows, notes=notes)
        if path.name.lower().endswith((".rda", ".rdata", ".rds")):
            from tsgs.reading.r_data import read_r_table

            return Source(read_r_table(path))
    except FileError:
        raise
    except Exception as error:
        raise FileError(f"{path} is damaged, or is not xlsx, Parquet or R data: {error}") from None
    for magic, kind in _FOREIGN.items():
        if start.startswith(magic):
            raise FileError(f"{path} is {kind}. Save it as CSV, xlsx or Parquet.")
    return open_text(path, start, options)


def _parquet(path: Path) -> pd.DataFrame:
    """Read a file, with the categories of numbers that only its metadata remember."""
    import pyarrow.parquet as pq  # slow to import

    frame, declared = pd.read_parquet(path), pq.read_schema(path).pandas_metadata or {}
    names = [c["name"] for c in declared.get("columns", []) if c["pandas_type"] == "categorical"]
    return frame.astype({name: "category" for name in names if name in frame})
