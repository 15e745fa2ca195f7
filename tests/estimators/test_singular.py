"""Exact fits, repeated rows, collinear columns and small samples: none may pass for another."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import FAULTS, normal_sample
from scipy.linalg import eigvalsh

import tsgs
from tsgs.core.errors import BreakdownError, DataError
from tsgs.fitting.exact_fit import RedundantColumnError, SmallSampleError
from tsgs.simulate.correlation import equicorrelation
from tsgs.simulate.distribution import ordinal

ROBUST = ["TSGS", "GSE", "EMVE", "MCD", "MVE", "FastS", "MVES", "Rocke", "HSD", "Tyler"]
ROBUST += ["CellMCD", "CellMix", "SnipEM"]

pytestmark = pytest.mark.filterwarnings("ignore:The sample is small")


@pytest.mark.parametrize("estimator", [tsgs.TSGS(), tsgs.MCD(), tsgs.FastS(), tsgs.CellMCD()])
def test_an_exact_fit_is_given_with_the_rows_that_break_it(estimator):
    X = pd.read_csv(FAULTS / "wrong_total.csv")
    with pytest.raises(BreakdownError, match=r"v2 = v0 \+ v1 in .* fails in rows 1, 2, 3 and 4\."):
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


def repeating(n, p, share, groups=1, missing=0.0, seed=0):
    """Return a normal table whose first rows are copies of its last, and its covariance."""
    X, truth = normal_sample(n, p, seed)
    copies = np.arange(int(share * n))
    X[copies] = X[-1 - copies % groups]
    X[np.random.default_rng(seed).random(X.shape) < missing] = np.nan
    return X, truth


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", ROBUST)
@pytest.mark.parametrize(
    "design", [(100, 4, 0.35), (100, 2, 0.45), (100, 10, 0.3), (100, 5, 0.6, 2), (30, 8, 0.3)]
)
def test_repeated_rows_give_a_usable_fit_or_are_named(name, design):
    for seed in range(3):
        X, truth = repeating(*design, seed=seed)
        try:
            ratios = eigvalsh(getattr(tsgs, name)().fit(X).covariance_, truth)
        except BreakdownError as error:
            assert re.search(r"rows are identical.*rows 0, [12], ", str(error))
        else:
            assert 1e-3 < ratios[0] < ratios[-1] < 1e3


@pytest.mark.parametrize("missing", [0.0, 0.1])
def test_repeated_rows_are_named_by_their_labels_even_with_missing_cells(missing):
    X = pd.DataFrame(repeating(200, 12, 0.4, missing=missing)[0], index=range(1, 201))
    with pytest.raises(BreakdownError, match=r"81 of the 200 rows are identical: rows 1, 2, 3, "):
        tsgs.TSGS().fit(X)


@pytest.mark.parametrize("missing", [0.0, 0.1])
def test_a_majority_of_repeated_rows_is_a_breakdown_too(missing):
    with pytest.raises(BreakdownError, match=r"61 of the 100 rows are identical: rows 0, 1, 2, "):
        tsgs.TSGS().fit(repeating(100, 4, 0.6, missing=missing)[0])


def test_a_fit_that_repeated_rows_have_narrowed_comes_with_a_warning():
    X, truth = repeating(400, 4, 0.33)
    with pytest.warns(UserWarning, match="133 of the 400 rows are identical"):
        assert eigvalsh(tsgs.MCD().fit(X).covariance_, truth)[0] < 0.1


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("estimator", [tsgs.TSGS(), tsgs.FastS(), tsgs.CellMix()])
def test_the_repeated_rows_of_ratings_are_no_breakdown(estimator):
    X, truth, _ = ordinal(500, equicorrelation(2), np.random.default_rng(0))
    assert tsgs.lrt_distance(estimator.fit(X).covariance_, truth) < 0.1


def test_a_fit_that_collapses_onto_a_tight_cluster_does_not_blame_the_size():
    X, _ = repeating(200, 4, 0.49)
    X += 1e-9 * np.random.default_rng(0).standard_normal(X.shape)
    with pytest.raises(BreakdownError, match="MCD collapsed"):
        tsgs.MCD().fit(X)


@pytest.mark.parametrize("estimator", [tsgs.MLE(), tsgs.TSGS()])
def test_few_complete_rows_that_repeat_are_no_sign_of_collinear_columns(estimator):
    X, _ = repeating(200, 10, 0.05)
    X[np.arange(15, 200), np.arange(15, 200) % 10] = np.nan  # 15 are complete, and 6 distinct
    assert np.linalg.cond(estimator.fit(X).covariance_) < 1e3


def test_a_relation_in_the_complete_rows_alone_is_no_sign_of_collinear_columns():
    X, truth = normal_sample(300, 4)
    X[:12, 1] = X[:12, 0]
    X[np.arange(12, 300), np.arange(12, 300) % 4] = np.nan
    assert tsgs.lrt_distance(tsgs.MLE().fit(X).covariance_, truth) < 0.3


@pytest.mark.parametrize("name", ["TSGS", "MCD", "FastS", "CellMix"])
@pytest.mark.parametrize("noise", [1e-4, 1e-5, 1e-6, 1e-7, 1e-9])
def test_nearly_collinear_columns_are_named_with_their_relation(name, noise):
    for seed in range(4):
        X = pd.DataFrame(normal_sample(100, 5, seed)[0], columns=list("abcde"))
        X["d"] = X.a + X.b + noise * X.d
        with warnings.catch_warnings(record=True, action="always") as caught:
            try:
                thin = np.array([1, 1, 0, -1, 0])
                width = np.sqrt(thin @ getattr(tsgs, name)().fit(X).covariance_ @ thin)
                assert 0.5 < width / noise < 2
                message = " ".join(str(warning.message) for warning in caught)
            except DataError as error:
                assert type(error) is RedundantColumnError and noise < 1e-5
                message = str(error)
        relation = r"columns 'a', 'b' and 'd' are (nearly )?collinear: [abd] = .*[abd] [+-] .*[abd]"
        assert re.search(relation, message)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_collinear_columns_are_named_although_hardly_any_row_is_complete():
    X, _ = normal_sample(200, 20)
    X[:, 19] = X[:, 0] + X[:, 1]
    X[np.random.default_rng(0).random(X.shape) < 0.15] = np.nan
    with pytest.raises(DataError, match="columns 0, 1 and 19 are collinear"):
        tsgs.TSGS().fit(X)


def test_a_table_of_which_the_filter_leaves_too_few_rows():
    with pytest.raises(SmallSampleError):
        tsgs.TSGS().fit([[0.0], [1.0], [1e6]])
