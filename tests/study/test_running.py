"""Seeds, plug-ins, failures and reuse, in one process where that will do."""

import errno
import importlib
import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import numbers
from numpy.testing import assert_array_equal
from sklearn.covariance import MinCovDet

import tsgs
from tsgs.study import code, provenance, store, tasks
from tsgs.study.errors import StudyError

SMALL = {"p": 4, "k": [2, 9], "replicates": 3}

PLUGINS = """
import warnings
import numpy as np
from helper import FACTOR

def scaled(X):
    return FACTOR * np.cov(X.T)
def with_location(X):
    return np.full(X.shape[1], 2.0), np.cov(X.T)
def vandal(X):
    covariance = np.cov(X.T)
    X[:] = 0
    return covariance
def noisy(X):
    return np.cov(X.T) * (1 + np.random.rand())
def moody(X):
    if X[0, 0] > 0:
        raise KeyError("bad day")
    warnings.warn("hmm")
    return np.cov(X.T)
def indefinite(X):
    return -np.cov(X.T)
def not_finite(X):
    return np.cov(X.T) * np.nan
def wrong_shape(X):
    return np.eye(2)
def quits(X):
    raise SystemExit(3)
def shift(X, k):
    X[0] += k
    return X
def banded(p, rho=0.3):
    return np.eye(p) + rho * (np.eye(p, k=1) + np.eye(p, k=-1))
def trace_error(a, b):
    a *= 2
    return np.trace(a / 2 - b)
"""


@pytest.fixture
def plugins(here):
    (here / "mine.py").write_text(PLUGINS)
    (here / "helper.py").write_text("FACTOR = 1\n")
    return here


def run(*overrides, **settings):
    return tsgs.run_study(None, *overrides, **({"jobs": 1} | SMALL | settings))


def fits_of_last_run(folder):
    return provenance.read(Path(folder))["study"]["runs"][-1]["fits"]


def test_numbers_do_not_depend_on_order_or_company():
    alone = run(k=9, contamination="thcm", estimators=["tsgs"], replicates=2).results
    crowd = run(k=[30, 9.0], p=[5, 4], fraction=[0.2, 0.1], estimators=["mcd", "tsgs"]).results
    assert (
        len(alone.merge(crowd, on=["scenario", "estimator", "replicate", "lrt"])) == len(alone) == 2
    )
    assert not set(run(seed=1).results["lrt"]) & set(run().results["lrt"])


def test_replay_gives_the_sample_and_every_k_shares_the_clean_table(here):
    results = run(out="out", contamination="icm", estimators=["tsgs"], missing=0.05).results
    samples = []
    for _, row in results[results["replicate"] == 1].iterrows():
        samples.append(sample := tsgs.replay("out", row))
        fit = tsgs.TSGS(random_state=sample.random_state).fit(sample.X)
        assert tsgs.lrt_distance(fit.covariance_, sample.truth) == row["lrt"]
    near, far = samples
    assert np.isnan(near.X).any()
    assert_array_equal(np.where(near.contaminated, 9, near.X), far.X)


def test_a_reused_fit_is_bit_for_bit_the_fresh_one():
    settings = {"contamination": "icm", "estimators": ["tsgs"], "replicates": 8}
    together, alone = run(k=[50, 60], **settings).results, run(k=60, **settings).results
    assert together["reused"].any()
    assert not alone["reused"].any()
    assert_array_equal(together["lrt"][8:], alone["lrt"])


def test_summary_statistics():
    summary, results = run(contamination="clean", replicates=20)
    mle, two_step = (
        results.loc[results["estimator"] == e, "lrt"].to_numpy() for e in ("MLE", "2SGS")
    )
    row = summary.iloc[1]
    assert (row["mean"], row["mcse"]) == pytest.approx(
        (two_step.mean(), two_step.std(ddof=1) / 20**0.5)
    )
    assert row["efficiency"] == pytest.approx(mle.mean() / two_step.mean())
    resampled = np.random.default_rng(0).integers(20, size=(4000, 20))
    spread = (mle[resampled].mean(axis=1) / two_step[resampled].mean(axis=1)).std()
    assert row["efficiency_mcse"] == pytest.approx(spread, rel=0.2)


