"""Real processes that are killed, interrupted or lost. Every server here is on loopback."""

import contextlib
import json
import os
import signal
import socket
import subprocess
import sys
import time

import pandas as pd
import psutil
import pytest
from helpers import numbers

import tsgs
from tsgs.core.errors import StudyError
from tsgs.study import workers

pytestmark = pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")

# Files in the test's folder make this estimator slow, or make it kill its process.
PLUGIN = """
import os, pathlib, time
import numpy as np
FOLDER = pathlib.Path({folder!r})

def covariance(X):
    (FOLDER / "started").touch()
    if (FOLDER / "slow").exists():
        time.sleep(0.1)
    if (FOLDER / "always die").exists():
        os._exit(1)
    try:
        (FOLDER / "die once").unlink()
    except FileNotFoundError:
        return np.cov(X.T)
    os._exit(1)
"""
STUDY = ["robustness", "p=4", "k=2,9", "replicates=12", "estimators=[tsgs,mine.covariance]"]
# The command itself, saving more often than it would.
EAGER = (
    "import sys, tsgs.study.runner as r, tsgs.cli.main as m; r._SAVE_EVERY = 0; sys.exit(m.main())"
)


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.05)


@pytest.fixture
def expected(here):
    (here / "mine.py").write_text(PLUGIN.format(folder=str(here)))
    results = tsgs.run_study(*STUDY, jobs=1).results
    (here / "started").unlink()
    return numbers(results)


def assert_finishes_as(expected, **options):
    results = tsgs.run_study(*STUDY, out="out", **options).results
    pd.testing.assert_frame_equal(numbers(results), expected, check_exact=True)


@contextlib.contextmanager
def process(*arguments, **options):
    started = subprocess.Popen([sys.executable, *arguments], start_new_session=True, **options)
    try:
        yield started
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(started.pid, signal.SIGKILL)
        started.communicate()


def command(jobs):
    return process(
        *["-c", EAGER, "run", *STUDY, "--out", "out", "--jobs", str(jobs)],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )


def assert_all_end(children):
    def alive(child):
        with contextlib.suppress(psutil.NoSuchProcess):
            return child.status() != psutil.STATUS_ZOMBIE
        return False

    assert children
    wait_for(lambda: not any(map(alive, children)), 20)


def test_kill_9_at_arbitrary_moments(here, expected):
    (here / "slow").touch()
    saved = 0
    for jobs, delay in [(1, 0.0), (1, 0.37), (2, 0.11)]:
        files = len(list(here.glob("out/rows/*.parquet")))
        with command(jobs) as run:
            wait_for(lambda files=files: len(list(here.glob("out/rows/*.parquet"))) > files)
            time.sleep(delay)
            children = psutil.Process(run.pid).children(recursive=True)
            run.kill()
            if jobs > 1:
                assert_all_end(children)
        assert saved < (saved := len(tsgs.load_results("out"))) < len(expected)
    (here / "slow").unlink()
    assert_finishes_as(expected, jobs=1)


def test_ctrl_c_and_a_second_run_on_the_same_folder(here, expected):
    (here / "slow").touch()
    with command(2) as run:
        wait_for(lambda: list(here.glob("out/rows/*.parquet")))
        with pytest.raises(StudyError, match="Another run is writing"):
            tsgs.run_study(*STUDY, out="out")
        children = psutil.Process(run.pid).children(recursive=True)
        os.killpg(run.pid, signal.SIGINT)
        message = run.communicate(timeout=20)[1]
        assert_all_end(children)
    assert run.returncode == 130
    assert "run the same command again to resume" in message
    assert "Traceback" not in message
    (here / "slow").unlink()
    assert_finishes_as(expected, jobs=1)


def test_a_dead_local_worker(here, expected, caplog):
    (here / "die once").touch()
    assert_finishes_as(expected, jobs=2)
    assert "A worker died" in caplog.text


def test_workers_that_always_die(here, expected):
    (here / "always die").touch()
    with pytest.raises(StudyError, match="Workers died 3 times"):
        tsgs.run_study(*STUDY, jobs=2)


def test_an_unreachable_scheduler(here, monkeypatch):
    monkeypatch.setattr(workers, "CONNECT_TIMEOUT", 0.5)
    with socket.socket() as unused, pytest.raises(StudyError, match="Cannot reach"):
        unused.bind(("127.0.0.1", 0))
        tsgs.run_study(dask=f"tcp://127.0.0.1:{unused.getsockname()[1]}")


@pytest.fixture
def cluster(tmp_path_factory):
    """A scheduler and two workers, in a folder from which the plug-in cannot be imported."""
    folder = tmp_path_factory.mktemp("cluster")
    file = folder / "scheduler.json"
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    local += ["--scheduler-file", str(file)]
    with contextlib.ExitStack() as stack:
        commands = [
            ["scheduler", "--port", "0"],
            *[["worker", "--nthreads", "1", "--no-nanny"]] * 2,
        ]
        started = [
            stack.enter_context(
                process("-m", "dask", *words, *local, cwd=folder, stderr=subprocess.DEVNULL)
            )
            for words in commands
        ]
        wait_for(lambda: file.exists() and file.read_text().strip().endswith("}"))
        address = json.loads(file.read_text())["address"]
        with workers.workers(None, address) as pool:
            wait_for(lambda: pool.count == 2)
        yield address, started


def test_dask_as_it_loses_one_worker_then_the_other_then_the_scheduler(
    here, expected, cluster, monkeypatch
):
    address, (scheduler, *pool) = cluster
    (here / "die once").touch()
    assert_finishes_as(expected, dask=address)
    assert sum(worker.poll() is None for worker in pool) == 1

    monkeypatch.setattr(workers, "PATIENCE", 2.0)
    (here / "always die").touch()
    with pytest.raises(StudyError, match="no worker for 2 seconds"):
        tsgs.run_study(*STUDY, dask=address)

    monkeypatch.setattr(workers, "PATIENCE", 60.0)
    monkeypatch.setattr(workers, "CONNECT_TIMEOUT", 1.0)
    with (
        workers.workers(None, address) as connected,
        pytest.raises(StudyError, match="Lost the connection"),
    ):
        scheduler.kill()
        list(connected.map(len, [b"task"]))
