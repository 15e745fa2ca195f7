"""What `tsgs fit` finds in tables whose outliers are known."""

import json

import numpy as np
import pandas as pd
import pytest
from helpers import FAULTS, normal_sample, real_data

import tsgs
from tsgs.outliers.calibration import calibrate, excess


@pytest.fixture
def found(cli):
    def run(*words):
        status, output, errors = cli("fit", *words, "--json")
        assert status == 0, errors
        return json.loads(output)

    return run


def places(result, count):
    return {(cell["row"], cell["column"]) for cell in result["flagged_cells"][:count]}


def test_a_sparse_column_makes_no_rows_outlying(found):
    result = found(FAULTS / "sparse_column.csv")
    assert len(result["outlying_rows"]) < 0.03 * result["n_rows"]


def test_a_clean_table_of_2p_rows(found):
    result = found(FAULTS / "clean_60x30.csv")
    assert len(result["outlying_rows"]) <= 3
    assert np.diag(result["covariance"]).mean() == pytest.approx(1, abs=0.25)


def test_far_rows_of_a_tiny_table(found):
    assert found(FAULTS / "four_far_rows.csv")["outlying_rows"] == [1, 2, 3, 4]


def test_a_wrong_total_is_traced_to_its_rows(cli):
    assert "fails in rows 1, 2, 3 and 4." in cli("fit", FAULTS / "wrong_total.csv")[2]


def test_discrete_columns_are_left_out_by_name(found):
    left_out = found(FAULTS / "discrete.csv")["left_out"]
    assert sorted(left_out) == ["v1", "v2"]
    assert all("discrete" in reason for reason in left_out.values())


def test_zeros_for_unknown_are_the_worst_cells_and_are_imputed(found):
    result = found(FAULTS / "zero_for_unknown.csv", "--out", "out")
    assert places(result, 3) == {(1, "v2"), (2, "v2"), (4, "v2")}
    assert (pd.read_csv("out/imputed.csv")["v2"] != 0).all()


@pytest.mark.parametrize("estimator", ["cellcase", "mcd"])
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


@pytest.mark.filterwarnings("ignore:The sample is small")
def test_the_calibrated_cut_off_holds_where_chi_square_does_not():
    tables = [normal_sample(40, 10, seed)[0] for seed in range(60)]
    fits = [tsgs.TSGS().fit(X) for X in tables]
    ratios = np.concatenate([excess(X, fit, 0.99) for X, fit in zip(tables, fits, strict=True)])
    stretch = calibrate(tsgs.TSGS(), fits[0], np.zeros((40, 10), bool), 0.99).fitted_rows
    assert np.mean(ratios > 1) > 0.04
    assert 0.002 < np.mean(ratios > stretch) < 0.025


def test_a_calibration_whose_refits_fail_says_so():
    fit = tsgs.MLE().fit(normal_sample(40, 3)[0])
    holes = np.arange(120).reshape(40, 3) == 7  # which MCD refuses
    assert "rough" in calibrate(tsgs.MCD(), fit, holes, 0.99).doubt


def test_wood(found):
    assert found(real_data("wood.csv"))["outlying_rows"] == ["4", "6", "8", "19"]


def test_philips_with_a_seed_whose_500_subsets_can_miss_the_block(found):
    rows = found(real_data("philips.csv"), "seed=5")["outlying_rows"]
    assert set(range(491, 566)) <= set(map(int, rows))
