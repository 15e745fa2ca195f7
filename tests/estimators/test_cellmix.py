import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
from helpers import normal_sample, real_data
from sklearn.datasets import load_diabetes, load_iris
from threadpoolctl import threadpool_limits

import tsgs
from tsgs.estimators.cellmix import dithered
from tsgs.fitting.cellmix.chain import flag_penalties
from tsgs.simulate.contamination import barrow_wheel, cluster, icm, structured
from tsgs.simulate.correlation import a09, ar1
from tsgs.simulate.distribution import heteroscedastic, lognormal, normal, ordinal


def loss(X, truth, **parameters):
    return tsgs.lrt_distance(tsgs.CellMix(**parameters).fit(X).covariance_, truth)


def test_probabilities_are_calibrated_on_data_from_its_own_model():
    rng, truth, cells, rows = np.random.default_rng(0), a09(6), [], []
    for _ in range(6):
        X = normal(2000, truth, rng)
        bad_rows = rng.random(2000) < 0.1
        bad = rng.random(X.shape) < 0.08
        X[bad_rows] = 0.5 * X[bad_rows] + 0.4
        X[bad] = rng.normal(1.5, 0.7, bad.sum())
        bad[bad_rows] = False  # a cell's probability is that of a bad cell in a good row
        fit = tsgs.CellMix().fit(X)
        cells.append(np.c_[fit.cell_probabilities_.ravel(), bad.ravel()])
        rows.append(np.c_[fit.row_probabilities_, bad_rows])
    for pairs in map(np.concatenate, (cells, rows)):
        bins = pd.DataFrame(pairs).groupby(np.digitize(pairs[:, 0], [0.1, 0.5, 0.9])).mean()
        assert len(bins) == 4
        assert (bins[0] - bins[1]).abs().max() < 0.08


@pytest.mark.parametrize("p", [5, 10, 40])
def test_a_columns_tail_is_protected_only_in_a_sample_that_is_large_for_its_width(p):
    def protection(n):
        return flag_penalties(n, np.ones(p))[0] - flag_penalties(n, np.zeros(p))[0]

    assert protection(10 * p) == 0
    assert 1.5 < protection(1000 * p) < 2


def test_masked_cells_matter_less_in_a_larger_sample():
    rng, means = np.random.default_rng(0), []
    for n in (100, 1000):
        truths = [tsgs.random_correlation(10, rng=rng) for _ in range(4)]
        means.append(
            np.mean([loss(structured(normal(n, t, rng), t, 0.1, 2, rng), t) for t in truths])
        )
    assert means[1] < min(means[0], 0.4)


@pytest.mark.parametrize("noise", [0, 1e5])
@pytest.mark.parametrize("p", [4, 12])
def test_a_quarter_of_the_cells_or_two_fifths_of_the_rows_at_a_million(p, noise):
    X, truth = normal_sample(30 * p, p)
    rng = np.random.default_rng(0)
    assert loss(icm(X.copy(), 0.25, 1e6, rng, noise), truth) < 0.4 * p
    X[: 12 * p] = 1e6 + noise * rng.standard_normal((12 * p, p))
    assert loss(X, truth) < 0.4 * p


@pytest.mark.parametrize("p", [1, 2, 6])
@pytest.mark.parametrize("step", [0.5, 1])
def test_rounding_does_not_make_it_collapse(p, step):
    X = np.round(normal_sample(500, p)[0] / step) * step
    assert loss(X, np.atleast_2d(np.cov(X.T))) < 0.15


def test_discrete_columns_keep_their_variance():
    rng = np.random.default_rng(0)
    X = np.c_[
        normal_sample(400, 3)[0], rng.integers(1, 6, 400), rng.poisson(2, 400), np.arange(400) % 2
    ]
    ratios = np.diag(tsgs.CellMix().fit(X).covariance_) / X.var(axis=0)
    assert ratios.min() > 0.6


