"""Correlations, distributions, contaminations and metrics that are written in R."""

import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, numbers
from helpers import small_study as run

import tsgs
from tsgs.core.errors import StudyError

pytestmark = pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")

STUDY = """
correlation <- function(p, rho = 0.5) rho^abs(outer(1:p, 1:p, "-"))
distribution <- function(n, truth) {
  X <- matrix(rnorm(n * ncol(truth)), n) %*% chol(truth) + 7
  list(X = X, true_location = t(rep(7, ncol(truth))), true_rho = truth[1, 2])
}
contamination <- function(data, fraction, k, true_location, out.sign = 1) {
  bad <- matrix(runif(length(data)) < fraction, nrow(data))
  data[bad] <- true_location[1] + out.sign * k
  list(X = data, contaminated = bad)
}
estimate <- function(X) list(covariance = cov(X), location = colMeans(X), total = sum(X))
metric <- function(S, true_rho, contaminated, flagged, k, X) {
  stopifnot(is.logical(contaminated), dim(contaminated) == dim(X))
  c(low = cov2cor(S)[1, 2] - true_rho, k = k, sum = sum(X), flags = is.null(flagged))
}
"""
IN_R = dict.fromkeys(["correlation", "distribution", "contamination"], "study.R")
IN_R |= {"estimators": ["mle", "study.R"], "metrics": ["lrt", "location_error", "study.R"]}


def test_one_file_holds_every_kind_of_block(here):
    (here / "study.R").write_text(STUDY)
    sweeps = "correlation.rho=0.2,0.8", "contamination.study.R.out.sign=-1"
    results = run(*sweeps, out="out", **IN_R).results
    assert results["failure"].isna().all()
    assert results["study.R.k"].equals(results["k"])
    assert set(results["correlation.study.R.rho"]) == {0.2, 0.8}
    ours, theirs = (rows for _, rows in results.groupby("estimator"))
    assert list(ours["study.R.sum"]) == list(theirs["study.R.sum"])
    assert list(ours["study.R.low"]) == pytest.approx(list(theirs["study.R.low"]))
    assert ours["study.R.sum"].nunique() == len(ours)
    row = results.iloc[-1]
    (here / "study.R").unlink()
    sample = tsgs.replay("out", row)
    assert sample.X.sum() == pytest.approx(row["study.R.sum"])
    assert sample.truth[0, 2] == pytest.approx(0.8**2)
    assert set(sample.X[sample.contaminated]) == {7 - row["k"]}
    assert tsgs.table("out", "study.R").shape == (2, 8)


@pytest.mark.slow
def test_draws_in_r_are_the_same_on_any_workers_and_shards(here, cli):
    (here / "study.R").write_text("offset <- rnorm(1)\n" + STUDY.replace("+ 7", "+ 7 + offset"))
    whole = numbers(run(out="whole", **IN_R).results)
    pd.testing.assert_frame_equal(numbers(run(jobs=2, **IN_R).results), whole)
    for index in (1, 2):
        run(out=f"part{index}", shard=(index, 2), **IN_R)
    assert cli("merge", "joined", "part1", "part2")[0] == 0
    pd.testing.assert_frame_equal(numbers(tsgs.load_results("joined")), whole)
    pd.testing.assert_frame_equal(numbers(tsgs.run_study("whole", jobs=1).results), whole)


@pytest.mark.slow
def test_draws_in_r_are_the_same_on_dask(here):
    distributed = pytest.importorskip("distributed")
    (here / "study.R").write_text(STUDY)
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with distributed.LocalCluster(processes=False, protocol="tcp", **options) as cluster:
        remote = run(dask=cluster.scheduler_address, **IN_R).results
    pd.testing.assert_frame_equal(numbers(remote), numbers(run(**IN_R).results))


def test_blocks_in_r_and_in_python_pass_values_to_each_other(here):
    (here / "mixed.R").write_text(
        "contamination <- function(X, true_beta) list(X = X, true_sum = sum(true_beta))\n"
        "metric <- function(slopes, true_beta) max(abs(slopes - true_beta))"
    )

    def regression(n, p, rng):
        X, beta = rng.normal(size=(n, p)), np.arange(1.0, p)
        X[:, -1] = X[:, :-1] @ beta
        return {"X": X, "true_beta": beta}

    def least_squares(X):
        return {"slopes": np.linalg.lstsq(X[:, :-1], X[:, -1])[0]}

    blocks = {"distribution": regression, "contamination": "mixed.R", "estimators": least_squares}
    results = run(**blocks, metrics=["mixed.R", {"sum": lambda true_sum: true_sum}]).results
    assert results["mixed.R"].max() < 1e-12
    assert set(results["sum"]) == {6}


