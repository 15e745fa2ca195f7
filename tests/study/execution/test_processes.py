"""Real processes that are killed, interrupted or lost. Every server here is on loopback."""

import asyncio
import contextlib
import json
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from types import SimpleNamespace

import numpy as np
import pandas as pd
import psutil
import pytest
from helpers import numbers

import tsgs
from tsgs.core.errors import StudyError
from tsgs.study.execution import workers
from tsgs.study.plugins import fit

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals or libraries")
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="forks")

# Files in the test's folder make this estimator slow, or make it kill its process.
PLUGIN = """
import os, pathlib, time
import numpy as np, psutil
FOLDER = pathlib.Path({folder!r})

def covariance(X):
    (FOLDER / "started").touch()
    if (FOLDER / "slow").exists():
        time.sleep(0.1)
    if (FOLDER / "kill supervisors").exists():
        psutil.Process().parent().kill()
        time.sleep(9)
    try:
        (FOLDER / "die once").unlink()
    except FileNotFoundError:
        return np.cov(X.T)
    os._exit(1)
"""
STUDY = ["robustness", "p=4", "k=2,9", "replicates=12", "estimators=[tsgs,mine.covariance]"]
# The command itself, saving more often than it would.
EAGER = (
    "import sys, tsgs.study.execution.runner as runner, tsgs.cli.main as cli; "
    "runner._SAVE_EVERY = 0; sys.exit(cli.main())"
)
# A shell starts its background jobs, as these tests may be, deaf to Ctrl-C.
HEARS_CTRL_C = (
    {"preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)}
    if os.name == "posix"
    else {}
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
        with contextlib.suppress(psutil.Error):
            for each in [*psutil.Process(started.pid).children(recursive=True), started]:
                with contextlib.suppress(psutil.Error):
                    each.kill()
        started.communicate()


def command(jobs):
    return process(
        *["-c", EAGER, "run", *STUDY, "--out", "out", "--jobs", str(jobs)],
        stderr=subprocess.PIPE,
        text=True,
        **HEARS_CTRL_C,
    )


def assert_all_end(children):
    def alive(child):
        with contextlib.suppress(psutil.NoSuchProcess):
            return child.status() != psutil.STATUS_ZOMBIE
        return False

    assert children
    wait_for(lambda: not any(map(alive, children)), 20)


@pytest.mark.slow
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
            assert_all_end(children)
        assert saved < (saved := len(tsgs.load_results("out"))) < len(expected)
    (here / "slow").unlink()
    assert_finishes_as(expected, jobs=1)


@pytest.mark.slow
@posix_only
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


@posix_only
@pytest.mark.slow
@pytest.mark.parametrize(
    ("program", "number", "times", "when"),
    [
        ("command", signal.SIGTERM, 1, "fitting"),
        ("script", signal.SIGTERM, 1, "fitting"),
        ("command", signal.SIGINT, 200, "fitting"),
        ("command", signal.SIGINT, 200, "starting"),
    ],
)
def test_a_signal_leaves_no_folder_process_or_traceback(
    here, expected, program, number, times, when
):
    words = ["-m", "tsgs", "run", *STUDY, "--jobs", "2"]
    if program == "script":
        words = ["-c", f"import tsgs; tsgs.run_study(*{STUDY}, jobs=2)"]
    (here / "slow").touch()
    (temporary := here / "temporary").mkdir()
    options = {"env": os.environ | {"TMPDIR": str(temporary)}, "stderr": subprocess.PIPE}
    with process(*words, text=True, **options, **HEARS_CTRL_C) as run:
        parent = psutil.Process(run.pid)
        wait_for((here / "started").exists if when == "fitting" else lambda: parent.children()[2:])
        children = parent.children(recursive=True)
        for _ in range(times):
            if run.poll() is None:
                os.killpg(run.pid, number)
                time.sleep(0.002)
        message = run.communicate(timeout=30)[1]
        wait_for(lambda: not any(child.is_running() for child in children), 20)
    assert run.returncode != 0
    assert "Traceback" not in message
    assert list(temporary.iterdir()) == []


# A command that fails at once ends its workers as they start, and waits for them.
ENDED_AS_IT_STARTS = """
import multiprocessing, os, signal
from tsgs.core.errors import interruptible
from tsgs.study.execution.processes import fork_supervisors

os.register_at_fork(after_in_child=lambda: os.kill(os.getpid(), signal.SIGTERM))
with interruptible():
    fork_supervisors(1, with_estimators=False)
for child in multiprocessing.active_children():
    child.join(20)
    assert child.exitcode == -signal.SIGTERM
"""


@linux_only
@pytest.mark.slow
def test_a_worker_that_is_ended_as_it_starts_does_end():
    ended = subprocess.run([sys.executable, "-c", ENDED_AS_IT_STARTS], capture_output=True)
    assert (ended.returncode, ended.stderr) == (0, b"")


@pytest.mark.slow
def test_a_script_needs_no_guard_and_a_daemon_may_run_a_study(here):
    study = "tsgs.run_study(p=3, k=2, replicates=2, estimators='mle', jobs=1)"
    daemon = "multiprocessing.current_process().daemon = True"
    (here / "script.py").write_text(
        f"import multiprocessing, tsgs; {daemon}; print('once'); {study}"
    )
    assert subprocess.check_output([sys.executable, "script.py"], text=True) == "once\n"


def test_a_fit_that_is_shorter_than_a_tick_of_the_cpu_clock_has_its_time(monkeypatch):
    monkeypatch.setattr(fit, "_CPU_TICK", 1 / 64)
    for cpu, wall, expected in [(0, 0.002, 0.002), (1 / 64, 0.002, 0.002), (1, 5, 1 + 1 / 64)]:
        with monkeypatch.context() as clocks:
            clocks.setattr(fit, "_cpu_seconds", iter([0, cpu]).__next__)
            clocks.setattr(fit, "time", SimpleNamespace(perf_counter=iter([0, wall]).__next__))
            assert fit._stopwatch()() == expected


def test_a_crash_that_does_not_come_again_costs_nothing(here, expected):
    (here / "die once").touch()
    assert_finishes_as(expected, jobs=2)
    assert not (here / "die once").exists()


@pytest.mark.slow
def test_workers_that_are_always_lost_and_nothing_is_called_saved(here, expected, caplog):
    (here / "kill supervisors").touch()
    with caplog.at_level("INFO"), pytest.raises(StudyError, match="lost 3 times"):
        tsgs.run_study(*STUDY, jobs=1)
    assert "saved" not in caplog.text


HOSTILE = """
import ctypes, os, subprocess, sys
import numpy as np

def hostile(X):
    if X[0, 0] > 0.5:
        ctypes.string_at(0)
    if X[0, 0] < -0.5:
        os._exit(3)
    return np.cov(X.T)

def stuck(X):
    if X[0, 0] < -1:
        subprocess.Popen([sys.executable, "-c", "import time; time.sleep(99)", "left behind"])
        ctypes.PyDLL(None).sleep(99)  # compiled code that holds the interpreter's lock
    return np.cov(X.T)
"""


def hostile_study(here, **options):
    (here / "bad.py").write_text(HOSTILE)
    estimators = ["bad.hostile", "mle", "bad.stuck"]
    settings = {"p": 3, "contamination": "clean", "replicates": 12, "timeout": 1}
    return numbers(tsgs.run_study(estimators=estimators, **settings, **options).results)


@pytest.mark.slow
@posix_only
def test_a_crash_or_a_hang_costs_one_row(here):
    results = hostile_study(here, jobs=1, out="out")
    for _, row in results.iterrows():
        first, failure = tsgs.replay("out", row).X[0, 0], str(row["failure"])
        is_hostile, is_stuck = (row["estimator"] == name for name in ("bad.hostile", "bad.stuck"))
        assert ("signal 11" in failure) == (is_hostile and first > 0.5)
        assert ("status 3" in failure) == (is_hostile and first < -0.5)
        assert ("Timeout" in failure) == (is_stuck and first < -1)
    assert results["failure"].nunique() == 3
    assert (results["lrt"].isna() == results["failure"].notna()).all()
    pd.testing.assert_frame_equal(hostile_study(here, jobs=2), results, check_exact=True)
    commands = (found.info["cmdline"] or [] for found in psutil.process_iter(["cmdline"]))
    assert not any("left behind" in words for words in commands)


@pytest.mark.slow
def test_compiling_is_no_part_of_a_fits_time():
    def compiles(X):
        import numba
        from numba.extending import overload

        def slow():
            pass

        overload(slow)(lambda: time.sleep(0.6) or (lambda: 1.0))
        return numba.njit(lambda: slow())() * (X.T @ X)

    settings = {"contamination": "clean", "replicates": 1, "timeout": 0.5, "jobs": 1}
    assert tsgs.run_study(estimators=[compiles], **settings).results["failure"].isna().all()


@pytest.mark.slow
@posix_only
def test_cpu_time_includes_child_processes():
    def wrapper(X):
        busy = "import time\nwhile time.process_time() < 0.3: pass"
        subprocess.run([sys.executable, "-c", busy], check=True)
        return X.T @ X

    study = tsgs.run_study(estimators=[wrapper], contamination="clean", replicates=1, jobs=1)
    assert study.results["seconds"][0] > 0.25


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


@pytest.mark.slow
def test_dask_waits_for_results_that_are_slow_to_arrive(cluster, monkeypatch):
    from distributed import Client

    fetch, interrupted = Client._gather_remote, []

    async def slow_fetch(*arguments):
        try:
            await asyncio.sleep(0 if interrupted else 1.5)
        except asyncio.CancelledError:
            interrupted.append(True)
            raise
        return await fetch(*arguments)

    monkeypatch.setattr(Client, "_gather_remote", slow_fetch)
    settings = {"estimators": "mle", "p": 3, "contamination": "clean", "replicates": 8}
    results = tsgs.run_study(dask=cluster[0], **settings).results
    assert not interrupted
    assert results["lrt"].notna().sum() == 8


@pytest.mark.slow
@posix_only
def test_dask_as_it_loses_one_worker_then_the_other_then_the_scheduler(
    here, expected, cluster, monkeypatch
):
    address, (scheduler, *pool) = cluster
    pd.testing.assert_frame_equal(hostile_study(here, dask=address), hostile_study(here, jobs=1))
    assert all(worker.poll() is None for worker in pool)

    (here / "slow").touch()
    killer = threading.Thread(target=lambda: (wait_for((here / "started").exists), pool[0].kill()))
    killer.start()
    assert_finishes_as(expected, dask=address)
    killer.join()

    monkeypatch.setattr(workers, "PATIENCE", 2.0)
    pool[1].kill()
    with pytest.raises(StudyError, match="no worker for 2 seconds"):
        tsgs.run_study(*STUDY, dask=address)

    monkeypatch.setattr(workers, "PATIENCE", 60.0)
    monkeypatch.setattr(workers, "CONNECT_TIMEOUT", 1.0)
    with (
        workers.workers(None, address) as connected,
        pytest.raises(StudyError, match="Lost the connection"),
    ):
        scheduler.kill()
        scheduler.wait()
        _ = connected.count


@pytest.mark.slow
def test_a_program_that_ran_a_study_ends_without_a_warning(tmp_path):
    program = "import tsgs; tsgs.run_study(p=3, k=2, replicates=2, estimators='mle', jobs=1)"
    words = [sys.executable, "-W", "always::ResourceWarning", "-c", program]
    done = subprocess.run(words, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert "ResourceWarning" not in done.stderr


POOLED = """
import ctypes, multiprocessing, time
import numpy as np

library, pools, FACTOR = ctypes.CDLL(None), [], 1

def from_c(X):
    return library.abs(-FACTOR) * np.cov(X.T)

def busy(X):
    end = time.process_time() + 0.1
    while time.process_time() < end:
        pass
    return np.cov(X.T)

def pooled(X):
    pools.extend([] if pools else [multiprocessing.Pool(2)])
    return np.mean(pools[0].map(busy, [X, X]), axis=0)
"""


@pytest.mark.slow
@pytest.mark.parametrize("estimators", [["pooled"], ["from_c", "pooled"]])
@posix_only
def test_a_module_with_a_library_or_a_pool_works_and_its_time_counts(here, estimators):
    (here / "native.py").write_text(POOLED)
    names = ["mle", *(f"native.{name}" for name in estimators)]
    results = tsgs.run_study(estimators=names, contamination="clean", replicates=2, jobs=1).results
    assert results["lrt"].tolist() == pytest.approx(results["lrt"][:2].tolist() * len(names))
    assert (results["seconds"][-2:] > 0.15).all()


@posix_only
def test_a_dotted_path_is_its_file_and_an_object_that_cannot_be_sent_is_named(here, monkeypatch):
    (here / "native.py").write_text(POOLED)
    monkeypatch.syspath_prepend(here)
    monkeypatch.setattr("native.FACTOR", 100)
    study = tsgs.run_study(estimators="native.from_c", contamination="clean", replicates=1, jobs=1)
    assert study.results["lrt"][0] < 2
    assert sys.modules["native"].FACTOR == 100
    with pytest.raises(StudyError, match=r"Cannot send 'from_c'.*dotted path"):
        tsgs.run_study(estimators=sys.modules["native"].from_c)


@pytest.mark.slow
@posix_only
def test_dask_workers_get_the_users_code_and_seed_it(here, cluster):
    (here / "native.py").write_text(POOLED)
    generator = np.random.default_rng(1)
    settings = {
        "contamination": {"mine": lambda X: X * generator.random()},
        "estimators": "native.from_c",
        "replicates": 30,
    }
    there, local = (
        tsgs.run_study(**settings, **how).results for how in ({"dask": cluster[0]}, {"jobs": 1})
    )
    pd.testing.assert_frame_equal(numbers(there), numbers(local), check_exact=True)


RARE = """
import os, time
import numpy as np

def rare(X, random_state):
    replicate = SEEDS.index(random_state)
    if replicate == 2:
        os._exit(3)
    time.sleep(99 * (replicate == 3))
    return np.cov(X.T)
"""


@pytest.mark.slow
def test_spawned_fitters_give_the_same_rows_and_are_isolated_too(here, monkeypatch):
    def study():
        metrics = ["lrt", {"main": lambda S: "--multiprocessing-fork" in sys.orig_argv}]
        return numbers(
            tsgs.run_study(estimators=["tsgs", "bad.rare"], metrics=metrics, **settings).results
        )

    plain = {"seed": lambda X, random_state: {"covariance": np.cov(X.T), "seed": random_state}}
    settings = {"p": 3, "contamination": "clean", "replicates": 5, "timeout": 1, "jobs": 1}
    metric = {"value": lambda extras: extras["seed"]}
    seeds = tsgs.run_study(estimators=plain, metrics=metric, **settings).results["value"].tolist()
    (here / "bad.py").write_text(f"SEEDS = {seeds}{RARE}")
    forked = study()
    monkeypatch.setenv("TSGS_START_METHOD", "spawn")
    spawned = study()
    assert set(spawned.pop("main").dropna()) == {1}
    pd.testing.assert_frame_equal(spawned, forked.drop(columns="main"), check_exact=True)
    assert sorted(spawned["failure"].dropna().str[:7]) == ["Crashed", "Timeout"]


@pytest.mark.slow
@linux_only
def test_no_healthy_fit_is_a_timeout_while_the_supervisor_watches_without_pause():
    """The fitter reports millions of steps, and the supervisor reads them as fast as it can."""
    program = """
import multiprocessing, pathlib, time
from tsgs.study.execution import processes

def serve(connection, progress, *surroundings):
    end = time.monotonic() + 3
    while time.monotonic() < end:
        progress.step += 1
    connection.send("done")
    time.sleep(0.2)
    progress.step = 3 * 41 + 1
    time.sleep(60)

processes._serve, processes._POLL = serve, 1e-4
ours, theirs = multiprocessing.Pipe()
watched = processes._Fitter(theirs, pathlib.Path("absent"))
task = processes.PickledTask(b"", b"", 1, "")
watched._start(processes.TaskRequest(task, 1, "fork", ".", [], {}))
print(watched._receive(1))
try:
    watched._receive(1)
except processes._FitterLostError as loss:
    print(loss.index, loss.failure.message)
"""
    output = subprocess.check_output([sys.executable, "-c", program], text=True)
    assert output == "done\n41 Timeout: no result after 1 s.\n"
