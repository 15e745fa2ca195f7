"""What every estimator promises, on ordinary and on awkward input."""

import pickle
import re
import warnings
from itertools import permutations

import joblib
import numpy as np
import pandas as pd
import pytest
from helpers import normal_sample
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import eigvalsh
from scipy.stats import multivariate_normal, norm, truncnorm
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.utils.estimator_checks import check_estimator

import tsgs
from tsgs.core.covariance import as_correlation
from tsgs.core.errors import DataError
from tsgs.fitting.estimate import SingularScatter, require_regular
from tsgs.simulate.contamination import icm, thcm

CLASSES = [name for name in tsgs.__all__ if hasattr(getattr(tsgs, name), "min_rows")]
CLASSES.remove("MRCD")  # shrunk, and never singular: it has tests of its own
ESTIMATORS = {name: getattr(tsgs, name)() for name in CLASSES}
ESTIMATORS["GRE-C"] = tsgs.TSGS(filter="UBF-DDC", rho="rocke", init="emve_c")
COMPLETE_ONLY = {"MCD", "MVE", "FastS", "MVES", "Rocke", "Tyler", "HSD"}
FLAGGING = {"TSGS", "GRE-C", "SnipEM", "CellMCD", "CellMix"}


def each(names):
    return pytest.mark.parametrize("name", sorted(names))


def fit(name, X, **params):
    return clone(ESTIMATORS[name]).set_params(**params).fit(X)


def frame(n=120, p=4, **options):
    return pd.DataFrame(normal_sample(n, p, **options)[0], columns=list("abcdefgh"[:p]))


@each(ESTIMATORS)
@pytest.mark.filterwarnings("ignore")
def test_scikit_learn_checks(name):
    results = check_estimator(ESTIMATORS[name], on_fail=None)
    failed = {r["check_name"]: str(r["exception"]) for r in results if r["status"] == "failed"}
    assert failed == {}


@each(ESTIMATORS)
def test_fitted_attributes(name):
    X = frame()
    model = fit(name, X)
    assert list(model.feature_names_in_) == list(X.columns)
    assert_array_equal(model.covariance_, model.covariance_.T)
    assert np.linalg.eigvalsh(model.covariance_)[0] > 0
    assert_allclose(model.precision_ @ model.covariance_, np.eye(4), atol=1e-10)
    residuals = X.to_numpy() - model.location_
    assert_allclose(model.mahalanobis(X), ((residuals @ model.precision_) * residuals).sum(axis=1))
    assert_allclose(model.dist_, model.mahalanobis(X.mask(model.flagged_cells_)))
    assert_array_equal(pickle.loads(pickle.dumps(model)).impute(X), model.impute(X))
    assert_array_equal(fit(name, X).covariance_, model.covariance_)
    with pytest.raises(ValueError, match="feature names"):
        model.mahalanobis(X[list("bacd")])
    with pytest.raises(NotFittedError):
        clone(model).impute(X)


@each(ESTIMATORS)
@settings(max_examples=4)
@given(st.integers(0, 2), st.lists(st.integers(-100, 100), min_size=4, max_size=4))
def test_shifting_and_scaling_columns(name, seed, exponents):
    X, scale = normal_sample(80, 4, seed)[0], 10.0 ** np.array(exponents)
    plain, moved = fit(name, X), fit(name, (X + np.arange(4) * 10) * scale)
    assert_allclose(moved.covariance_ / np.outer(scale, scale), plain.covariance_, atol=1e-5)
    assert_allclose(moved.location_ / scale - np.arange(4) * 10, plain.location_, atol=1e-5)
    assert_allclose(moved.dist_, plain.dist_, rtol=1e-3, atol=1e-4)


@each(set(ESTIMATORS) - {"SnipEM", "CellMCD"})  # these two visit the columns in their order
@settings(max_examples=4)
@given(st.integers(0, 2), st.permutations(range(4)))
def test_permuting_columns(name, seed, order):
    X = normal_sample(80, 4, seed)[0]
    expected = fit(name, X).covariance_[np.ix_(order, order)]
    assert_allclose(fit(name, X[:, order]).covariance_, expected, atol=1e-5)


