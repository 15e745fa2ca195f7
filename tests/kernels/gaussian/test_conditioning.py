"""The fast conditioning against the direct formulas."""

from fractions import Fraction

import numpy as np
import pytest
from helpers import compiled
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import tsgs
from tsgs.kernels.cellwise.flagging import empty_predictions, predict_cells
from tsgs.kernels.gaussian.em import em, impute_block, log_determinant, weighted_moments

problems = st.tuples(
    st.integers(0, 2**32), st.integers(1, 9), st.integers(1, 30), st.floats(0, 0.9)
)


def draw(seed, p, n, missing):
    rng = np.random.default_rng(seed)
    root = rng.standard_normal((p, p + 2))
    x = rng.standard_normal((p, n))
    return x, rng.random((p, n)) < missing, rng.standard_normal(p), root @ root.T


def direct(row, missing, mean, scatter):
    """Return the distance, log determinant, conditional means and conditional covariance."""
    seen = ~missing
    inner, cross = scatter[np.ix_(seen, seen)], scatter[np.ix_(missing, seen)]
    solved = np.linalg.solve(inner, (row - mean)[seen])
    covariance = scatter[np.ix_(missing, missing)] - cross @ np.linalg.solve(inner, cross.T)
    return (
        (row - mean)[seen] @ solved,
        np.linalg.slogdet(inner)[1],
        mean[missing] + cross @ solved,
        covariance,
    )


@given(problems)
def test_completing_rows(problem):
    x, missing, mean, scatter = draw(*problem)
    completed, d, log_dets, precision = impute_block(np.where(missing, np.nan, x), mean, scatter)
    assert_allclose(precision @ scatter, np.eye(len(mean)), atol=1e-9)
    assert_allclose(completed[~missing], x[~missing], rtol=0)
    for i in range(x.shape[1]):
        distance, log_det, fills, _ = direct(x[:, i], missing[:, i], mean, scatter)
        assert_allclose([d[i], log_dets[i]], [distance, log_det], rtol=1e-8, atol=1e-8)
        assert_allclose(completed[missing[:, i], i], fills, atol=1e-8)


@given(problems)
def test_one_em_step(problem):
    x, missing, mean, scatter = draw(*problem)
    p, n = x.shape
    weights = np.random.default_rng(0).choice([0, 0.5, 1.0], n)
    weights[0] = 1
    completed, extra = x.copy(), np.zeros((p, p))
    for i in range(n):
        m = missing[:, i]
        _, _, completed[m, i], covariance = direct(x[:, i], m, mean, scatter)
        extra[np.ix_(m, m)] += weights[i] * covariance / weights.sum()
    got = em(np.where(missing, np.nan, x), weights, mean, scatter, 0.0, 1)
    assert_allclose(got[0], np.average(completed, axis=1, weights=weights), atol=1e-8)
    assert_allclose(got[1], np.cov(completed, aweights=weights, ddof=0) + extra, atol=1e-8)


@compiled
def predictions(x, flagged, mean, precision):
    out = empty_predictions(len(mean))
    return predict_cells(x, flagged, 0, mean, precision, out), out.errors, out.variances


@given(problems)
def test_predicting_each_cell_from_the_other_kept_ones(problem):
    x, flagged, mean, scatter = draw(*problem)
    cost, errors, variances = predictions(x, flagged, mean, np.linalg.inv(scatter))
    distance, log_det, _, _ = direct(x[:, 0], flagged[:, 0], mean, scatter)
    assert cost + np.linalg.slogdet(scatter)[1] == pytest.approx(distance + log_det, abs=1e-7)
    for j in range(len(mean)):
        missing = flagged[:, 0] | (np.arange(len(mean)) == j)
        _, _, fills, covariance = direct(x[:, 0], missing, mean, scatter)
        index = missing[:j].sum()
        assert errors[j] == pytest.approx(x[j, 0] - fills[index], abs=1e-7)
        assert variances[j] == pytest.approx(covariance[index, index], rel=1e-7)


@pytest.mark.parametrize("gap", [1e-6, 1e-9, 1e-11])
def test_distance_keeps_its_digits_when_the_scatter_is_nearly_singular(gap):
    r = 1 - gap
    scatter = np.array([[1, r, 0.3], [r, 1, 0.3], [0.3, 0.3, 1]])
    d = impute_block(np.array([[1.5], [np.nan], [-0.7]]), np.zeros(3), scatter).d
    a, b, rho = Fraction(1.5), Fraction(-0.7), Fraction(0.3)
    assert d[0] == pytest.approx(float((a * a - 2 * rho * a * b + b * b) / (1 - rho**2)), rel=1e-5)


@pytest.mark.parametrize("n", [1, 255, 256, 257, 1000])
def test_moments_across_chunks(n):
    rng = np.random.default_rng(n)
    x, weights = rng.standard_normal((7, n)), rng.random(n)
    mean, scatter = weighted_moments(x, weights)
    assert_allclose(mean, np.average(x, axis=1, weights=weights), atol=1e-12)
    assert_allclose(scatter, np.cov(x, aweights=weights, ddof=0), atol=1e-12)


@pytest.mark.parametrize("variance", [1e-8, 1e90])
def test_log_determinant_does_not_overflow(variance):
    got = log_determinant(np.zeros(300), variance * np.eye(300))
    assert got == pytest.approx(300 * np.log(variance))


def test_singular_and_swamped_scatters_are_told_apart():
    assert log_determinant(np.zeros(2), np.ones((2, 2))) == -np.inf
    assert log_determinant(np.zeros(2), 1e60 * np.ones((2, 2))) == np.inf


@given(st.integers(0, 2**32), st.integers(1, 5), st.sets(st.integers(0, 5), min_size=2, max_size=5))
def test_cells_that_are_missing_together_from_nearly_collinear_columns(seed, digits, gone):
    rng, missing = np.random.default_rng(seed), np.isin(range(6), list(gone))
    root = np.linalg.cholesky(tsgs.random_correlation(6, 20, rng))
    root[5] = root[0] + root[1] + 10.0**-digits * root[5]
    scatter, x = root @ root.T, root @ rng.standard_normal(6)
    found = impute_block(np.where(missing, np.nan, x)[:, None], np.zeros(6), scatter)
    seen = scatter[~missing][:, ~missing]
    solved = np.linalg.solve(seen, x[~missing])
    # The error may grow with the condition number, but not with its square.
    close = {"rel": 1e-13 * 100**digits, "abs": 1e-13 * 100**digits}
    assert found.d[0] == pytest.approx(x[~missing] @ solved, **close)
    assert found.log_dets[0] == pytest.approx(np.linalg.slogdet(seen)[1], **close)
    assert found.table[:, 0] == pytest.approx(scatter[:, ~missing] @ solved, **close)
