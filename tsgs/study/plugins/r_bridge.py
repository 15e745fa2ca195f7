"""Blocks written in R: a file that defines any of the functions that `FUNCTIONS` names.

Each file runs in one long-lived R process, which is sent calls as lines of R and numbers in a
scratch file. r_bridge.R is the other side.
"""

import contextlib
import inspect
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
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from tsgs.core.arrays import Floats
from tsgs.core.errors import MachineError, StudyError, require_same_versions
from tsgs.core.files import as_text

_LARGEST_SEED = 2**31 - 1  # R's seeds are signed 32-bit integers

FUNCTIONS = {
    "estimator": "estimate",
    "correlation": "correlation",
    "distribution": "distribution",
    "contamination": "contamination",
    "metric": "metric",
}
SERVER = Path(__file__).with_name("r_bridge.R")
_REPLY = "tsgs-reply:"
_DEFAULTS = {"none": inspect.Parameter.empty, "other": NotImplemented}  # or else it is a number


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

    def call(self, function: str, *arguments: Any, numbers: bytes = b"") -> Reply:
        """Call a function of r_bridge.R."""
        assert self._process.stdin and self._process.stdout
        self._scratch.write_bytes(numbers)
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
_sessions: dict[tuple[Any, ...], Session] = {}
_seconds, _seed = [0.0], [0]


@dataclass(frozen=True)
class RFile:
    """An R file. It holds its source, so that workers need no shared disk."""

    name: str
    source: bytes
    folder: str
    sourced: dict[str, bytes] = field(default_factory=dict)  # by the names that source() is given
    formals: dict[str, dict[str, Any]] = field(default_factory=dict)  # with their defaults
    versions: dict[str, str] = field(default_factory=dict)  # of R and all that it loads
    depends_on: tuple[str, ...] = ()

    def function(self, group: str) -> "RFunction":
        """Return its function for one kind of block."""
        if (name := FUNCTIONS[group]) not in self.formals:
            defined = " and ".join(self.formals) or f"none of {', '.join(FUNCTIONS.values())}"
            raise StudyError(
                f"To be the {group}, {self.name} must define {name} <- function(...). It defines "
                f"{defined}."
            )
        return RFunction(self, name)

    def session(self) -> Session:
        """Return this process's R for it, which is started again if it has ended."""
        key = self.source, self.folder, *self.sourced.values()
        if key not in _sessions or not _sessions[key].close.alive:
            session = Session()
            require_same_versions(self.versions, _versions(_load(session, self)))
            _sessions[key] = session
        return _sessions[key]


@dataclass(frozen=True)
class RFunction:
    """One function of an R file, which is called as one in Python is."""

    file: RFile
    name: str

    @property
    def parameters(self) -> dict[str, inspect.Parameter]:
        """Its formal arguments. R's names may hold dots, so only the keys have them."""
        formals, empty = self.file.formals[self.name], inspect.Parameter.empty
        if self.name in ("estimate", "contamination") and "X" not in formals:
            first = next(iter(formals), "...")  # gets the table, whatever its default is
            formals = {"..1": empty} | formals if first == "..." else formals | {first: empty}
        return {
            key: inspect.Parameter("_", inspect.Parameter.VAR_KEYWORD)
            if key == "..."
            else inspect.Parameter("_", inspect.Parameter.KEYWORD_ONLY, default=default)
            for key, default in formals.items()
        }

    def __call__(self, /, **arguments: Any) -> Any:
        arguments = {k: v for k, v in arguments.items() if not isinstance(v, np.random.Generator)}
        arrays = {
            key: arguments.pop(key)
            for key, value in list(arguments.items())
            if isinstance(value, np.ndarray) and value.dtype.kind in "biuf"
        }
        layout = {k: {"dim": a.shape, "logical": a.dtype == bool} for k, a in arrays.items()}
        numbers = b"".join(array.astype(np.float64).tobytes(order="F") for array in arrays.values())
        call = "call_function", self.name, _seed[0] % _LARGEST_SEED, layout, arguments
        try:
            reply = self.file.session().call(*call, numbers=numbers)
        except RError as error:
            raise RError(f"{self.file.name}: {error}") from None
        _seconds[0] += float(reply.fields["seconds"][0])
        for text in reply.fields.get("warnings", []):
            warnings.warn(text, RWarning, stacklevel=1)
        _require_packages(reply, self.file.name)
        if "error" in reply.fields:
            failure = RError(f"{self.file.name}: {reply.fields['error'][0]}")
            failure.add_note("\n  ".join(["Calls in R:", *reply.fields.get("calls", [])]))
            raise failure
        return _unpacked(reply)


