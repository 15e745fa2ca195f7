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
        found("x.csv", "--out", "out", QUICK, "--repair", "clear", *words)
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
    found(real_data("calcium.csv"), "--repair", "clear", "--out", "out")
    ages = pd.read_csv("out/changes.csv").query("column == 'age' and reason == 'flagged'")
    assert list(ages["value"]) == [771, 699, 730]


def test_a_row_beyond_the_range_of_the_others_gets_what_it_predicts(found):
    cell = found(FAULTS / "clipped_repair.csv", "--repair", "clear", "--out", "out")[
        "flagged_cells"
    ][0]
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


def by_default(found, table, *words):
    table.to_csv("x.csv", index=False)
    result = found("x.csv", "--out", "out", QUICK, *words)
    return pd.read_csv("out/imputed.csv", engine="pyarrow"), result


def test_by_default_a_clear_error_is_marked_and_kept(found):
    X = correlated(300, 4)
    truth, X.loc[0, "v0"] = X.loc[0, "v0"], 500
    after, result = by_default(found, X)
    assert after.equals(X)
    (cell,) = [cell for cell in result["flagged_cells"] if cell["clear_error"]]
    assert cell["suggested"] == pytest.approx(truth, abs=6)
    assert by_default(found, X, "--repair", "clear")[0]["v0"][0] == cell["suggested"]


def test_where_the_model_does_not_fit_gaps_stay_empty_by_default(cli):
    X = np.exp((correlated(400, 4) - 50) / 3).round(3)
    X.loc[:9, "v1"] = np.nan
    X.to_csv("x.csv", index=False)
    said = " ".join(cli("fit", "x.csv", "--out", "out", QUICK)[1].split())
    assert "It leaves 10 missing cells as written, where the model does not fit." in said
    assert pd.read_csv("out/imputed.csv")["v1"].isna().sum() == 10


@pytest.mark.parametrize(("step", "origin"), [(25, 0), (0.5, 0), (10, 5), (0.25, 0)])
def test_a_gap_gets_a_value_on_its_columns_grid(found, step, origin):
    X = correlated(300, 4)
    X["v0"] = (origin + step * (X["v0"] / 2).round()).mask(np.arange(300) % 10 == 0)
    filled = by_default(found, X)[0]["v0"]
    assert filled.notna().all()
    assert ((filled - origin) % step == 0).all()


@pytest.mark.parametrize("name", ["patient", "x"])
@pytest.mark.parametrize("is_shuffled", [False, True])
def test_an_identifier_that_repeats_or_is_out_of_order_is_never_rewritten(
    repaired, name, is_shuffled
):
    X, ids = correlated(300, 3), np.repeat(np.r_[11_000:11_099, 90_417], 3)
    X[name] = np.random.default_rng(0).permutation(ids) if is_shuffled else ids
    assert repaired(X)[name].equals(X[name])


def test_the_summary_counts_the_texts_that_get_a_quote(cli):
    X = correlated(60, 3).assign(phone=["+44 20 7946 0000", "=A1", "-", *["none"] * 57])
    X.to_csv("x.csv", index=False)
    assert "It puts ' before 2 texts" in " ".join(cli("fit", "x.csv", QUICK)[1].split())


@pytest.mark.parametrize(("n", "p"), [(60, 5), (20, 40)])
def test_the_verdicts_do_not_depend_on_the_order_of_the_columns(found, n, p):
    X, cutoffs = correlated(n, p), []
    for table in (X, X.iloc[:, ::-1]):
        table.to_csv("x.csv", index=False)
        found("x.csv", "--out", "out")
        cutoffs.append(pd.read_csv("out/distances.csv")[["cutoff", "outlying", "cells_flagged"]])
    pd.testing.assert_frame_equal(*cutoffs, rtol=1e-4)


@pytest.mark.parametrize("wrong_rows", [0, 10])
def test_all_redundant_columns_are_named_at_once(cli, wrong_rows):
    X = pd.DataFrame(np.random.default_rng(0).integers(100, 200, (120, 6)), columns=list("abcdef"))
    X = X.assign(goods=X.a + X.b, trade=X.c + X.d, public=X.e + X.f)
    X.iloc[:wrong_rows, 6:] += np.random.default_rng(1).integers(5, 30, (wrong_rows, 3))
    X.to_csv("x.csv", index=False)
    message = cli("fit", "x.csv")[2]
    assert all(f"--drop {name}" in message for name in ("goods", "trade", "public"))


def test_a_repeated_maximum_may_be_a_ceiling(found):
    X = correlated(400, 3)
    X.loc[:30, "v0"] = 150
    assert "may also be a true value or a ceiling" in " ".join(by_default(found, X)[1]["notes"])
