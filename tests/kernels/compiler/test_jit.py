import gc
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pytest

from tsgs.kernels.compiler import jit, progress
from tsgs.kernels.gaussian.em import em, log_determinant
from tsgs.kernels.univariate.tables import excess_counts


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs a POSIX timer")
def test_ctrl_c_inside_a_kernel_is_a_keyboard_interrupt():
    x = np.random.default_rng(0).standard_normal((5, 200))
    arguments = x, np.ones(200), np.zeros(5), np.eye(5), 0.0
    em(*arguments, 1)
    usual = signal.signal(signal.SIGVTALRM, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            signal.setitimer(signal.ITIMER_VIRTUAL, 0.01)
            em(*arguments, 300_000)
    finally:
        signal.signal(signal.SIGVTALRM, usual)


def call_afresh(caplog):
    """Call a small kernel as a new process would; return whether it had to be compiled."""
    progress._tally = progress._Tally()
    caplog.clear()
    fresh = jit.kernel("f8[:, ::1], i8, f8, f8, i8")(excess_counts.__wrapped__)
    with caplog.at_level("INFO", "tsgs"):
        assert fresh(np.array([[0.0, 1, 900, 900]]), 1, 4.0, 0.0, 1).tolist() == [2]
    return "Compiling" in caplog.text


def test_a_damaged_cache_entry_is_rebuilt_and_a_whole_one_only_read(tmp_path, monkeypatch, caplog):
    monkeypatch.setenv("TSGS_CACHE_DIR", str(tmp_path))
    assert call_afresh(caplog)
    (entry,) = tmp_path.glob("kernels/*")
    for damaged in (b"", entry.read_bytes()[:-9] + bytes(9)):
        entry.write_bytes(damaged)
        assert call_afresh(caplog)
    touched = entry.parent.stat().st_mtime_ns, entry.stat().st_mtime_ns
    assert not call_afresh(caplog)
    assert (entry.parent.stat().st_mtime_ns, entry.stat().st_mtime_ns) == touched


def test_a_cache_that_cannot_be_written_is_only_a_warning(tmp_path, monkeypatch, caplog):
    (tmp_path / "file").touch()
    monkeypatch.setenv("TSGS_CACHE_DIR", str(tmp_path / "file"))
    assert call_afresh(caplog)
    assert "TSGS_CACHE_DIR" in caplog.text


@pytest.mark.parametrize(
    ("private_name", "cached"),
    [
        ("numba.core.compiler.CompileResult._rebuild", True),
        ("numba.core.compiler.CompileResult._reduce", False),
        ("numba.core.registry.cpu_target", False),
    ],
)
def test_kernels_compile_without_a_private_name_of_the_cache(
    private_name, cached, tmp_path, monkeypatch, caplog
):
    monkeypatch.setenv("TSGS_CACHE_DIR", str(tmp_path))
    if cached:
        call_afresh(caplog)
    monkeypatch.delattr(private_name)
    assert call_afresh(caplog)
    assert "cache does not work" in caplog.text
    assert private_name.rpartition(".")[2] in caplog.text


@pytest.mark.slow
def test_a_disabled_compiler_is_named():
    script = "import numpy, tsgs; tsgs.TSGS().fit(numpy.random.default_rng(0).random((50, 2)))"
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    run = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True)
    assert b"NUMBA_DISABLE_JIT is set" in run.stderr.splitlines()[-1]


def test_a_kernel_has_one_signature():
    with pytest.raises(TypeError, match="No matching definition"):
        log_determinant(np.zeros(2, np.float32), np.eye(2))


def test_compiling_leaves_the_garbage_collector_on(tmp_path, monkeypatch, caplog):
    monkeypatch.setenv("TSGS_CACHE_DIR", str(tmp_path))
    assert call_afresh(caplog)
    assert gc.isenabled()


