"""Writing files so that none is half written, and none of the user's is replaced or deleted."""

import contextlib
import hashlib
import json
import os
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import charset_normalizer
import platformdirs

from tsgs.core.errors import FileError

LEDGER = ".tsgs-files"  # in each folder of results, the names that are ours


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path that takes the place of `path` once it is safely on disk."""
    scratch = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        scratch.replace(path)
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else error
        raise OSError(f"Cannot write {path}: {reason}.") from error
    finally:
        with contextlib.suppress(OSError):
            scratch.unlink()


def write_bytes(path: Path, content: bytes) -> None:
    """Write a whole file."""
    with replacing(path) as scratch:
        scratch.write_bytes(content)


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 text."""
    write_bytes(path, text.encode())


def write_json(path: Path, content: Any) -> None:
    """Write indented JSON."""
    write_text(path, json.dumps(content, indent=1, default=repr) + "\n")


def as_text(content: bytes) -> charset_normalizer.CharsetMatch:
    """Return a file's text, as `str`, and its `encoding`. Others are too alike to tell apart."""
    # Zero bytes tell the two families apart. Within the first, what is valid as UTF-8 is UTF-8.
    known = ["utf_16", "utf_16_le", "utf_16_be", "utf_32"] if 0 in content else ["utf_8", "cp1252"]
    matches = charset_normalizer.from_bytes(content, cp_isolation=known, threshold=9)
    if not matches:
        raise FileError("It is not text in UTF-8, UTF-16, UTF-32 or Windows-1252.")
    return min(matches, key=lambda match: "utf_8" not in match.could_be_from_charset)


def read_text(path: Path) -> str:
    """Return the text of a file, as any common editor saves it."""
    return str(as_text(path.read_bytes()))


def cache_root() -> Path:
    """Return the folder for all that tsgs keeps between runs."""
    return Path(os.environ.get("TSGS_CACHE_DIR") or platformdirs.user_cache_dir("tsgs"))


def written(folder: Path) -> list[str]:
    """Return the names of the files that tsgs has written into a folder."""
    ledger = folder / LEDGER
    return ledger.read_text("utf-8").splitlines() if ledger.is_file() else []


def note_written(folder: Path, names: Iterable[str]) -> None:
    """Add names to the folder's list of the files that tsgs may replace or delete."""
    write_text(
        folder / LEDGER, "".join(f"{n}\n" for n in dict.fromkeys([*written(folder), *names]))
    )


def refuse_taken(folder: Path, names: Iterable[str]) -> None:
    """Refuse names that lead out of a folder, or that are taken there by what we did not write."""
    ours = set(written(folder))
    for name in names:
        if not (path := folder / name).parent.resolve().is_relative_to(folder.resolve()):
            raise FileError(f"{path} lies outside {folder}, so it is not written.")
        if name not in ours and os.path.lexists(path):
            raise _taken(path)


def claim(folder: Path, name: str) -> Path:
    """Return the path at which to write a file of a folder, unless its name is taken."""
    refuse_taken(folder, [name])
    if name not in written(folder):
        note_written(folder, [name])
    return folder / name


def remove(folder: Path, names: Iterable[str]) -> None:
    """Delete those of some files that tsgs has written, and give up their names."""
    ours = written(folder)
    if gone := set(names) & set(ours):
        refuse_taken(folder, gone)
        for name in gone:
            (folder / name).unlink(missing_ok=True)
        write_text(folder / LEDGER, "".join(f"{name}\n" for name in ours if name not in gone))


@contextlib.contextmanager
def writing_alone(path: Path) -> Iterator[None]:
    """Guard a file outside any folder of ours: only one that is as tsgs wrote it may be replaced.

    The cache remembers those by their contents, so that no list lies among the user's files.
    """

    def mark() -> Path:
        return cache_root() / "written" / hashlib.sha256(path.read_bytes()).hexdigest()[:32]

    if path.is_file() and not mark().exists():
        raise _taken(path)
    yield
    with contextlib.suppress(OSError):  # the cache may be read-only
        write_bytes(mark(), b"")


def _taken(path: Path) -> FileError:
    return FileError(
        f"{path} exists, and is not known to be a file that tsgs wrote. Move it, or choose another "
        "--out."
    )
