"""The processes between a study and its fits, so that a crash or a hang costs one row.

The study lends each task to a supervisor, a process that is kept for later runs and runs no plug-in
itself. For each run, and after each crash or timeout, it starts a fitter with `multiprocessing`. On
Linux it has loaded the kernels once, and forks the fitter in milliseconds. Elsewhere forking is
unsafe or impossible, so the fitter imports the package itself.

This module is light, so that a Dask scheduler can unpickle a task at once.
"""

import contextlib
import ctypes
import multiprocessing
import os
import shutil
import signal
import sys
import tempfile
import threading
import time
import uuid
from collections.abc import Iterator
from multiprocessing import resource_tracker
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import Any, NamedTuple

import psutil
from joblib.externals.loky.backend import get_context

from tsgs.core.errors import Failure, FailureKind, MachineError, StudyError, interruptible
from tsgs.core.startup import ONE_THREAD, import_quickly

STEPS = ("sample", "fit", "metric")  # of making one row
_FITTER = "tsgs.study.execution.fitter"  # takes a second to import
_ESTIMATORS = "tsgs.estimators.base"  # and with it scikit-learn, which takes another
_ENDING_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_POLL = 0.1  # seconds between a supervisor's looks at its fitter
_GRACE = 2.0  # seconds in which a supervisor may tidy up before it is killed


class WorkerLostError(Exception):
    """A worker was lost in the middle of a task, through no fault of a fit."""


class PickledTask(NamedTuple):
    """A task, with what a supervisor must know of it without running any of a plug-in's code."""

    task: bytes
    builtin_estimators: bytes  # to be warmed up
    timeout: float | None
    run: str  # tasks of one run may share a fitter


class TaskRequest(NamedTuple):
    """A task, and the surroundings of the process that sent it."""

    task: PickledTask
    seconds: float  # after which to hand back the rows so far
    start_method: str
    cwd: str
    path: list[str]
    environ: dict[str, str]


class TaskResult(NamedTuple):
    """Pickled lists of rows, and what must stop the run, if anything."""

    batches: list[bytes]
    error: BaseException | None = None


class FitterCommand(NamedTuple):
    """A supervisor's request to work on a task."""

    task: bytes
    first: int  # the index of the row to begin with
    fatal: dict[int, Failure]  # of each row that is known to crash or to hang
    at_least: int  # the index of the row up to which to go on past the deadline
    seconds: float  # after which to hand back the rows so far


class Batch(NamedTuple):
    """Some finished rows, pickled so that the supervisor need not read them."""

    size: int
    rows: bytes


class Progress(ctypes.Structure):
    """Memory in which the fitter tells its supervisor what it is doing.

    Each field is one machine word that means something by itself, so there is no half-written
    state to read. The supervisor keeps the time.
    """

    _fields_ = [("step", ctypes.c_int64), ("is_compiling", ctypes.c_int64)]

    IDLE = -1  # any other step is the row's index times len(STEPS), plus the place in STEPS


# In the study's own process.


class _Supervisor:
    """A supervisor process and the pipe to it."""

    def __init__(self, *, is_forked: bool = False) -> None:
        self.run, self.owner = "", os.getpid()
        self._scratch = Path(tempfile.gettempdir(), f"tsgs-{uuid.uuid4().hex}")
        # Unlike spawn, loky does not run the user's script again.
        context: Any = multiprocessing.get_context("fork") if is_forked else get_context("loky")
        self.connection, theirs = context.Pipe()
        options: dict[str, Any] = {"target": _supervise, "args": (theirs, self._scratch)}
        if is_forked:  # a copy of our end would hide from a supervisor that we have gone
            os.register_at_fork(after_in_child=self.connection.close)
        else:  # without the safe path, a user's random.py would stand in for Python's
            options["env"] = ONE_THREAD | {"PYTHONSAFEPATH": "1"}
        self.process = context.Process(daemon=True, **options)
        allowed = contextlib.nullcontext() if is_forked else _allowing_a_child()  # takes a lock
        with theirs, allowed, _holding_signals():
            self.process.start()

    def stop(self) -> None:
        if sys.platform != "win32":  # where a process cannot be asked to end
            self.process.terminate()
            self.process.join(_GRACE)
        _kill(self.process, self._scratch)


_idle: list[_Supervisor] = []
_busy: set[_Supervisor] = set()
_starting = threading.Lock()


def start_early(count: int) -> None:
    """Have so many idle supervisors, so that they import while this process does other things."""
    while len(_idle) < count:
        _idle.append(_Supervisor())


def fork_supervisors(count: int, *, with_estimators: bool) -> None:
    """Start supervisors as forks, so that the libraries are imported once for all.

    That is safe only in a program that has just begun, and has run none of a user's code.
    """
    if _start_method() == "fork":
        import_quickly(_FITTER)
        if with_estimators:
            import_quickly(_ESTIMATORS)
        _idle.extend(_Supervisor(is_forked=True) for _ in range(count))