def test_each_swept_setting_gets_a_column():
    summary = run(
        "estimator.tsgs.alpha=0.9,0.99", "seed=1,2", correlation=["ar1", "identity"]
    ).summary
    assert len(summary) == 4 * 2 * 2 * 3
    assert (summary["replicates"] == 3).all()
    keys = ["estimator", "contamination", "k", "seed", "correlation", "estimator.tsgs.alpha"]
    assert not summary.duplicated(keys).any()


def test_plug_ins_of_every_kind(plugins):
    estimators = ["mine.vandal", "mle", "mine.with_location", "sklearn.covariance.LedoitWolf"]
    results = run(
        "correlation.mine.banded.rho=0.2",
        estimators=estimators,
        contamination="mine.shift",
        correlation="mine.banded",
        metrics=["mine.trace_error", "lrt", "location_error"],
    ).results
    means = results.groupby("estimator")[["lrt", "location_error"]].mean()
    assert results["failure"].isna().all()
    assert set(means.index) == {"MLE", *estimators} - {"mle"}
    assert means.loc["MLE", "lrt"] == pytest.approx(means.loc["mine.vandal", "lrt"])
    assert means.loc["MLE", "lrt"] == pytest.approx(
        run(
            "correlation.mine.banded.rho=0.2",
            estimators=["mle"],
            contamination="mine.shift",
            correlation="mine.banded",
        )
        .results["lrt"]
        .mean()
    )
    assert np.isnan(means.loc["mine.vandal", "location_error"])
    assert means.loc["mine.with_location", "location_error"] > 10


def test_python_objects_and_the_global_generator_with_two_workers(plugins):
    def halved(X):
        return np.cov(X.T) / 2

    estimators = [halved, "mine.noisy", {"mcd90": MinCovDet(support_fraction=0.9)}, tsgs.HSD]
    one, two = (run(estimators=estimators, jobs=jobs).results for jobs in (1, 2))
    assert list(one["estimator"].unique()) == ["halved", "mine.noisy", "mcd90", "HSD"]
    assert one["failure"].isna().all()
    pd.testing.assert_frame_equal(numbers(one), numbers(two), check_exact=True)


def test_failures_are_results(plugins):
    causes = {
        "indefinite": "positive definite",
        "not_finite": "finite",
        "wrong_shape": "shape",
        "quits": "3",
    }
    estimators = ["mine.moody", "tsgs", *(f"mine.{name}" for name in causes)]
    overrides = "estimator.tsgs.max_iter=1", "estimator.tsgs.tol=1e-12"
    summary, results = run(*overrides, estimators=estimators, contamination="clean", replicates=12)
    rows, summary = dict(list(results.groupby("estimator"))), summary.set_index("estimator")
    for name, cause in causes.items():
        assert rows[f"mine.{name}"]["failure"].str.contains(cause).all()
        assert summary.loc[f"mine.{name}", ["replicates", "failures"]].tolist() == [12, 12]
    moody = rows["mine.moody"]
    assert set(moody["failure"].dropna()) == {"KeyError: 'bad day'"}
    assert set(moody["warning"].dropna()) == {"UserWarning: hmm"}
    assert summary.loc["mine.moody", "mean"] == pytest.approx(moody["lrt"].dropna().mean())
    assert not rows["2SGS"]["converged"].any()
    assert summary.loc["2SGS", ["failures", "warnings"]].tolist() == [0, 12]


def test_a_wrapped_ctrl_c_is_not_a_failure():
    def interrupted(X):
        raise SystemError from KeyboardInterrupt()

    with pytest.raises(KeyboardInterrupt):
        run(estimators=[interrupted])


