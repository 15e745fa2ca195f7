"""Unpacking the one table in a zip, gzip, bzip2 or xz file."""

import bz2
import contextlib
import gzip
import lzma
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import Any

from tsgs.core.errors import FileError
from tsgs.core.validation import listed
from tsgs.reading import sources
from tsgs.reading.formats import format_of

_STREAMS: dict[str, Any] = {"gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open}
_DAMAGED = (zipfile.BadZipFile, gzip.BadGzipFile, zlib.error, lzma.LZMAError, EOFError)


@contextlib.contextmanager
def unpacked(path: Path) -> Iterator[Path]:
    """Yield a temporary copy of the file in an archive, or the path itself if it is no archive."""
    if not path.is_file():
        raise FileError(f"{path} is not a file." if path.exists() else f"There is no file {path}.")
    with contextlib.ExitStack() as stack:
        try:
            kind, table = format_of(path), path
            if kind == "zip" or kind in _STREAMS:
                table = _extract(
                    path, kind, Path(stack.enter_context(tempfile.TemporaryDirectory()))
                )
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
            if file.tell() + len(block) > sources.MAX_BYTES:
                raise FileError(f"{path} unpacks to over {sources.MAX_BYTES >> 30} GiB, the limit.")
            file.write(block)
    return target