@each(ESTIMATORS)
def test_a_huge_mean_and_other_layouts_give_the_same_answer(name):
    X = np.round(normal_sample(100, 3)[0] * 2**16)
    expected = fit(name, X).covariance_
    frozen = X.copy()
    frozen.flags.writeable = False
    layouts = [X.astype(int), X.astype(np.float32), np.asfortranarray(X), frozen, X.tolist()]
    for same in [*layouts, pd.DataFrame(X).astype("Int64")]:
        assert_array_equal(fit(name, same).covariance_, expected)
        assert_array_equal(np.asarray(same, float), X)
    assert_allclose(fit(name, X / 2**16 + 1e9).covariance_ * 2**32, expected, rtol=1e-6)


@each(
    set(ESTIMATORS) - {"SnipEM", "HSD", "EMVE"}
)  # two are not scaled for it; one is a rough start
def test_consistency(name):
    X, truth = normal_sample(20_000, 3)
    limit = 0.1 if name == "CellMCD" else 0.01  # it trims a fixed share of the tails
    assert tsgs.lrt_distance(fit(name, X).covariance_, truth) < limit


@each(ESTIMATORS)
def test_one_column(name):
    # Two methods are not scaled for consistency: one cuts off the tails, one weighs them down.
    edge, quartile = norm.ppf(1 - 0.15 / 2), norm.ppf(0.75)

    def weight(z):
        return (quartile / max(abs(z), quartile)) ** 2

    shrunk = {
        "SnipEM": lambda: truncnorm.var(-edge, edge),
        "HSD": lambda: norm.expect(lambda z: weight(z) * z * z) / norm.expect(weight),
    }
    variance = fit(name, normal_sample(4000, 1)[0]).covariance_.item()
    assert variance == pytest.approx(shrunk.get(name, lambda: 1)(), rel=0.08)


@each(set(ESTIMATORS) - {"SnipEM", "HSD"})
def test_two_columns(name):
    X, truth = normal_sample(4000, 2)
    assert_allclose(eigvalsh(fit(name, X).covariance_, truth), 1, atol=0.15)


@each(set(ESTIMATORS) - {"MLE"})
@pytest.mark.parametrize("k", [8, 100])
def test_gross_outliers_leave_the_correlations_standing(name, k):
    clean, truth = normal_sample(400, 5)
    limit = 1.5 if name in {"EMVE", "SnipEM", "Tyler"} else 0.6
    assert tsgs.lrt_distance(np.eye(5), truth) > 3 * limit  # right variances are not enough
    rng = np.random.default_rng(k)
    for X in (icm(clean.copy(), 0.03, k, rng), thcm(clean.copy(), truth, 0.1, 5 * k, rng)):
        assert tsgs.lrt_distance(fit(name, X).covariance_, truth) < limit


@each(set(ESTIMATORS) - {"Tyler"})  # its estimate does not exist with 1/p of the rows on a line
def test_point_masses_of_any_size_cause_no_failure(name):
    clean, truth = normal_sample(100, 10)
    for k in (1, 2, 4, 8, 16, 40, 100):
        rng = np.random.default_rng(k)
        for X in (icm(clean.copy(), 0.1, k, rng), thcm(clean.copy(), truth, 0.1, k, rng)):
            assert np.isfinite(tsgs.lrt_distance(fit(name, X).covariance_, truth))


@each(set(ESTIMATORS) - {"MLE"})
@pytest.mark.parametrize("fill", [1e37, -1e300])
def test_a_fill_value_is_just_an_outlier(name, fill):
    X = normal_sample(200, 4)[0]
    expected = fit(name, X).covariance_
    X[3, 1] = X[9, 2] = X[20] = fill
    model = fit(name, X)
    assert tsgs.lrt_distance(model.covariance_, expected) < (1.5 if name == "EMVE" else 0.4)
    assert (model.mahalanobis(X)[[3, 9, 20]] > 1e60).all()


