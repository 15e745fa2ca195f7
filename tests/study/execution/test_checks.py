"""No stale or blended row reaches a table: an edit refits, and what no hash sees stops the run."""

import functools
import importlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import numbers
from helpers import small_study as run

import tsgs
from tsgs.core.errors import MachineError, StudyError
from tsgs.study.config.plan import make_plan
from tsgs.study.config.resolve import load_config
from tsgs.study.execution import runner
from tsgs.study.execution.workers import workers
from tsgs.study.plugins.tasks import Key
from tsgs.study.storage import provenance

TUNED = """
import numpy as np
C = 1
def plain(X): return np.cov(X.T)
def scaled(X): return C * np.cov(X.T)
"""
needs_r = pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")


@pytest.fixture(autouse=True)
def _tuned(here, monkeypatch):
    monkeypatch.syspath_prepend(here)
    Path("tuned.py").write_text(TUNED)


def fits_of_runs():
    return [run["fits"] for run in provenance.runs_of(Path("out"))]


def module_constant(c):
    tuned = importlib.import_module("tuned")
    tuned.C = c
    return tuned.scaled


def wrapped(c):
    plain = importlib.import_module("tuned").plain
    return functools.wraps(plain)(lambda X: c * plain(X))


def class_attribute(c):
    class Weighted:
        weights = np.array([c, 1, 1, 1])

        def fit(self, X):
            self.covariance_ = np.cov((X * self.weights).T)

    return Weighted


def local_import(c):
    Path("helper.py").write_text(f"C = {c}")

    def estimate(X):
        import helper

        return helper.C * np.cov(X.T)

    return estimate


def module_on_a_path_of_its_own(c):
    Path("lib").mkdir(exist_ok=True)
    Path("lib/far.py").write_text(
        f"C = {c}" + " " * c
    )  # another size, or Python keeps its bytecode
    Path("near.py").write_text(
        "import sys, numpy as np\nsys.path.append('lib')\nimport far\n"
        "def f(X): return far.C * np.cov(X.T)"
    )
    return {"_target_": "near.f"}


def sourced_r_file(c):
    if not shutil.which("Rscript"):
        pytest.skip("R is not installed")
    Path("constant.R").write_text(f"C <- {c}\n")
    Path("m.R").write_text('source(file.path("constant.R")); estimate <- function(X) C * cov(X)')
    return {"_target_": "m.R"}


def data_file(c):
    Path("factor").write_text(str(c))
    return lambda X: float(Path("factor").read_text()) * np.cov(X.T)


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        *[module_constant, wrapped, class_attribute, local_import],
        *[module_on_a_path_of_its_own, sourced_r_file],
    ],
)
def test_a_changed_estimator_is_refitted_and_no_other(make):
    before = run(out="out", estimators=["mle", {"mine": make(1)}]).results
    settings = {"estimators": ["mle", {"mine": make(5)}], "replicates": 4}
    after = run(out="out", **settings).results
    pd.testing.assert_frame_equal(numbers(after), numbers(run(**settings).results))
    assert not set(after.query("estimator == 'mine'")["lrt"]) & set(before["lrt"])
    run(out="out", **settings)
    assert fits_of_runs() == [24, 16 + 4]


def test_a_change_that_no_hash_sees_stops_the_run_and_changes_nothing(here):
    run(out="out", estimators=["mle", {"mine": data_file(1)}])
    files = {path: path.read_bytes() for path in here.glob("out/**/*") if path.is_file()}
    with pytest.raises(StudyError, match=r"^'mine' no longer gives what the folder holds"):
        run(out="out", estimators=["mle", {"mine": data_file(2)}], replicates=5)
    assert files == {path: path.read_bytes() for path in here.glob("out/**/*") if path.is_file()}


def test_a_change_in_one_scenario_of_many_is_seen(monkeypatch):
    def some(X):
        return np.cov(X.T) * (float(os.environ["SCALE"]) if len(X) == 35 else 1)

    settings = {"n": range(30, 50), "contamination": "clean", "estimators": some, "out": "out"}
    monkeypatch.setenv("SCALE", "9")
    run(**settings)
    monkeypatch.setenv("SCALE", "1")
    with pytest.raises(StudyError, match="'some' no longer"):
        run(**settings)


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {"contamination": {"mine": lambda X, k: X * k * float(Path("factor").read_text())}},
        {"metrics": ["lrt", {"mine": lambda S: S[0, 0] * float(Path("factor").read_text())}]},
        {"k": "interval(1, 9)", "budget": 100, "contamination": "icm"},
    ],
    ids=["model", "metric", "search"],
)
def test_the_plug_in_that_changed_is_named(settings):
    if "k" in settings:
        settings = settings | {"estimators": {"mine": data_file(1)}}
    Path("factor").write_text("1")
    run(out="out", **settings)
    Path("factor").write_text("2")
    with pytest.raises(StudyError, match=r"^'mine' no longer"):
        run(out="out", **settings)


