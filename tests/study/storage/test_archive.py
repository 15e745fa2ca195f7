"""A results folder repeats its study on a machine that has nothing else."""

import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from helpers import numbers
from helpers import small_study as run

import tsgs
from tsgs.core.errors import StudyError
from tsgs.study.config.plan import make_plan
from tsgs.study.config.read import experiments
from tsgs.study.config.resolve import load_config
from tsgs.study.storage.archive import write_archive

OAS = "sklearn.covariance.OAS"
FILES = {
    "methods/__init__.py": "",
    "methods/mine.py": "import numpy as np\nfrom helper import C\n"
    "def scaled(X, by=1, mode=''):\n    return C * by * len(mode) * np.cov(X.T)",
    "helper.py": "C = 2",
    "estimator/short.yaml": "_target_: methods.mine.scaled\nlabel: Mine\nby: 3",
    "base.yaml": "k: [2, 5]\nreplicates: 2",
    "R.csv": "1,0.5\n0.5,1",
    "study.yaml": "defaults: [base, _self_]\ncorrelation: fixed\ncorrelation.file: R.csv\n"
    "estimators: [mle, short]\nestimator.short.mode: ['a,b']\n"
    "cases: [{name: few, fraction: 0.05}, {name: many, fraction: 0.2, replicates: 3}]",
}


@pytest.mark.slow
def test_a_folder_alone_repeats_its_study(here):
    for name, text in FILES.items():
        (here / "project" / name).parent.mkdir(exist_ok=True, parents=True)
        (here / "project" / name).write_text(text)
    first = tsgs.run_study("project/study.yaml", "seed=3", out="first", jobs=1).results
    shutil.rmtree("project")
    words = [sys.executable, "-m", "tsgs", "run", "first", "--out", "again", "--jobs", "1"]
    assert (
        "About to run the config and any code"
        in subprocess.run(words, capture_output=True, text=True, check=True).stderr
    )
    pd.testing.assert_frame_equal(numbers(tsgs.load_results("again")), numbers(first))


@pytest.mark.parametrize("name", sorted(experiments().keys() - {"chemical", "planted"}))
def test_the_archive_of_a_packaged_experiment_is_the_same_plan(here, name):
    write_archive(here, plan := make_plan(load_config(name)))
    again = make_plan(load_config(here / f"archive/{name}.yaml")).describe()
    for key in (
        "name",
        "scenarios",
        "estimators",
        "metrics",
        "counts",
        "case_names",
        "presentation",
    ):
        assert again[key] == plan.describe()[key]


def test_what_an_archive_cannot_hold_is_named(here, cli, caplog):
    pd.DataFrame(np.random.default_rng(0).normal(size=(60, 3)), columns=list("abc")).to_csv(
        "secret.csv", index=False
    )
    settings = {"distribution": "table", "distribution.table.file": "secret.csv", "p": 3}
    private = np.eye(3)
    run(out="out", estimators={"closure": lambda X: private, "ours": tsgs.MLE}, **settings)
    assert [path.name for path in (here / "out/archive").iterdir()] == ["study.yaml"]
    with pytest.raises(StudyError, match=r"estimator.closure._target_ is marked \?\?\?"):
        tsgs.run_study("out")
    assert "secret.csv, which table reads" in caplog.text
    assert "the estimator closure, an object that holds an array" in caplog.text
    assert "--out" in cli("run", "out")[2]


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")
def test_an_r_file_comes_with_those_that_it_sources(here):
    (here / "far").mkdir()
    (here / "far/c.R").write_text("C <- 2")
    (here / "far/m.R").write_text('source("c.R")\nestimate <- function(X, by = 1) by * C * cov(X)')
    first = run("estimator.m.by=3", estimators=str(here / "far/m.R"), out="first").results
    shutil.rmtree("far")
    assert tsgs.run_study("first", jobs=1).results["lrt"].equals(first["lrt"])


