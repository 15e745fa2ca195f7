import numpy as np
import pytest
from helpers import normal_sample, small_study
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import f

import tsgs
from tsgs.simulate import contamination, correlation, distribution


@given(st.integers(2, 30), st.floats(1, 1e4), st.integers(0, 2**32))
def test_random_correlation(p, condition_number, seed):
    matrix = tsgs.random_correlation(p, condition_number, np.random.default_rng(seed))
    assert_array_equal(np.diag(matrix), 1)
    assert_array_equal(matrix, matrix.T)
    assert np.linalg.cond(matrix) == pytest.approx(condition_number, abs=1.001e-5)


def test_a_whole_float_will_do_for_p():
    assert_array_equal(tsgs.random_correlation(4.0, rng=0), tsgs.random_correlation(4, rng=0))


def test_inexact_icm_draws_a_binomial_number_of_cells():
    rng = np.random.default_rng(0)
    tables = (contamination.icm(np.zeros((20, 5)), 0.2, 1, rng, exact=False) for _ in range(2000))
    counts = [table.sum() for table in tables]
    assert (np.mean(counts), np.std(counts)) == pytest.approx((20, 4), abs=0.3)
    with pytest.raises(ValueError, match="true or false"):
        contamination.icm(np.zeros((20, 5)), 0.2, 1, rng, exact="no")


def test_fixed_correlations():
    assert_allclose(correlation.ar1(3, 0.5)[0], [1, 0.5, 0.25])
    assert_allclose(correlation.equicorrelation(3, 0.2)[1], [0.2, 1, 0.2])
    with pytest.raises(ValueError, match="rho"):
        correlation.equicorrelation(3, -0.6)


@pytest.mark.parametrize(("fraction", "count"), [(0.29, 29), (0.055, 5), (0.0, 0)])
def test_counts_are_floored_without_rounding_errors(fraction, count):
    rng = np.random.default_rng(0)
    assert (contamination.icm(np.zeros((20, 5)), fraction, 3, rng) == 3).sum() == count
    assert contamination.thcm(np.zeros((100, 2)), np.eye(2), fraction, 3, rng).any(1).sum() == count


def test_casewise_outliers_lie_along_the_smallest_eigenvector():
    _, truth = normal_sample(1, 5)
    X = contamination.thcm(np.zeros((10, 5)), truth, 0.1, 7, np.random.default_rng(0))
    (row,) = X[X.any(axis=1)]
    assert row @ np.linalg.solve(truth, row) == pytest.approx(49)
    assert_allclose(truth @ row, np.linalg.eigvalsh(truth)[0] * row)


def test_mixed_splits_the_fraction():
    X, truth = normal_sample(200, 10)
    changed = contamination.mixed(X.copy(), truth, 0.1, 9, np.random.default_rng(0)) != X
    assert changed.all(axis=1).sum() == 10
    assert changed.sum() == 200


def test_jitter():
    X = contamination.icm(np.zeros((1000, 10)), 0.5, 9, np.random.default_rng(0), jitter=0.1)
    assert X[X != 0].std() == pytest.approx(0.1, rel=0.05)


def test_barrow_wheel():
    X, truth, centre = contamination.barrow_wheel(
        np.zeros((20_000, 5)), 0.1, np.random.default_rng(0)
    )
    assert_allclose([X.mean(axis=0), X.std(axis=0, ddof=1)], [[0] * 5, [1] * 5], atol=1e-12)
    assert tsgs.lrt_distance(np.cov(X[:18_000].T), truth) < 0.005
    assert_allclose(X[:18_000].mean(axis=0), centre, atol=0.03)
    assert_allclose(np.abs(np.linalg.eigh(np.cov(X[18_000:].T))[1][:, -1]), 5**-0.5, atol=0.02)


def test_student_t():
    X = distribution.student_t(20_000, np.eye(3), np.random.default_rng(0), df=4)
    assert np.quantile((X**2).sum(axis=1) / 3, 0.9) == pytest.approx(f.ppf(0.9, 3, 4), rel=0.05)


TIED = {
    "equicorrelation": correlation.equicorrelation(6, 0.6),
    "negative equicorrelation": correlation.equicorrelation(6, -0.15),
    "identity": correlation.identity(6),
    "partly independent": correlation.a09(6, 0.5),
    "two equal blocks": np.kron(np.eye(2), correlation.ar1(3)),
}
USING_EIGENVECTORS = {
    "thcm": (contamination.thcm, {}),
    "structured": (contamination.structured, {}),
    "mixed": (contamination.mixed, {}),
    "line": (contamination.cluster, {"line": 0.5, "direction": 0.6}),
    "plane": (contamination.cluster, {"line": 1, "direction": 1, "plane": True}),
}


@pytest.mark.parametrize("name", TIED)
@pytest.mark.parametrize("model", USING_EIGENVECTORS)
@given(seed=st.integers(0, 2**32))
def test_outliers_do_not_depend_on_the_basis_for_tied_eigenvalues(name, model, seed):
    spoil, options = USING_EIGENVECTORS[model]
    # Rounding of this size makes LAPACK return another basis, as another processor would.
    rounding = 1e-16 * np.random.default_rng(seed).standard_normal((6, 6))
    first, second = (
        spoil(np.zeros((20, 6)), truth, 0.4, 5, np.random.default_rng(0), **options)
        for truth in (TIED[name], TIED[name] + rounding + rounding.T)
    )
    assert_allclose(first, second, atol=1e-9)


@pytest.mark.parametrize("truth", [*TIED.values(), np.diag([1e-6, 1.001e-6, 1, 1e3, 1e3, 1e3])])
def test_the_directions_are_all_the_eigenvectors_at_distance_one(truth):
    V = np.array([contamination._eigenvector(truth, position) for position in range(6)]).T
    assert_allclose(V.T @ np.linalg.solve(truth, V), np.eye(6), atol=1e-9)
    assert_allclose((V**2).sum(axis=0), np.linalg.eigvalsh(truth))


def test_structured_cells_point_both_ways_unless_told_not_to():
    def share_above(**options):
        rng = np.random.default_rng(0)
        truth = tsgs.random_correlation(10, rng=rng)
        X = contamination.structured(np.zeros((2000, 10)), truth, 0.2, 4, rng, **options)
        return np.mean([row[row != 0][0] > 0 for row in X if row.any()])

    assert 0.45 < share_above() < 0.55
    assert share_above(signs=False) == 1


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *((name, {}) for name in ["icm", "thcm", "structured", "cluster", "mixed", "shift"]),
        *((name, {}) for name in ["icm_random_k", "thcm_random_k"]),
        ("icm", {"column_share": 0.5, "signs": True}),
        ("icm", {"add": True}),
        ("thcm", {"signs": True}),
        ("shift", {"spread": 0.2}),
        ("cluster", {"spread": 0.5, "line": 0.5, "plane": True}),
    ],
)
def test_k_is_measured_from_the_true_location(name, options):
    def data(n, truth, rng, size=0):
        location = size * np.arange(len(truth))
        return location + distribution.normal(n, truth, rng), truth, location

    settings = {f"contamination.{name}.{key}": value for key, value in options.items()}
    settings |= {"distribution": data, "distribution.data.size": [0, 50], "contamination": name}
    summary, _ = small_study(estimators="mle", k=2, metrics=["lrt", "location_error"], **settings)
    for _, (at_zero, moved) in summary.groupby("metric")["mean"]:
        assert moved == pytest.approx(at_zero)
