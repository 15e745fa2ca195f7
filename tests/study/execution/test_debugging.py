"""Finding out why a plug-in fails, and what a plug-in can ask for."""

import html
import json
import os
import re
import shlex
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from helpers import numbers
from helpers import small_study as run

import tsgs

MODULE = """
import numpy as np

def picky(X):
    assert X[0, 0] < 1
    assert X[0, 1] < 1
    return np.cov(X.T)

def never(X):
    raise ValueError("no")

def paused(X):
    secret = 41
    breakpoint()
    return np.cov(X.T)
"""
STUDY = ["efficiency", "p=3", "replicates=20", "--jobs", 1, "--out", "out"]


@pytest.fixture(autouse=True)
def _module(here):
    (here / "mine.py").write_text(MODULE)


@pytest.mark.slow
def test_the_report_has_a_traceback_and_a_command_for_each_distinct_failure(here, cli):
    assert cli("run", *STUDY, "estimators=mle,mine.picky")[0] == 0
    page = html.unescape((here / "out/report.html").read_text("utf-8"))
    failures = re.findall(r"line (\d+), in picky.*?(tsgs run [^<]*)", page, re.S)
    assert sorted(line for line, _ in failures) == ["5", "6"]
    for line, command in failures:
        with pytest.raises(AssertionError) as caught:
            cli(*shlex.split(command)[1:])
        assert caught.traceback[-1].lineno + 1 == int(line)
    assert not (here / "runs").exists()


@pytest.mark.slow
def test_an_estimator_that_never_succeeds_fails_the_command_and_the_dry_run_says_so(here, cli):
    output = cli("run", *STUDY, "estimators=mle,mine.never", "--dry-run")[1]
    assert "mine.never: ValueError: no" in output
    status, _, message = cli("run", *STUDY, "estimators=mle,mine.never")
    assert (status, "No fit of mine.never succeeded" in message) == (1, True)
    assert (here / "out/report.html").is_file()


def test_debug_fits_here_gives_the_same_numbers_and_raises_the_first_error():
    pid = os.getpid()
    metrics = ["lrt", {"is_here": lambda S: os.getpid() == pid}]
    debugged = run(metrics=metrics, debug=True).results
    assert set(debugged.pop("is_here")) == {1}
    pd.testing.assert_frame_equal(numbers(debugged), numbers(run().results), check_exact=True)
    run(estimators="mine.never", out="out")
    with pytest.raises(ValueError, match="no") as caught:
        run(estimators="mine.never", out="out", debug=True)
    assert "replicate 0 of mine.never" in caught.value.__notes__[0]


@pytest.mark.slow
def test_breakpoint_opens_the_debugger():
    words = ["run", "efficiency", "estimators=mine.paused", "--debug", "--only", "0,0,0"]
    done = subprocess.run(
        [sys.executable, "-m", "tsgs", *words],
        input="p secret + 1\nc\n",
        capture_output=True,
        text=True,
    )
    assert (done.returncode, "(Pdb) 42" in done.stdout, "lrt = " in done.stdout) == (0, True, True)


@pytest.mark.slow
def test_metrics_can_ask_for_an_estimators_extra_numbers():
    def iterations(extras):
        return extras["n_iter"]

    estimators = [
        "tsgs",
        {"mine": lambda X: {"covariance": np.cov(X.T), "n_iter": 7}, "none": lambda X: np.cov(X.T)},
    ]
    settings = {"out": "out", "estimators": estimators, "contamination": "clean"}
    run(keep_estimates=True, **settings)
    results = run(metrics=iterations, **settings).results
    sample = tsgs.replay("out", results.iloc[0])
    expected = tsgs.TSGS(random_state=sample.random_state).fit(sample.X).n_iter_
    assert results["iterations"][::3].fillna(-1).tolist() == [expected, 7, -1]


def test_an_oracle_is_told_the_truth_and_is_labelled(cli):
    def clean_rows(X, contaminated):
        return np.cov(X[~contaminated.any(axis=1)].T)

    class Told:
        def fit(self, X, truth):
            self.covariance_ = truth

    summary = run(estimators=[clean_rows, Told], contamination="thcm", k=100).summary
    assert summary["estimator"].tolist() == ["clean_rows (oracle)", "Told (oracle)"]
    assert 0 <= summary["mean"][1] < 1e-12 < summary["mean"][0] < 1


def test_a_failures_command_follows_a_study_that_has_grown(here):
    (here / "far.py").write_text(
        "import numpy as np\ndef fit(X):\n    assert X.max() < 7\n    return np.cov(X.T)"
    )
    for ks in ("[8]", "[2, 8]"):
        (here / "s.yaml").write_text(f"p: 3\nk: {ks}\ncontamination: icm\nestimators: far.fit")
        tsgs.run_study("s.yaml", "replicates=2", out="out", jobs=1)
    (failure,) = (here / "out/tracebacks").iterdir()
    assert json.loads(failure.read_text())["command"].endswith("--only 0,1,0")
