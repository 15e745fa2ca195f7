"""Fits to tables whose missing cells are spread unevenly."""

import numpy as np
import pandas as pd
import pytest
from helpers import FAULTS
from hypothesis import given, settings
from hypothesis import strategies as st

import tsgs
from tsgs.simulate.correlation import ar1
from tsgs.simulate.distribution import normal

N, P = 600, 6
ESTIMATORS = {
    "2SGS": tsgs.TSGS(),
    "GSE": tsgs.GSE(),
    "GRE-C": tsgs.TSGS(filter="UBF-DDC", rho="rocke", init="emve_c"),
    "CellMix": tsgs.CellMix(),
}


@st.composite
def patterns(draw):
    """Columns that start late, end early or are seen at random; 15% of the rows are whole."""
    rng, position = np.random.default_rng(draw(st.integers(0, 999))), np.arange(N) / N
    missing = np.zeros((N, P), bool)
    for j in range(1, P):
        share = draw(st.sampled_from([0, 0.3, 0.6, 0.85, 1]))
        missing[:, j] = draw(st.sampled_from([position, 1 - position, rng.random(N)])) < share
    missing[rng.permutation(N)[: N * 15 // 100]] = False
    return missing


def loss(estimator, X, missing, truth):
    return tsgs.lrt_distance(estimator.fit(np.where(missing, np.nan, X)).covariance_, truth)


@pytest.mark.slow
@pytest.mark.parametrize("name", ESTIMATORS)
@settings(max_examples=15)
@given(patterns(), st.sampled_from([0, 0.5, -0.8]), st.integers(0, 999))
def test_any_pattern_is_fitted_about_as_well_as_by_em(name, missing, rho, seed):
    rng, truth = np.random.default_rng(seed), ar1(P, rho)
    tables = [normal(N, truth, rng) for _ in range(6)]
    em = np.mean([loss(tsgs.MLE(tol=1e-4), X, missing, truth) for X in tables])
    X = tables[0]
    assert loss(ESTIMATORS[name], X, missing, truth) < 10 * em
    X[rng.permutation(N)[: N // 10]] += 8 * rng.choice([-1, 1], P)
    not_robust = loss(tsgs.MLE(tol=1e-4), X, missing, truth)
    assert loss(ESTIMATORS[name], X, missing, truth) < not_robust / 4


@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_column_that_is_four_fifths_missing_keeps_its_variance(name):
    fit = ESTIMATORS[name].fit(pd.read_csv(FAULTS / "sparse_column.csv"))
    assert np.diag(fit.covariance_) == pytest.approx(1, abs=0.3)
