"""The level and power of the paired test, by simulation."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from tsgs.study.statistics.comparison import Peak, excess, holm, replicates_needed

STUDIES = 600
LOSSES = {
    "normal": lambda rng, shape: rng.normal(5, 1, shape),
    "lognormal": lambda rng, shape: rng.lognormal(0, 1.5, shape),
    "exploding": lambda rng, shape: rng.gamma(9, size=shape) * 100 ** (rng.random(shape) < 0.02),
}


def peak(values):
    """Return the peak of a curve, whose points are the rows, with all of them as contenders."""
    values = np.atleast_2d(values)
    values = values[np.argsort(-values.mean(axis=1))]
    return Peak(values.mean(axis=1), stats.sem(values, axis=1), values.shape[1], values)


def differ(first, second):
    a, b = peak(first), peak(second)
    return min(excess(a, b).p_value, excess(b, a).p_value) < 0.025


def at_most(rate):
    return rate + 3 * (rate * (1 - rate) / STUDIES) ** 0.5


@pytest.mark.slow
@pytest.mark.parametrize("n", [4, 6, 12, 50])
@pytest.mark.parametrize("law", LOSSES)
def test_equal_estimators_differ_in_one_study_of_twenty(law, n):
    studies = LOSSES[law](np.random.default_rng(n), (STUDIES, 2, n))
    assert np.mean([differ(a, b) for a, b in studies]) < at_most(0.05)


@pytest.mark.slow
@pytest.mark.parametrize("law", LOSSES)
def test_the_luck_of_the_highest_of_many_points_is_allowed_for(law):
    """All twenty points of the first curve are as high as the second's only one."""
    studies = LOSSES[law](np.random.default_rng(0), (STUDIES, 21, 30))
    worse = [excess(peak(rows[1:]), peak(rows[0])).p_value < 0.025 for rows in studies]
    naive = [excess(peak(peak(r[1:]).values[0]), peak(r[0])).p_value < 0.025 for r in studies]
    assert np.mean(worse) < at_most(0.025) < np.mean(naive)


@pytest.mark.slow
def test_it_has_more_power_than_the_t_test_for_skewed_losses():
    studies = LOSSES["lognormal"](np.random.default_rng(0), (STUDIES, 2, 12))
    found = np.mean([differ(5 * a, b) for a, b in studies])
    assert found > 1.5 * np.mean([stats.ttest_rel(5 * a, b).pvalue < 0.05 for a, b in studies])


@pytest.mark.slow
@pytest.mark.parametrize("size", [0.3, 0.8])
def test_the_needed_replicates_find_a_difference_four_times_in_five(size):
    n = int(replicates_needed(size, 0.1, 100))  # the differences have a deviation of 1
    studies = np.random.default_rng(0).normal(size, 1, (STUDIES, n))
    power = np.mean([differ(gaps, np.zeros(n)) for gaps in studies])
    assert power == pytest.approx(0.8, abs=at_most(0.8) - 0.8)


@given(st.integers(2, 40), st.integers(1, 4), st.floats(-1, 2), st.integers(0, 999))
def test_the_limit_is_above_zero_just_when_the_test_is_significant(n, points, shift, seed):
    values = np.random.default_rng(seed).normal(size=(points + 1, n))
    found = excess(peak(values[1:] + shift), peak(values[0]))
    assert (found.low > 0) == (found.p_value < 0.025)
    assert found.low <= found.size


def test_p_values_are_those_of_all_patterns_of_signs():
    gaps = np.random.default_rng(0).normal(0.6, 1, 12)
    signs = np.array(list(itertools.product([-1, 1], repeat=12)))
    exact = np.mean(signs @ gaps >= gaps.sum() - 1e-9)
    found = excess(peak(gaps), peak(np.zeros(12))).p_value
    assert found == pytest.approx(exact, abs=3 * (exact / 4000) ** 0.5)
    assert excess(peak(np.arange(1.0, 41)), peak(np.zeros(40))).p_value == pytest.approx(0.5**40)


def test_holm():
    adjusted = holm(pd.Series([0.04, np.nan, 0.01, 0.03, 0.9]))
    assert list(adjusted) == pytest.approx([0.09, np.nan, 0.04, 0.09, 0.9], nan_ok=True)