def seed_r(seed: int) -> None:
    """Set the seed with which the next call in R begins."""
    _seed[0] = seed


@contextlib.contextmanager
def closing_r() -> Iterator[None]:
    """End this process's R sessions afterwards, so that the next run loads its files afresh."""
    try:
        yield
    finally:
        while _sessions:
            _sessions.popitem()[1].close()


def seconds_in_r() -> float:
    """Return the CPU time of this process's fits in R, which no clock of the system shows yet."""
    return _seconds[0]


def is_r_file(target: str) -> bool:
    """Return whether a target names a file of R, not a dotted path."""
    return target.endswith(".R") or (target.endswith(".r") and Path(target).is_file())


def load_r_file(path: Path) -> RFile:
    """Try a file in R, so that a mistake shows before any work."""
    file, session = RFile(path.name, path.read_bytes(), str(path.parent)), Session()
    try:
        reply = _load(session, file)
    finally:
        session.close()
    # A source() inside a function has not run yet.
    written = re.findall(r"""(?m)^[^#\n]*\bsource\(["']([^"']+)["']""", _text(file.source))
    names = [*reply.fields.get("sourced", []), *written]
    sourced = {n: (path.parent / n).read_bytes() for n in names if (path.parent / n).is_file()}
    formals: dict[str, dict[str, Any]] = {name: {} for name in reply.fields.get("functions", [])}
    for function, default, name in (t.split(" ", 2) for t in reply.fields.get("formals", [])):
        formals[function][name] = _DEFAULTS[default] if default in _DEFAULTS else float(default)
    inputs, versions = tuple(reply.fields.get("depends_on", [])), _versions(reply)
    return replace(file, sourced=sourced, formals=formals, versions=versions, depends_on=inputs)


def _versions(reply: Reply) -> dict[str, str]:
    pairs = (text.split() for text in reply.fields["versions"])
    return {"R" if name == "base" else f"R package {name}": version for name, version in pairs}


def _text(content: bytes) -> str:
    return str(as_text(content)).replace("\r\n", "\n")


def _load(session: Session, file: RFile) -> Reply:
    copies = {name: _text(content) for name, content in file.sourced.items()}
    try:
        names = list(FUNCTIONS.values())
        reply = session.call("load_file", _text(file.source), file.folder, copies, names)
    except RError as error:
        raise MachineError(f"{file.name} cannot be loaded: {error}") from None
    _require_packages(reply, file.name)
    for message in reply.fields.get("error", []):
        raise MachineError(f"{file.name} cannot be loaded in R: {' '.join(message.split())}")
    return reply


def _require_packages(reply: Reply, who: str) -> None:
    for name in reply.fields.get("package", []):
        raise MachineError(
            f"{who} needs the R package {name}. Run: Rscript -e 'install.packages(\"{name}\")'"
        )


def _unpacked(reply: Reply) -> Any:
    """Return the values of a list by their names, or else the one value."""
    parts, numbers = {}, reply.numbers
    described = (reply.fields.get(key, []) for key in ("names", "shapes", "types"))
    for name, sizes, kind in zip(*described, strict=True):
        shape = [int(size) for size in sizes.split()]
        cells, numbers = np.split(numbers, [math.prod(shape)])
        if kind == "logical" and not np.isnan(cells).any():
            cells = cells.astype(bool)
        parts[name] = cells.reshape(shape, order="F")[()]
    for name in parts.keys() & {"location", "true_location"}:  # which may be a matrix of one row
        parts[name] = parts[name].ravel()
    if "flagged" in parts:
        parts["flagged"] = np.nan_to_num(parts["flagged"])  # a missing cell is not flagged
    return parts.get("", parts)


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
