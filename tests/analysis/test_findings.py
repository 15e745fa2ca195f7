"""What `tsgs fit` finds in tables whose outliers are known."""

import numpy as np
import pandas as pd
import pytest
from helpers import FAULTS, normal_sample, real_data
from sklearn.base import BaseEstimator

import tsgs
from tsgs.analysis.model import multistart_fit
from tsgs.outliers.calibration import calibrate, distance_ratios


def worst_cells(result, count):
    return {(cell["row"], cell["column"]) for cell in result["flagged_cells"][:count]}


def test_a_sparse_column_makes_no_rows_outlying(found):
    result = found(FAULTS / "sparse_column.csv")
    assert len(result["outlying_rows"]) < 0.03 * result["n_rows"]


@pytest.mark.slow
def test_a_clean_table_of_2p_rows(found):
    result = found(FAULTS / "clean_60x30.csv")
    assert len(result["outlying_rows"]) <= 3
    assert np.diag(result["covariance"]).mean() == pytest.approx(1, abs=0.25)


def test_far_rows_of_a_tiny_table(found):
    assert found(FAULTS / "four_far_rows.csv")["outlying_rows"] == [1, 2, 3, 4]


def test_a_wrong_total_is_traced_to_its_rows(cli):
    assert "fails in rows 1, 2, 3 and 4." in cli("fit", FAULTS / "wrong_total.csv")[2]


def test_rows_that_miss_a_total_only_by_rounding_are_not_named(cli):
    assert "It fails in row 10." in cli("fit", FAULTS / "rounded_total.csv")[2]


def test_discrete_columns_are_left_out_by_name(found):
    left_out = found(FAULTS / "discrete.csv")["left_out"]
    assert sorted(left_out) == ["v1", "v2"]
    assert all("discrete" in reason for reason in left_out.values())


def test_zeros_for_unknown_are_the_worst_cells_and_are_imputed(found):
    result = found(FAULTS / "zero_for_unknown.csv", "--repair", "clear", "--out", "out")
    assert worst_cells(result, 3) == {(1, "v2"), (2, "v2"), (4, "v2")}
    assert (pd.read_csv("out/imputed.csv")["v2"] != 0).all()


@pytest.mark.parametrize("estimator", ["cellmix", "mcd"])
def test_a_gross_cell_is_named_whatever_the_estimator(found, estimator):
    worst = found(FAULTS / "gross_cell.csv", "--estimator", estimator)["flagged_cells"][0]
    assert (worst["row"], worst["value"]) == (1, 30)
    assert abs(worst["expected"]) < 3


def test_searches_that_disagree_are_reported(found):
    rng = np.random.default_rng(0)
    groups = [6 * corner + rng.standard_normal((30, 3)) for corner in np.eye(3)]
    pd.DataFrame(np.vstack(groups), columns=list("abc")).to_csv("groups.csv", index=False)
    warnings = found("groups.csv", "--estimator", "mcd", "n_subsamples=1")["warnings"]
    assert any("searches disagree" in text for text in warnings)


def test_a_first_search_that_the_others_contradict_is_not_kept():
    class WrongAtFirst(BaseEstimator):
        def __init__(self, random_state=0):
            self.random_state = random_state

        def fit(self, X):
            self.covariance_ = np.eye(2) * (9 if self.random_state == 0 else 1)
            return self

    with pytest.warns(UserWarning, match="3 of 4 found this fit"):
        fit = multistart_fit(WrongAtFirst(), pd.DataFrame(np.zeros((100, 2))), enlarge=False)
    assert fit.covariance_[0, 0] == 1


@pytest.mark.filterwarnings("ignore:The sample is small")
def test_the_calibrated_cut_off_holds_where_chi_square_does_not():
    tables = [normal_sample(40, 10, seed)[0] for seed in range(60)]
    fits = [tsgs.TSGS().fit(X) for X in tables]
    ratios = np.concatenate(
        [distance_ratios(X, fit, 0.99) for X, fit in zip(tables, fits, strict=True)]
    )
    stretch = calibrate(tsgs.TSGS(), fits[0], tables[0], 0.99).fitted_rows
    assert np.mean(ratios > 1) > 0.04
    assert 0.002 < np.mean(ratios > stretch) < 0.025


