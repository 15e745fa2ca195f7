"""An on-disk cache of compiled kernels.

An entry is one file, named after the kernel, the source of all kernels, the compiler and the
processor. It is written atomically and starts with its own checksum. So it cannot go stale, is
read without a lock, and may be read-only. A damaged entry is treated as absent.
"""

import contextlib
import functools
import hashlib
import logging
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock
import llvmlite
import numba
import numpy as np

from tsgs.core.code_hash import digest, source_digest
from tsgs.core.files import cache_root, write_bytes
from tsgs.kernels.compiler.numba_internals import machine

# Those that change the machine code, and that a user may have set for other work.
_NUMBA_SETTINGS = "OPT", "BOUNDSCHECK", "LOOP_VECTORIZE", "SLP_VECTORIZE", "USING_SVML"
_LONGEST_WAIT = 600  # seconds for another process, which may have been suspended

log = logging.getLogger("tsgs")


def folder() -> Path:
    """Return the folder of the entries."""
    return cache_root() / "kernels"


def entry_path(name: str, signature: str) -> Path:
    """Return the file of the kernel with this dotted name, for these argument types."""
    key = digest(source_digest("kernels/"), name, signature, _compiler())
    return folder() / f"{name.rpartition('.')[2]}-{key}.bin"


def ready_path(estimator: str) -> Path:
    """Return the file whose presence says that the estimator with this id has its kernels."""
    return folder() / f"ready-{digest(estimator, source_digest(), _compiler())}"


def _compiler() -> list[Any]:
    tools = sys.implementation.cache_tag, numba.__version__, llvmlite.__version__, np.__version__
    settings = [repr(getattr(numba.config, setting, None)) for setting in _NUMBA_SETTINGS]
    return [tools, settings, machine()]


def load(path: Path) -> bytes | None:
    """Return an entry's content, or None if it is absent, unreadable or damaged."""
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    checksum, content = stored[:32], stored[32:]
    return content if hashlib.sha256(content).digest() == checksum else None


def save(path: Path, content: bytes) -> None:
    """Write an entry, or warn if that is impossible; the kernel works without it."""
    try:
        write_bytes(path, hashlib.sha256(content).digest() + content)
    except OSError as error:
        reason = getattr(error.__cause__, "strerror", error)
        warn_once(
            f"Cannot keep compiled kernels in {path.parent}: {reason}. Set TSGS_CACHE_DIR to keep "
            "them."
        )


@contextlib.contextmanager
def locked(path: Path | None) -> Iterator[None]:
    """Keep other processes from compiling this entry too, if its file system has locks."""
    with contextlib.ExitStack() as held:
        with contextlib.suppress(OSError):  # a timeout is one too
            if path:
                file = cache_root() / "locks" / path.stem
                # A soft lock would outlive a process that is killed.
                held.enter_context(filelock.FileLock(file, _LONGEST_WAIT, fallback_to_soft=False))
        yield


@functools.cache
def warn_once(message: str) -> None:
    """Log a warning, unless this process has done so before."""
    log.warning(message)