def test_mle_names_the_column_that_overflows():
    X = frame()
    X.loc[3, "b"] = 1e300
    with pytest.raises(ValueError, match=r"column 'b'.*TSGS"):
        tsgs.MLE().fit(X)


AWKWARD = {
    "column 'c' is constant": lambda X: X.assign(c=2.5),
    "column 'c' has no observed value": lambda X: X.assign(c=np.nan),
    "column 'c' has over half of its values equal": lambda X: X.assign(c=(X.c > 1) * 1.0),
    "columns 'a' and 'c' are duplicates": lambda X: X.assign(c=3 - 1.8 * X.a),
    "columns 'a', 'b' and 'd' are collinear": lambda X: X.assign(d=X.a - 2 * X.b + 7),
    "80 of the 120 rows are identical": lambda X: X.iloc[[0] * 80 + list(range(1, 41))],
    "infinity at row 5 .* column 'b'": lambda X: X.assign(b=X.b.mask(X.index == 5, -np.inf)),
    "needs at least 6 rows. MRCD": lambda X: X[:5],
    "0 sample": lambda X: X[:0],
    "Expected 2D array": lambda X: X.a.to_numpy(),
    "column 'c' holds .* not real numbers": lambda X: X.assign(c="text"),
    "column 'a' has a scale of": lambda X: X.assign(a=X.a * 1e200),
    "501 columns; the limit is 500": lambda X: np.zeros((3, 501)),
}


@each(ESTIMATORS)
def test_refusals_name_the_cause(name):
    for message, spoil in AWKWARD.items():
        if name == "MLE" and re.search("over half|identical", message):
            X = spoil(frame())  # ties make only a robust scale zero
            assert_allclose(fit(name, X).covariance_, X.cov())
            continue
        with pytest.raises(ValueError, match=message):
            fit(name, spoil(frame()))


@each(ESTIMATORS)
def test_most_rows_on_a_hyperplane(name):
    X = frame(200)
    X.loc[:169, "c"] = X.a + X.b
    if name in {"MLE", "SnipEM"}:  # they use all rows, which do span the space
        assert np.linalg.cond(fit(name, X).covariance_) < 1e6
    else:
        with pytest.raises(ValueError, match=r"Exact fit.*columns 'a', 'b' and 'c'"):
            fit(name, X)


@each(ESTIMATORS)
def test_tiny_samples_give_an_estimate_or_a_clear_error(name):
    for n in (7, 8, 10, 13):
        for seed in range(4):
            X = normal_sample(n, 5, seed, 0.0 if name in COMPLETE_ONLY else 0.05 * seed)[0]
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                try:
                    correlation = as_correlation(fit(name, X).covariance_)
                    assert np.linalg.eigvalsh(correlation)[0] > 1e-14  # beyond rounding
                except ValueError as error:
                    assert isinstance(error, DataError), repr(error)
                    assert "Exact fit" not in str(error)
                    continue
            assert not [w for w in caught if w.category is RuntimeWarning]
            assert name == "MLE" or any("sample is small" in str(w.message) for w in caught)


@pytest.mark.parametrize("order", list(permutations(range(3))))
def test_a_scatter_is_singular_in_any_order_of_its_columns(order):
    def scatter(noise):
        # b = a + c / 1000 + noise, so c given a and b has 1e6 times the variance of the noise.
        root = np.array([[1, 0, 0], [1, 1e-3, noise], [0, 1, 0]])[list(order)]
        return root @ root.T

    require_regular(np.zeros(3), scatter(1e-5))
    with pytest.raises(SingularScatter):
        require_regular(np.zeros(3), scatter(5e-8))


@each(COMPLETE_ONLY)
def test_missing_cells_are_refused_with_an_alternative(name):
    with pytest.raises(ValueError, match="TSGS and GSE accept"):
        fit(name, frame(missing=0.05))