@pytest.mark.parametrize(
    ("trouble", "message"),
    [("quit(status = 7)", "bad.R: R ended with status 7"), ("stop('too far')", "bad.R: too far")],
)
def test_a_crash_or_an_error_costs_one_sample(here, trouble, message):
    (here / "bad.R").write_text(f"contamination <- function(X) if (X[1, 1] > 0.8) {trouble} else X")
    settings = {"estimators": "mle", "replicates": 12, "p": 3}
    clean = run(contamination="clean", metrics={"first": lambda X: X[0, 0]}, **settings).results
    results = run(contamination="bad.R", **settings).results
    assert 0 < (clean["first"] > 0.8).sum() < 12
    assert list(results["failure"].fillna("").str.contains(message)) == list(clean["first"] > 0.8)
    assert list(results["lrt"].isna()) == list(clean["first"] > 0.8)


@pytest.mark.parametrize(
    ("group", "source", "message"),
    [
        ("contamination", "f <- function(X) X", "It defines none of estimate, correlation"),
        ("metrics", "estimate <- cov", "must define metric .* It defines estimate"),
        ("correlation", "correlation <- function(d) diag(d)", "needs 'd'.* Rename"),
        ("correlation", "correlation <- function(p) stop('no')", "s.R: no"),
        ("correlation", "correlation <- function(p) diag(2)", r"shape \(4, 4\)"),
        ("distribution", "distribution <- function(n, p) 'text'", "must return numbers"),
        ("distribution", "distribution <- function(n, p) diag(1, n, p)", "have no truth"),
        ("metrics", "metric <- function(Sigma) 1", "needs 'Sigma'"),
    ],
)
def test_a_block_that_cannot_work_is_refused(here, group, source, message):
    (here / "s.R").write_text(source)
    with pytest.raises(StudyError, match=message):
        run(**{group: "s.R"})


@pytest.mark.parametrize("source", ["cov", "function(...) cov(...)", "function(x = NULL) cov(x)"])
def test_the_first_argument_gets_the_table(here, source):
    (here / "s.R").write_text(f"estimate <- {source}")
    ours, theirs = run(estimators=[{"cov": lambda X: np.cov(X.T)}, "s.R"], k=2).summary["mean"][:2]
    assert ours == pytest.approx(theirs)


@pytest.mark.parametrize(("settings", "expected"), [({}, 0.1), ({"jitter": 0}, 0)])
def test_a_contamination_keeps_its_own_default_jitter(here, settings, expected):
    (here / "s.R").write_text(
        "contamination <- function(X, jitter = 0.1) list(X = X, given = jitter)\n"
        "metric <- function(given) given"
    )
    assert set(run(contamination="s.R", metrics="s.R", **settings).results["s.R"]) == {expected}


def test_a_default_jitter_that_is_computed_must_be_set(here):
    (here / "s.R").write_text("contamination <- function(X, k, jitter = k / 10) X")
    with pytest.raises(StudyError, match=r"is no number\. Set jitter"):
        run(contamination="s.R")


def test_no_value_goes_to_an_argument_whose_name_it_only_begins(here):
    (here / "s.R").write_text(
        "contamination <- function(X, keep = 7, ...) list(X = X, keep = keep, size = list(...)$k)\n"
        "metric <- function(keep, size) c(keep = keep, size = size)"
    )
    results = run(contamination="s.R", metrics="s.R").results
    assert set(results["s.R.keep"]) == {7}
    assert results["s.R.size"].equals(results["k"])


def test_a_generic_passes_on_only_what_it_was_given(here):
    (here / "s.R").write_text(
        'estimate <- function(X, keep = 2, ...) UseMethod("estimate")\n'
        "estimate.default <- function(X, ...) cov(X, ...)"
    )
    ours, theirs = run(estimators=["mle", "s.R"], k=2).summary["mean"][:2]
    assert ours == pytest.approx(theirs)


def test_a_value_that_equals_its_default_is_another_setting(here):
    (here / "s.R").write_text("metric <- function(X, scale = 1) missing(scale)")
    assert run(metrics="s.R", out="out").summary["mean"].eq(1).all()
    assert run("metric.s.R.scale=1.0", metrics="s.R", out="out").summary["mean"].eq(0).all()


@pytest.mark.slow
def test_the_generators_of_cellwise_agree_with_structured(here):
    if subprocess.run(["Rscript", "-e", "library(cellWise)"], capture_output=True).returncode:
        pytest.skip("cellWise is not installed")
    example = ROOT / "examples/cellmcd_design.yaml"
    summary = tsgs.run_study(example, "k=3", "fraction=0.1", "estimators=tsgs").summary
    theirs, ours = (rows.reset_index() for _, rows in summary.groupby("contamination"))
    assert (abs(ours["mean"] - theirs["mean"]) < 3 * np.hypot(ours["mcse"], theirs["mcse"])).all()
