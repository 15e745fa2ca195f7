"""Running a task under a supervisor, where the system can fork."""

import os
import pickle
import sys
import time
from pathlib import Path
from typing import NamedTuple

from tsgs.study.execution.process_pool import CAN_ISOLATE, supervisor_for
from tsgs.study.execution.supervisor import Request
from tsgs.study.execution.tasks import Parcel, Row, task_rows

DEADLINE = 10.0  # seconds after which a task hands back what it has; the rest is sent again


class WorkerDied(Exception):  # noqa: N818
    """A worker was lost in the middle of a task, through no fault of a fit."""


class Outcome(NamedTuple):
    """The rows of a task, and what must stop the run once they are saved."""

    rows: list[Row]
    error: BaseException | None = None


def run_task(parcel: Parcel) -> Outcome:
    """Work through a task until it is done or its time is up."""
    if not CAN_ISOLATE:
        return _run_here(parcel)
    request = Request(parcel, DEADLINE, str(Path.cwd()), sys.path, dict(os.environ))
    try:
        with supervisor_for(parcel.run) as line:
            line.send(request)
            batches, error = line.recv()
    except (EOFError, OSError):
        raise WorkerDied from None
    return Outcome([row for batch in batches for row in pickle.loads(batch)], error)


def _run_here(parcel: Parcel) -> Outcome:
    rows, deadline = [], time.monotonic() + DEADLINE
    for row in task_rows(parcel.task):
        rows.append(row)
        if time.monotonic() > deadline:
            break
    return Outcome(rows)