@each(set(ESTIMATORS) - COMPLETE_ONLY)
def test_missing_cells_and_an_empty_row(name):
    X = frame(missing=0.1)
    X.loc[7] = np.nan
    model, without = fit(name, X.astype("Float64")), fit(name, X.drop(7))
    assert_array_equal(model.covariance_, without.covariance_)
    assert_array_equal(np.delete(model.dist_, 7), without.dist_)
    assert np.isnan(model.dist_[7])
    assert not model.flagged_cells_[X.isna()].any()
    imputed = model.impute(X)
    assert_allclose(imputed.loc[7], model.location_)
    kept = X.notna().to_numpy() & ~model.flagged_cells_
    assert_array_equal(imputed.to_numpy()[kept], X.to_numpy()[kept])


@each(set(ESTIMATORS) - COMPLETE_ONLY)
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_columns_never_observed_together(name):
    X = frame(300)
    X.loc[:149, "a"] = X.loc[150:, "b"] = np.nan
    with pytest.warns(UserWarning, match="'a' and 'b' are never observed together"):
        fit(name, X)


@each({name for name, e in ESTIMATORS.items() if "tol" in e.get_params()})
def test_no_convergence_is_reported(name):
    X = frame(missing=0.0 if name in COMPLETE_ONLY else 0.1)
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        assert not fit(name, X, max_iter=1, tol=1e-14).converged_


@each(FLAGGING)
def test_imputing_training_rows_and_new_rows(name):
    X = normal_sample(200, 4)[0]
    truth, X[5, 2] = X[5, 2], 50
    model = fit(name, X)
    assert model.flagged_cells_[5, 2]
    assert abs(model.impute(X)[5, 2] - truth) < 2
    assert_allclose(model.impute(X[3:20]), model.impute(X)[3:20])
    new = model.location_ + np.array([[0.1, 0, 0, 0], [0, 80, 0, 0]])
    assert_allclose(model.impute(new), [new[0], model.location_], atol=1e-9)


@each(ESTIMATORS)
def test_a_wrong_parameter_is_named(name):
    parameter = next(iter(ESTIMATORS[name].get_params()))
    with pytest.raises(ValueError, match=parameter):
        fit(name, frame(), **{parameter: -3})


@pytest.mark.parametrize("name", ["MLE", "TSGS", "MCD", "FastS", "Tyler", "CellMCD"])
def test_150_columns(name):
    X = np.random.default_rng(0).standard_normal((1000, 150)) * 1e-3
    few = {"n_subsamples": 8} if "n_subsamples" in ESTIMATORS[name].get_params() else {}
    assert tsgs.lrt_distance(fit(name, X, **few).covariance_, 1e-6 * np.eye(150)) < 30


@each(ESTIMATORS)
def test_a_fit_loaded_with_read_only_arrays_works(name, tmp_path):
    X = frame()
    joblib.dump(model := fit(name, X), tmp_path / "fit")
    loaded = joblib.load(tmp_path / "fit", mmap_mode="r")
    assert_array_equal(loaded.mahalanobis(X), model.mahalanobis(X))
    assert_array_equal(loaded.impute(X + 1), model.impute(X + 1))
    assert_array_equal(tsgs.case_outliers(X, loaded), tsgs.case_outliers(X, model))


def test_score_is_the_mean_log_likelihood_of_the_rows_that_have_data():
    X = frame()
    model = tsgs.TSGS().fit(X)
    expected = multivariate_normal(model.location_, model.covariance_).logpdf(X).mean()
    assert model.score(X.reindex(range(150))) == pytest.approx(expected)


def test_reuse_key_leaves_the_estimator_as_it_was():
    X, model = frame(), tsgs.TSGS()
    key = model.reuse_key(X)
    assert vars(model) == vars(tsgs.TSGS())
    expected = model.fit(X).mahalanobis(X)
    assert model.reuse_key(3 * X.to_numpy()[:, :2]) != key
    assert_array_equal(model.mahalanobis(X), expected)
