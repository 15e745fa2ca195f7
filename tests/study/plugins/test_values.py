"""Whatever a block returns by name, a metric can ask for, and each metric fails by itself."""

import shutil

import numpy as np
import pandas as pd
import pytest
from helpers import numbers
from helpers import small_study as run
from sklearn.covariance import GraphicalLasso

import tsgs
from tsgs.core.errors import StudyError

CLEAN = {"contamination": "clean", "replicates": 4}


def tagged(n, p, rng):
    X = rng.standard_normal((n, p))
    return {"X": X, "true_sums": X.sum(axis=0), "truth": np.eye(p)}


def shifted(X, k, true_sums):
    return {"X": X + k, "shift": k * len(X) + 0 * true_sums}


def sums(X):
    return {"sums": X.sum(axis=0), "names": ["a", "b"], "thing": object(), "stamp": 3}


def gap(sums, true_sums, shift, names):
    return {"largest": np.abs(sums - true_sums - shift).max(), "names": len(names)}


BY_NAME = {"distribution": tagged, "contamination": shifted, "estimators": sums, "metrics": gap}


def test_values_travel_from_every_block_to_a_metric_with_several_results(here):
    summary, results = run(out="out", **BY_NAME)
    assert summary["metric"].unique().tolist() == ["gap.largest", "gap.names"]
    assert results["gap.largest"].max() < 1e-9
    assert set(results["gap.names"]) == {2}


@pytest.mark.slow
def test_kept_values_serve_a_new_metric_and_what_cannot_be_kept_is_fitted_again(here):
    first = run(out="out", keep_estimates=True, **BY_NAME).results
    more = BY_NAME | {"metrics": [gap, {"first": lambda sums, stamp: sums[0] + stamp}]}
    second = run(out="out", keep_estimates=True, **more).results
    assert second["seconds"].equals(first["seconds"])
    pd.testing.assert_frame_equal(
        *(numbers(r).drop(columns="scenario") for r in (second, run(**more).results))
    )
    last = run(out="out", **BY_NAME | {"metrics": {"is": lambda thing: thing is not None}}).results
    assert set(last["is"]) == {1}


def test_replay_gives_what_the_models_returned(here):
    (here / "mine.py").write_text(
        "def law(n, p, rng):\n    return dict(X=rng.random((n, p)), b=[1, 2])"
    )
    results = run(out="out", distribution="mine.law", estimators="mle").results
    X, _, _, _ = sample = tsgs.replay("out", results.iloc[0])
    assert (sample.values["b"].tolist(), sample.values["X"] is X) == ([1, 2], True)


@pytest.mark.parametrize(
    ("metric", "lacking"),
    [
        (lambda sum, true_sums: 0, "sum"),
        (lambda truth, X, absent: 0, "absent"),
        (lambda S, T: 0, "S"),
        (tsgs.lrt_distance, "estimate"),
    ],
)
def test_a_metric_that_asks_for_what_nothing_returns_is_refused(here, metric, lacking):
    with pytest.raises(StudyError, match=f"needs '{lacking}'.*There are: .*stamp, sums, thing"):
        run(out="out", **BY_NAME | {"metrics": {"mine": metric}})
    assert not (here / "out/rows").exists()


def test_the_first_parameters_of_a_metric_may_still_have_any_name():
    metrics = {
        "kl": lambda p, q: tsgs.lrt_distance(p, q),
        "long": lambda covariance, sigma: tsgs.lrt_distance(covariance, sigma),
        "own": lambda S, n_iter=-1: n_iter,
    }
    results = run(metrics=["lrt", metrics], **CLEAN).results
    assert results["kl"].equals(results["lrt"])
    assert results["long"].equals(results["lrt"])
    assert set(results["own"]) == {-1}


def test_a_name_that_two_blocks_return_scores_nothing():
    estimators = {"same": lambda X: {"true_sums": X.sum(axis=0), "k": 77}}
    metrics = {"a": lambda true_sums: true_sums[0], "b": lambda k: k}
    results = run(distribution=tagged, estimators=estimators, metrics=metrics).results
    assert results["failure"].str.count("which the data have too").eq(2).all()
    with pytest.raises(StudyError, match="true_precision"):
        run(distribution={"mine": lambda n, p: {"X": np.ones((n, p)), "precision": np.eye(p)}})