def run_task(task: PickledTask, seconds: float) -> TaskResult:
    """Have a supervisor work on a task for about so long."""
    method, path = _start_method(), list(map(os.path.abspath, sys.path))
    request = TaskRequest(task, seconds, method, str(Path.cwd()), path, dict(os.environ))
    supervisor = _take_idle() or _Supervisor()
    supervisor.run = task.run
    _busy.add(supervisor)
    try:
        supervisor.connection.send(request)
        result: TaskResult = supervisor.connection.recv()
    except BaseException as error:
        supervisor.stop()
        raise WorkerLostError if isinstance(error, EOFError | OSError) else error from None
    finally:
        _busy.remove(supervisor)
    _idle.append(supervisor)
    return result


def end_run(run: str) -> None:
    """Stop all fits of a run, and whatever they started."""
    for supervisor in list(_busy):
        if supervisor.run.startswith(run):
            supervisor.stop()
    for supervisor in [each for each in _idle if each.run.startswith(run)]:
        with contextlib.suppress(OSError, EOFError, ValueError):
            _idle.remove(supervisor)
            supervisor.connection.send(None)
            supervisor.connection.recv()
            _idle.append(supervisor)


def _take_idle() -> _Supervisor | None:
    with contextlib.suppress(IndexError):
        while True:
            supervisor = _idle.pop()
            if supervisor.owner == os.getpid() and supervisor.process.is_alive():
                return supervisor
    return None


def _start_method() -> str:
    method = os.environ.get("TSGS_START_METHOD") or ("fork" if sys.platform == "linux" else "spawn")
    allowed = [m for m in multiprocessing.get_all_start_methods() if m in ("fork", "spawn")]
    if method not in allowed:
        raise StudyError(f"TSGS_START_METHOD must be {' or '.join(allowed)}, not {method!r}.")
    return method


@contextlib.contextmanager
def _allowing_a_child() -> Iterator[None]:
    """Allow one even in a daemon, such as Dask's worker."""
    this = multiprocessing.current_process()
    with _starting, contextlib.ExitStack() as undo:
        undo.callback(setattr, this, "daemon", this.daemon)
        this.daemon = False
        yield


@contextlib.contextmanager
def _holding_signals() -> Iterator[None]:
    """Hold them back while a process starts, when Python would print them and go on."""
    with contextlib.ExitStack() as undo:
        if sys.platform != "win32":
            resource_tracker.ensure_running()  # now, because it would unblock the signals
            mask = signal.pthread_sigmask(signal.SIG_BLOCK, _ENDING_SIGNALS)
            undo.callback(signal.pthread_sigmask, signal.SIG_SETMASK, mask)
        yield


def _kill(process: Any, scratch: Path) -> None:
    """End a process and all that it started, and remove their temporary files."""
    with contextlib.suppress(OSError):
        if sys.platform != "win32":
            os.killpg(process.pid, signal.SIGKILL)  # which also reaches orphans
    with contextlib.suppress(psutil.Error):
        root = psutil.Process(process.pid)
        for each in [*root.children(recursive=True), root] if process.is_alive() else []:
            with contextlib.suppress(psutil.Error):
                each.kill()
    process.join()
    shutil.rmtree(scratch, ignore_errors=True)


# In a supervisor.


class _FitterLostError(Exception):
    def __init__(self, step: int, kind: FailureKind, detail: str) -> None:
        self.index, place = divmod(step, len(STEPS))  # the index is -1 if no row was begun
        where = "" if step == Progress.IDLE or STEPS[place] == "fit" else f" in a {STEPS[place]}"
        word = "Timeout" if kind is FailureKind.TIMEOUT else "Crashed"
        self.failure = Failure(kind, f"{word}{where}: {detail}.")