def test_the_archive_holds_the_code_that_ran(here, monkeypatch):
    """As in a notebook, the file is edited after its import."""
    monkeypatch.syspath_prepend(here)
    source = "import numpy as np\ndef fit(X):\n    return {} * np.cov(X.T)\n"
    (here / "edited.py").write_text(source.format(1))
    loaded = __import__("edited").fit
    (here / "edited.py").write_text(source.format(50))
    first = run(estimators=["edited.fit", {"loaded": loaded}], contamination="clean", out="a")
    assert (first.summary["mean"] > 100).tolist() == [True, False]
    (here / "edited.py").unlink()
    assert tsgs.run_study("a", jobs=1).results["lrt"].equals(first.results["lrt"])


def test_helper_keys_and_texts_like_numbers_come_back(here):
    (here / "scaled.py").write_text(
        "import numpy as np\ndef fit(X, a=0, tag=''):\n    return (len(tag) + a) * np.cov(X.T)"
    )
    (here / "s.yaml").write_text(
        "{k: 2, p: 3, replicates: 2, estimators: [scaled.fit], eps: 0.1, fraction: '${eps}',\n"
        "estimator.scaled.fit.a: '${eps}', estimator.scaled.fit.tag: '1e3',\n"
        "cases: [{eps: 0.1}, {eps: 0.2}]}"
    )
    first = tsgs.run_study("s.yaml", out="a", jobs=1).results
    again = tsgs.run_study("a", jobs=1).results
    pd.testing.assert_frame_equal(numbers(again), numbers(first), check_like=True)


def test_an_option_of_a_swept_group_does_not_lend_its_settings_to_the_next(here):
    (here / "design").mkdir()
    (here / "design/weak.yaml").write_text("# @package _global_\ncorrelation.ar1.rho: 0.3\nn: 30")
    (here / "design/usual.yaml").write_text("# @package _global_\nn: 40")
    (here / "s.yaml").write_text(
        "defaults: [{design: weak}, _self_]\ncorrelation: ar1\n"
        "p: 3\nk: 5\nreplicates: 2\nestimators: mle"
    )
    first = tsgs.run_study("s.yaml", "design=weak,usual", out="first", jobs=1).results
    again = tsgs.run_study("first", jobs=1).results
    assert again["lrt"].equals(first["lrt"])


def test_a_study_repeats_although_an_override_left_out_a_tuned_estimator(here):
    (here / "s.yaml").write_text(f"estimators: [mle, {OAS}]\nestimator.{OAS}.assume_centered: true")
    first = tsgs.run_study("s.yaml", "estimators=mle", p=3, k=2, replicates=2, out="first", jobs=1)
    assert tsgs.run_study("first", jobs=1).results["lrt"].equals(first.results["lrt"])


def test_one_name_stands_for_one_block_in_all_cases():
    def scaled(factor):
        return lambda X: factor * np.cov(X.T)

    with pytest.raises(StudyError, match="Two estimators are called"):
        run(cases=[{"n": 30, "estimators": scaled(1)}, {"n": 40, "estimators": scaled(2)}])
    with pytest.raises(StudyError, match="Two estimators are called 'mine'"):
        run(f"estimator.mine._target_=tsgs.MLE,{OAS}", estimators="mine")


def test_replay_names_the_model_that_the_folder_does_not_keep(here):
    matrix = 0.5 + 0.5 * np.eye(4)

    def moved(X, direction):
        return X + direction

    holding = {"correlation": {"own": lambda: matrix}}
    given = {"contamination": moved, "contamination.moved.direction": [np.arange(4)]}
    for name, settings in {"own": holding, "moved": given}.items():
        row = run(estimators="mle", out=name, **settings).results.iloc[0]
        with pytest.raises(StudyError, match=f"'{name}' holds an array"):
            tsgs.replay(name, row)


def test_an_n_that_overrode_the_cases_comes_back(here):
    (here / "s.yaml").write_text("cases: [{p: 3, n_per_p: 5}, {p: 4, n_per_p: 20}]")
    tsgs.run_study("s.yaml", n=30, k=2, replicates=2, estimators="mle", out="first", jobs=1)
    assert set(tsgs.run_study("first", jobs=1).summary["n"]) == {30}
