"""Clean data that are not elliptical, real tables, and the errors that are planted in them."""

import numpy as np
import pandas as pd
import pytest
from helpers import normal_sample
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import owens_t

import tsgs
from tsgs.simulate import contamination, distribution

TABLE = {"distribution": "table", "distribution.table.file": "mine.csv", "replicates": 3, "jobs": 1}


@pytest.mark.parametrize("scales", [[1, 1, 1], [0.5, 1, 1.5]])
@pytest.mark.parametrize("law", ["lognormal", "ordinal", "heteroscedastic"])
def test_a_law_has_the_covariance_and_mean_that_it_states(law, scales):
    R = np.array([[1, 0.5, -0.4], [0.5, 1, -0.9], [-0.4, -0.9, 1]]) * np.outer(scales, scales)
    X, covariance, *mean = getattr(distribution, law)(400_000, R, np.random.default_rng(0))
    centred = X - (mean[0] if mean else 0)
    for values, expected in [(centred, 0), (centred[:, :, None] * centred[:, None], covariance)]:
        assert (abs(values.mean(axis=0) - expected) < 4.5 * stats.sem(values)).all()


@given(st.floats(-0.99, 0.99), st.floats(-2, 2))
def test_the_ordinal_covariance_is_that_of_bivariate_normal_probabilities(r, cut):
    R = np.array([[1, r], [r, 1]])
    covariance = distribution.ordinal(1, R, np.random.default_rng(0), [cut])[1]
    # Owen's formula for the probability that both are below one threshold.
    both = stats.norm.cdf(cut) - 2 * owens_t(cut, np.sqrt((1 - r) / (1 + r)))
    assert covariance[0, 1] == pytest.approx(both - stats.norm.cdf(cut) ** 2, abs=1e-9)


def test_a_study_uses_the_truth_that_a_distribution_returns():
    settings = {"p": 3, "n": 20_000, "contamination": "clean", "estimators": "mle", "replicates": 2}
    metrics = ["lrt", "location_error"]
    study = tsgs.run_study(distribution="lognormal", metrics=metrics, jobs=1, **settings)
    assert (study.summary["mean"] < 0.01).all()


def test_a_cluster_holds_thcm_and_a_line():
    X, truth = normal_sample(4000, 4)
    point = contamination.cluster(X.copy(), truth, 0.25, 7, np.random.default_rng(1))
    assert_allclose(point, contamination.thcm(X.copy(), truth, 0.25, 7, np.random.default_rng(1)))
    line = contamination.cluster(X.copy(), truth, 0.25, 7, np.random.default_rng(1), 0, 1, 1)
    values, vectors = np.linalg.eigh(truth)
    t = line[(line != X).any(axis=1)] @ vectors / np.sqrt(values)
    assert_allclose(t[:, :-1], 0, atol=1e-9)
    assert stats.kstest(t[:, -1] / 7, "norm").pvalue > 0.001


def test_a_plane_spans_two_eigenvectors():
    X, truth = normal_sample(4000, 4)
    rng = np.random.default_rng(1)
    plane = contamination.cluster(X.copy(), truth, 0.25, 7, rng, line=1, plane=True)
    values, vectors = np.linalg.eigh(truth)
    t = plane[(plane != X).any(axis=1)] @ vectors / np.sqrt(values)
    assert_allclose(np.cov(t.T / 7), np.diag([1, 1, 0, 0]), atol=0.15)


def test_each_group_of_a_cluster_lies_at_distance_k():
    X, truth = normal_sample(60, 4)
    moved = contamination.cluster(X.copy(), truth, 0.2, 7, np.random.default_rng(1), groups=3)
    bad = np.unique(moved[(moved != X).any(axis=1)], axis=0)
    assert_allclose((bad @ np.linalg.inv(truth) * bad).sum(axis=1), [49] * 3)


def test_added_and_borrowed_cells():
    X, _ = normal_sample(50, 4)
    added = contamination.icm(X.copy(), 0.1, 3, np.random.default_rng(0), add=True)
    assert_allclose((added - X)[added != X], [3] * 20)
    borrowed = contamination.borrowed(X.copy(), 0.1, np.random.default_rng(0))
    assert (borrowed != X).sum() == 20
    assert all(set(after) <= set(before) for before, after in zip(X.T, borrowed.T, strict=True))


