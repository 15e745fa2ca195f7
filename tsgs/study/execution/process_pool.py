"""Starting supervisors, and keeping the idle ones, since each takes seconds to import.

This module is light, so that they can import while the process that needs them does.
"""

import atexit
import contextlib
import os
import socket
import subprocess
import sys
from collections.abc import Iterator
from multiprocessing.connection import Connection

CAN_ISOLATE = hasattr(os, "fork")


_START = (
    "import gc, sys; gc.disable(); sys.path[:] = sys.argv[2:]; "
    "from tsgs.study.execution.supervisor import main; main(int(sys.argv[1]))"
)


class _Line:
    """Our end of the line to a supervisor, which ends when this closes."""

    def __init__(self) -> None:
        self._socket, theirs = socket.socketpair()
        with theirs:
            self.process = subprocess.Popen(
                [
                    sys.executable,
                    "-c",
                    _START,
                    str(theirs.fileno()),
                    *map(os.path.abspath, sys.path),
                ],
                stdin=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                start_new_session=True,  # Ctrl-C is for this process to handle
            )
        self._socket.setblocking(True)
        self.connection, self.owner = Connection(os.dup(self._socket.fileno())), os.getpid()

    def hang_up(self) -> None:
        with contextlib.suppress(OSError), self._socket:
            self._socket.shutdown(socket.SHUT_RDWR)  # which also wakes a thread that is waiting


_idle: list[_Line] = []


_busy: dict[_Line, str] = {}  # with the run that each works for


def start_early(count: int) -> None:
    """Have so many supervisors, so that they import while this process does other things."""
    while CAN_ISOLATE and len(_idle) < count:
        _idle.append(_Line())


@atexit.register
def _end_idle() -> None:
    """Leave no process or socket for the interpreter to warn of as it ends."""
    own = [line for line in _idle if line.owner == os.getpid()]
    for line in own:
        line.hang_up()
    for line in own:
        with contextlib.suppress(subprocess.TimeoutExpired):
            line.process.wait(0.1)  # time to tidy up after its fitter
        line.process.kill()
        line.process.wait()


def end_run(run: str) -> None:
    """Stop all fits of a run, and whatever they started."""
    for line in [line for line, its_run in list(_busy.items()) if its_run == run]:
        line.hang_up()
    for _ in range(len(_idle)):
        with contextlib.suppress(OSError, IndexError):
            (line := _idle.pop(0)).connection.send(None)
            _idle.append(line)


def _take() -> _Line:
    with contextlib.suppress(IndexError):
        while True:
            line = _idle.pop()
            if line.owner == os.getpid() and line.process.poll() is None:
                return line
    return _Line()


@contextlib.contextmanager
def supervisor_for(run: str) -> Iterator[Connection]:
    """Lend the line to a supervisor. One that was left in the middle of a task is not kept."""
    line = _take()
    _busy[line] = run
    try:
        yield line.connection
    except BaseException:
        line.hang_up()
        raise
    finally:
        del _busy[line]
    _idle.append(line)
