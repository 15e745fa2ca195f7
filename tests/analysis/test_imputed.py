"""imputed.csv is the user's table, with only the listed cells changed."""

import csv
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import FAULTS, normal_sample, real_data
from hypothesis import Phase, given, settings
from hypothesis import strategies as st


def as_text(path, delimiter=","):
    with Path(path).open(newline="", encoding="utf-8") as file:
        return np.array(list(csv.reader(file, delimiter=delimiter)), object)


def same_row(original, label):
    """Return whether a row of out/imputed.csv, counted from 1, is as it was."""
    return list(as_text("out/imputed.csv")[label]) == list(as_text(original)[label])


SPELLINGS = {
    "whole": lambda x: f"{x:.0f}",
    "fixed": lambda x: f"{x:.2f}",
    "padded": lambda x: f"{round(x):.1f}",
    "trimmed": lambda x: f"{round(x, 3):g}",
    "signed": lambda x: f"{x - 50:+.1f}",
    "percent": lambda x: f"{x:.1f}%",
    "money": lambda x: f"${x:.2f}",
    "exponent": lambda x: f"{x / 1e9:.3e}",
}
OTHER_CELLS = [
    "007",
    "0",
    "NA",
    "",
    "a, b",
    'say "x"',
    "1.50",
    "-",
    "größe",
    "two\nlines",
    "a\rb",
    "TRUE",
]


@pytest.mark.slow
@settings(max_examples=40, phases=[Phase.generate])  # Shrinking would refit for minutes.
@given(
    seed=st.integers(0, 10**6),
    spellings=st.lists(st.sampled_from(list(SPELLINGS)), min_size=2, max_size=5),
    marks=st.sampled_from([",.", ";,", "\t."]),
    missing=st.sampled_from(["", "NA", "?", "-999"]),
    options=st.sampled_from([[], ["--transform"], ["--by", "site"], ["--reference", "x.csv"]]),
)
def test_only_the_listed_cells_change(found, seed, spellings, marks, missing, options):
    (delimiter, decimal), rng, n, p = marks, np.random.default_rng(seed), 90, len(spellings)
    X = 50 + 10 * normal_sample(n, p, seed)[0]
    X[rng.integers(n, size=3), rng.integers(p, size=3)] += 300
    cells = np.array([[SPELLINGS[s](x) for s, x in zip(spellings, row, strict=True)] for row in X])
    cells = np.char.replace(cells, ".", decimal).astype(object)
    absent = rng.random(X.shape) < 0.04
    absent[7] = True
    cells[absent] = missing
    sites = ["north"] * 45 + ["south"] * 42 + ["small"] * 3
    others = [
        sites,
        rng.choice(OTHER_CELLS, n),
        rng.choice(["0", "0.0", "-999"], n, p=[0.5, 0.4, 0.1]),
    ]
    header = [*(f"v{j}" for j in range(p)), "site", "remark", "outcome"]
    table = np.vstack([header, np.column_stack([cells, *others])])
    table[21], absent[20] = "", True
    with Path("x.csv").open("w", newline="", encoding="utf-8") as file:
        csv.writer(file, delimiter=delimiter).writerows(table)

    words = ["--na=-999", "--drop", "remark", "--decimal", decimal, "n_subsamples=30", *options]
    result = found("x.csv", "--repair", "clear", "--out", "out", *words)
    written = as_text("out/imputed.csv", ";" if delimiter == ";" else ",")
    changes = pd.read_csv("out/changes.csv")
    # Rows are numbered without the one that has only delimiters.
    listed = [(c.row + (c.row > 20), header.index(c.column)) for c in changes.itertuples()]
    assert listed
    assert written.shape == table.shape
    assert sorted(map(tuple, np.argwhere(written != table).tolist())) == sorted(listed)
    assert not {8, 21} & {i for i, _ in listed}

    def number(text):
        return float(text.strip("$%").replace(",", "."))

    flagged = {
        (c["row"] + (c["row"] > 20), header.index(c["column"])) for c in result["flagged_cells"]
    }
    for (i, j), change in zip(listed, changes.itertuples(), strict=True):
        assert change.reason == ("missing" if absent[i - 1, j] else "flagged")
        assert absent[i - 1, j] or (i, j) in flagged
        value = number(written[i, j])
        assert value == pytest.approx(change.imputed, rel=1e-12, abs=0)
        if spellings[j] not in ("signed", "exponent"):
            assert written[i, j] == SPELLINGS[spellings[j]](value).replace(".", decimal)


def test_a_code_does_not_blank_a_column_that_is_not_fitted(found):
    found(file := FAULTS / "zeros_missing.csv", "--na", "0", "--out", "out")
    assert pd.read_csv("out/imputed.csv")["outcome"].equals(pd.read_csv(file)["outcome"])


