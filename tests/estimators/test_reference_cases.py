"""Agreement with the R packages on five fixed tables (see tests/data/README.md)."""

import numpy as np
import pytest
from helpers import CASE_NAMES, case, cells, normal_sample
from numpy.testing import assert_allclose
from scipy.stats import chi2, multivariate_normal

import tsgs
from tsgs.estimators.mcd import small_sample_factor
from tsgs.fitting.s_estimate import tuning_constant
from tsgs.fitting.scaling import trimming_factor

every_case = pytest.mark.parametrize("name", CASE_NAMES)


def filtered_case(name):
    X, reference = case(name)
    X = X.copy()
    X[tuple(np.transpose(reference["univariate_filter"]))] = np.nan
    return X, reference, (reference["start"]["location"], reference["start"]["scatter"])


@every_case
def test_gse_from_the_listed_start(name):
    X, reference, start = filtered_case(name)
    fit, expected = tsgs.GSE(init=start, tol=1e-12, max_iter=5000).fit(X), reference["gse_bisquare"]
    deviations = np.sqrt(np.diag(expected["scatter"]))
    assert (
        np.abs((fit.covariance_ - expected["scatter"]) / np.outer(deviations, deviations)).max()
        < 1e-4
    )
    assert np.abs((fit.location_ - expected["location"]) / deviations).max() < 1e-4
    assert_allclose(fit.dist_, expected["squared_distances"], rtol=1e-3, atol=1e-4)


@every_case
def test_rocke_gse_from_the_listed_start(name):
    X, reference, start = filtered_case(name)
    fit = tsgs.GSE(rho="rocke", init=start, tol=1e-12, max_iter=5000).fit(X)
    assert tsgs.lrt_distance(fit.covariance_, reference["gse_rocke"]["scatter"]) < 0.01


@every_case
def test_em(name):
    X, reference, _ = filtered_case(name)
    fit = tsgs.MLE(ddof=0).fit(X)
    assert tsgs.lrt_distance(fit.covariance_, reference["em_on_filtered"]["scatter"]) < 1e-8


@every_case
@pytest.mark.parametrize("seed", range(3))
def test_2sgs_from_its_own_start(name, seed):
    X, reference = case(name)
    fit = tsgs.TSGS(random_state=seed).fit(X)
    assert cells(fit.flagged_cells_) == set(map(tuple, reference["univariate_filter"]))
    assert tsgs.lrt_distance(fit.covariance_, reference["gse_bisquare"]["scatter"]) < 0.02


@every_case
def test_cellmcd(name):
    X, reference = case(name)
    fit, expected = tsgs.CellMCD().fit(X), reference["cell_mcd"]
    assert tsgs.lrt_distance(fit.covariance_, expected["scatter"]) < 0.01
    assert_allclose(np.diag(fit.covariance_), np.diag(expected["scatter"]), rtol=1e-3)
    assert len(cells(fit.flagged_cells_) ^ set(map(tuple, expected["flagged"]))) <= 1


@pytest.mark.parametrize("name", ["clean", "casewise"])
def test_casewise_estimators(name):
    X, reference = case(name)
    assert tsgs.lrt_distance(tsgs.FastS().fit(X).covariance_, reference["fast_s"]["scatter"]) < 0.01
    assert tsgs.lrt_distance(tsgs.MVES().fit(X).covariance_, reference["mve_s"]["scatter"]) < 0.01
    subset, expected = X[tsgs.MCD().fit(X).raw_support_], reference["mcd"]
    assert len(subset) == expected["h"]
    assert np.linalg.slogdet(np.cov(subset.T))[1] < expected["subset_log_det"] + np.log(1.15)


@pytest.mark.parametrize("name", ["clean", "casewise", "cellwise", "mixed"])
def test_mcd_factors(name):
    X, reference = case(name)
    (n, p), expected = X.shape, reference["mcd"]
    raw = trimming_factor(p, expected["h"] / n), small_sample_factor(n, p, reweighted=False)
    assert_allclose(raw, expected["raw_factors"], rtol=1e-5)
    final = small_sample_factor(n, p, reweighted=True)
    assert final == pytest.approx(expected["reweighted_factors"][1], rel=1e-5)


def test_mcd_equals_the_reference_where_both_find_the_same_subset():
    X, reference = case("cellwise")
    fit = tsgs.MCD(n_subsamples=5000, consistency="observed").fit(X)  # as in robustbase 0.95
    assert_allclose(fit.covariance_, reference["mcd"]["scatter"], rtol=1e-5)


def test_bisquare_constants():
    assert_allclose(
        [tuning_constant(k, 0.0) for k in (1, 2, 3)], [2.3952, 7.0799, 11.9224], atol=1e-4
    )


def test_mle_is_the_sample_covariance_and_scores_as_a_gaussian():
    X, _ = case("clean")
    fit = tsgs.MLE().fit(X)
    assert_allclose(fit.covariance_, np.cov(X.T))
    assert fit.score(X) == pytest.approx(
        multivariate_normal(X.mean(0), np.cov(X.T)).logpdf(X).mean()
    )


@pytest.mark.parametrize("centre", ["joint", "median"])
def test_tyler_solves_its_equations(centre):
    X, _ = case("casewise")
    fit = tsgs.Tyler(centre=centre).fit(X)
    directions = (X - fit.location_) / np.sqrt(fit.dist_)[:, None]
    assert_allclose(X.shape[1] * directions.T @ directions / len(X), fit.covariance_, rtol=1e-5)
    if centre == "joint":
        assert_allclose(directions.mean(axis=0), 0, atol=1e-7)
    else:
        assert_allclose(fit.location_, np.median(X, axis=0))


@pytest.mark.parametrize(
    "init", [(np.zeros(4), np.eye(5)), (np.zeros(5), -np.eye(5)), (np.zeros(5),)]
)
def test_a_wrong_start_is_refused(init):
    with pytest.raises(ValueError, match="init must"):
        tsgs.GSE(init=init).fit(case("clean")[0])


@every_case
def test_median_scaling_sets_the_size_alone(name):
    X, _, start = filtered_case(name)
    plain, scaled = (tsgs.GSE(init=start, scaling=s).fit(X) for s in ("m_scale", "median"))
    ratios = scaled.dist_ / chi2.median(np.count_nonzero(~np.isnan(X), axis=1))
    assert np.nanmedian(ratios) == pytest.approx(1)
    factors = scaled.covariance_ / plain.covariance_
    assert_allclose(factors, factors[0, 0])


@pytest.mark.filterwarnings("ignore:The sample is small")
@pytest.mark.parametrize(
    ("n", "b", "expected"), [(28, None, 3 / 7), (28, 0.5, 0.5), (99, 0.3, 0.3)]
)
def test_the_mean_loss_is_b(n, b, expected):
    u = tsgs.GSE(b=b).fit(normal_sample(n, 10)[0]).dist_ / tuning_constant(10, 0.0, expected)
    assert np.mean(1 - np.maximum(1 - u, 0) ** 3) == pytest.approx(expected)
