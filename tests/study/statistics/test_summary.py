"""The statistics of a summary, their errors, and what is marked or bounded by them."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tsgs.study.statistics.comparison import proportion_limits, rests_on_few_breakdowns
from tsgs.study.statistics.summary import ERRORS, statistic_of

LAWS = {
    "normal": lambda rng, shape: rng.standard_normal(shape),
    "uniform": lambda rng, shape: rng.random(shape),
    "skewed": lambda rng, shape: rng.chisquare(5, shape),
}


@given(st.lists(st.floats(-1e6, 1e6), min_size=2, max_size=30), st.integers(0, 3))
def test_statistics_leave_out_nan(values, gaps):
    x = np.array([np.nan] * gaps + values)[None]
    expected = (
        np.mean(values),
        np.median(values),
        np.std(values, ddof=1),
        np.sqrt(np.mean(np.square(values))),
    )
    found = [statistic_of(name, x)[0][0] for name in ERRORS]
    assert found == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("statistic", ERRORS)
@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("replicates", [20, 200])
def test_a_monte_carlo_error_is_the_spread_of_its_statistic(statistic, law, replicates):
    samples = LAWS[law](np.random.default_rng(0), (4000, replicates))
    values, errors = statistic_of(statistic, samples)
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(values.std(), rel=replicates**-0.5)


def test_a_breakdown_makes_the_mean_infinite_and_spares_the_median():
    x = np.array([[1, 2, 3, 4, np.inf]])
    assert [statistic_of(name, x)[0][0] for name in ERRORS] == [np.inf, 3, np.inf, np.inf]


def marked(samples):
    mean, mcse = statistic_of("mean", samples)
    rows = pd.DataFrame({"mean": mean, "mcse": mcse, "replicates": samples.shape[1], "failures": 0})
    return rests_on_few_breakdowns(rows).mean()


@pytest.mark.parametrize("replicates", [5, 20, 100, 500, 2000])
def test_squared_errors_are_no_breakdowns_and_one_huge_loss_is(replicates):
    squares = np.random.default_rng(1).standard_normal((1000, replicates)) ** 2
    assert marked(squares) < 0.005
    squares[:, 0] = 1000 * replicates
    assert marked(squares) > 0.99


@pytest.mark.parametrize("share", [0.02, 0.5, 0.95])
@pytest.mark.parametrize("n", [10, 100])
def test_the_interval_of_a_proportion_covers_it_within_0_and_1(share, n):
    mean, mcse = statistic_of("mean", 1.0 * (np.random.default_rng(0).random((4000, n)) < share))
    low, high = proportion_limits(mean, mcse, n, 1.96)
    assert ((low >= 0) & (low < high) & (high <= 1)).all()
    assert np.mean((low <= share) & (share <= high)) > 0.9
