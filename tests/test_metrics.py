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
