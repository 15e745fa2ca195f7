"""What was not run, does not apply, failed or broke down looks different, under any names."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import small_study as run

import tsgs
from tsgs.core.errors import BreakdownError


def troubled(X):
    if X.max() > 40:
        raise BreakdownError("collapsed")
    if X.max() > 20 or (X.max() > 8 and X[0, 0] > 0):
        raise ValueError("too hard")
    return np.cov(X.T)


def level(X):
    return {"level": X.mean()}


@pytest.fixture(scope="module")
def study():
    cases = [{"k": [1, 2, 9, 30, 50], "estimators": [troubled, level]}, {"k": [1, 9, 30, 50]}]
    return run(cases=cases, k=1, contamination="icm", estimators="mle", replicates=8)


def test_a_table_tells_them_apart(study, here):
    tsgs.table(study, columns="k", rows="estimator", out="t.md")
    lines = [line.strip("|").split("|") for line in Path("t.md").read_text("utf-8").splitlines()]
    texts = {line[0].strip(): [cell.strip() for cell in line[1:]] for line in lines[4:7]}
    assert texts["level"] == ["-"] * 5
    assert texts["MLE"][1] == "not run"
    assert (texts["troubled"][2][-1], texts["troubled"][3:]) == ("†", ["fails†", "breakdown"])
    assert study.summary.query("estimator == 'level'")["failures"].sum() == 0


@pytest.mark.parametrize("draw", [tsgs.plot.curves, tsgs.plot.boxes])
def test_a_figure_tells_them_apart(study, draw):
    figure = draw(study)
    place = dict(enumerate([1, 2, 9, 30, 50])) if draw is tsgs.plot.boxes else {}
    marks = {
        line.get_marker(): [place.get(round(x), x) for x in line.get_xdata()]
        for line in figure.axes[0].lines
    }
    found = [marks[marker] for marker in ["^", "X", "_", ".", r"$\dagger$"]]
    assert found == [[50], [30], [1, 2, 9, 30, 50], [2], [9]]
    assert all(f"{sign} marks" in " ".join(figure.get_supxlabel().split()) for sign in "▲✖•†")


def test_a_point_that_rests_on_failures_has_no_ordinary_marker(study):
    assert tsgs.plot.curves(study).axes[0].lines[0].get_markevery()[:3] == [True, True, False]


def test_a_heat_map_tells_them_apart():
    study = run(k=[1, 30, 50], fraction=[0.1, 0.2], contamination="icm", estimators=[troubled])
    texts = [text.get_text() for text in tsgs.plot.surface(study, "k", "fraction").axes[0].texts]
    assert texts[1:3] == texts[4:] == ["✖", "▲"]


def test_a_value_that_is_returned_only_at_times_is_a_failure():
    def shy(X):
        return {"level": 0.0} | ({"error": 1.0} if X[0, 0] > 0 else {})

    def width(error):
        return error

    results = run(estimators=[level, shy], metrics=[width], k=2, replicates=8).results
    never, at_times = (rows for _, rows in results.groupby("estimator"))
    assert never["failure"].isna().all()
    assert 0 < at_times["width"].count() < len(at_times)
    assert (
        at_times["failure"].str.contains("lacks 'error'", na=False).equals(at_times["width"].isna())
    )


NAMES = {
    "k": r"$\gamma$",
    "a09": "A09",
    "alyz": "ALYZ",
    "kl": "KL",
    "mle": "Sample",
    "ICM": "cells",
}
SMALL = {"correlation": ["alyz", "a09"], "k": [1, 2, 4], "estimators": ["mle", "ledoit_wolf"]}


def test_one_mapping_renames_all_that_is_shown(here):
    study = run(**SMALL)
    table = tsgs.table(study, names=NAMES, out="t.tex")
    assert (table.index[0], table.columns[0]) == ("Sample", ("cells", "ALYZ"))
    text = Path("t.tex").read_text("utf-8")
    assert r"\caption{Largest mean KL over $\gamma$.}" in text
    assert r"3 values of $\gamma$" in text
    assert not any(word in text for word in ["a09", "LRT", "MLE", "random,"])
    for figure in tsgs.plot.curves(study, names=NAMES), tsgs.plot.boxes(study, names=NAMES):
        axes, legend = figure.axes[0], figure.legends[0].texts[0].get_text()
        assert (axes.get_xlabel(), axes.get_ylabel()[-2:], legend) == (r"$\gamma$", "KL", "Sample")
        assert axes.get_title().startswith("cells, correlation=ALYZ")


def test_two_estimators_with_one_name_stay_two():
    study = run(**SMALL)
    same = {"mle": "A", "ledoit_wolf": "A"}
    assert (tsgs.table(study, names=same).to_numpy() == tsgs.table(study).to_numpy()).all()
    assert len(tsgs.plot.curves(study, names=same).axes[0].lines) == 2


def test_a_config_holds_names_and_a_command_adds_to_them(here, cli):
    Path("s.yaml").write_text("p: 3\nk: [1, 2]\nreplicates: 2\nnames: {lrt: KL, mle: Sample}")
    output = cli("run", "s.yaml", "names.k=gamma", "--jobs", 1, "--out", "out")[1]
    assert ("Largest mean KL over gamma" in output, "Sample" in output) == (True, True)
    output = cli("table", "out", "--name", "MLE=Plain", "--no-note")[1]
    assert ("KL" in output, "Plain" in output, "Settings" in output) == (True, True, False)
    assert not tsgs.plot.curves("out", note=False).get_supxlabel()
    assert tsgs.table(tsgs.run_study("out", jobs=1)).index[0] == "Sample"


def test_efficiency_is_a_statistic():
    study = run(contamination=["clean", "icm"], n=[40, 80], estimators=["mle", "mcd"])
    clean = study.summary.query("contamination == 'clean' and estimator == 'MCD'")
    table = tsgs.table(study, statistic="efficiency")
    errors = tsgs.table(study, statistic="efficiency", errors=True)
    assert list(table.loc["MCD"]) == list(clean["efficiency"])
    assert list(errors.loc["MCD"]) == list(clean["efficiency_mcse"])
    line = tsgs.plot.curves(study, x="n", statistic="efficiency").axes[0].lines[1]
    assert list(line.get_ydata()) == list(clean["efficiency"])


def test_the_column_of_no_outliers_has_a_heading(here):
    tsgs.table(run(contamination="icm", fraction=[0, 0.1], estimators="mle"), out="t.md")
    assert "|  | 0% | 10% |" in Path("t.md").read_text("utf-8")


def test_a_run_leaves_few_files(here, cli):
    words = ["p=3", "contamination=clean,icm", "k=1,2,4", "replicates=2", "--jobs", 1]
    cli("run", *words, "--out", "out")
    assert [path.name for path in here.glob("out/*.md")] == ["worst_lrt.md"]
    assert len(list(here.glob("out/[!.]*"))) <= 12
    assert "Efficiency relative to" in (here / "out/report.html").read_text("utf-8")
    cli("report", "out")
    assert list(pd.read_csv("out/efficiency.csv")["efficiency"])[:1] == [1]
