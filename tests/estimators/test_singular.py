"""Exact fits, which are findings, and small samples, which must not pass for them."""

import numpy as np
import pandas as pd
import pytest
from helpers import FAULTS

import tsgs
from tsgs.fitting.exact_fit import SmallSampleError

pytestmark = pytest.mark.filterwarnings("ignore:The sample is small")


@pytest.mark.parametrize("estimator", [tsgs.TSGS(), tsgs.MCD(), tsgs.FastS(), tsgs.CellMCD()])
def test_an_exact_fit_is_given_with_the_rows_that_break_it(estimator):
    X = pd.read_csv(FAULTS / "wrong_total.csv")
    with pytest.raises(ValueError, match=r"v2 = v0 \+ v1 in .* fails in rows 1, 2, 3 and 4\."):
        estimator.fit(X.set_axis(X.index + 1))


def test_a_discrete_column_that_causes_one_is_named():
    with pytest.raises(ValueError, match=r"column 'v[12]' is discrete"):
        tsgs.TSGS().fit(pd.read_csv(FAULTS / "discrete.csv"))


@pytest.mark.parametrize(("n", "p"), [(12, 6), (20, 10), (23, 10), (40, 20), (60, 30)])
def test_clean_data_near_2p_rows_get_a_regular_fit_or_a_refusal_that_blames_the_size(n, p):
    for seed in range(20):
        X = np.random.default_rng(seed).standard_normal((n, p))
        try:
            fit = tsgs.TSGS().fit(X)
        except SmallSampleError as error:
            assert "MRCD" in str(error)
        else:
            assert np.linalg.cond(fit.covariance_) < 1e5
