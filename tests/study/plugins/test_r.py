"""Estimators written in R. All but the first test need Rscript."""

import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from helpers import numbers
from helpers import small_study as run

import tsgs
from tsgs.core.errors import StudyError

needs_r = pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")

METHOD = """
cat("x", file = "starts", append = TRUE)
estimate <- function(X, scale.by = 1, use = "complete.obs", noise = FALSE) {
  print("chatter")
  stopifnot(!any(is.nan(X)))
  S <- cov(X, use = use) * scale.by * (1 + noise * runif(1))
  list(covariance = S, location = colMeans(X, na.rm = TRUE), flagged = X > 8)
}
"""
MOODY = """
estimate <- function(X) {
  if (X[1, 1] > 1) quit(status = 7)
  if (X[1, 1] > 0) stop("tr\\u00e8s mauvais")
  if (X[1, 1] < -1) repeat {}
  warning("hmm")
  cov(X)
}
"""
RRCOV = ["r_mcd", "r_detmcd", "r_ogk", "r_mm", "r_mrcd"]


def skip_without(package):
    if subprocess.run(["Rscript", "-e", f"library({package})"], capture_output=True).returncode:
        pytest.skip(f"{package} is not installed")


def test_without_r_the_study_is_refused_with_the_command(here, monkeypatch, cli):
    monkeypatch.setenv("PATH", str(here))
    with pytest.raises(StudyError, match="apt-get install r-base-core"):
        run(estimators=["r_mcd"], out="out")
    assert not (here / "out").exists()
    assert "reweighted MCD, from the package rrcov" in cli("list")[1]


@needs_r
def test_an_r_function_gets_the_sample_and_its_parameters(here):
    (here / "mine.R").write_text(METHOD)
    metrics = ["lrt", "location_error", "cell_recall"]
    settings = {"estimators": ["mle", "mine.R"], "metrics": metrics, "contamination": "icm", "k": 9}
    results = run("estimator.mine.R.scale.by=1,2", **settings).results
    mle, same, doubled = (results[metrics][first : first + 3].to_numpy() for first in (0, 3, 6))
    assert list(results["estimator"].unique()) == ["MLE", "mine.R"]
    assert same[:, :2] == pytest.approx(mle[:, :2])
    assert (doubled[:, 0] > same[:, 0]).all()
    assert (same[:, 2] == 1).all()
    assert (here / "starts").read_text() == "xxx"  # to plan, to check and to run
    assert run("estimator.mine.use=pairwise", missing=0.02, **settings).results["lrt"].notna().all()
    with pytest.raises(StudyError, match=r"Did you mean 'scale\.by'"):
        run("estimator.mine.R.scale.bi=2", **settings)


@pytest.mark.slow
@needs_r
def test_seeds_and_edits(here):
    (here / "mine.R").write_text('source("helper.R")' + METHOD.replace("* scale.by", "* factor"))
    (here / "helper.R").write_text("factor <- 1\n")
    settings = {"estimators": ["mine.R"], "estimator.mine.R.noise": True}
    first = run(out="out", **settings).results
    assert first["failure"].isna().all()
    pd.testing.assert_frame_equal(numbers(run(jobs=2, **settings).results), numbers(first))
    (here / "helper.R").write_text("factor <- 10\n")
    second = run(out="out", **settings).results
    (here / "mine.R").write_text(METHOD.replace("* scale.by", "* 100"))
    assert (first["lrt"] < second["lrt"]).all()
    assert (second["lrt"] < run(out="out", **settings).results["lrt"]).all()


@pytest.mark.slow
@needs_r
def test_errors_warnings_exits_and_hangs_land_on_their_rows(here):
    (here / "moody.R").write_text(MOODY)
    settings = {"p": 3, "contamination": "clean", "replicates": 12, "timeout": 3}
    results = run(estimators=["moody.R"], out="out", **settings).results
    firsts = np.array([tsgs.replay("out", row).X[0, 0] for _, row in results.iterrows()])
    kinds = ["Timeout: no result after 3 s.", "RWarning: hmm", "RError: moody.R: très mauvais"]
    kinds += ["RError: moody.R: R ended with status 7."]
    outcomes = results["failure"].fillna(results["warning"])
    assert list(outcomes) == [kinds[i] for i in np.digitize(firsts, [-1, 0, 1])]
    assert outcomes.nunique() >= 3


@needs_r
@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("library(nosuchpkg)", r'install\.packages\("nosuchpkg"\)'),
        ("estimate <- function(X) nosuchpkg::f(X)", r'install\.packages\("nosuchpkg"\)'),
        ("estimate <- function(X) library(nosuchpkg)", r"install\.packages"),
        ("estimate <- function(X) {", "unexpected end of input"),
        ("other <- function(X) cov(X)", "must define estimate"),
    ],
)
def test_a_file_that_cannot_work_is_refused_before_any_fit(here, source, message):
    (here / "mine.R").write_text(source)
    with pytest.raises(StudyError, match=message):
        run(estimators=["mine.R"])


@pytest.mark.slow
@needs_r
@pytest.mark.parametrize(
    ("package", "names"),
    [
        ("rrcov", RRCOV),
        ("GSE", ["r_tsgs"]),
        ("cellWise", ["r_cellmcd", "r_di"]),
    ],
)
def test_the_packaged_blocks(package, names):
    skip_without(package)
    summary, results = run(estimators=names, n=200, contamination="icm", fraction=0.02, k=30)
    assert not summary["failures"].any()
    assert (summary["mean"] < 2).all()
    assert results["seconds"].sum() > 0.01


