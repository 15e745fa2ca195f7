"""Recognising a file's format, unpacking it, and opening it as rows of text or as a typed table.

The readers of the rarer formats are imported when they are needed, because they are slow to load.
"""

import bz2
import contextlib
import gzip
import lzma
import re
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import Any

from tsgs.core.errors import FileError
from tsgs.core.validation import listed
from tsgs.reading.delimited import Source, open_text
from tsgs.reading.options import Options

MAX_BYTES = 2 * 1024**3
READABLE = "CSV, Excel, ods, Parquet, JSON records, or an R, Stata, SPSS or SAS file"

_BY_START = {
    rb"PAR1": "Parquet",
    rb"\xd0\xcf\x11\xe0": "xls",
    rb"<stata_dta>": "Stata",
    rb"\$FL[23]@": "SPSS",
    rb"\x00{12}\xc2\xea\x81\x60": "SAS",
    rb"HEADER RECORD\*{7}LIB": "SAS transport",
    rb"\x1f\x8b": "gzip",
    rb"BZh\d1AY": "bzip2",
    rb"\xfd7zXZ": "xz",
    rb"%PDF": "a PDF",
    rb"\x89HDF": "an HDF5 file",
    rb"CDF[\x01\x02\x05]": "a NetCDF file",
    rb"MATLAB \d\.\d MAT": "a MATLAB file",
    rb"\x93NUMPY": "a NumPy file",
    rb"\x80[\x02-\x05]": "a Python pickle",
    rb"ARROW1|FEA1": "a Feather or Arrow file",
    rb"SQLite format": "an SQLite database",
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a": "an image",
    rb"7z\xbc\xaf": "a 7z archive",
    rb"Rar!\x1a": "a RAR archive",
    rb"\x28\xb5\x2f\xfd": "a Zstandard archive",
    rb"(?s:.{257})ustar[ \x00]": "a tar archive",
    rb"(\xef\xbb\xbf)?\s*<(?i:\?xml|!doctype|html|table)\b": "an XML or HTML file",
}
_BY_ZIP_MEMBER = {
    "workbook.xml": "xlsx",
    "workbook.bin": "xlsb",
    "content.xml": "ods",
    "word/document.xml": "a Word document",
    "ppt/presentation.xml": "a PowerPoint file",
    "Index/Document.iwa": "an Apple Numbers file",
}
_BY_SUFFIX = {".dta": "Stata", ".por": "SPSS portable", ".doc": "a Word document"}
_TEXT_SUFFIXES = {"", ".csv", ".tsv", ".tab", ".txt", ".dat", ".data"}
_STREAMS: dict[str, Any] = {"gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open}
_DAMAGED = (zipfile.BadZipFile, gzip.BadGzipFile, zlib.error, lzma.LZMAError, EOFError)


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
    if kind in ("xlsx", "xls", "xlsb", "ods"):
        from tsgs.reading.workbook import open_workbook

        return open_workbook(path, kind, options.sheet)
    if kind == "R data":
        from tsgs.reading.r_data import read_r_table

        return Source(read_r_table(path))
    from tsgs.reading import typed

    if kind in typed.STATISTICAL_READERS:
        return Source(typed.read_statistical_file(path, kind, options.encoding))
    if kind == "JSON":
        return Source(typed.read_json_records(path, options.encoding))
    if kind == "Parquet":
        return Source(typed.read_parquet(path.resolve(), MAX_BYTES))
    raise FileError(f"{path} is {kind}, which tsgs does not read. Save the table as {READABLE}.")


def format_of(path: Path) -> str:
    """Return the name of a file's format, or "text" for what may be delimited text."""
    with path.open("rb") as file:
        start = file.read(4096)
    name, suffix = path.name.lower(), path.suffix.lower()
    if name.endswith((".rda", ".rdata", ".rds")):  # These are compressed in several ways.
        return "R data"
    if suffix in _BY_SUFFIX and (b"\0" in start or suffix == ".por"):
        return _BY_SUFFIX[suffix]
    if start.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(path) as archive:
            members = {name.removeprefix("xl/") for name in archive.namelist()}
            if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
                raise FileError(f"{path} unpacks to over {MAX_BYTES >> 30} GiB, the limit.")
        return next((kind for member, kind in _BY_ZIP_MEMBER.items() if member in members), "zip")
    for pattern, kind in _BY_START.items():
        if re.match(pattern, start):
            return kind
    text = start.lstrip(b"\xef\xbb\xbf\xfe\xff").replace(b"\0", b"").decode("latin-1")  # its ASCII
    if re.match(r'\s*(\[\s*[\[{]|\{\s*")', text) or suffix in (".json", ".jsonl", ".ndjson"):
        return "JSON"
    is_binary = re.search("[\x01-\x08]", text) is not None
    return f"a binary {suffix} file" if is_binary and suffix not in _TEXT_SUFFIXES else "text"


@contextlib.contextmanager
def unpacked(path: Path) -> Iterator[Path]:
    """Yield a temporary copy of the file in an archive, or the path itself if it is no archive."""
    if not path.is_file():
        raise FileError(f"{path} is not a file." if path.exists() else f"There is no file {path}.")
    with contextlib.ExitStack() as stack:
        try:
            kind, table = format_of(path), path
            if kind == "zip" or kind in _STREAMS:
                folder = stack.enter_context(tempfile.TemporaryDirectory())
                table = _extract(path, kind, Path(folder))
        except (*_DAMAGED, RuntimeError) as error:  # zipfile raises the last for a password.
            raise FileError(f"{path} is damaged or has a password: {error}") from None
        try:
            yield table
        except FileError as error:
            error.args = (str(error).replace(str(table), str(path)),)
            raise


def _extract(path: Path, kind: str, folder: Path) -> Path:
    if kind == "zip":
        with zipfile.ZipFile(path) as archive:
            name = _only_member(archive, path)
            return _copy(archive.open(name), folder / f"table{PurePosixPath(name).suffix}", path)
    return _copy(_STREAMS[kind](path), folder / f"table{Path(path.stem).suffix}", path)


def _only_member(archive: zipfile.ZipFile, path: Path) -> str:
    """Return the one file of an archive, apart from hidden files and a README or licence."""
    ignored = (".", "readme", "license", "licence")
    files = [member.filename for member in archive.infolist() if not member.is_dir()]
    names = [name for name in files if not PurePosixPath(name).name.lower().startswith(ignored)]
    if len(names) != 1:
        held = listed("file", map(repr, names)) if names else "no table"
        raise FileError(f"The zip archive {path} holds {held}. Unpack it, and name one table.")
    return names[0]


def _copy(stream: Any, target: Path, path: Path) -> Path:
    with stream, target.open("wb") as file:
        while block := stream.read(1 << 22):
            if file.tell() + len(block) > MAX_BYTES:
                raise FileError(f"{path} unpacks to over {MAX_BYTES >> 30} GiB, the limit.")
            file.write(block)
    return target
