"""The starts that the estimators build on, each by itself."""

import numpy as np
import pytest
from helpers import CASES, case, normal_sample
from numpy.testing import assert_allclose

import tsgs
from tsgs.estimators.cellmcd import ddcw, wrapping_units
from tsgs.fitting.ellipsoids import _majority_cluster, emve_c
from tsgs.simulate.contamination import icm
from tsgs.simulate.correlation import ar1
from tsgs.simulate.distribution import normal


def test_wrapping_units_are_consistent_and_ignore_far_cells():
    x = 5 + 3 * np.random.default_rng(0).standard_normal((2, 20_000))
    x[1, :1000] = 1e6
    centre, scale = wrapping_units(x)
    assert_allclose([centre, scale], [[5, 5], [3, 3]], rtol=0.03)


def test_ddcw_sees_through_cells_that_are_ordinary_in_their_column():
    rng, truth = np.random.default_rng(0), ar1(8, -0.9)
    X = icm(normal(1000, truth, rng), 0.1, 2, rng)
    mean, correlation = ddcw(np.ascontiguousarray(X.T), 0.25)
    assert tsgs.lrt_distance(correlation, truth) < tsgs.lrt_distance(np.corrcoef(X.T), truth) / 4
    assert np.abs(mean).max() < 0.2


@pytest.mark.parametrize(
    ("name", "known_gap"),
    [("clean", 0.007), ("casewise", 0.10), ("cellwise", 0.021), ("missing", 0.08), ("mixed", 0.31)],
)
def test_the_known_gap_between_ddcw_and_rs_does_not_grow(name, known_gap):
    """The gaps are measured, not derived: see "The DDCW start" in docs/methods.md."""
    x = np.ascontiguousarray(case(name)[0].T)
    _, ours = ddcw(wrapping_units(x).standardise(x), 0.25)
    theirs = np.loadtxt(CASES / f"{name}_ddcw.csv", delimiter=",")
    assert tsgs.lrt_distance(ours, theirs) < 1.05 * known_gap


def test_the_majority_cluster_leaves_out_a_tight_one():
    scores = np.random.default_rng(0).standard_normal((3, 100))
    scores[:, :30] = 6 + 0.01 * scores[:, :30]
    rows = _majority_cluster(scores, 10)
    assert rows.min() >= 30
    assert len(set(rows)) == len(rows) >= 50


@pytest.mark.parametrize("missing", [0.0, 0.05])
def test_emve_c_starts_away_from_a_quarter_of_clustered_rows(missing):
    X, truth = normal_sample(400, 10, missing=missing)
    X[:100] = 4 + 0.1 * X[:100]
    start = emve_c(np.ascontiguousarray(X.T), np.random.default_rng(0))
    assert np.abs(start.mean).max() < 0.5
    assert tsgs.lrt_distance(start.scatter, truth) < 5