@pytest.mark.slow
@needs_r
def test_methods_do_not_see_each_others_helpers(here):
    for name, factor in [("a", 1), ("b", 100)]:
        (here / name).mkdir()
        (here / name / "m.R").write_text('source("h.R"); estimate <- function(X) factor * cov(X)')
        (here / name / "h.R").write_text(f"factor <- {factor}\n")
    estimators = ["mle", {"A": {"_target_": "a/m.R"}, "B": {"_target_": "b/m.R"}}]
    mle, a, b = run(estimators=estimators, contamination="clean").summary["mean"]
    assert mle == pytest.approx(a)
    assert b > 100


@pytest.mark.slow
@needs_r
def test_a_file_named_like_this_package_is_the_users(here):
    (here / "tsgs.R").write_text(
        "estimate <- function(X) { if (X[1, 1] > 0.5) Sys.sleep(3); cov(X) }"
    )
    settings = {"p": 3, "contamination": "clean", "replicates": 12, "timeout": 2}
    results = run(estimators=["mle", "tsgs.R"], **settings).results
    mle, theirs = results["lrt"].to_numpy().reshape(2, 12)
    assert results["failure"].str.startswith("Timeout").any()
    assert np.isfinite(theirs).sum() > 2
    assert theirs[np.isfinite(theirs)] == pytest.approx(mle[np.isfinite(theirs)])


@needs_r
def test_one_methods_options_and_packages_do_not_reach_another(here):
    (here / "loud.R").write_text(
        "options(factor = 9); library(splines); estimate <- function(X) cov(X)"
    )
    (here / "quiet.R").write_text(
        "estimate <- function(X, set = FALSE) {\n  if (set) options(digits = 3)\n"
        "  cov(X) * getOption('factor', 1) * (1 + exists('bs')) * getOption('digits') / 7\n}"
    )
    settings = {"estimator.quiet.R.set": [True, False], "contamination": "clean"}
    loud, tuned, quiet = run(estimators=["loud.R", "quiet.R"], **settings).summary["mean"]
    assert tuned != quiet == pytest.approx(loud)


@needs_r
@pytest.mark.parametrize("locale", ["C", "C.UTF-8"])
def test_a_long_file_with_an_accent_and_an_extra_number(here, monkeypatch, locale):
    monkeypatch.setenv("LC_ALL", locale)
    method = "estimate <- function(X) list(covariance = cov(X), letters = nchar('Mächler'))\n"
    (here / "long.R").write_text("# A long comment.\n" * 1000 + method, "utf-8")
    metrics = {"count": lambda extras: extras["letters"]}
    assert set(run(estimators="long.R", metrics=metrics).results["count"]) == {7}


@needs_r
def test_an_error_in_r_keeps_its_calls(here):
    (here / "deep.R").write_text("inner <- function() stop('no'); estimate <- function(X) inner()")
    run(estimators="deep.R", out="out")
    (kept,) = here.glob("out/tracebacks/*.json")
    assert "inner()" in kept.read_text()


@pytest.mark.slow
@needs_r
@pytest.mark.parametrize(
    ("package", "names"),
    [("rrcov", RRCOV), ("GSE", ["r_tsgs"]), ("cellWise", ["r_cellmcd", "r_di"])],
)
def test_the_packaged_blocks_with_missing_cells(package, names):
    skip_without(package)

    def with_gaps(X, rng):
        X[rng.choice(len(X), 12, replace=False), rng.integers(4, size=12)] = 30
        X[0], X[1, :3] = np.nan, np.nan  # rows that the packages leave out
        X[2::40, 0] = np.nan
        return X

    def recall(flagged, X):
        return (
            np.nan
            if flagged is None
            else flagged[(X == 30) & ~np.isnan(X).any(axis=1)[:, None]].mean()
        )

    results = run(estimators=names, n=200, contamination=with_gaps, metrics=["lrt", recall]).results
    assert (results["lrt"] < 2).all()
    assert results["warning"].str.contains("missing").all()
    assert results["recall"].isna().all() if package == "rrcov" else (results["recall"] == 1).all()


@pytest.mark.slow
@needs_r
@pytest.mark.parametrize(
    ("package", "names"), [("rrcov", RRCOV), ("GSE", ["r_tsgs"]), ("cellWise", ["r_cellmcd"])]
)
def test_the_packaged_blocks_are_consistent(package, names):
    def variance(estimate, X):
        return np.trace(estimate) / X.var(axis=0).sum()

    skip_without(package)
    clean = {"n": 4000, "correlation": "identity", "contamination": "clean"}  # MRCD shrinks others
    summary, _ = run(estimators=names, metrics=[variance], **clean)
    assert list(summary["mean"]) == pytest.approx([1] * len(names), abs=0.04)


@pytest.mark.slow
@needs_r
@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("r_mm", {"bdp": 0.1, "eff": 0.7, "maxiter": 1}),
        ("r_ogk", {"niter": 1, "beta": 0.7}),
        ("r_mcd", {"alpha": 0.9, "nsamp": 2, "raw.only": True, "use.correction": False}),
        ("r_detmcd", {"alpha": 0.9, "maxcsteps": 1, "raw.only": True, "use.correction": False}),
        ("r_mrcd", {"alpha": 0.9, "maxcsteps": 1, "rho": 0.5, "maxcond": 5}),
    ],
)
def test_each_parameter_of_a_packaged_block_has_an_effect(name, changes):
    skip_without("rrcov")
    cases = [{}, *({f"estimator.{name}.{key}": value} for key, value in changes.items())]
    settings = {"p": 10, "n": 200, "distribution": "student_t", "contamination": "clean"}
    summary, _ = run(estimators=name, cases=cases, **settings)
    assert summary["mean"].nunique() == len(cases)
