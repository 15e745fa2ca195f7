import shutil
import signal
from pathlib import Path

import numpy as np
import pytest

from tsgs.kernels import jit
from tsgs.kernels.gaussian import em, log_determinant

uncached_folder = jit.cache_folder.__wrapped__


def test_any_edit_to_a_kernel_leads_to_a_new_cache(tmp_path, monkeypatch):
    shutil.copytree(Path(jit.__file__).parent, tmp_path / "kernels")
    monkeypatch.setattr(jit, "__file__", str(tmp_path / "kernels/jit.py"))
    monkeypatch.setenv("TSGS_CACHE_DIR", str(tmp_path / "cache"))
    before = uncached_folder()
    assert before.is_relative_to(tmp_path / "cache")
    with (tmp_path / "kernels/moments.py").open("a") as file:
        file.write("#")
    assert uncached_folder() != before


def test_a_cache_that_cannot_be_written_is_only_a_warning(tmp_path, monkeypatch, caplog):
    (tmp_path / "file").touch()
    monkeypatch.setenv("TSGS_CACHE_DIR", str(tmp_path / "file"))
    uncached_folder().rmdir()
    assert "TSGS_CACHE_DIR" in caplog.text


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


def test_a_kernel_has_one_signature():
    with pytest.raises(TypeError, match="No matching definition"):
        log_determinant(np.zeros(2, np.float32), np.eye(2))