@pytest.mark.parametrize(
    ("name", "known"), [("hbk", range(14)), ("wood", [3, 5, 7, 18]), ("philips", range(490, 565))]
)
def test_real_data_on_twenty_seeds(name, known):
    X = pd.read_csv(real_data(f"{name}.csv"), index_col=0)
    fits = [tsgs.CellMix(random_state=seed).fit(X) for seed in range(20)]
    n, p = X.shape
    sampling_error = p * (p + 1) / (2 * n)  # the mean loss of a sample covariance, for large n
    for fit in fits:
        assert np.mean(fit.row_probabilities_[list(known)] > 0.5) > 0.95
        assert tsgs.lrt_distance(fit.covariance_, fits[0].covariance_) < sampling_error


def rival_loss(X, truth):
    rivals = [tsgs.TSGS(), tsgs.TSGS(filter="UBF-DDC", rho="rocke", init="emve_c"), tsgs.MVES()]
    return min(tsgs.lrt_distance(rival.fit(X).covariance_, truth) for rival in rivals)


def mean_loss_and_rivals(draw, replicates=3):
    samples = [draw(np.random.default_rng(seed))[:2] for seed in range(replicates)]
    return np.mean([(loss(*sample), rival_loss(*sample)) for sample in samples], axis=0)


@pytest.mark.parametrize("fraction", [0.05, 0.2])
def test_the_barrow_wheel(fraction):
    ours, theirs = mean_loss_and_rivals(
        lambda rng: barrow_wheel(np.empty((200, 20)), fraction, rng)
    )
    assert ours < 1.25 * theirs


@pytest.mark.parametrize(
    "shape",
    [
        {"line": 1, "spread": 0},
        {"line": 1, "spread": 1},
        {"line": 0.4, "spread": 0.3},
        {"line": 1, "spread": 0.5, "plane": True},
        {"spread": 0.1, "groups": 8},
    ],
    ids=["thin line", "thick line", "streak", "plane", "eight clusters"],
)
def test_bad_rows_that_are_no_round_cluster(shape):
    truth = ar1(10, 0.7)
    ours, theirs = mean_loss_and_rivals(
        lambda rng: (cluster(normal(200, truth, rng), truth, 0.2, 20, rng, **shape), truth)
    )
    assert ours < 2 * theirs


@pytest.mark.parametrize("gap", [1e-5, 1e-8])
def test_nearly_collinear_columns_keep_their_correlation(gap):
    truth = np.eye(10)
    truth[0, 1] = truth[1, 0] = 1 - gap
    ours, theirs = mean_loss_and_rivals(lambda rng: (normal(200, truth, rng), truth))
    assert ours < 2 * theirs


@pytest.mark.parametrize(
    "law",
    [
        partial(lognormal, s=0.25),
        partial(heteroscedastic, s=0.3),
        partial(ordinal, thresholds=[-1.8, -1.1, -0.4, 0.5]),
    ],
    ids=lambda law: law.func.__name__,
)
def test_one_cloud_that_is_not_elliptical_is_not_split(law):
    X, truth = law(5000, ar1(5, 0.7), np.random.default_rng(0))[:2]
    fit = tsgs.CellMix().fit(X)
    assert np.mean(fit.row_probabilities_ > 0.5) < 0.05
    assert tsgs.lrt_distance(fit.covariance_, truth) + 0.02 < 2 * (rival_loss(X, truth) + 0.02)


@pytest.mark.filterwarnings("ignore:CellMix set aside")
@pytest.mark.parametrize("k, spread", [(25, 0.4), (12, 0.6)])
def test_a_thin_line_is_found_after_it_has_stretched_every_start(k, spread):
    rng = np.random.default_rng(0)
    for _ in range(10):
        truth = tsgs.random_correlation(20, rng=rng)
        X = cluster(normal(200, truth, rng), truth, 0.25, k, rng, spread=spread, line=1)
        assert loss(X, truth) < 3


