"""Which cells imputed.csv replaces, and by what."""

import numpy as np
import pandas as pd
import pytest
from helpers import FAULTS, real_data
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from sklearn.datasets import load_wine

QUICK = "n_subsamples=30"


def correlated(n, p, correlation=0.8, seed=0):
    rng = np.random.default_rng(seed)
    common, noise = rng.standard_normal((n, 1)), rng.standard_normal((n, p))
    z = np.sqrt(correlation) * common + np.sqrt(1 - correlation) * noise
    return pd.DataFrame(50 + 5 * z).add_prefix("v").round(2)


@pytest.fixture
def repaired(found):
    def run(table, *words):
        table.to_csv("x.csv", index=False)
        found("x.csv", "--out", "out", QUICK, *words)
        return pd.read_csv("out/imputed.csv", engine="pyarrow")  # pandas 2 can miss the last bit

    return run


def changed(before, after):
    differs = (before != after) & ~(before.isna() & after.isna())
    return {(int(i), before.columns[j]) for i, j in np.argwhere(differs.to_numpy())}


def test_the_three_choices(repaired):
    X = correlated(300, 4)
    X.loc[0, "v0"] *= 10
    X.loc[1] = 50, 60, 50, 50  # flagged, but not far out
    X.loc[2, "v2"] = np.nan
    X.loc[3] = 500, -500, 900, 50
    assert changed(X, repaired(X, "--repair", "none")) == {(2, "v2")}
    assert changed(X, repaired(X)) == {(0, "v0"), (2, "v2")}
    listed = pd.read_csv("out/flagged_cells.csv").set_index(["row", "column"])
    assert listed.loc[(2, "v1"), "expected"] == pytest.approx(50, abs=1)
    assert list(pd.read_csv("out/distances.csv")["left_alone"][:4]) == [False, True, False, True]
    flagged = {(row - 1, column) for row, column in listed.index}
    assert changed(X, repaired(X, "--repair", "all")) == flagged | {(2, "v2")}


@pytest.mark.parametrize(
    "file", ["computed_column.csv", "two_clusters.csv", "straight_liners.csv", "lognormal.csv"]
)
def test_true_values_that_do_not_fit_are_listed_and_kept(found, file):
    assert len(found(FAULTS / file, "--out", "out")["flagged_cells"]) > 20
    assert pd.read_csv("out/changes.csv").empty


@pytest.mark.parametrize("rows", [30, 45, 90])
def test_a_second_group_is_kept_and_a_gross_error_beside_it_is_not(repaired, rows):
    X = correlated(400, 4)
    X.loc[: rows - 1, "v1"] += 40
    X.loc[200, "v1"] *= 10
    X.loc[201, "v2"] += 40
    assert changed(X, repaired(X)) == {(200, "v1"), (201, "v2")}


def test_one_answer_to_every_question_is_kept(repaired):
    X = correlated(400, 6, 0.95)
    X["v0"] = 100 - X["v0"]
    X[:3] = 60.0
    assert not changed(X, repaired(X))


def test_neither_of_two_measurements_that_only_disagree_is_replaced(repaired):
    X = correlated(300, 2, 0.99)
    X.loc[0], X.loc[1] = (46, 54), (50, 90)
    assert changed(X, repaired(X)) == {(1, "v1")}


@pytest.mark.parametrize("columns", [slice(None), slice(1)], ids=["all", "one"])
@pytest.mark.parametrize("n", [100, 3000])
def test_gross_errors_in_a_tenth_of_the_cells_are_mended(repaired, n, columns):
    truth, rng, wrong = correlated(n, 6), np.random.default_rng(1), np.zeros((n, 6), bool)
    wrong[:, columns] = rng.random((n, 6))[:, columns] < 0.1
    X = truth + wrong * rng.choice([-5, 5], wrong.shape) * rng.uniform(8, 20, wrong.shape)
    errors = (repaired(X.round(2)) - truth).abs().to_numpy()
    mendable = wrong & (wrong.sum(axis=1, keepdims=True) <= 3)  # A mostly wrong row is kept.
    assert np.mean(errors[mendable] < 15) > 0.95
    assert np.mean(errors[~wrong] > 0) <= 0.001


