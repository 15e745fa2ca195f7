"""Opening a file of any supported kind as numbered rows of text, or as a typed table."""

import io
import itertools
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from tsgs.core.errors import FileError
from tsgs.reading.delimited import HEAD, Row, open_text
from tsgs.reading.numbers import is_numeric
from tsgs.reading.options import Options

MAX_BYTES = 2 * 1024**3

_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old .xls workbook, or one with a password",
    b"%PDF": "a PDF",
    b"\x1f\x8b": "compressed with gzip",
}


@dataclass
class Source:
    """An opened file."""

    content: Iterator[Row] | pd.DataFrame
    delimiter: str | None = None
    notes: list[str] = field(default_factory=list)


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
            return Source(pd.read_parquet(path))
        if start.startswith(b"PK\x03\x04"):
            return _workbook(path, options.sheet)
        if path.suffix.lower() in (".rda", ".rdata"):
            return _r_data(path)
    except FileError:
        raise
    except Exception as error:
        raise FileError(f"{path} is damaged, or is not xlsx, Parquet or R data: {error}") from None
    for magic, kind in _FOREIGN.items():
        if start.startswith(magic):
            raise FileError(f"{path} is {kind}. Save it as CSV, xlsx or Parquet.")
    return Source(*open_text(path, start, options))


def _r_data(path: Path) -> Source:
    import rdata  # slow to import, and rarely needed

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        tables = [t for t in rdata.read_rda(path).values() if getattr(t, "ndim", 0) == 2]
    if len(tables) != 1:
        raise FileError(f"{path} holds {len(tables)} tables; it must hold one.")
    return Source(tables[0].to_pandas() if hasattr(tables[0], "dims") else pd.DataFrame(tables[0]))


def _workbook(path: Path, name: str | None) -> Source:
    import openpyxl

    def rows(sheet: Any) -> Iterator[Row]:
        sheet.reset_dimensions()  # some programs record a wrong size
        try:
            for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
                yield line, [_cell_text(value) for value in values]
        except Exception as error:
            raise FileError(f"The sheet {sheet.title!r} of {path} is damaged: {error}") from None

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        book = openpyxl.load_workbook(io.BytesIO(path.read_bytes()), read_only=True, data_only=True)
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if name is None:
        tables = [
            title
            for title, sheet in sheets.items()
            if sheet.sheet_state == "visible"
            and sum(any(map(is_numeric, row)) for _, row in itertools.islice(rows(sheet), HEAD)) > 2
        ]
        if len(tables) > 1:
            raise FileError(f"{path} has data on the sheets {tables}. Choose one with --sheet.")
        name = (tables or list(sheets))[0]
    if name not in sheets:
        raise FileError(f"{path} has no sheet {name!r}. Its sheets are {list(sheets)}.")
    return Source(rows(sheets[name]), notes=[f"Sheet {name!r}."] if len(sheets) > 1 else [])


def _cell_text(value: Any) -> str:
    """Write a workbook's cell as text; a true number never looks like grouped thousands."""
    text = "" if value is None else str(value)
    three_decimals = isinstance(value, float) and text[-4:-3] == "." and "e" not in text
    return text + "0" if three_decimals else text
