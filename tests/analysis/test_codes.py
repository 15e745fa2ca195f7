"""Codes for missing values are named, and are missing only if the user says so."""

import numpy as np
import pandas as pd
import pytest
from helpers import FAULTS, real_data

from tsgs.analysis.misfit import find_codes
from tsgs.reading.sheet import read_table

ORDINARY = {
    "counts": lambda rng, n: rng.poisson(1.2, n),
    "counts with many zeros": lambda rng, n: rng.poisson(4, n) * (rng.random(n) < 0.5),
    "counts with a long tail": lambda rng, n: rng.negative_binomial(1, 0.1, n),
    "rounded to tens": lambda rng, n: rng.normal(100, 20, n).round(-1),
    "rounded and skewed": lambda rng, n: rng.lognormal(3, 1, n).round(),
    "rain": lambda rng, n: (rng.exponential(5, n) * (rng.random(n) < 0.6)).round(1),
    "capped": lambda rng, n: np.minimum(rng.normal(90, 10, n), 100).round(1),
    "doubling": lambda rng, n: 2 ** rng.integers(0, 8, n),
    "doses": lambda rng, n: rng.choice([0, 1, 2, 5, 10, 20, 50, 100], n),
    "a scale of five": lambda rng, n: rng.integers(1, 6, n),
}


CENSORED = ["rain", "capped"]


@pytest.mark.parametrize("kind", CENSORED)
def test_a_floor_or_ceiling_seldom_gets_a_notice(kind):
    """This is a known gap: the values next to a bound sometimes leave a gap by chance."""
    rng = np.random.default_rng(0)
    columns = [pd.DataFrame({"a": ORDINARY[kind](rng, 100)}) for _ in range(400)]
    assert np.mean([bool(find_codes(column)) for column in columns]) < 0.05


@pytest.mark.parametrize("kind", [kind for kind in ORDINARY if kind not in CENSORED])
def test_counts_and_rounded_values_get_no_notice(kind):
    rng, draw = np.random.default_rng(0), ORDINARY[kind]
    for n in (100, 1000):
        assert (
            find_codes(pd.DataFrame({f"v{j}": draw(rng, n) for j in range(20)}, dtype=float)) == []
        )


@pytest.mark.parametrize(
    ("kind", "codes"),
    [
        ("counts", [-1000]),
        ("a scale of five", [9]),
        ("a scale of five", [98, 99]),
        ("rain", [-9, 9999]),
        ("capped", [0]),
        ("rounded and skewed", [1e37]),
    ],
)
def test_a_code_is_found_with_its_count(kind, codes):
    column = np.r_[ORDINARY[kind](np.random.default_rng(0), 300), np.repeat(codes, 8)]
    noticed = find_codes(pd.DataFrame({"a": column}, dtype=float))
    assert {code.value: code.counts for code in noticed} == {code: {"a": 8} for code in codes}


@pytest.mark.slow
def test_the_notice_gives_a_flag_that_spares_true_zeros(found):
    plain = found(file := FAULTS / "zeros_missing.csv", "--out", "out")
    (notice,) = (note for note in plain["notes"] if "looks like a code" in note)
    assert "'skin' (120 cells)" in notice
    assert notice.endswith("use --na skin=0")
    assert pd.read_csv("out/distances.csv")["cells_missing"].sum() == 0
    assert not any(
        "looks like" in n for n in found(file, "--na", "skin=0", "--out", "out")["notes"]
    )
    filled = pd.read_csv("out/changes.csv").query("reason == 'missing'")
    assert filled["column"].value_counts().to_dict() == {"skin": 120}


def test_hundreds_of_codes_get_one_notice_and_one_line(cli):
    output = cli("fit", FAULTS / "sentinel.csv")[1]
    assert output.count("575 cells in all") == output.count("--na=-200") == 1
    assert output.partition("Worst cells")[2].partition("Worst rows")[0].count("-200") == 1


def test_pima():
    (code,) = find_codes(read_table(real_data("pima.csv")).values)
    assert (code.value, list(code.counts)) == (0, [f"column{j}" for j in range(2, 7)])


def test_a_repeated_minimum_may_be_a_detection_limit():
    code, *_ = find_codes(read_table(FAULTS / "non_detects.csv").values)
    assert "detection limit, for which --na is wrong" in code.notice()
    (code,) = find_codes(read_table(FAULTS / "sentinel.csv").values)
    assert "detection limit" not in code.notice()