def test_only_what_is_missing_is_computed(here):
    first = run(out="out").results
    pd.testing.assert_frame_equal(run(out="out").results, first)
    assert len(provenance.read(here / "out")["study"]["runs"]) == 1
    more = {"replicates": 4, "k": [2, 5, 9], "estimators": ["mle", "hsd", "tsgs"]}
    grown = run(out="out", **more).results
    assert fits_of_last_run("out") == len(grown) - len(first)
    pd.testing.assert_frame_equal(numbers(grown), numbers(run(**more).results), check_exact=True)


def test_changed_settings_or_code_are_never_reused_or_mixed(here, monkeypatch, caplog):
    first = run(out="out").results
    tuned = run("estimator.tsgs.alpha=0.8", out="out").results
    assert len(tuned) == len(first) == 2 * fits_of_last_run("out")
    assert "12 rows from other settings" in caplog.text
    monkeypatch.setattr(code, "own_code", lambda: "another version")
    run(out="out")
    assert fits_of_last_run("out") == len(first)
    assert tsgs.load_results("out", earlier=True).groupby("design").size().tolist() == [24] * 3


def test_editing_a_module_that_a_plug_in_imports_recomputes_it(plugins):
    before = run(out="out", estimators=["mle", "mine.scaled"]).results
    (plugins / "helper.py").write_text("FACTOR = 10\n")
    del sys.modules["mine"], sys.modules["helper"]
    after = run(out="out", estimators=["mle", "mine.scaled"]).results
    assert ((before["lrt"] != after["lrt"]) == (after["estimator"] == "mine.scaled")).all()


NOTEBOOK = """
import functools, helper, mine, numpy as np
def function(X):
    return helper.FACTOR * np.cov(X.T)
class Class:
    def fit(self, X):
        self.covariance_ = function(X)
estimators = {"f": function, "c": Class, "o": Class(), "p": functools.partial(mine.scaled)}
"""


def test_notebook_code_is_reused_until_something_that_it_calls_changes(plugins, monkeypatch):
    monkeypatch.syspath_prepend(plugins)

    def session(padding):
        for name in ("mine", "helper"):
            sys.modules.pop(name, None)
        exec("\n" * padding + NOTEBOOK, namespace := {"__name__": "__main__"})
        return run(out="out", estimators=namespace["estimators"]).results

    first = session(0)
    session(3)
    assert len(provenance.read(plugins / "out")["study"]["runs"]) == 1
    (plugins / "helper.py").write_text("FACTOR = 10\n")
    assert (session(0)["lrt"] != first["lrt"]).all()


def test_stale_and_lazily_imported_code_is_not_mistaken_for_the_present_one(here, monkeypatch):
    monkeypatch.syspath_prepend(here)
    (here / "pkg").mkdir()
    inner = "import numpy as np\ndef cov(X):\n    return {} * np.cov(X.T)\n"
    (here / "pkg/inner.py").write_text(inner.format(1))
    (here / "lazy.py").write_text("def f(X):\n    from pkg.inner import cov\n    return cov(X)\n")
    importlib.import_module("pkg.inner")
    (here / "pkg/inner.py").write_text(inner.format(100))
    stale = run(out="out", estimators=["lazy.f"]).results
    del sys.modules["pkg.inner"], sys.modules["pkg"]
    assert (run(out="out", estimators=["lazy.f"]).results["lrt"] > stale["lrt"]).all()
    del sys.modules["pkg"]


def test_a_parameter_at_its_default_is_not_refitted(here):
    run(out="out", estimators=["tsgs"])
    run("estimator.tsgs.alpha=0.95,0.99", out="out", estimators=["tsgs"])
    assert fits_of_last_run("out") == 12


