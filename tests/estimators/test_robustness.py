"""Statistical behaviour, on a few replicates of the paper's design."""

import runpy

import numpy as np
import pytest
from helpers import ROOT, normal_sample
from scipy.linalg import eigvalsh

import tsgs
from tsgs.core.errors import BreakdownError
from tsgs.simulate.contamination import thcm


def means(**settings):
    summary = tsgs.run_study(jobs=1, **settings).summary
    assert not summary["failures"].any()
    return summary


# By estimator, contamination, p and k; docs/reproduction.md discusses these.
BETTER_THAN_R = {
    (name, "thcm", p, k) for name in ("2SGS", "GRE-C") for p, k in [(10, 6), (10, 8), (20, 14)]
} - {("2SGS", "thcm", 10, 6)}


@pytest.mark.slow
def test_the_losses_agree_with_the_r_packages_on_the_same_tables():
    points = runpy.run_path(str(ROOT / "benchmarks/peer_curves.py"))["compare_with_r"](jobs=1)
    assert points["pairs"].value_counts().to_dict() == {24: 51, 200: 15}  # no fit failed
    assert points["geometric_error"].median() < 0.025  # or noise would excuse anything
    assert points["geometric"].drop(list(BETTER_THAN_R)).between(2 / 3, 3 / 2).all()
    assert (points["geometric"][list(BETTER_THAN_R)] < 1).all()
    for gap, error in [
        (points["ratio"] - 1, points["error"]),
        (np.log(points["geometric"]), points["geometric_error"]),
    ]:
        tolerance = np.maximum(3 * error, 0.01)  # under 1% is of no consequence
        assert not (gap > tolerance).any()
        assert set(points.index[gap < -tolerance]) <= BETTER_THAN_R


def test_the_refined_start_rejects_a_point_mass_that_the_plain_one_takes_in():
    estimators = {"refined": tsgs.TSGS(), "plain": tsgs.TSGS(refine=False)}
    refined, plain = means(estimators=estimators, n=400, contamination="thcm", k=10, replicates=20)[
        "mean"
    ]
    assert refined < plain / 2


@pytest.mark.filterwarnings("ignore:The sample is small")
def test_a_discrete_table_that_the_plain_start_fits_is_fitted():
    X = np.floor(3 * np.random.RandomState(0).uniform(size=(20, 5)))
    for seed in range(8):
        assert np.linalg.eigvalsh(tsgs.TSGS(random_state=seed).fit(X).covariance_)[0] > 0.01


@pytest.mark.parametrize("estimator", [tsgs.MCD, tsgs.MVE])
@pytest.mark.parametrize("share", [0, 0.1, 0.2, 0.3])
def test_far_outliers_do_not_inflate_a_reweighted_fit(estimator, share):
    X = np.random.default_rng(0).normal(size=(5000, 4))
    X[: int(5000 * share)] += 30
    assert 0.97 < estimator().fit(X).covariance_.diagonal().mean() < 1.1


@pytest.mark.filterwarnings("ignore:The columns")
@pytest.mark.parametrize("width", [1e-1, 1e-3, 1e-5])
def test_tyler_keeps_a_thin_direction(width):
    X = np.random.default_rng(0).normal(size=(400, 4))
    X[:, 3] = X[:, :3].sum(axis=1) + width * X[:, 3]
    v = np.array([1, 1, 1, -1])
    assert np.sqrt(v @ tsgs.Tyler().fit(X).covariance_ @ v) == pytest.approx(width, rel=0.15)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("p", [1, 2, 3])
def test_tyler_converges_where_its_centre_is_a_row(p):
    X = np.random.default_rng(0).normal(size=(101, p))
    X[:10] = 0
    fit = tsgs.Tyler().fit(X)
    assert fit.converged_
    assert np.abs(fit.location_).max() < 0.3


def test_a_column_that_the_outliers_make_constant_is_a_breakdown():
    settings = {"contamination": "icm", "fraction": [0.45, 0.7], "k": 10, "replicates": 10}
    summary = means(estimators=["mle", "tsgs"], **settings).set_index("estimator")
    assert np.isinf(summary.loc["2SGS", "mean"]).all()
    assert np.isfinite(summary.loc["MLE", "mean"]).all()


def test_large_cells_break_the_casewise_estimators_and_not_the_cellwise_ones():
    estimators = ["mcd", "fs", "mve_s", "tsgs", "snipem", "cellmcd"]
    lrt = means(contamination="icm", k=100, replicates=10, estimators=estimators)["mean"]
    assert lrt[:3].min() > 500
    assert lrt[3:].max() < 8


@pytest.mark.parametrize(("n", "p", "k"), [(50, 10, 6), (200, 20, 12)])
def test_repeated_outliers_hardly_ever_make_a_fit_collapse_and_never_silently(n, p, k):
    rng, collapses = np.random.default_rng(0), 0
    for _ in range(15_000 // n):
        truth = tsgs.random_correlation(p, rng=rng)
        X = thcm(rng.multivariate_normal(np.zeros(p), truth, n), truth, 0.1, k, rng)
        try:
            assert eigvalsh(tsgs.TSGS().fit(X).covariance_, truth)[0] > 1e-3
        except BreakdownError:
            collapses += 1
    assert collapses <= 2


@pytest.mark.parametrize("missing", [0.0, 0.1])
def test_columns_that_really_are_nearly_collinear_stay_so(missing):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 5))
    X[:, 4] = X[:, 0] + X[:, 1] + 0.01 * X[:, 4]
    truth = np.cov(X.T)
    X[rng.random(X.shape) < missing] = np.nan
    assert tsgs.lrt_distance(tsgs.TSGS().fit(X).covariance_, truth) < 0.2


@pytest.mark.filterwarnings("ignore:The sample is small")
@pytest.mark.parametrize("n", [52, 53])
def test_rocke_with_few_rows_for_its_columns(n):
    for seed in range(20):
        X = np.exp(1.5 * normal_sample(n, 20, seed)[0])
        assert np.linalg.cond(tsgs.Rocke().fit(X).covariance_) < 1e7


@pytest.mark.parametrize("name", ["TSGS", "MCD", "FastS", "MVES", "HSD"])
def test_a_large_table_whose_first_rows_are_outliers(name):
    X, truth = normal_sample(12_000, 4)
    X[:1500] = 12 + 0.5 * X[:1500]
    assert tsgs.lrt_distance(getattr(tsgs, name)().fit(X).covariance_, truth) < 3