def test_the_loss_on_clean_data_falls_as_one_over_n():
    for n in (500, 20_000):
        X, truth = normal_sample(n, 6)
        assert loss(X, truth) < 1.5 * tsgs.lrt_distance(np.cov(X.T), truth)


def test_variances_are_unbiased_in_a_small_sample():
    rng = np.random.default_rng(0)
    tables = [normal(40, tsgs.random_correlation(8, rng=rng), rng) for _ in range(20)]
    ratios = [tsgs.CellMix().fit(X).covariance_.diagonal() / X.var(axis=0, ddof=1) for X in tables]
    assert np.mean(ratios) == pytest.approx(1, abs=0.05)


def test_verdicts_on_a_real_table_ignore_the_seed_and_the_arrangement():
    X, rng = np.delete(load_diabetes().data, 1, axis=1), np.random.default_rng(0)
    first = tsgs.CellMix().fit(X)
    rows, columns, signs = rng.permutation(442), rng.permutation(9), rng.choice([-1, 1], 9)
    moved = tsgs.CellMix().fit((X * signs)[rows][:, columns])
    np.testing.assert_allclose(moved.row_probabilities_, first.row_probabilities_[rows], atol=1e-6)
    np.testing.assert_array_equal(moved.flagged_cells_, first.flagged_cells_[rows][:, columns])
    reseeded = tsgs.CellMix(random_state=1).fit(X)
    assert np.mean((reseeded.row_probabilities_ > 0.5) != (first.row_probabilities_ > 0.5)) < 0.03


def test_it_warns_of_a_second_group_but_not_of_a_few_bad_rows():
    with pytest.warns(UserWarning, match="set aside 33% of the rows") as caught:
        fit = tsgs.CellMix().fit(load_iris().data)
    assert caught[0].filename == __file__
    assert (fit.row_probabilities_[:50] > 0.5).all()  # Iris setosa
    X = normal_sample(200, 5)[0]
    X[:20] += 10
    with warnings.catch_warnings(action="error"):
        tsgs.CellMix().fit(X)


def test_the_result_is_the_same_on_any_number_of_cores():
    X, truth = normal_sample(5000, 4)
    X = cluster(X, truth, 0.1, 10, np.random.default_rng(0), spread=0.5, line=0.5)
    with threadpool_limits(1):
        alone = tsgs.CellMix().fit(X)
    np.testing.assert_array_equal(tsgs.CellMix().fit(X).covariance_, alone.covariance_)


def test_a_few_unrounded_errors_do_not_hide_that_a_column_is_rounded():
    rng = np.random.default_rng(0)
    z = rng.integers(0, 5, (1, 400)).astype(float)
    z[0, :20] = rng.normal(8, 1, 20)
    assert dithered(z, rng)[1] == pytest.approx(0.95 / 12)


def test_a_table_of_which_the_filter_leaves_too_few_rows():
    fit = tsgs.CellMix().fit([[0.0], [1.0], [1e6]])
    assert 0 < fit.covariance_[0, 0] < np.inf


@pytest.mark.parametrize(("n", "p"), [(300, 4), (100, 10), (60, 3)])
@pytest.mark.parametrize(("noise", "missing"), [(1e-2, 0), (1e-4, 0), (1e-4, 0.1)])
@pytest.mark.filterwarnings("ignore:.*nearly collinear")
def test_a_thin_direction_of_clean_data_keeps_its_width(n, p, noise, missing):
    X, _ = normal_sample(n, p)
    X[:, -1] = X[:, 0] + 2 * X[:, 1] + noise * X[:, -1]
    thin = np.r_[1, 2, np.zeros(p - 3), -1]
    expected = np.std(X @ thin)
    X[np.random.default_rng(0).random(X.shape) < missing] = np.nan
    width = np.sqrt(thin @ tsgs.CellMix().fit(X).covariance_ @ thin)
    assert width == pytest.approx(expected, rel=0.25)
