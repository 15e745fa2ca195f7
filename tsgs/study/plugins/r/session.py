"""One long-lived R process. It is sent calls as lines of R, and numbers in a scratch file."""

import contextlib
import json
import math
import shutil
import subprocess
import sys
import tempfile
import weakref
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from tsgs.core.arrays import Floats
from tsgs.core.errors import MachineError

SERVER = Path(__file__).with_name("session.R")
_REPLY = "tsgs-reply:"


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
        )
        self.close = weakref.finalize(self, _end, self._process, self._scratch.parent)

    def call(self, function: str, *arguments: Any, numbers: Floats | None = None) -> Reply:
        """Call a function of session.R."""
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