def test_a_useless_precision_spoils_only_the_metrics_that_ask_for_it():
    estimators = {"both": lambda X: {"covariance": np.cov(X.T), "precision": np.ones(4)}}
    summary = run(estimators=estimators, metrics=["lrt", "precision_error"], **CLEAN).summary
    assert summary["failures"].tolist() == [0, 4]


def test_the_engine_supplies_the_inverse_of_whichever_matrix_is_returned():
    def inverse(X):
        return {"precision": np.linalg.inv(np.cov(X.T))}

    zeros = {"zeros": lambda precision: (precision == 0).sum()}
    estimators = ["mle", inverse, GraphicalLasso(alpha=0.9)]
    results = run(estimators=estimators, metrics=["lrt", "precision_error", zeros], **CLEAN).results
    mle, inverted, lasso = results[["lrt", "precision_error", "zeros"]].to_numpy().reshape(3, 4, 3)
    assert inverted == pytest.approx(mle)
    assert (lasso[:, 2] > 0).all()


def test_each_metric_decides_whether_it_can_score_an_estimate(here):
    estimators = {
        "singular": lambda X: np.cov(X.T),
        "indefinite": lambda X: np.diag(np.arange(8.0) - 0.5),
    }
    metrics = ["frobenius", "lrt", "precision_error"]
    study = run(p=8, n=6, estimators=estimators, metrics=metrics, out="out", **CLEAN)
    failures = study.summary.pivot(index="estimator", columns="metric", values="failures")
    assert failures.loc[list(estimators), metrics].to_numpy().tolist() == [[0, 4, 4], [0, 4, 0]]
    assert study.results["failure"].isna().all()
    alone = run(p=8, n=6, estimators=estimators, out="out", **CLEAN).results
    assert alone["failure"].str.contains("not positive definite").all()


@pytest.mark.parametrize("nothing", [{"b": np.nan}, {"other": 1}])
def test_an_estimator_cannot_win_by_returning_nothing_useful(nothing):
    def error(b):
        return 0.01 + (b > 0.5) * 0.99  # which a NaN would pass

    error.ranked = True
    estimators = {
        "picky": lambda X: {"b": 0.1} if X[0, 0] > 0 else nothing,
        "honest": lambda X: {"b": 1},
    }
    study = run(estimators=estimators, metrics=error, contamination="clean", replicates=12)
    assert 0 < study.summary["failures"][0] < 12
    assert "<b>1.00</b>" in study._repr_html_()


@pytest.mark.slow
def test_a_metric_that_never_works_ends_the_command_with_an_error(here, cli):
    (here / "mine.py").write_text("def vector(estimate):\n    return estimate[0]")
    status, _, message = cli(
        "run", "p=3", "k=2", "replicates=2", "metrics=lrt,mine.vector", "--jobs", 1
    )
    assert (status, "dict of single numbers" in message) == (1, True)


@pytest.mark.slow
def test_each_value_of_a_metric_is_searched_and_focused_on():
    def corners(estimate):
        return {"high": estimate[0, 0], "low": 1 / estimate[0, 0]}

    settings = {"estimators": "mle", "metrics": corners, "contamination": "icm"}
    found = run(k="interval(0, 9)", budget=100, **settings).searched.set_index("metric")["k"]
    assert found["corners.low"] < 2 < 8 < found["corners.high"]
    planned = run(k=[0, 4, 9], focus="worst", replicates=30, **settings).summary["planned"]
    assert planned.tolist() == [30, 20, 30] * 2


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")
def test_r_returns_values_by_name(here):
    (here / "mine.R").write_text(
        "estimate <- function(X) list(precision = solve(cov(X)), means = colMeans(X), "
        "cube = array(1:12, 2:4 - c(0, 0, 2)), ok = TRUE, note = 'text')"
    )

    def check(means, cube, ok, X):
        return np.allclose(means, X.mean(axis=0)) and cube[1, 2, 0] == 6 and ok.dtype == bool

    results = run(estimators=["mine.R", "mle"], metrics=["lrt", check], **CLEAN).results
    assert results["lrt"][:4].tolist() == pytest.approx(results["lrt"][4:].tolist())
    assert set(results["check"][:4]) == {1}
