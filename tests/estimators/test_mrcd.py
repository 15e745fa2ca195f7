import pickle

import numpy as np
import pytest
from helpers import case, normal_sample
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose
from sklearn.utils.estimator_checks import check_estimator

import tsgs
from tsgs.filters.units import qn
from tsgs.fitting.scaling import trimming_factor
from tsgs.kernels.gaussian.em import impute_block
from tsgs.kernels.univariate.qn import first_quartile_gaps


def spectra(n, p, seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(n, 3)) @ rng.normal(size=(3, p)) + 0.3 * rng.normal(size=(n, p))


@pytest.mark.parametrize("filter", [None, "DDC"])
@pytest.mark.filterwarnings("ignore")
def test_scikit_learn_checks(filter):
    check_estimator(tsgs.MRCD(filter=filter))


@given(arrays(float, st.integers(2, 40), elements=st.integers(-3, 3) | st.floats(-1e50, 1e50)))
def test_qn_finds_its_order_statistic_exactly(x):
    h = len(x) // 2 + 1
    gaps = np.sort(np.abs(x[:, None] - x)[np.triu_indices(len(x), 1)])
    assert first_quartile_gaps(np.sort(x)[None], h)[0] == gaps[h * (h - 1) // 2 - 1]


def test_with_more_rows_than_columns_it_is_rs():
    X, r = case("mrcd_tall")
    fit = tsgs.MRCD().fit(X)
    assert list(np.flatnonzero(fit.support_)) == r["subset"]
    assert fit.shrinkage_ == pytest.approx(r["rho"], rel=1e-3)
    assert tsgs.lrt_distance(fit.covariance_, r["scatter"]) < 1e-6


def test_with_more_columns_it_leaves_out_rs_outliers():
    X, r = case("mrcd_wide")
    fit = tsgs.MRCD().fit(X)
    assert not fit.support_[: min(r["subset"])].any()
    assert fit.shrinkage_ == pytest.approx(r["rho"], rel=0.15)


@pytest.mark.parametrize("p", [5, 60])
def test_distances_precision_and_imputation_follow_from_the_covariance(p):
    X = spectra(30, p) * np.logspace(-2, 2, p)
    fit = pickle.loads(pickle.dumps(tsgs.MRCD().fit(X)))
    new = spectra(8, p, 1)
    new[np.random.default_rng(0).random(new.shape) < 0.2] = np.nan
    plain = impute_block(np.ascontiguousarray(new.T), fit.location_, fit.covariance_)
    assert_allclose(fit.precision_ @ fit.covariance_, np.eye(p), atol=1e-8)
    assert_allclose(fit.mahalanobis(new), plain.d)
    assert_allclose(fit.impute(new), plain.table.T)


def test_held_out_distances_are_those_of_a_fit_without_the_row():
    X = spectra(20, 40)
    fit = tsgs.MRCD().fit(X)
    r, (i, *others) = fit.shrinkage_, np.flatnonzero(fit.support_)
    sums = np.cov(X[others].T) * (len(others) - 1)
    scatter = r * np.diag(qn(X.T) ** 2) + (1 - r) * trimming_factor(40, 0.75) * sums / len(others)
    error = X[i] - X[others].mean(axis=0)
    assert fit.held_out_dist_[i] == pytest.approx(error @ np.linalg.solve(scatter, error))
    assert_allclose(fit.held_out_dist_[~fit.support_], fit.dist_[~fit.support_])


def test_the_filter_withstands_bad_and_missing_cells_in_every_row():
    X, rng = spectra(50, 100), np.random.default_rng(1)
    clean, draws = tsgs.MRCD().fit(X).covariance_, rng.random(X.shape)
    X[draws < 0.05] = 1e300
    plain = np.where(draws < 0.05, 30, X)
    X[draws > 0.97] = np.nan
    fit = tsgs.MRCD(filter="DDC").fit(X)
    assert fit.flagged_cells_[draws < 0.05].all()
    assert tsgs.lrt_distance(fit.covariance_, clean) < 10
    assert tsgs.lrt_distance(tsgs.MRCD().fit(plain).covariance_, clean) > 100


@pytest.mark.parametrize("shape", [(40, 60), (200, 3)])
def test_fill_values_duplicated_columns_and_ties(shape):
    X = spectra(*shape).round(1)
    X[:, 1], X[:4] = X[:, 0], 1e300
    fit = tsgs.MRCD().fit(X)
    assert not fit.support_[:4].any()
    assert np.linalg.cond(fit.covariance_) < 1e4


@pytest.mark.parametrize("fraction", [0.75, 1.0])
def test_mcd_with_a_larger_support_is_still_unbiased(fraction):
    tables = [normal_sample(60, 3, seed) for seed in range(60)]
    fits = [(tsgs.MCD(support_fraction=fraction).fit(X), truth) for X, truth in tables]
    assert {fit.raw_support_.sum() for fit, _ in fits} == {60 * fraction}
    sizes = [np.linalg.det(fit.raw_covariance_) / np.linalg.det(truth) for fit, truth in fits]
    assert np.mean(np.cbrt(sizes)) == pytest.approx(1, abs=0.07)


def test_qn_passes_over_missing_cells():
    x = np.random.default_rng(0).standard_normal((4, 30))
    x[1, :7] = x[2, 10:] = x[3, 1:] = np.nan
    expected = [qn(column[None, ~np.isnan(column)])[0] for column in x[:3]]
    assert_allclose(qn(x), [*expected, np.nan])
