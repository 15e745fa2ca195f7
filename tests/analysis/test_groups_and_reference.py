"""--by and --reference."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import FAULTS, normal_sample
from numpy.testing import assert_allclose


@pytest.fixture
def species(here):
    table = pd.read_csv(FAULTS / "groups.csv").sample(frac=1, random_state=0, ignore_index=True)
    table.loc[:2, ["species", "a"]] = "rare", 999
    table.loc[3, "species"] = None
    table.loc[[1, 10], "b"] = np.nan
    table.to_csv("x.csv", index=False)
    return table


def test_each_group_gets_the_fit_that_it_would_get_alone(found, species):
    result = found("x.csv", "--by", "species", "--out", "out")
    covariances = pd.read_csv("out/covariance.csv", index_col=["group", "column"])
    assert set(result["groups"]) == {"A", "B"}
    for name in "AB":
        rows = species[species["species"] == name]
        rows.to_csv("alone.csv", index=False)
        alone = found("alone.csv")
        assert result["groups"][name]["covariance"] == alone["covariance"]
        assert_allclose(covariances.loc[name], alone["covariance"])
        assert [result["squared_distances"][i] for i in rows.index] == alone["squared_distances"]


def test_a_small_group_is_named_and_passed_through(cli, species):
    status, output, _ = cli("fit", "x.csv", "--by", "species", "--out", "out")
    assert (status, "Group 'rare' is passed through unchanged" in output) == (0, True)
    imputed = pd.read_csv("out/imputed.csv")
    assert imputed[:4].equals(species[:4])
    assert imputed["species"].equals(species["species"])
    assert imputed["b"].isna().sum() == 1
    assert len(pd.read_csv("out/distances.csv")) == len(species)


def test_mistakes_with_groups(cli, species):
    assert "Did you mean 'species'" in cli("fit", "x.csv", "--by", "specie")[2]
    assert "No group of 'a' can be fitted" in cli("fit", "x.csv", "--by", "a")[2]


def test_groups_of_a_reference(found, species):
    Path("new.csv").write_text("species,a,b,c,d\nA,50,50,50,50\nB,50,50,50,50\nC,1,2,3,4\n")
    result = found("new.csv", "--reference", "x.csv", "--by", "species")
    assert result["outlying_rows"] == [2]
    assert any("'C'" in note and "0 rows in the reference" in note for note in result["notes"])


@pytest.mark.parametrize("options", [[], ["--transform"]])
def test_a_single_row_is_judged_by_column_names(cli, found, options):
    old = FAULTS / "agreeing_big_row.csv"
    Path("new.csv").write_text("note,rep_height,height,rep_weight,weight\nx,,170,65,650\n")
    result = found("new.csv", "--reference", old, "--repair", "clear", "--out", "out", *options)
    assert result["covariance"] == found(old, *options)["covariance"]
    assert [(cell["column"], cell["value"]) for cell in result["flagged_cells"]] == [
        ("weight", 650)
    ]
    imputed = pd.read_csv("out/imputed.csv").iloc[0]
    assert list(imputed) == ["x", pytest.approx(170, abs=4), 170, 65, pytest.approx(65, abs=4)]


def test_a_report_on_one_row_and_a_missing_column(cli):
    old = FAULTS / "year_header.csv"
    Path("new.csv").write_text("1963,1962,1961,1960\n50,50,50,90\n")
    assert "The row is outlying" in cli("fit", "new.csv", "--reference", old)[1]
    Path("new.csv").write_text("Country Name,1960,1961,1962\nx,50.5,50,50\n")
    assert "lacks the reference's column '1963'" in cli("fit", "new.csv", "--reference", old)[2]


def test_new_rows_need_neither_the_spelling_nor_the_unfitted_columns_of_the_reference(found):
    X = pd.DataFrame(normal_sample(100, 2)[0].round(2), columns=["a", "b"]).assign(constant=1)
    X.to_csv("old.csv", sep=";", decimal=",", index=False)
    for text in ("a,b\n0.123,0.5\n", "a,b\n1.123,1\n", "a;b\n1,123;1\n"):
        Path("new.csv").write_text(text)
        assert found("new.csv", "--reference", "old.csv")["squared_distances"][0] < 100


def test_a_column_in_other_units_is_named_and_left_alone(found):
    old = FAULTS / "agreeing_big_row.csv"
    pd.read_csv(old).eval("height = height * 10").to_csv("new.csv", index=False)
    first = found("new.csv", "--reference", old, "--out", "out")["notes"][0]
    assert "Most cells of column 'height' are flagged" in first
    assert pd.read_csv("out/changes.csv").empty


def test_one_wrong_cell_of_a_new_row_is_repaired_by_a_wide_reference(found):
    table = pd.read_csv(FAULTS / "wide_low_row.csv", index_col=0)
    table[:-1].to_csv("old.csv")
    table[-1:].assign(y2000=700).to_csv("new.csv")
    found("new.csv", "--reference", "old.csv", "--repair", "clear", "--out", "out")
    imputed = pd.read_csv("out/imputed.csv")["y2000"][0]
    assert imputed == pytest.approx(table["y2000"].iloc[-1], abs=table["y2000"].std() / 4)


@pytest.mark.slow
def test_new_rows_get_their_own_cut_offs(found):
    rows, cells = [], []
    for seed in range(8):
        X = pd.DataFrame(normal_sample(2060, 6, seed)[0]).add_prefix("v")
        X[:60].to_csv("old.csv", index=False)
        X[60:].to_csv("new.csv", index=False)
        result = found("new.csv", "--reference", "old.csv", "n_subsamples=50")
        rows.append(len(result["outlying_rows"]) / 2000)
        cells.append(len(result["flagged_cells"]) / 12_000)
    # The rates vary with the reference, so the margins are three standard errors over references.
    for rates, level in [(rows, 0.01), (cells, 0.001)]:
        assert np.mean(rates) == pytest.approx(level, abs=3 * np.std(rates, ddof=1) / np.sqrt(8))
        assert np.mean(rates) < 2 * level


def test_a_reference_of_whole_numbers_does_not_settle_a_decimal_mark(cli):
    X = pd.DataFrame(100 + 20 * normal_sample(100, 2)[0], columns=["a", "b"])
    X.astype(int).to_csv("old.csv", index=False)
    Path("new.csv").write_text('a,b\n"19,875",100\n', "utf-8")
    assert "--decimal" in cli("fit", "new.csv", "--reference", "old.csv")[2]


def test_groups_called_na_and_groups_that_are_numbers(found):
    X = pd.DataFrame(normal_sample(90, 2)[0], columns=["a", "b"])
    X.assign(g=["NA", "1", "-9"] * 30).to_csv("old.csv", index=False)
    X.assign(g=["NA", "1.0", "-9"] * 30).to_csv("new.csv", index=False)
    result = found("new.csv", "--reference", "old.csv", "--by", "g", "--na=-9", "n_subsamples=30")
    assert list(result["groups"]) == ["NA", "1.0"]


def test_like_groups_share_their_cut_offs_in_any_order(cli):
    rng, parts = np.random.default_rng(0), []
    for name, variance in {"a": 1e4, "b": 1e4, "c": 1e-4}.items():  # of a factor in all columns
        X = rng.normal(size=(50, 3)) + variance**0.5 * rng.normal(size=(50, 1))
        parts.append(pd.DataFrame(X, columns=list("xyz")).assign(site=name))
    cutoffs = []
    for order in (parts, parts[::-1]):
        pd.concat(order).to_csv("sites.csv", index=False)
        cli("fit", "sites.csv", "--by", "site", "--out", "out")
        cutoffs.append(pd.read_csv("out/distances.csv").groupby("group")["cutoff"].first())
    assert cutoffs[0].equals(cutoffs[1])
    assert cutoffs[0]["a"] == cutoffs[0]["b"] < cutoffs[0]["c"]


def test_a_line_of_units_is_skipped_in_the_new_file_too(here, found):
    for name, n in [("old", 60), ("new", 5)]:
        rows = pd.DataFrame(normal_sample(n, 3)[0]).to_csv(index=False, header=False)
        (here / f"{name}.csv").write_text(f"height,weight,arm\ncm,kg,cm\n{rows}", newline="")
    assert found("new.csv", "--reference", "old.csv")["n_rows"] == 5
