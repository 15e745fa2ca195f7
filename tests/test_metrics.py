import numpy as np
import pytest
from helpers import normal_sample
from hypothesis import given
from hypothesis import strategies as st

import tsgs
from tsgs import metrics


@given(st.integers(1, 8), st.integers(0, 1000), st.integers(-100, 100))
def test_lrt_distance_and_condition_number(p, seed, exponent):
    estimate, truth = 2 * normal_sample(1, p, seed)[1], normal_sample(1, p, seed + 1)[1]
    values = np.linalg.eigvals(estimate @ np.linalg.inv(truth)).real
    units = np.outer(*[np.logspace(0, exponent, p)] * 2)
    expected = (values - np.log(values) - 1).sum()
    assert tsgs.lrt_distance(estimate * units, truth * units) == pytest.approx(expected)
    assert metrics.condition_number(estimate, truth) == pytest.approx(values.max() / values.min())


@pytest.mark.parametrize(
    ("estimate", "message"),
    [
        (-np.eye(2), "not positive definite"),
        ([[1, np.nan], [np.nan, 1]], "not finite"),
        ([[1, 0.5], [0, 1]], "not symmetric"),
        (np.eye(3), "shape"),
        ([1, 2], "square"),
    ],
)
def test_lrt_distance_refuses_what_is_no_covariance(estimate, message):
    with pytest.raises(ValueError, match=message):
        tsgs.lrt_distance(estimate, np.eye(2))


def test_cell_and_location_metrics():
    flagged, bad = np.array([1, 1, 0, 0, 0], bool), np.array([1, 0, 1, 1, 1], bool)
    assert (metrics.cell_precision(flagged, bad), metrics.cell_recall(flagged, bad)) == (0.5, 0.25)
    assert np.isnan(metrics.cell_precision(np.zeros(5, bool), bad))
    assert metrics.location_error(np.array([3.0, 1]), np.ones(2), 4 * np.eye(2)) == 1


@given(st.integers(3, 8), st.integers(0, 1000), st.floats(0.01, 100))
def test_everyday_losses_against_their_definitions(p, seed, factor):
    S, T = factor * normal_sample(1, p, seed)[1], normal_sample(1, p, seed + 1)[1]
    assert metrics.frobenius(S, T) == pytest.approx(np.sqrt(((S - T) ** 2).sum() / (T**2).sum()))
    shapes = [matrix / np.linalg.det(matrix) ** (1 / p) for matrix in (S, T)]
    assert metrics.lrt_shape(S, T) == pytest.approx(tsgs.lrt_distance(*shapes))
    slopes = [-(inverse := np.linalg.inv(matrix))[-1, :-1] / inverse[-1, -1] for matrix in (S, T)]
    assert metrics.coefficient_error(S, T) == pytest.approx(((slopes[0] - slopes[1]) ** 2).sum())
    A, B = (np.linalg.eigh(matrix)[1][:, -2:] for matrix in (S, T))
    cosine = np.linalg.svd(A.T @ B)[1].min()
    assert np.cos(metrics.subspace_angle(S, T, components=2)) == pytest.approx(cosine)


def test_tied_components_are_undefined_in_the_truth_and_a_fault_in_the_estimate():
    assert np.isnan(metrics.subspace_angle(np.diag([1.0, 2]), np.eye(2)))
    with pytest.raises(ValueError, match="tie"):
        metrics.subspace_angle(np.eye(2), np.diag([1.0, 2]))


@given(st.integers(2, 12), st.integers(0, 1000))
def test_a_singular_estimate_has_no_lrt_distance_however_it_is_rounded(p, seed):
    X = np.random.default_rng(seed).standard_normal((p, p))
    with pytest.raises(ValueError, match="not positive definite"):
        tsgs.lrt_distance(np.cov(X.T), np.eye(p))