@pytest.fixture
def table(here):
    frame = pd.DataFrame(100 + 7 * normal_sample(61, 3)[0], columns=list("abc"))
    frame.iloc[0, 0] = np.nan
    frame.assign(site="north").to_csv("mine.csv", index=False, sep=";", decimal=",")
    return frame.dropna()


def test_samples_are_standardised_rows_of_the_table(here, table):
    study = tsgs.run_study(**TABLE, contamination="clean", out="out")
    sample = tsgs.replay("out", study.results.iloc[0])
    rows = (table - table.median()) / stats.median_abs_deviation(table, scale="normal")
    matches = np.isclose(sample.X[:, None], rows.to_numpy()).all(axis=2)
    assert (sample.X.shape, matches.any(axis=0).sum()) == ((30, 3), 30)
    assert_allclose(sample.truth, rows.cov())
    stored = b"".join(path.read_bytes() for path in here.glob("out/**/*") if path.is_file())
    assert f"{sample.X[0, 0]:.9f}"[:-2].encode() not in stored


@pytest.mark.slow
def test_a_changed_file_refits_and_a_moved_one_does_not(here, table):
    def run(**changes):
        return tsgs.run_study(**TABLE | changes, contamination="clean", out="out").results

    first = run()
    (here / "mine.csv").rename("moved.csv")
    assert run(**{"distribution.table.file": "moved.csv"})["seconds"].equals(first["seconds"])
    table[1:].to_csv("mine.csv", index=False)
    assert not set(run()["lrt"]) & set(first["lrt"])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"n": 61}, "more than the 60 complete rows"),
        ({"n": "interval(20, 100)"}, "more than the 60 complete rows"),
        ({"p": 5}, "has 3 numeric columns"),
        ({"distribution.table.file": None}, "needs distribution.table.file"),
        ({"distribution.table.file": "gone.csv"}, "gone.csv"),
        ({"distribution.table.drop": [["a", "b"]]}, "two"),
    ],
)
@pytest.mark.usefixtures("table")
def test_what_a_table_cannot_give_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        tsgs.run_study(**TABLE | changes)


def test_a_cell_that_swamps_the_covariance_is_named(table):
    table.loc[table.index[6], "b"] = 1e12
    table.to_csv("mine.csv", index=False)
    with pytest.raises(ValueError, match=r"Row 7, column 'b' holds 1000000000000.0"):
        tsgs.run_study(**TABLE)


def test_the_shift_is_from_the_estimators_own_clean_fit(here):
    settings = {"p": 3, "k": 9, "replicates": 2, "missing": 0.05, "estimators": "gse", "jobs": 1}
    rows = tsgs.run_study(
        contamination=["icm", "clean"], metrics="lrt_shift", out="out", **settings
    ).results
    fits = [
        tsgs.GSE(random_state=sample.random_state).fit(sample.X).covariance_
        for sample in (tsgs.replay("out", rows.iloc[index]) for index in (1, 3))
    ]
    assert rows["lrt_shift"][1] == pytest.approx(tsgs.lrt_distance(*fits))
    assert rows["lrt_shift"][2:].tolist() == [0, 0]


@pytest.mark.slow
@pytest.mark.usefixtures("table")
def test_errors_are_planted_in_a_users_table(cli, monkeypatch):
    monkeypatch.setattr("tsgs.report.study.write.MAX_FIGURES", 0)
    status, output, _ = cli(
        "run", "planted", "distribution.table.file=mine.csv", "replicates=2", "--jobs", 1
    )
    assert (status, "LRT shift" in output, "recall" in output) == (0, True, True)


def test_a_column_that_samples_would_find_half_tied_is_left_out(table, caplog):
    table.assign(dose=np.r_[[0] * 28, 1:33]).to_csv("mine.csv", index=False)
    assert set(tsgs.run_study(**TABLE, cases=[{"k": 4}, {"k": 5}]).summary["p"]) == {3}
    assert caplog.text.count("'dose' is left out: 47%") == 1
