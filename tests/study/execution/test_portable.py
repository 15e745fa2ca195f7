"""What a study promises of its processes on every system. Windows runs these too."""

import subprocess
import sys
import time

import pandas as pd
import psutil
import pytest
from helpers import numbers

import tsgs

pytestmark = pytest.mark.slow

PLUGINS = """
import faulthandler, pathlib, subprocess, sys, time
import numpy as np

def risky(X, contaminated):
    if X[contaminated][0] == 2:
        faulthandler.disable()
        faulthandler._read_null()
    if X[contaminated][0] == 3:
        subprocess.Popen([sys.executable, "-c", "import time; time.sleep(99)", "abandoned"])
        time.sleep(99)
    return np.cov(X.T)

def imports(X):
    return {"scikit": "sklearn" in sys.modules}

def imported(scikit):
    return scikit

def slow(X):
    time.sleep(0.3 * pathlib.Path("slow").exists())
    return np.cov(X.T)
"""
SMALL = ["robustness", "p=3", "fraction=0.1", "contamination=icm"]


@pytest.fixture(autouse=True)
def _plugins(here):
    (here / "mine.py").write_text(PLUGINS)


def test_a_crash_and_a_hang_cost_one_fit_each():
    words = [*SMALL, "k=1,2,3,4", "replicates=1", "timeout=2", "estimators=mine.risky"]
    results = tsgs.run_study(*words, jobs=1).results
    assert results["failure_kind"].fillna("").tolist() == ["", "crash", "timeout", ""]
    assert results["lrt"].notna().tolist() == [True, False, False, True]
    commands = (found.info["cmdline"] or [] for found in psutil.process_iter(["cmdline"]))
    assert not any("abandoned" in words for words in commands)


def test_a_fit_of_a_plain_function_does_not_wait_for_scikit_learn(monkeypatch):
    monkeypatch.setenv("TSGS_START_METHOD", "spawn")
    words = [*SMALL, "k=1", "replicates=1", "estimators=mine.imports", "metrics=mine.imported"]
    assert tsgs.run_study(*words, jobs=1).results["mine.imported"].tolist() == [0]


def test_a_killed_run_leaves_no_process_and_resumes(here):
    words = [*SMALL, "k=2,9", "replicates=12", "estimators=mine.slow"]
    expected = numbers(tsgs.run_study(*words, jobs=1).results)
    (here / "slow").touch()
    program = (
        "import os, pathlib, tsgs, tsgs.study.execution.runner as runner; runner._SAVE_EVERY = 0; "
        f"pathlib.Path('pid').write_text(str(os.getpid())); "
        f"tsgs.run_study(*{words}, out='out', jobs=1)"
    )
    with subprocess.Popen([sys.executable, "-c", program]) as run:
        while not list(here.glob("out/rows/*.parquet")):
            assert run.poll() is None
            time.sleep(0.05)
        study = psutil.Process(int((here / "pid").read_text()))  # a venv may have a launcher
        children = study.children(recursive=True)
        study.kill()
    assert children
    assert psutil.wait_procs(children, 30)[1] == []
    assert 0 < len(tsgs.load_results("out")) < len(expected)
    (here / "slow").unlink()
    resumed = tsgs.run_study(*words, out="out", jobs=2).results
    pd.testing.assert_frame_equal(numbers(resumed), expected, check_exact=True)


def test_a_search_from_the_command_line(here, cli):
    words = ["k=interval(1,9)", "budget=100", "replicates=3", "estimators=mle"]
    assert cli("run", *SMALL, *words, "--out", "où ça", "--jobs", 1)[0] == 0
    assert pd.read_csv(here / "où ça/searched.csv")["k"].tolist() == [9]


def test_a_fit_of_a_millisecond_has_a_time():
    results = tsgs.run_study(*SMALL, "k=2", "replicates=20", "estimators=mcd", jobs=1).results
    assert (results["seconds"] > 0).all()


def test_the_commands_workers_hold_nothing_of_what_planning_ran(here):
    (here / "counting.py").write_text(
        "import builtins\n"
        "builtins.imports = getattr(builtins, 'imports', 0) + 1\n"
        "def fit(X): return {'imports': builtins.imports}\n"
        "def count(imports): return imports\n"
    )
    words = "run estimators=counting.fit metrics=counting.count k=2 replicates=3 --out out"
    subprocess.run([sys.executable, "-m", "tsgs", *words.split()], check=True)
    assert set(pd.read_csv(here / "out/summary.csv")["mean"]) == {1}
