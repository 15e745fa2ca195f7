"""Saying first that the model does not fit, and why."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import FAULTS, normal_sample, real_data


def unchanged(file):
    return Path("out/imputed.csv").read_text() == Path(file).read_text()


def test_skew_comes_first_with_the_count_that_a_transformation_gives(cli, found):
    first = cli("fit", file := FAULTS / "lognormal.csv", "--out", "out")[1].splitlines()[0]
    assert unchanged(file)
    transformed = found(file, "--transform")
    assert first.startswith("The model does not fit")
    assert f"With --transform, {len(transformed['outlying_rows'])} of the rows" in first
    assert not any("not fit" in note for note in transformed["notes"])


def test_skew_that_makes_no_rows_outlying_gets_no_hint(found):
    rng = np.random.default_rng(0)
    pd.DataFrame(rng.beta(0.6, 1.2, (500, 3))).add_prefix("v").to_csv("x.csv", index=False)
    assert not any("--transform" in note for note in found("x.csv")["notes"])


def test_iris_gets_no_hint(found):
    assert not any("--transform" in note for note in found(real_data("iris.sav"))["notes"])


@pytest.mark.slow
def test_one_level_of_a_text_column(found):
    first = found(file := FAULTS / "groups.csv", "--estimator", "cellmix", "--out", "out")["notes"][
        0
    ]
    assert "level 'B' of column 'species'" in first
    assert first.endswith("--by species")
    assert unchanged(file)


def test_a_run_in_time(found):
    X = pd.DataFrame(normal_sample(300, 4)[0].round(3), range(1700, 2000)).add_prefix("v")
    X.loc[1900:1949, "v0"] += 8
    X.to_csv("x.csv", index_label="Year")
    first = found("x.csv", "--out", "out")["notes"][0]
    assert first.startswith("The model does not fit")
    assert "1900 to 1949" in first
    assert unchanged("x.csv")


def test_many_scattered_errors_are_repaired_and_noticed(found):
    rng, X = np.random.default_rng(1), normal_sample(400, 6)[0]
    wrong = rng.random(X.shape) < 0.05
    X[wrong] = rng.choice([-1, 1], wrong.sum()) * rng.uniform(8, 20, wrong.sum())
    pd.DataFrame(X.round(3)).add_prefix("v").to_csv("x.csv", index=False)
    assert "many cells are wrong" in found("x.csv", "--repair", "clear", "--out", "out")["notes"][0]
    assert np.mean(np.abs(pd.read_csv("out/imputed.csv").to_numpy()[wrong]) < 4) > 0.95