@pytest.mark.slow
def test_stale_estimates_do_not_feed_a_new_metric():
    run(out="out", estimators={"mine": data_file(1)}, keep_estimates=True)
    with pytest.raises(StudyError, match="'mine'"):
        run(out="out", estimators={"mine": data_file(3)}, metrics=["lrt", "condition_number"])


def test_rounding_and_times_are_no_change():
    for c in (1, 1 + 1e-11):
        run(out="out", estimators={"mine": data_file(c)}, metrics=["lrt", "cpu_time"])
    assert fits_of_runs() == [12]


@pytest.mark.parametrize("jobs", [1, 2])
@pytest.mark.parametrize(
    "factor",
    ["kept.setdefault('first', X[0, 0] ** 2)", "np.random.default_rng().random()"],
    ids=["state", "unseeded"],
)
def test_a_result_that_depends_on_more_than_its_sample_is_refused(here, factor, jobs):
    Path("odd.py").write_text(f"{TUNED}kept = {{}}\ndef f(X): return {factor} * plain(X)")
    with pytest.raises(StudyError, match=r"^'odd.f' gives another result.*state.*`rng`"):
        run(out="out", estimators=["mle", "odd.f"], contamination="clean", jobs=jobs)
    assert not list(here.glob("out/rows/*"))


def test_heavy_set_up_is_not_paid_for_each_task():
    Path("heavy.py").write_text(f"open('imports', 'a').write('x')\n{TUNED}")
    run(estimators="heavy.plain", metrics=["lrt", "frobenius"], replicates=200)
    assert Path("imports").read_text() == "xxx"  # to plan, to check and to run


def test_our_own_estimators_are_not_checked(monkeypatch):
    monkeypatch.setattr(runner, "compute", lambda *arguments: pytest.fail("a check was made"))
    assert len(run(estimators=["mle", tsgs.TSGS(alpha=0.9)]).results) == 24


def test_a_file_that_is_edited_during_a_run_does_not_reach_its_workers():
    plan = make_plan(load_config(None, ["estimators=tuned.scaled", "contamination=clean"]))
    Path("tuned.py").write_text(TUNED.replace("C = 1", "C = 100"))
    with workers(1, None) as pool:
        (((row,), _),) = pool.run([plan.task([Key(0, 0, 0)])])
    assert row.values[0][""] < 2


@pytest.mark.parametrize("name", ["numpy", "the code of tsgs", "python"])
def test_a_worker_with_another_version_is_refused(name):
    plan = make_plan(load_config(None, settings={"estimators": {"f": lambda X: np.cov(X.T)}}))
    task = plan.task([Key(0, 0, 0)])
    assert name in task.versions
    with workers(1, None) as pool:
        ((rows, error),) = pool.run([task._replace(versions=task.versions | {name: "0.1"})])
    assert not rows
    assert f"A worker has {name} " in str(error)


@needs_r
def test_the_versions_of_all_that_r_loads_are_recorded_and_required():
    Path("m.R").write_text("estimate <- function(X) rrcov::CovClassic(X)@cov")
    run(out="out", estimators="m.R")
    assert {"R", "R package robustbase"} <= provenance.runs_of(Path("out"))[0]["versions"].keys()
    method = make_plan(load_config(None, ["estimators=m.R"])).estimators[0].source.plugin
    method.file.versions["R package robustbase"] = "0.1"
    with pytest.raises(MachineError, match="A worker has R package robustbase"):
        method(X=np.eye(3))


SCRIPT = """
import dataclasses, numpy as np, tsgs

@dataclasses.dataclass
class Shrunk:
    weight: float = 0.1

    def fit(self, X):
        self.covariance_ = np.cov(X.T) + self.weight * np.eye(3)

def plain(X):
    return np.cov(X.T) * len({"a", "b"} & {"b", "c"})

estimators = [Shrunk, {"object": Shrunk(0.2)}, plain]
tsgs.run_study(p=3, k=2, replicates=2, estimators=estimators, out="out", jobs=1)
"""


@pytest.mark.slow
def test_a_script_resumes_in_a_new_process_and_its_folder_repeats_it():
    Path("script.py").write_text(SCRIPT)
    for _ in range(2):
        subprocess.run([sys.executable, "script.py"], check=True)
    assert fits_of_runs() == [12]
    Path("script.py").unlink()
    again = tsgs.run_study("out", jobs=1).results
    pd.testing.assert_frame_equal(numbers(again), numbers(tsgs.load_results("out")))


def test_what_a_module_draws_unseeded_as_it_loads_is_refused(here):
    (here / "factors.py").write_text(
        "import numpy as np\nL = np.random.randn(4, 2)\n"
        "def correlation(p):\n    return L @ L.T + np.eye(p)"
    )
    with pytest.raises(StudyError, match="random by itself"):
        run(correlation="factors.correlation", estimators="mle")