def test_arguments_labels_and_errors_of_plug_ins(caplog):
    def with_text(X, mode):
        return np.eye(4) * len(mode)

    metrics = {"gap": lambda truth, S: S[0, 0] - truth[0, 0], "bad": lambda S: 1 / 0}
    summary = run(
        "estimator.with_text.mode='a,b'",
        estimators=[with_text],
        contamination={"none": lambda X: X},
        metrics=metrics,
    ).summary
    assert summary.loc[0, ["contamination", "metric", "mean"]].tolist() == ["none", "gap", 2]
    assert "Metric bad: ZeroDivisionError" in caplog.text
    with pytest.raises(StudyError, match="second result"):
        run(contamination={"masked": lambda X: (X, X > 0)})


def test_replay_finds_a_plug_in_beside_the_study(here):
    (here / "project").mkdir()
    (here / "project/outliers.py").write_text("def far(X, k):\n    return X + k\n")
    (here / "project/study.yaml").write_text("contamination: outliers.far\nk: 500\nreplicates: 1")
    results = tsgs.run_study("project/study.yaml", out="out", jobs=1).results
    sys.path.remove(str(here / "project"))
    del sys.modules["outliers"]
    assert tsgs.replay("out", results.iloc[0]).X.min() > 400


def test_a_task_that_runs_out_of_time_hands_back_its_work(monkeypatch):
    expected = run().results
    monkeypatch.setattr(tasks, "DEADLINE", 0.0)
    pd.testing.assert_frame_equal(numbers(run().results), numbers(expected), check_exact=True)


@pytest.mark.parametrize(
    "damage", [lambda b: b[: len(b) // 2], lambda b: b"", lambda b: b[:40] + bytes(60) + b[100:]]
)
def test_a_damaged_file_is_computed_again(here, caplog, damage):
    expected = run(out="out").results
    (part,) = here.glob("out/rows/*.parquet")
    part.write_bytes(damage(part.read_bytes()))
    assert tsgs.load_results("out").empty
    assert "damaged" in caplog.text
    pd.testing.assert_frame_equal(numbers(run(out="out").results), numbers(expected))


def test_a_full_disk_loses_nothing_that_was_saved(here, monkeypatch):
    saved = run(out="out").results

    def full(table, path, **options):
        path.write_bytes(b"PAR1")
        raise OSError(errno.ENOSPC, "full")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space left on device"):
        patch.setattr(store.pq, "write_table", full)
        run(out="out", replicates=5)
    assert len(list(here.glob("out/rows/*"))) == 1
    pd.testing.assert_frame_equal(tsgs.load_results("out"), saved)
    assert len(run(out="out", replicates=5).results) == 40


def test_opening_a_folder_runs_no_code(plugins, cli):
    run(out="out", estimators=["mine.scaled"], contamination="mine.shift")
    (plugins / "mine.py").write_text("raise SystemExit('imported')")
    del sys.modules["mine"]
    assert len(tsgs.load_results("out")) == 6
    assert cli("report", "out")[0] == 0


def test_a_later_format_is_refused_and_left_alone(here):
    run(out="out")
    text = json.dumps({"format": store.FORMAT + 1})
    (here / "out/study.json").write_text(text)
    for action in (lambda: tsgs.load_results("out"), lambda: run(out="out")):
        with pytest.raises(StudyError, match="Upgrade"):
            action()
    assert (here / "out/study.json").read_text() == text


def test_format_1_opens_whole(here, cli):
    shutil.copytree(Path(__file__).parents[1] / "data/format1", "old")
    written = pd.read_csv("old/summary.csv")
    results = tsgs.load_results("old")
    assert len(results) == written.query("metric == 'lrt'")["replicates"].sum() == 36
    assert results["failure"].notna().sum() == 9
    assert len(tsgs.load_results("old", earlier=True)) == 39
    assert cli("report", "old")[0] == 0
    pd.testing.assert_frame_equal(pd.read_csv("old/summary.csv")[written.columns], written)
