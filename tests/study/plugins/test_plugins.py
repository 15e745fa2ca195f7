"""The user's own estimators, models and metrics."""

import os
import sys
import sysconfig
import time

import numpy as np
import pandas as pd
import pytest
from helpers import numbers
from helpers import small_study as run
from sklearn.covariance import MinCovDet

import tsgs
from tsgs.core.errors import StudyError
from tsgs.study.config.plan import make_plan
from tsgs.study.config.resolve import load_config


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


@pytest.mark.slow
def test_python_objects_and_the_global_generator_with_two_workers(plugins):
    def halved(X):
        return np.cov(X.T) / 2

    estimators = [halved, "mine.noisy", {"mcd90": MinCovDet(support_fraction=0.9)}, tsgs.HSD]
    one, two = (run(estimators=estimators, jobs=jobs).results for jobs in (1, 2))
    assert list(one["estimator"].unique()) == ["halved", "mine.noisy", "mcd90", "HSD"]
    assert one["failure"].isna().all()
    pd.testing.assert_frame_equal(numbers(one), numbers(two), check_exact=True)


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


def test_replay_runs_the_plug_in_as_it_was(here):
    (here / "project").mkdir()
    (here / "project/outliers.py").write_text("def far(X, k):\n    return X + k\n")
    (here / "project/study.yaml").write_text("contamination: outliers.far\nk: 500\nreplicates: 1")
    results = tsgs.run_study("project/study.yaml", out="out", jobs=1).results
    (here / "project/outliers.py").write_text("def far(X, k):\n    return X\n")
    assert tsgs.replay("out", results.iloc[0]).X.min() > 400


@pytest.mark.slow
def test_a_crash_in_a_metric_is_called_that():
    results = run(
        estimators=["mle"], metrics={"fatal": lambda S: os._exit(1)}, replicates=1
    ).results
    assert results["failure"].str.startswith("Crashed in a metric").all()


@pytest.mark.skipif(sys.platform == "win32", reason="a link needs privileges there")
def test_the_standard_library_is_not_the_users_code_behind_a_link(plugins, monkeypatch):
    """Homebrew's Python names its library by one path, and imports from it by another."""
    (plugins / "link").symlink_to(sysconfig.get_path("stdlib"))
    monkeypatch.setattr(sysconfig, "get_path", lambda name: str(plugins / "link"))
    (block,) = make_plan(load_config(None, ["estimators=mine.moody"])).estimators
    assert list(block.source.files) == ["helper.py", "mine.py"]


def test_a_block_that_only_shares_a_name_with_ours_takes_nothing_from_it(here):
    (here / "own.py").write_text("import numpy as np\ndef mcd(X):\n    return np.cov(X.T)")
    assert set(run(estimators=[{"_target_": "own.mcd"}]).summary["estimator"]) == {"mcd"}


def test_a_contamination_that_hangs_at_a_large_k_costs_only_those_fits():
    def slow(X, fraction, k):
        time.sleep(1000 * (k > 5))
        return X

    summary = run(contamination=slow, estimators="mle", replicates=1, timeout=1).summary
    assert summary.set_index("k")["failures"].to_dict() == {2: 0, 9: 1}
