"""The scripts in examples/ run, and show what they say."""

import runpy
import shutil
import subprocess
import sys

import pandas as pd
import pytest
from helpers import ROOT


def run(name):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))


@pytest.mark.slow
def test_sweep_and_restyle(here):
    casewise, two_step = run("sweep_and_restyle")["figure"].axes[0].lines
    assert casewise.get_ydata()[-1] > 10 * two_step.get_ydata()[-1]
    assert (here / "breakdown.png").is_file()


def test_paired_comparison(here, capsys):
    run("paired_comparison")
    assert "difference" in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")
def test_method_in_r(here):
    assert run("method_in_r")["study"].results["lrt"].notna().all()


def test_clean_a_skewed_table():
    names = run("clean_a_skewed_table")
    assert names["cleaned"][7, 1] == pytest.approx(names["true_area"], rel=0.3)
    assert names["detector"].predict(names["homes"])[7] == -1


def test_regression_pipeline():
    scores = run("regression_pipeline")["scores"]
    assert scores["plain"] < 0.3 < 0.9 < scores["mended"]


@pytest.mark.slow
def test_a_hydra_application_with_multirun(here):
    words = [sys.executable, ROOT / "examples/hydra_app.py", "--multirun", "columns=3,4"]
    subprocess.run(words, check=True)
    summaries = sorted(here.glob("multirun/*/*/*/summary.csv"))
    assert [set(pd.read_csv(path)["p"]) for path in summaries] == [{3}, {4}]


@pytest.mark.slow
def test_graphical_lasso():
    table = run("graphical_lasso")["table"]
    errors = table["precision_error", "icm"]
    assert errors["lasso (base=TSGS)"] < errors["lasso (base=MLE)"] / 2
    assert table.loc["lasso (base=TSGS)", ("zeros.kept", "icm")] > 0.95
    assert table.loc["lasso (base=TSGS)", ("zeros.found", "icm")] > 0.5


@pytest.mark.slow
def test_regression_coverage():
    names = run("regression_coverage")
    errors, coverage = names["errors"].loc["least_squares"], names["coverage"].loc["least_squares"]
    theory = (50 - 2 - 1) ** -0.5  # the standard deviation of a slope
    assert abs(errors["mean", "clean"]) < 3 * theory / 200**0.5
    assert errors["rms", "clean"] == pytest.approx(theory, rel=3 / 400**0.5)
    assert coverage["clean"] == pytest.approx(0.95, abs=3 * (0.95 * 0.05 / 200) ** 0.5)
    assert coverage["icm"] < 0.5


@pytest.mark.parametrize("name", ["graphical_lasso", "regression_coverage"])
def test_a_whole_study_is_short(name):
    assert len((ROOT / "examples" / f"{name}.py").read_text("utf-8").splitlines()) < 40
