"""The process that stands between a study and its fits, so that a crash or a hang costs one row.

It imports the package and loads the kernels once, and runs no plug-in itself. For each run, and
after each casualty, it forks a fitter, which takes milliseconds. The fitter writes the row that it
is at, and since when, to memory that the two share; a well-behaved fit pays for nothing more.
"""

import contextlib
import ctypes
import gc
import importlib
import math
import mmap
import os
import pickle
import shutil
import signal
import struct
import sys
import tempfile
import time
from multiprocessing.connection import Connection, Pipe, wait
from typing import Any, NamedTuple, NoReturn

from tsgs.core.errors import MachineError, one_line
from tsgs.kernels.compiler.numba_internals import watch_compiler
from tsgs.study.execution.tasks import Parcel, task_rows, thread_pools, warm_up

_PULSE = struct.Struct("q8pd")  # the row, or -1 for none; the part of it; and when that began
_SEND_EVERY = 0.05  # seconds of rows that a casualty can take with it; they are made again


class Request(NamedTuple):
    """A task, and the surroundings of the process that sent it."""

    parcel: Parcel
    seconds: float  # after which to hand back the rows so far
    cwd: str
    path: list[str]
    environ: dict[str, str]


class Answer(NamedTuple):
    """Pickled lists of rows, and what must stop the run, if anything."""

    batches: list[bytes]
    error: BaseException | None = None


class _Casualty(Exception):  # noqa: N818
    def __init__(self, index: int, failure: str, *, certain: bool) -> None:
        self.index, self.failure, self.certain = index, failure, certain


class _Fitter:
    """A forked process, in a group of its own with whatever it starts."""

    def __init__(self, request: Request, parent: Connection) -> None:
        self.run, self._parent = request.parcel.run, parent
        self._pulse = mmap.mmap(-1, _PULSE.size)
        self._line, other_end = Pipe()
        self._scratch = tempfile.mkdtemp(prefix="tsgs-")  # a killed process cannot tidy its own
        if (pid := os.fork()) == 0:
            parent.close()
            self._line.close()
            tempfile.tempdir = os.environ["TMPDIR"] = self._scratch
            _serve(other_end, self._pulse, request)
        self._pid, self._status = pid, None
        os.setpgid(pid, pid)
        other_end.close()

    def start(self, *order: Any) -> None:
        _PULSE.pack_into(self._pulse, 0, -1, b"fit", math.inf)
        with contextlib.suppress(OSError):  # if it has died, `receive` says so
            self._line.send(order)

    def receive(self, timeout: float | None) -> Any:
        while True:
            ready = wait([self._line, self._parent], 0.1)
            if self._parent in ready:  # it says nothing during a task, so it has gone
                raise EOFError
            if ready:
                with contextlib.suppress(EOFError, OSError):
                    return self._line.recv()
            index, part, began = _PULSE.unpack_from(self._pulse)
            place = "" if part == b"fit" else f" in a {part.decode()}"
            if ready or self._has_ended():  # a child of its own may hold the line open
                raise _Casualty(index, f"Crashed{place}: {self.stop()}.", certain=False)
            if timeout is not None and time.monotonic() - began > timeout:
                self.stop()
                raise _Casualty(
                    index, f"Timeout{place}: no result after {timeout:g} s.", certain=True
                )

    def stop(self) -> str:
        """End it, and return how it ended."""
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(self._pid, signal.SIGKILL)
        status = os.waitpid(self._pid, 0)[1] if self._status is None else self._status
        self._line.close()
        shutil.rmtree(self._scratch, ignore_errors=True)
        if (code := os.waitstatus_to_exitcode(status)) >= 0:
            return f"the process ended with status {code}"
        return f"the process ended with signal {-code} ({signal.strsignal(-code)})"

    def _has_ended(self) -> bool:
        pid, status = os.waitpid(self._pid, os.WNOHANG)
        self._status = status if pid else None  # type: ignore[assignment]
        return bool(pid)