class _Fitter:
    """The fitter of a supervisor, which is started again whenever it is lost."""

    def __init__(self, study: Connection, scratch: Path) -> None:
        self._study, self._scratch = study, scratch
        self._run: str | None = None  # while there is a process

    def work_on(self, request: TaskRequest) -> TaskResult:
        batches: list[bytes] = []
        fatal: dict[int, Failure] = {}
        interrupted: set[int] = set()  # the rows at which a process has been lost
        self._start(request)
        done, deadline = 0, time.monotonic() + request.seconds
        while True:
            # Run past the deadline until the crashed fit is recorded, or it would come again.
            at_least, seconds = max([done, *interrupted]), deadline - time.monotonic()
            with contextlib.suppress(OSError):  # if it has died, `_receive` says so
                self._pipe.send(FitterCommand(request.task.task, done, fatal, at_least, seconds))
            try:
                while isinstance(message := self._receive(request.task.timeout), Batch):
                    done += message.size
                    batches.append(message.rows)
                return TaskResult(batches, message)
            except _FitterLostError as loss:
                # An earlier fit, or a shortage of memory, may have caused a crash: try once more.
                if loss.failure.kind is FailureKind.TIMEOUT or loss.index in interrupted:
                    if loss.index < 0 or loss.index in fatal:
                        error = MachineError(f"No fit can start. {loss.failure.message}")
                        return TaskResult(batches, error)
                    fatal[loss.index] = loss.failure
                interrupted.add(loss.index)
                self._start(request)

    def stop(self) -> None:
        if self._run is not None:
            _kill(self._process, self._scratch)
            self._pipe.close()
            self._run = None

    def _start(self, request: TaskRequest) -> None:
        if self._run == request.task.run:
            return
        self.stop()
        os.environ.clear()
        os.environ.update(request.environ)
        multiprocessing.set_start_method(request.start_method, force=True)
        if request.start_method == "fork":
            with contextlib.suppress(Exception):  # the fitter will meet the same, and report it
                import_quickly(_FITTER).load_kernels(request.task)
        self._progress: Any = multiprocessing.RawValue(Progress, Progress.IDLE, False)
        self._pipe, theirs = multiprocessing.Pipe()
        arguments = theirs, self._progress, request.cwd, request.path, self._scratch
        self._process = multiprocessing.Process(target=_serve, args=arguments)
        with theirs, _holding_signals():
            self._process.start()
            self._run = request.task.run

    def _receive(self, timeout: float | None) -> Any:
        """Return its next message, or raise an error if it dies or spends too long on one step."""
        timed_step, elapsed = Progress.IDLE, 0.0
        while True:
            start = time.monotonic()
            ready = wait([self._pipe, self._study], _POLL)
            if self._study in ready:  # it says nothing during a task, so it has gone
                raise EOFError
            if ready:
                with contextlib.suppress(EOFError, OSError):
                    return self._pipe.recv()
            if ready or not self._process.is_alive():  # its child may hold the pipe open
                self._process.join(_POLL)  # for its own exit status
                self.stop()
                raise _FitterLostError(self._progress.step, FailureKind.CRASH, self._ending())
            if (step := self._progress.step) != timed_step:
                timed_step, elapsed = step, 0.0
            elif step != Progress.IDLE and not self._progress.is_compiling:
                elapsed += min(time.monotonic() - start, 10 * _POLL)  # not while we were suspended
            if timeout is not None and elapsed > timeout:
                self.stop()
                raise _FitterLostError(step, FailureKind.TIMEOUT, f"no result after {timeout:g} s")

    def _ending(self) -> str:
        if (code := self._process.exitcode or 0) < 0:
            return f"the process ended with signal {-code} ({signal.strsignal(-code)})"
        return f"the process ended with status {code if code < 256 else hex(code)}"


def _supervise(study: Connection, scratch: Path) -> None:
    """Answer requests until the study ends. None ends the present run's fitter."""
    _leave_ctrl_c_to_the_study()
    multiprocessing.current_process().daemon = False  # it has children
    sys.path[:] = map(os.path.abspath, sys.path)
    os.chdir(scratch.parent)  # Windows cannot remove a folder that a process works in
    if sys.platform != "win32":  # a fitter must not keep the pipe open if we are killed
        os.set_inheritable(study.fileno(), False)
        os.register_at_fork(after_in_child=study.close)
    fitter = _Fitter(study, scratch)
    with contextlib.suppress(StudyError):  # the study reports a wrong start method
        if _start_method() == "fork" and _FITTER not in sys.modules:  # or we are a fork
            import_quickly(_FITTER)
            import_quickly(_ESTIMATORS)  # which nearly every study will ask for
    with interruptible(), contextlib.suppress(EOFError, ConnectionError, KeyboardInterrupt):
        try:
            while True:
                if (request := study.recv()) is None:
                    fitter.stop()
                study.send(fitter.work_on(request) if request else None)
        finally:
            fitter.stop()
    os._exit(0)  # the study waits for our end, and unloading the libraries is slow


def _leave_ctrl_c_to_the_study() -> None:
    if sys.platform == "win32":  # children inherit both
        ctypes.windll.kernel32.SetConsoleCtrlHandler(None, True)
        ctypes.windll.kernel32.SetErrorMode(2)  # a crash opens no dialog
    else:
        os.setsid()
        usual = signal.signal(signal.SIGINT, signal.SIG_IGN)  # which drops one that is pending
        _hear_signals()
        signal.signal(signal.SIGINT, usual)


def _hear_signals() -> None:
    """Take the signals that were held back at this process's start."""
    signal.signal(signal.SIGTERM, signal.SIG_DFL)  # a fork has its parent's handler
    if sys.platform != "win32":
        signal.pthread_sigmask(signal.SIG_UNBLOCK, _ENDING_SIGNALS)


def _serve(*arguments: Any) -> None:
    """Be the fitter."""
    if sys.platform != "win32":
        os.setpgid(0, 0)  # so that all that it starts can be killed with it
    _hear_signals()
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(1, signal.SIGKILL)  # PR_SET_PDEATHSIG: die with the supervisor
    elif parent := multiprocessing.parent_process():
        sentinel = parent.sentinel
        threading.Thread(target=lambda: wait([sentinel]) and os._exit(1), daemon=True).start()
    import_quickly(_FITTER).serve(*arguments)
