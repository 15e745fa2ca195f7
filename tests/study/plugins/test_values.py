"""Whatever a block returns by name, a metric can ask for, and each metric fails by itself."""

import fractions
import shutil

import numpy as np
import pandas as pd
import pytest
from helpers import numbers
from helpers import small_study as run
from sklearn.covariance import GraphicalLasso

import tsgs
from tsgs.core.errors import StudyError

NO_TRUTH = {"contamination": "icm", "metrics": "cell_recall"}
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
    results = run(out="out", distribution="mine.law", estimators="mle", **NO_TRUTH).results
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


def test_s_and_t_are_the_estimate_and_the_truth_and_other_names_must_be_changed():
    with pytest.raises(StudyError, match=r"needs 'sigma'.* truth\. Rename the parameter"):
        run(metrics={"long": lambda covariance, sigma: 0}, **CLEAN)
    metrics = {
        "kl": lambda T, S: tsgs.lrt_distance(S, T),
        "long": lambda covariance, truth: tsgs.lrt_distance(covariance, truth),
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


def test_a_metric_gets_its_value_although_the_first_scenario_fails():
    def fit(X):
        if len(X) <= X.shape[1]:
            raise ValueError("needs n > p")
        return {"covariance": np.cov(X.T), "weights": np.ones(len(X))}

    metrics = {"mean": lambda weights: weights.mean()}
    assert run(n=[4, 30], estimators=fit, metrics=metrics, **CLEAN).summary["mean"][1] == 1


def test_a_first_parameter_gets_the_table_unless_the_data_have_its_name():
    class Level:
        def fit(self, y):
            self.level_ = y.mean()

    def data(n, p):
        return {"X": np.ones((n, p)), "y": np.full(n, 5.0)}

    estimators = {"y": lambda y: {"level": y.mean()}, "rows": lambda rows: {"level": rows.mean()}}
    settings = {"distribution": data, "metrics": {"it": lambda level: level}} | CLEAN
    assert run(estimators=[estimators, Level], **settings).summary["mean"].tolist() == [5, 1, 5]


def test_the_clean_fit_belongs_to_its_own_scenario():
    def data(n, truth, rng, share=1.0):
        X = rng.multivariate_normal(np.zeros(len(truth)), truth, n)
        return {"X": X, "w": 1.0 * (np.arange(n) < share * n)}

    settings = {"distribution": data, "metrics": "lrt_shift", "contamination": "icm", "k": 5}
    settings |= {"estimators": {"fit": lambda X, w: np.cov(X.T, aweights=w)}, "replicates": 20}
    alone, swept = (run(f"distribution.data.share={s}", **settings) for s in ("1.0", "0.3,0.6,1.0"))
    assert swept.summary["mean"].iloc[-1] == pytest.approx(alone.summary["mean"].item())


@pytest.mark.parametrize("errors", [np.array([np.nan, 1]), {"a": np.nan}, [[1.0], [np.nan, 1]]])
def test_nan_inside_a_returned_value_is_a_failure(errors):
    estimators = {"gaps": lambda X: {"errors": errors}}
    results = run(estimators=estimators, metrics={"covers": lambda errors: 1}, **CLEAN).results
    assert results["failure"].str.contains("'errors' holds NaN").all()


@pytest.mark.parametrize(
    "settings", [{}, {"metrics": {"mine": lambda S, T: 0}}, {"contamination": "thcm"} | {"k": 1}]
)
def test_data_that_never_saw_the_truth_have_none(settings):
    data = {"mine": lambda n, p, rng: rng.normal(size=(n, p))}
    with pytest.raises(StudyError, match="these data have no truth"):
        run(distribution=data, **CLEAN | settings)


def test_a_value_that_cannot_be_kept_does_not_stop_the_run(here):
    estimators = {"fit": lambda X: {"covariance": np.cov(X.T), "share": fractions.Fraction(1, 3)}}
    assert len(run(estimators=estimators, keep_estimates=True, out="o", **CLEAN).results) == 4


def test_an_estimators_own_s_is_not_taken_for_its_estimate():
    def shrunk(X):
        return {"S": np.cov(X.T), "covariance": np.eye(4)}

    results = run(estimators=shrunk, metrics={"error": lambda S, T: np.trace(S - T)}).results
    assert results["error"].isna().all()
    assert results["failure"].str.contains("'S', which is also short for estimate").all()


def test_the_outliers_of_a_distribution_and_of_a_contamination_are_both_marked():
    def first_row(n, truth, rng):
        X = rng.standard_normal((n, len(truth)))
        return {"X": X, "contaminated": np.indices(X.shape)[0] == 0}

    def last_row(X):
        X[-1] = 9
        return X

    count = {"count": lambda contaminated: contaminated.sum()}
    study = run(distribution=first_row, contamination=last_row, estimators="mle", metrics=count)
    assert set(study.results["count"]) == {8}


class Seeded:
    def __init__(self, random_state=None, limit=2):
        self.random_state, self._limit = random_state, limit

    def fit(self, X):
        self.seed_ = self.random_state


def test_an_object_keeps_its_own_seed_and_refuses_a_setting_that_it_would_ignore():
    metrics = {"used": lambda seed: seed}
    results = run(estimators={"own": Seeded(7), "free": Seeded()}, metrics=metrics).results
    assert results.groupby("estimator")["used"].nunique().to_dict() == {"own": 1, "free": 3}
    assert set(results.query("estimator == 'own'")["used"]) == {7}
    with pytest.raises(StudyError, match="has no attribute limit"):
        run("estimator.own.limit=1,9", estimators={"own": Seeded()}, metrics=metrics)


def test_asking_for_the_estimates_of_stored_fits_is_not_ignored(here, caplog):
    run(estimators="mle", out="out")
    run(estimators="mle", out="out", keep_estimates=True)
    assert "The stored fits have no estimates" in caplog.text
