"""Hashes of plain values, and of the bytes of this package's own source."""

import functools
import hashlib
import json
from pathlib import Path
from typing import Any

from tsgs.core.errors import MachineError

PACKAGE = Path(__file__).parents[1]


class SourceChangedError(MachineError):
    """A file of the package may no longer be what this process has loaded."""


def _stamp(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_mtime_ns, status.st_size


# `import tsgs` runs this, before any code that is hashed can have been loaded.
_stamps = {
    path.relative_to(PACKAGE).as_posix(): _stamp(path)
    for path in PACKAGE.rglob("*")
    if path.suffix in (".py", ".pyi", ".R") and not path.is_relative_to(PACKAGE / "conf")
}


def digest(*parts: Any) -> str:
    """Return a short stable hash of plain values."""
    return hash_bytes(json.dumps(parts, sort_keys=True, default=repr).encode())


def hash_bytes(content: bytes) -> str:
    """Return a short hash of some bytes."""
    return hashlib.sha256(content).hexdigest()[:16]


def is_ours(name: str) -> bool:
    """Return whether a dotted name is this package or lies in it."""
    return name.partition(".")[0] == "tsgs"


def source_digest(part: str = "", without: tuple[str, ...] = ()) -> str:
    """Hash our files whose paths begin with `part`, unless one was edited since `import tsgs`."""
    names = sorted(n for n in _stamps if n.startswith(part) and not n.startswith(without))
    if any(_stamp(PACKAGE / name) != _stamps[name] for name in names):
        raise SourceChangedError("The files of tsgs have changed since its import. Restart Python.")
    return digest({name: _hash_file(name) for name in names})


@functools.cache
def _hash_file(name: str) -> str:
    # Git may give a checkout on Windows other line ends.
    return hash_bytes((PACKAGE / name).read_bytes().replace(b"\r\n", b"\n"))
