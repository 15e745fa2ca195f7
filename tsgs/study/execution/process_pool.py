"""Starting supervisor processes, and keeping the idle ones, since each takes seconds to import.

This module is light, so that they can import while the process that needs them does.
"""

import atexit
import contextlib
import gc
import os
import socket
import subprocess
import sys
from collections.abc import Iterator
from multiprocessing.connection import Connection

_PROGRAM = f"import sys; sys.path[:] = sys.argv[2:]; from {__name__} import _main; _main()"


class _SupervisorProcess:
    """A supervisor and a socket to it. The process ends when the socket closes."""

    def __init__(self) -> None:
        self._socket, theirs = socket.socketpair()
        with theirs:
            arguments = [str(theirs.fileno()), *map(os.path.abspath, sys.path)]
            command = [sys.executable, "-c", _PROGRAM, *arguments]
            # It gets a session or group of its own, because Ctrl-C is for this process to handle.
            if sys.platform == "win32":  # where a socket is handed over, not inherited
                flags = subprocess.CREATE_NEW_PROCESS_GROUP
                self.process = subprocess.Popen(command, stdin=subprocess.PIPE, creationflags=flags)
                with self.process.stdin as handover:
                    handover.write(theirs.share(self.process.pid))
            else:
                self.process = subprocess.Popen(
                    command,
                    stdin=subprocess.DEVNULL,
                    pass_fds=[theirs.fileno()],
                    start_new_session=True,
                )
        self._socket.setblocking(True)
        self.connection, self.owner = Connection(self._socket.dup().detach()), os.getpid()

    def close(self) -> None:
        with contextlib.suppress(OSError), self._socket:
            self._socket.shutdown(socket.SHUT_RDWR)  # which also wakes a thread that is waiting


_idle: list[_SupervisorProcess] = []
_busy: dict[_SupervisorProcess, str] = {}  # with the run that each works for


def _main() -> None:
    """Be the supervisor."""
    gc.disable()  # it would only slow down the imports
    if sys.platform == "win32":
        descriptor = socket.fromshare(sys.stdin.buffer.read()).detach()
    else:
        descriptor = int(sys.argv[1])
    from tsgs.study.execution.supervisor import main

    main(Connection(descriptor))


def start_early(count: int) -> None:
    """Have so many idle supervisors, so that they import while this process does other things."""
    while len(_idle) < count:
        _idle.append(_SupervisorProcess())


@contextlib.contextmanager
def supervisor_for(run: str) -> Iterator[Connection]:
    """Lend a connection to a supervisor. One that is left in the middle of a task is not kept."""
    supervisor = _take_idle() or _SupervisorProcess()
    _busy[supervisor] = run
    try:
        yield supervisor.connection
    except BaseException:
        supervisor.close()
        raise
    finally:
        del _busy[supervisor]
    _idle.append(supervisor)


def end_run(run: str) -> None:
    """Stop all fits of a run, and whatever they started."""
    for supervisor, its_run in list(_busy.items()):
        if its_run.startswith(run):
            supervisor.close()
    for _ in range(len(_idle)):
        with contextlib.suppress(OSError, IndexError):
            (supervisor := _idle.pop(0)).connection.send(None)
            _idle.append(supervisor)


def _take_idle() -> _SupervisorProcess | None:
    with contextlib.suppress(IndexError):
        while True:
            supervisor = _idle.pop()
            if supervisor.owner == os.getpid() and supervisor.process.poll() is None:
                return supervisor
    return None


@atexit.register
def _end_idle() -> None:
    """Leave no process or socket for the interpreter to warn of as it ends."""
    own = [supervisor for supervisor in _idle if supervisor.owner == os.getpid()]
    for supervisor in own:
        supervisor.close()
    for supervisor in own:
        with contextlib.suppress(subprocess.TimeoutExpired):
            supervisor.process.wait(0.1)  # time to tidy up after its fitter
        supervisor.process.kill()
        supervisor.process.wait()
