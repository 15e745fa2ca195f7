"""Errors that end a command with one message, failures that a study records, and interruptions."""

import contextlib
import difflib
import enum
import errno
import math
import signal
import threading
import time
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

_MACHINE_FAULTS = {
    code
    for code, name in errno.errorcode.items()
    if name in {"ENOSPC", "EDQUOT", "EIO", "EROFS", "ESTALE", "EMFILE", "ENFILE", "ENOMEM"}
}
_TIDYING_SECONDS = 10.0


class DataError(ValueError):
    """The table cannot be fitted; the message says why."""


class BreakdownError(DataError):
    """The fit, or the scale of a column, collapsed onto part of the rows."""


class FileError(ValueError):
    """A file cannot be read as a table; the message says why and what settles it."""


class StudyError(ValueError):
    """A study cannot start or go on; the message says why."""


class MachineError(StudyError):
    """The machine is at fault, not a method, so this must never be stored as a result."""


class FailureKind(enum.StrEnum):
    """Why a row of a study has no result."""

    ERROR = "error"
    CRASH = "crash"
    TIMEOUT = "timeout"
    NO_SAMPLE = "no sample"  # the model of the data raised an error
    BREAKDOWN = "breakdown"
    METRIC = "metric"  # there is an estimate, but no metric could score it


class Failure(NamedTuple):
    """What a study records in place of an estimate."""

    kind: FailureKind
    message: str
    traceback: str | None = None


def unknown(kind: str, name: str, known: Iterable[str], *, in_full: bool = False) -> StudyError:
    """Return the error for a name that does not exist, with the nearest or all of those that do."""
    choices = {choice.lower(): choice for choice in sorted(known)}
    near = difflib.get_close_matches(name.lower(), choices, n=1, cutoff=0.65)
    sentences = [f"Unknown {kind} {name!r}.", *(f"Did you mean {choices[n]!r}?" for n in near)]
    if in_full or not near:
        sentences.append(f"Choose from: {', '.join(choices.values()) or 'none'}.")
    return StudyError(" ".join(sentences))


def require_same_versions(planned: Mapping[str, str], here: Mapping[str, str | None]) -> None:
    """Refuse a worker that would compute with other code than the study was planned with."""
    for name, version in planned.items():
        if here.get(name) != version:
            raise MachineError(
                f"A worker has {name} {here.get(name) or 'missing'}, where the study has "
                f"{version}. Install the same version everywhere."
            )


def one_line(error: BaseException) -> str:
    """Return an exception's type and message on one short line."""
    text = " ".join(f"{type(error).__name__}: {error}".split())
    return text if len(text) <= 500 else f"{text[:496].rsplit(' ', 1)[0]} ..."


@contextlib.contextmanager
def interruptible() -> Iterator[None]:
    """Treat SIGTERM, with which batch systems stop a job, as Ctrl-C, so that work is saved.

    A second signal does not cut short the tidying up after the first. A program's own handlers
    are left alone.
    """
    received, when = None, -math.inf

    def interrupt(number: int, _: Any) -> None:
        nonlocal received, when
        if time.monotonic() > when + _TIDYING_SECONDS:
            received, when = number, time.monotonic()
            raise KeyboardInterrupt

    is_main = threading.current_thread() is threading.main_thread()
    with contextlib.ExitStack() as undo:
        for number in (signal.SIGINT, signal.SIGTERM) if is_main else ():
            if signal.getsignal(number) in (signal.SIG_DFL, signal.default_int_handler):
                undo.callback(signal.signal, number, signal.signal(number, interrupt))
        try:
            yield
        except KeyboardInterrupt:
            if received == signal.SIGTERM:
                raise SystemExit(128 + signal.SIGTERM) from None
            raise


def raise_if_interrupted(error: BaseException | None) -> None:
    """Raise the Ctrl-C behind an error: one that arrives in compiled code comes out wrapped."""
    while error is not None:
        if isinstance(error, KeyboardInterrupt):
            raise KeyboardInterrupt from None
        error = error.__cause__


def raise_unless_plugins_fault(error: BaseException | None) -> None:
    """Raise what is behind a plug-in's error, if that is Ctrl-C or a fault of the machine."""
    raise_if_interrupted(error)
    while error is not None:
        if isinstance(error, MachineError):
            raise error
        if isinstance(error, OSError) and error.errno in _MACHINE_FAULTS:
            raise MachineError(f"A fault of the machine stopped a fit: {one_line(error)}") from None
        error = error.__cause__