def test_ozone_stays_positive_and_whole_and_an_empty_row_stays_empty(found):
    original = pd.read_csv(file := FAULTS / "negative_and_empty.csv", index_col=0)
    for options in ([], ["--transform"]):
        found(file, "--repair", "clear", "--out", "out", *options)
        imputed = pd.read_csv("out/imputed.csv", index_col=0)
        assert imputed["ozone"].min() >= original["ozone"].min()
        assert imputed.count().sum() > original.count().sum()
        assert imputed.count(axis=1).eq(0).sum() == original.count(axis=1).eq(0).sum() > 0
        assert "." not in Path("out/imputed.csv").read_text()


@pytest.mark.parametrize("weights", [("121", "123"), ("160", "150")])
def test_a_row_whose_extreme_cells_agree_is_reported_and_left_alone(found, weights):
    table = pd.read_csv(FAULTS / "agreeing_big_row.csv", dtype=str)
    table.loc[9, ["weight", "rep_weight"]] = weights
    table.loc[19, ["weight", "rep_weight"]] = "160", "5"
    table.to_csv("x.csv", index=False)
    assert 10 in found("x.csv", "--out", "out", "--repair", "all")["outlying_rows"]
    assert same_row("x.csv", 10)
    assert pd.read_csv("out/imputed.csv").loc[19, ["weight", "rep_weight"]].between(40, 100).all()


@pytest.mark.parametrize("count", [1, 10])
def test_a_row_of_codes_is_not_repaired_from_them(found, count):
    pd.read_csv(FAULTS / "sentinel_rows.csv", dtype=str)[10 - count :].to_csv("x.csv", index=False)
    assert 1 in found("x.csv", "--out", "out")["outlying_rows"]
    assert same_row("x.csv", 1)


@pytest.mark.slow
def test_expected_values_follow_an_extreme_row_of_a_wide_table(found):
    table = pd.read_csv(FAULTS / "wide_low_row.csv", index_col=0)
    true, table.loc["LOW", "y2000"] = table.loc["LOW", "y2000"], 410
    high = table["y1980"].sort_values().index[-8]
    true_gap, table.loc[high, "y2010":] = table.loc[high, "y2010":].copy(), np.nan
    table.to_csv("x.csv")
    result = found("x.csv", "--out", "out")
    (cell,) = (cell for cell in result["flagged_cells"] if cell["row"] == "LOW")
    assert cell["column"] == "y2000"
    assert abs(cell["expected"] - true) < 0.2 * abs(table["y2000"].median() - true)
    assert "LOW" in result["outlying_rows"]
    assert same_row("x.csv", 1)
    filled = pd.read_csv("out/imputed.csv", index_col=0).loc[high, "y2010":]
    assert (
        (filled - true_gap).abs() < (table.loc[:, "y2010":].median() - true_gap).abs() / 2
    ).all()


def test_a_nearly_empty_row_is_not_invented(found):
    X = pd.DataFrame(normal_sample(200, 8)[0].round(3)).add_prefix("v")
    X.iloc[0, 2:] = X.iloc[1, 3:] = np.nan
    X.to_csv("x.csv", index=False)
    found("x.csv", "--out", "out")
    assert pd.read_csv("out/imputed.csv").count(axis=1)[:2].tolist() == [2, 8]


@pytest.mark.parametrize("kind", ["parquet", "xlsx"])
def test_a_typed_table_keeps_its_values(found, kind):
    X = pd.DataFrame(normal_sample(100, 2)[0].round(3), columns=["a", "b"])
    X["count"] = pd.array(np.arange(100) * 37 % 50, "Int64")
    X["day"] = pd.date_range("2024-01-01", periods=100)
    X.loc[4, "count"] = pd.NA
    if kind == "xlsx":
        X.to_excel("x.xlsx", index=False)
    else:
        X.astype({"b": "float32"}).to_parquet("x.parquet")
    found(f"x.{kind}", "--out", "out")
    X.to_csv("expected.csv", index=False)
    differs = as_text("out/imputed.csv") != as_text("expected.csv")
    assert differs.sum() == len(pd.read_csv("out/changes.csv"))
    assert as_text("out/imputed.csv")[5, 2].isdigit()


def test_davis(found):
    assert {"12", "21"} <= set(
        found(file := real_data("davis.csv"), "--repair", "clear", "--out", "out")["outlying_rows"]
    )
    assert same_row(file, 21)
    assert pd.read_csv("out/imputed.csv").loc[11, "weight"] == pytest.approx(57, abs=3)
