import numpy as np
import pytest
from helpers import case
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.utils.estimator_checks import check_estimator

import tsgs
from tsgs.preprocessing import _Power, skewed_columns

METHODS = ["yeo-johnson", "box-cox"]


@pytest.mark.filterwarnings("ignore")
def test_scikit_learn_checks():
    check_estimator(tsgs.RobustPowerTransformer())


@pytest.mark.parametrize("method", METHODS)
def test_lambdas_are_rs(method):
    X, r = case("skewed")
    fitted = tsgs.RobustPowerTransformer(method).fit(X)
    assert_allclose(fitted.lambdas_, r[method.replace("-", "_")], atol=1e-3)
    assert_allclose(fitted.inverse_transform(fitted.transform(X)), X, rtol=1e-7)


@given(st.floats(-4, 6) | st.sampled_from([0.0, 2.0]), st.floats(-9, 9))
def test_both_families_are_scipys_and_invert(power, x):
    for g, value, expected in [
        (_Power(False, power), x, stats.yeojohnson([x], power)),
        (_Power(True, power), 2 ** (x / 3), stats.boxcox([2 ** (x / 3)], power)),
    ]:
        assert g(value) == pytest.approx(expected[0], rel=1e-6, abs=1e-12)
        assert g.inverse(g(value)) == pytest.approx(value, rel=1e-6, abs=1e-12)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("bad", [500, 1e300])
def test_outliers_neither_bend_the_power_nor_hide(method, bad):
    X = np.random.default_rng(0).lognormal(0, 0.5, (1000, 1))
    clean = tsgs.RobustPowerTransformer(method).fit(X)
    X[:50], X[50:60] = bad, np.nan
    fitted = tsgs.RobustPowerTransformer(method).fit(X)
    Y = fitted.transform(X)
    assert fitted.lambdas_ == pytest.approx(clean.lambdas_, abs=0.15)
    assert Y[:50].min() > 4
    assert_array_equal(np.isnan(Y), np.isnan(X))


def test_discrete_columns_are_left_alone_and_box_cox_names_what_it_cannot_take():
    X = np.c_[np.arange(100) % 4, np.maximum(np.arange(100), 60)].astype(float)
    assert_array_equal(tsgs.RobustPowerTransformer().fit_transform(X), X)
    with pytest.raises(ValueError, match="positive values, unlike column 0"):
        tsgs.RobustPowerTransformer("box-cox").fit(X)


def test_skewed_columns_are_told_from_heavy_tailed_ones():
    z = np.random.default_rng(0).standard_normal(300)
    assert skewed_columns(np.c_[z, np.exp(z), z**3, -np.exp(z)]) == [1, 3]


def test_a_value_beyond_the_range_of_the_transformation_is_not_lost_in_silence():
    X = np.random.default_rng(0).pareto(1.5, (300, 2)) + 1
    transformer = tsgs.RobustPowerTransformer().fit(X)
    with pytest.warns(UserWarning, match="1 of the values in column 1"):
        restored = transformer.inverse_transform([[0.0, 60.0], [np.nan, 0.0]])
    assert_array_equal(np.isnan(restored), [[False, True], [True, False]])