def test_slipped_decimal_points_in_a_public_table(repaired):
    truth = load_wine(as_frame=True).data
    assert len(changed(truth, repaired(truth))) <= 0.001 * truth.size
    wrong = np.random.default_rng(0).random(truth.shape) < 0.01
    errors = (repaired(truth.mask(wrong, 10 * truth)) - truth).abs()
    assert (errors < 4.5 * truth).to_numpy()[wrong].mean() >= 0.85


def test_a_table_of_one_column(repaired):
    X = correlated(100, 1)
    X.loc[5] = 771
    assert changed(X, repaired(X)) == {(5, "v0")}


def test_advice_does_not_keep_an_age_of_771(found):
    found(real_data("calcium.csv"), "--out", "out")
    ages = pd.read_csv("out/changes.csv").query("column == 'age' and reason == 'flagged'")
    assert list(ages["value"]) == [771, 699, 730]


def test_a_row_beyond_the_range_of_the_others_gets_what_it_predicts(found):
    cell = found(FAULTS / "clipped_repair.csv", "--out", "out")["flagged_cells"][0]
    assert (cell["row"], cell["value"]) == (21, 97)
    assert cell["expected"] == pytest.approx(99.1, abs=0.3)
    imputed = pd.read_csv("out/imputed.csv")
    assert imputed.loc[20, "scale_b"] == pytest.approx(99.1, abs=0.3)
    assert imputed.loc[40, "scale_c"] == pytest.approx(41.2, abs=0.5)


@settings(max_examples=15, phases=[Phase.generate])  # Shrinking would refit for minutes.
@given(
    seed=st.integers(0, 10**6),
    correlation=st.sampled_from([0.5, 0.95, 0.999]),
    level=st.floats(-12, 12),
    error=st.sampled_from([-300, -30, -10, 10, 30, 300]),
    options=st.sampled_from([[], ["--repair", "all"], ["--transform"]]),
)
def test_a_repair_never_makes_a_cell_worse(repaired, seed, correlation, level, error, options):
    """The first row lies anywhere along the table's axis, even beyond its range or below zero."""
    truth = correlated(2000, 4, correlation, seed)
    truth.loc[0] = round(50 + 5 * level, 2)
    truth.loc[0, "v3"] += 0.01
    X = truth.copy()
    X.loc[0, "v0"] += round(5 * np.sqrt(1 - correlation) * error, 2)
    after = repaired(X, *options)
    assert abs(after - truth).loc[0, "v0"] <= abs(X - truth).loc[0, "v0"]
    changes = pd.read_csv("out/changes.csv").merge(pd.read_csv("out/flagged_cells.csv"))
    assert (abs(changes.imputed - changes.expected) < abs(changes.value - changes.expected)).all()


def test_a_rating_stays_on_its_scale(repaired):
    X = ((correlated(400, 6) - 50) / 3 + 3).round().clip(1, 5)
    X["v0"] = X["v0"].mask(np.arange(400) % 3 == 0)
    X["v1"] = (X["v1"] + X["v2"]) // 2
    assert repaired(X)["v0"].between(1, 5).all()


@pytest.mark.parametrize("options", [[], ["--columns", "CASEID,a,b,c,d"]])
@pytest.mark.parametrize("name", ["CASEID", "anything"])
def test_rising_whole_numbers_are_never_rewritten(repaired, name, options):
    X = pd.read_csv(FAULTS / "id_rewritten.csv").iloc[:, ::-1].rename(columns={"CASEID": name})
    X.loc[299, name] *= 100
    options = [word.replace("CASEID", name) for word in options]
    assert repaired(X, "--repair", "all", *options)[name].equals(X[name])