def test_ctrl_c_in_a_callback_of_llvm_is_not_lost(tmp_path, monkeypatch, caplog):
    def interrupted(*_):
        raise KeyboardInterrupt

    monkeypatch.setenv("TSGS_CACHE_DIR", str(tmp_path))
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("llvmlite.binding.ExecutionEngine._find_module_ptr", interrupted)
        call_afresh(caplog)
    assert "cache does not work" not in caplog.text
    assert call_afresh(caplog)


def test_code_from_other_settings_of_numba_is_not_loaded(monkeypatch):
    usual = excess_counts.entry_path("f8")
    monkeypatch.setattr("numba.config.OPT", 0)
    assert excess_counts.entry_path("f8") != usual


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*multi-threaded:DeprecationWarning")
def test_a_child_that_is_forked_while_a_thread_compiles_can_compile():
    def compile_slowly():
        with jit.COMPILER_LOCK:
            started.set()
            time.sleep(0.1)

    def try_to_compile():
        sys.exit(0 if jit.COMPILER_LOCK._lock.acquire(blocking=False) else 1)

    started = threading.Event()
    threading.Thread(target=compile_slowly).start()
    started.wait()
    child = multiprocessing.get_context("fork").Process(target=try_to_compile)
    child.start()
    child.join()
    assert child.exitcode == 0


FITS = """
import sys, numpy as np, tsgs
X = np.random.default_rng(0).standard_normal((100, 20))  # shorter loops can hide a difference
X[::7, 3] = 8
for name in sys.argv[1:]:
    print(name, getattr(tsgs, name)().fit(X).covariance_.tobytes().hex())
"""


@pytest.mark.slow
def test_a_result_does_not_depend_on_the_state_of_the_cache(tmp_path):
    def fits(*names, **variables):
        command = [sys.executable, "-c", FITS, *names]
        return sorted(subprocess.check_output(command, env=os.environ | variables).splitlines())

    ours = {"TSGS_CACHE_DIR": str(tmp_path)}
    compiled = fits("TSGS", "CellMix", **ours)
    assert fits("CellMix", "TSGS", **ours) == compiled
    assert fits("TSGS", "CellMix") == compiled  # the usual cache was filled in another order


ONE_KERNEL = """
import sys, numpy as np
from tsgs.kernels.compiler import cache
from tsgs.kernels.gaussian.em import log_determinant
save = cache.save
cache.save = lambda *entry: print("compiled") or save(*entry)
print("ready", flush=True)
sys.stdin.read()
assert log_determinant(np.zeros(2), np.eye(2)) == 0
"""


@pytest.mark.slow
def test_jobs_that_share_an_empty_cache_compile_a_kernel_once(tmp_path):
    options = {"env": os.environ | {"TSGS_CACHE_DIR": str(tmp_path)}, "text": True}
    options |= {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    jobs = [subprocess.Popen([sys.executable, "-c", ONE_KERNEL], **options) for _ in range(3)]
    assert [job.stdout.readline() for job in jobs] == ["ready\n"] * 3
    for job in jobs:
        job.stdin.close()
    assert sorted(job.stdout.read() for job in jobs) == ["", "", "compiled\n"]
    assert [job.wait() for job in jobs] == [0] * 3


@pytest.mark.slow
def test_the_compile_command_fills_the_cache_or_says_that_it_cannot(here, cli, monkeypatch):
    fresh = jit.kernel("f8[::1], f8[:, ::1]")(log_determinant.__wrapped__)
    assert log_determinant in jit.all_kernels()
    monkeypatch.setattr("tsgs.cli.compile.all_kernels", lambda: [fresh])
    monkeypatch.setenv("TSGS_CACHE_DIR", str(here / "cache"))
    assert "Compiled 1 kernels" in cli("compile", "--jobs", 1)[1]
    assert "Compiled 0 kernels" in cli("compile", "--jobs", 1)[1]
    (here / "file").touch()
    monkeypatch.setenv("TSGS_CACHE_DIR", str(here / "file"))
    assert "error: Cannot keep" in cli("compile", "--jobs", 1)[2]