class _Supervisor:
    def __init__(self, parent: Connection) -> None:
        self._parent = parent
        self._fitter: _Fitter | None = None

    def dismiss(self) -> None:
        if self._fitter:
            self._fitter.stop()
        self._fitter = None

    def answer(self, request: Request) -> Answer:
        batches: list[bytes] = []
        lost: dict[int, str] = {}
        suspects: set[int] = set()
        done = 0
        fitter = self._fitter_for(request)
        deadline = time.monotonic() + request.seconds
        while True:
            try:
                # Rows up to the last casualty are finished in any case, or it would be met again.
                fitter.start(request.parcel.task, done, lost, max([done, *suspects]), deadline)
                while type(message := fitter.receive(request.parcel.timeout)) is tuple:
                    done += message[0]
                    batches.append(message[1])
                return Answer(batches, message)
            except _Casualty as casualty:
                self._fitter = None
                # An earlier fit, or a shortage of memory, may have caused a crash: try once more.
                if casualty.certain or casualty.index in suspects:
                    if casualty.index < 0 or casualty.index in lost:
                        return Answer(
                            batches, MachineError(f"No fit can start. {casualty.failure}")
                        )
                    lost[casualty.index] = casualty.failure
                suspects.add(casualty.index)
                fitter = self._fitter_for(request)

    def _fitter_for(self, request: Request) -> _Fitter:
        if self._fitter is None or self._fitter.run != request.parcel.run:
            self.dismiss()
            os.environ.clear()
            os.environ.update(request.environ)
            with contextlib.suppress(Exception):  # the fitter will meet the same, and report it
                warm_up(pickle.loads(request.parcel.ours))
            self._fitter = _Fitter(request, self._parent)
        return self._fitter


def _serve(line: Connection, pulse: mmap.mmap, request: Request) -> NoReturn:
    """Be the fitter: send batches of rows, and then None or the error that must stop the run."""

    def starting(index: int, part: str) -> None:
        _PULSE.pack_into(pulse, 0, index, part.encode(), time.monotonic())

    def compiling(busy: bool) -> None:  # that is no part of any fit's time
        _PULSE.pack_into(
            pulse, 0, *_PULSE.unpack_from(pulse)[:2], math.inf if busy else time.monotonic()
        )

    try:
        if sys.platform == "linux":
            ctypes.CDLL(None).prctl(1, signal.SIGKILL)  # end with the supervisor, however it ends
        os.chdir(request.cwd)
        sys.path[:] = request.path
        importlib.invalidate_caches()
        watch_compiler(compiling)
        while True:
            task, first, lost, at_least, deadline = line.recv()
            rows, sent_at, error = [], time.monotonic(), None
            try:
                for index, row in enumerate(task_rows(task, first, lost, starting), first):
                    rows.append(row)
                    if (now := time.monotonic()) > deadline and index >= at_least:
                        break
                    if now > sent_at + _SEND_EVERY or index in lost:
                        line.send((len(rows), pickle.dumps(rows)))
                        rows, sent_at = [], now
            except (KeyboardInterrupt, MachineError) as stop:
                error = stop
            except Exception as fault:
                error = MachineError(f"A worker cannot run this study: {one_line(fault)}")
            sys.stdout.flush()
            line.send((len(rows), pickle.dumps(rows)))
            line.send(error)
    finally:
        os._exit(1)


def main(descriptor: int) -> None:
    """Answer requests until the other end closes. None ends the present run's fitter."""
    parent = Connection(descriptor)
    supervisor = _Supervisor(parent)
    thread_pools(len(sys.modules)).limit(limits=1)
    gc.freeze()  # so that a fitter's collector leaves the shared pages alone
    gc.enable()
    try:
        while True:
            if (request := parent.recv()) is None:
                supervisor.dismiss()
            else:
                parent.send(supervisor.answer(request))
    except (EOFError, ConnectionError):
        pass
    finally:
        supervisor.dismiss()