def test_a_calibration_whose_refits_fail_says_so():
    fit = tsgs.MLE().fit(normal_sample(40, 3)[0])
    missing = np.arange(120).reshape(40, 3) == 7  # which MCD refuses
    assert "rough" in calibrate(tsgs.MCD(), fit, np.where(missing, np.nan, 0), 0.99).warning


def test_wood(found):
    assert found(real_data("wood.csv"))["outlying_rows"] == ["4", "6", "8", "19"]


def test_philips_with_a_seed_whose_500_subsets_can_miss_the_block(found):
    rows = found(real_data("philips.csv"), "seed=5")["outlying_rows"]
    assert set(range(491, 566)) <= set(map(int, rows))


def test_a_wide_table_gets_the_estimator_that_can_fit_it(found, cli):
    result = found(FAULTS / "wide.csv", "--out", "out")
    assert (result["estimator"], result["outlying_rows"]) == ("DDC-MRCD", [1, 2, 3, 4, 5])
    assert "too few for 2SGS" in result["notes"][-1]
    block = {(row, f"v{j}") for row in range(1, 6) for j in range(150, 200)}
    assert len(block & worst_cells(result, None)) > 0.8 * len(block)
    assert "MRCD fits" in cli("fit", FAULTS / "wide.csv", "--estimator", "tsgs")[2]


def test_skewed_columns_are_named_and_fitted_on_their_own_scale(found, cli):
    X = pd.DataFrame(np.exp(normal_sample(400, 4)[0]), columns=list("abcd")).round(4) * 1e6
    X.loc[0, "a"], X.loc[1, "b"] = 5e9, np.nan
    X.to_csv("skewed.csv", index=False)
    plain = cli("fit", "skewed.csv")[1]
    assert "--transform" in plain
    assert "5,000,000,000" in plain
    result = found("skewed.csv", "--transform", "--repair", "clear", "--out", "out")
    assert len(result["outlying_rows"]) < 25 < len(found("skewed.csv")["outlying_rows"])
    imputed = pd.read_csv("out/imputed.csv", engine="pyarrow")
    assert imputed["a"][0] < 1e8
    assert (imputed > 0).all(axis=None)
    assert (imputed != X).to_numpy().sum() == 2


@pytest.mark.slow
def test_a_run_of_rows_that_no_few_cells_explain(cli):
    X, truth = normal_sample(300, 9)
    values, vectors = np.linalg.eigh(truth)
    X[100:112] += 6 * vectors[:, :3] @ np.sqrt(values[:3])
    pd.DataFrame(X).add_prefix("v").to_csv("run.csv", index=False)
    assert "all outlying: 101 to 112." in cli("fit", "run.csv", "--out", "out")[1]
    assert pd.read_csv("out/distances.csv")["whole_row"][100:112].sum() >= 6


@pytest.mark.slow
def test_a_run_of_codes_for_missing_values_is_not_called_a_change_over_time(cli):
    X = normal_sample(300, 4)[0]
    X[100:130, 1] = -999
    pd.DataFrame(X).add_prefix("v").to_csv("run.csv", index=False)
    output = " ".join(cli("fit", "run.csv", "--out", "out")[1].split())
    assert "30 of the outlying rows hold what looks like a code" in output
    assert "Consecutive rows" not in output


@pytest.mark.slow
def test_octane(found):
    rows = set(map(int, found(real_data("octane.csv"))["outlying_rows"]))
    assert rows >= {25, 26, 36, 37, 38, 39}
    assert len(rows) <= 9


def test_topgear(found):
    cells = found(real_data("topgear.csv"), "--transform")["flagged_cells"][:20]
    worst = {(cell["column"], cell["value"]) for cell in cells}
    assert worst >= {("MPG", 470), ("Weight", 210), ("Acceleration", 0)}
    assert not any(column == "Price" and value > 100_000 for column, value in worst)


@pytest.mark.slow
def test_too_many_columns_are_not_called_too_few_rows(found, monkeypatch):
    monkeypatch.setattr(tsgs.TSGS, "max_columns", 5)
    pd.DataFrame(normal_sample(100, 6)[0]).add_prefix("v").to_csv("x.csv", index=False)
    assert "2SGS takes at most 5 columns, and there are 6" in found("x.csv")["notes"][-1]
