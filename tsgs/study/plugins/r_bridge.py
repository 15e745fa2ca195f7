"""Estimators written in R: a file that defines `estimate <- function(X, ...)`.

Each file runs in one long-lived R process, which is sent calls as lines of R and numbers in a
scratch file. r_bridge.R is the other side.
"""

import contextlib
import json
import math
import os
import re
import shutil
import subprocess
import sys
import tempfile
import warnings
import weakref
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from tsgs.core.arrays import Floats
from tsgs.core.errors import MachineError, require_same_versions, unknown
from tsgs.core.files import as_text, read_text

_LARGEST_SEED = 2**31 - 1  # R's seeds are signed 32-bit integers

SERVER = Path(__file__).with_name("r_bridge.R")
_REPLY = "tsgs-reply:"


class RWarning(UserWarning):
    """R signalled a warning."""


class RError(Exception):
    """R signalled an error, or ended."""


class Reply(NamedTuple):
    """What a call gave."""

    fields: dict[str, list[str]]
    numbers: Floats


class Session:
    """Starts R, and ends it when it is no longer needed."""

    def __init__(self) -> None:
        if (program := shutil.which("Rscript")) is None:
            raise MachineError(
                "This study needs R, and Rscript is not on the PATH. On Debian or Ubuntu, run: "
                "sudo apt-get install r-base-core. Elsewhere, see https://www.r-project.org."
            )
        self._scratch = Path(tempfile.mkdtemp(prefix="tsgs-r-")) / "numbers"
        self._process = subprocess.Popen(
            [program, "--no-save", "--no-restore", str(SERVER), str(self._scratch)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            encoding="utf-8",
            errors="replace",
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"},
        )
        self.close = weakref.finalize(self, _end, self._process, self._scratch.parent)

    def call(self, function: str, *arguments: Any, numbers: Floats | None = None) -> Reply:
        """Call a function of r_bridge.R."""
        assert self._process.stdin and self._process.stdout
        self._scratch.write_bytes(b"" if numbers is None else numbers.tobytes(order="F"))
        with contextlib.suppress(BrokenPipeError):
            line = f"{function}({', '.join(map(as_r, arguments))})"
            print(line, file=self._process.stdin, flush=True)
        for line in self._process.stdout:
            printed, marker, reply = line.partition(_REPLY)
            sys.stdout.write(printed)
            if marker:
                return Reply(_fields(reply), np.fromfile(self._scratch))
        status = self._process.wait()
        self.close()
        raise RError(f"R ended with status {status}.")


# Each file gets an R of its own, so that its options() and library() calls affect no other.
_sessions: dict[tuple[bytes, str], Session] = {}
_seconds = [0.0]


@dataclass(frozen=True)
class RMethod:
    """An R file as a function. It holds its source, so that workers need no shared disk."""

    source: bytes
    folder: str
    sourced: dict[str, bytes] = field(default_factory=dict)  # by the names that source() is given
    formals: tuple[str, ...] = ()
    versions: dict[str, str] = field(default_factory=dict)  # of R and all that it loads

    def check_parameters(self, name: str, keys: Iterable[str]) -> None:
        """Refuse a parameter that the function does not take."""
        for key in keys:
            if key not in self.formals[1:] and "..." not in self.formals:
                raise unknown(f"parameter of estimator.{name}:", key, self.formals[1:])

    def __call__(self, X: Floats, random_state: int, **parameters: Any) -> dict[str, Any]:
        key = self.source, self.folder  # the same text in another folder may source other files
        if key not in _sessions or not _sessions[key].close.alive:
            session = Session()
            versions = _versions(_load(session, self, "On a worker, an R file"))
            require_same_versions(self.versions, versions)
            _sessions[key] = session
        seed = random_state % _LARGEST_SEED
        reply = _sessions[key].call("fit_method", *X.shape, seed, parameters, numbers=X)
        _seconds[0] += float(reply.fields["seconds"][0])
        for text in reply.fields.get("warnings", []):
            warnings.warn(text, RWarning, stacklevel=1)
        _require_packages(reply, "An R estimator")
        if "error" in reply.fields:
            error = RError(reply.fields["error"][0])
            error.add_note("\n  ".join(["Calls in R:", *reply.fields.get("calls", [])]))
            raise error
        return _unpacked(reply)


def close_r_sessions() -> None:
    """End this process's R sessions, so that the next run loads its files afresh."""
    while _sessions:
        _sessions.popitem()[1].close()


def seconds_in_r() -> float:
    """Return the CPU time of this process's fits in R, which no clock of the system shows yet."""
    return _seconds[0]


def is_r_file(target: str) -> bool:
    """Return whether a target names a file of R, not a dotted path."""
    return target.endswith(".R") or (target.endswith(".r") and Path(target).is_file())


def load_r_method(path: Path) -> tuple[RMethod, list[Path]]:
    """Try a file in R, so that a mistake shows before any work. Return the data it names too."""
    method, session = RMethod(path.read_bytes(), str(path.parent)), Session()
    try:
        reply = _load(session, method, path.name)
    finally:
        session.close()
    # A source() inside a function has not run yet.
    written = re.findall(r"""(?m)^[^#\n]*\bsource\(["']([^"']+)["']""", read_text(path))
    names = [*reply.fields.get("sourced", []), *written]
    sourced = {n: (path.parent / n).read_bytes() for n in names if (path.parent / n).is_file()}
    formals = tuple(reply.fields.get("formals", []))
    inputs = [path.parent / name for name in reply.fields.get("depends_on", [])]
    return replace(method, sourced=sourced, formals=formals, versions=_versions(reply)), inputs


def _versions(reply: Reply) -> dict[str, str]:
    pairs = (text.split() for text in reply.fields["versions"])
    return {"R" if name == "base" else f"R package {name}": version for name, version in pairs}


def _load(session: Session, method: RMethod, who: str) -> Reply:
    def text(content: bytes) -> str:
        return str(as_text(content)).replace("\r\n", "\n")

    try:
        copies = {name: text(content) for name, content in method.sourced.items()}
        reply = session.call("load_method", text(method.source), method.folder, copies)
    except RError as error:
        raise MachineError(f"{who} cannot be loaded: {error}") from None
    _require_packages(reply, who)
    if "error" in reply.fields:
        raise MachineError(
            f"{who} cannot be loaded in R: {' '.join(reply.fields['error'][0].split())}"
        )
    return reply


def _require_packages(reply: Reply, who: str) -> None:
    for name in reply.fields.get("package", []):
        raise MachineError(
            f"{who} needs the R package {name}. Run: Rscript -e 'install.packages(\"{name}\")'"
        )


def _unpacked(reply: Reply) -> dict[str, Any]:
    parts, numbers = {}, reply.numbers
    described = (reply.fields.get(key, []) for key in ("names", "shapes", "types"))
    for name, sizes, kind in zip(*described, strict=True):
        shape = [int(size) for size in sizes.split()]
        cells, numbers = np.split(numbers, [math.prod(shape)])
        if kind == "logical" and not np.isnan(cells).any():
            cells = cells.astype(bool)
        parts[name] = cells.reshape(shape, order="F")[()]
    if "location" in parts:
        parts["location"] = parts["location"].ravel()
    if "flagged" in parts:
        parts["flagged"] = np.nan_to_num(parts["flagged"])  # a missing cell is not flagged
    return parts


def as_r(value: Any) -> str:
    """Write a Python value as R."""
    if isinstance(value, dict):
        names, items = (", ".join(map(as_r, part)) for part in (map(str, value), value.values()))
        return f"structure(list({items}), names = as.character(c({names})))"
    if isinstance(value, list | tuple | np.ndarray):
        nested = any(isinstance(item, list | tuple | dict | np.ndarray) for item in value)
        return f"{'list' if nested else 'c'}({', '.join(map(as_r, value))})"
    if value is None or isinstance(value, bool | np.bool_):
        return "NULL" if value is None else str(value).upper()
    if isinstance(value, int | float | np.number):
        return repr(float(value)).replace("inf", "Inf") if not math.isnan(value) else "NA_real_"
    text = str(value)
    # R refuses a long string with Unicode escapes, and a locale can garble any other spelling.
    return (
        json.dumps(text)
        if text.isascii()
        else f"intToUtf8(c({','.join(str(ord(c)) for c in text)}))"
    )


def _fields(reply: str) -> dict[str, list[str]]:
    """Read KEY=HEX words, which no locale can garble."""
    fields: dict[str, list[str]] = {}
    for key, _, text in (word.partition("=") for word in reply.split()):
        fields.setdefault(key, []).append(bytes.fromhex(text).decode(errors="replace"))
    return fields


def _end(process: Any, folder: Path) -> None:
    process.kill()
    with contextlib.suppress(OSError), process:
        pass
    shutil.rmtree(folder, ignore_errors=True)
