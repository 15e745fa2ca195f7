from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from helpers import normal_sample
from numpy.testing import assert_array_equal
from scipy.stats import chi2
from sklearn.covariance import EmpiricalCovariance

import tsgs


def test_flags_follow_the_papers_definitions_for_any_fit():
    X = normal_sample(50, 4)[0]
    fit = EmpiricalCovariance().fit(X)
    X = 2 * X
    X[0], X[1, :2] = np.nan, np.nan

    def beyond(columns, comparisons, rows=slice(None)):
        r = (X[rows] - fit.location_)[:, columns]
        d = ((r @ np.linalg.inv(fit.covariance_[np.ix_(columns, columns)])) * r).sum(axis=1)
        return d > chi2.ppf(0.99 ** (1 / comparisons), len(columns))

    pairs = np.transpose([beyond(list(pair), 300) for pair in combinations(range(4), 2)])
    assert pairs.any()
    assert_array_equal(tsgs.pair_outliers(X, fit), pairs)
    assert_array_equal(tsgs.cell_outliers(X, fit).T, [beyond([j], 200) for j in range(4)])
    cases = beyond([0, 1, 2, 3], 50)
    cases[1] = beyond([2, 3], 50, [1])[0]
    assert_array_equal(tsgs.case_outliers(X, fit), cases)


FLAGGERS = {
    "cells": tsgs.cell_outliers,
    "pairs": tsgs.pair_outliers,
    "cases": tsgs.case_outliers,
    "filter": lambda X, fit: tsgs.filter_cells(X),
}


@pytest.mark.parametrize("flag", FLAGGERS.values(), ids=FLAGGERS)
def test_every_spelling_of_a_missing_cell_is_missing(flag):
    X = normal_sample(50, 4)[0]
    fit = EmpiricalCovariance().fit(X)
    X[3, 1] = X[5, 2] = -999
    hidden = np.zeros(X.shape, bool)
    hidden[3, 1] = True
    expected = flag(np.where(hidden, np.nan, X), fit)
    assert expected[5].any()
    assert not expected[3].any()
    assert_array_equal(flag(np.where(hidden, np.nan, X).view(np.matrix), fit), expected)
    assert_array_equal(flag(np.ma.masked_array(X, hidden), fit), expected)
    assert_array_equal(flag(pd.DataFrame(X, dtype=object).mask(hidden, pd.NA), fit), expected)


@pytest.mark.parametrize("flag", FLAGGERS.values(), ids=FLAGGERS)
def test_a_column_of_text_is_refused_by_name(flag):
    X = pd.DataFrame(normal_sample(50, 3)[0], columns=list("abc"))
    fit = EmpiricalCovariance().fit(X)
    with pytest.raises(ValueError, match="column 'b'"):
        flag(X.assign(b="text"), fit)


@pytest.mark.parametrize("library", ["pandas", "polars", "pyarrow"])
@pytest.mark.parametrize("estimator", [tsgs.MLE, tsgs.MRCD])
@pytest.mark.parametrize(
    "function",
    [
        *(tsgs.cell_residuals, tsgs.cell_outliers, tsgs.pair_outliers, tsgs.case_outliers),
        *(tsgs.plot.cell_map, tsgs.plot.distances),
    ],
)
def test_the_columns_of_any_data_frame_are_checked(function, estimator, library):
    module = pytest.importorskip(library)
    frame = module.table if library == "pyarrow" else module.DataFrame
    X = pd.DataFrame(normal_sample(2000 if estimator is tsgs.MLE else 12, 3)[0]).add_prefix("v")
    fit = estimator().fit(X)
    with pytest.raises(ValueError, match="columns 'v0', 'v1' and 'v2'"):
        function(frame(X[["v1", "v0", "v2"]].to_dict("list")), fit)
    with pytest.raises(ValueError, match="one row"):
        function(X.iloc[0], fit)
    if estimator is tsgs.MLE and isinstance(
        right := function(frame(X.to_dict("list")), fit), np.ndarray
    ):
        assert_array_equal(right, function(X, fit))


def test_methods_check_the_columns_of_a_polars_frame():
    polars = pytest.importorskip("polars")
    X = polars.DataFrame(normal_sample(2000, 3)[0], schema=list("abc"))
    fit, transformer = tsgs.MLE().fit(X), tsgs.RobustPowerTransformer().fit(X)
    methods = [fit.impute, fit.mahalanobis, transformer.transform, transformer.inverse_transform]
    for method in [*methods, tsgs.CellImputer().fit(X).transform]:
        with pytest.raises(ValueError, match="same order"):
            method(X.select("b", "a", "c"))
