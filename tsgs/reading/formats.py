"""Naming the format of a file: by its first bytes if they tell, and otherwise by its suffix."""

import re
import zipfile
from pathlib import Path

from tsgs.core.text_encoding import decode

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
    "xl/workbook.xml": "xlsx",
    "xl/workbook.bin": "xlsb",
    "content.xml": "ods",
    "word/document.xml": "a Word document",
    "ppt/presentation.xml": "a PowerPoint file",
    "Index/Document.iwa": "an Apple Numbers file",
}
_BY_SUFFIX = {".dta": "Stata", ".por": "SPSS portable", ".doc": "a Word document"}
_TEXT_SUFFIXES = {"", ".csv", ".tsv", ".tab", ".txt", ".dat", ".data"}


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
            members = set(archive.namelist())
        return next((kind for member, kind in _BY_ZIP_MEMBER.items() if member in members), "zip")
    for pattern, kind in _BY_START.items():
        if re.match(pattern, start):
            return kind
    text = decode(start)
    if re.match(r'\s*(\[\s*[\[{]|\{\s*")', text) or suffix in (".json", ".jsonl", ".ndjson"):
        return "JSON"
    is_binary = re.search("[\x00-\x08]", text) is not None
    return f"a binary {suffix} file" if is_binary and suffix not in _TEXT_SUFFIXES else "text"
