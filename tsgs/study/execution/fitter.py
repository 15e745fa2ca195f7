"""The work of a fitter: the process that runs plug-ins, and that may crash or hang in them."""

import importlib
import os
import pickle
import sys
import tempfile
import time
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from tsgs.core.errors import MachineError, one_line
from tsgs.kernels.compiler.numba_internals import watch_compiler
from tsgs.kernels.compiler.progress import silence_progress
from tsgs.study.execution.processes import STEPS, Batch, FitterCommand, PickledTask, Progress
from tsgs.study.plugins.tasks import task_rows, thread_pools, warm_up

_SEND_EVERY = 0.05  # seconds of rows that a crash can take with it; they are made again


def load_kernels(task: PickledTask) -> None:
    """Do once in a supervisor what each fitter that it forks would otherwise have to."""
    silence_progress()
    thread_pools(len(sys.modules)).limit(limits=1)
    warm_up(pickle.loads(task.builtin_estimators))


def serve(
    supervisor: Connection, progress: Progress, cwd: str, path: list[str], scratch: Path
) -> NoReturn:
    """Answer each command with batches of rows, and then None or the error that stops the run."""
    try:
        silence_progress()
        scratch.mkdir(0o700, exist_ok=True)  # a killed process cannot tidy up its own
        tempfile.tempdir = os.environ["TMPDIR"] = str(scratch)
        os.environ["PYTHONBREAKPOINT"] = "0"  # no debugger can be reached from here
        os.chdir(cwd)
        sys.path[:] = path
        importlib.invalidate_caches()
        # Or all forks would draw alike as a module loads, and so pass the check of plug-ins.
        np.random.seed()  # noqa: NPY002
        watch_compiler(lambda busy: setattr(progress, "is_compiling", busy))
        while True:
            supervisor.send(_work(supervisor.recv(), supervisor, progress))
    finally:
        os._exit(1)


def _work(
    command: FitterCommand, supervisor: Connection, progress: Progress
) -> BaseException | None:
    def on_step(index: int, step: str) -> None:
        progress.step = index * len(STEPS) + STEPS.index(step)

    rows: list[Any] = []
    sent_at = start = time.monotonic()
    try:
        task = pickle.loads(command.task)
        made = task_rows(task, command.first, command.fatal, on_step)
        for index, row in enumerate(made, command.first):
            rows.append((*row.key, *row[1:]))  # plain tuples pickle several times as fast
            if (now := time.monotonic()) > start + command.seconds and index >= command.at_least:
                break
            if now > sent_at + _SEND_EVERY or index in command.fatal:
                supervisor.send(Batch(len(rows), pickle.dumps(rows)))
                rows, sent_at = [], now
    except (KeyboardInterrupt, MachineError) as error:
        return error
    except Exception as error:
        return MachineError(f"A worker cannot run this study: {one_line(error)}")
    finally:
        progress.step = Progress.IDLE
        print(end="", flush=True)  # what a plug-in printed
        supervisor.send(Batch(len(rows), pickle.dumps(rows)))
    return None
