"""`tsgs.compare`, and the command."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import small_study as run
from scipy import stats

import tsgs
from tsgs.core.errors import StudyError


def scaled(X, rng, factor=1.0):
    return np.cov(X.T) * factor * rng.uniform(0.8, 1.25)


def closeness(estimate, truth):
    return -tsgs.lrt_distance(estimate, truth)


def variance(estimate):
    return estimate[0, 0]


closeness.higher_is_better, variance.target = True, 1.2


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder = tmp_path_factory.mktemp("made")
    study = run(
        *["estimator.scaled.factor=0.9,1", "fraction=0.02,0.05,0.1"],
        estimators=["mle", scaled],
        metrics=["lrt", closeness, variance],
        contamination=["icm", "thcm"],
        k=[0.5, 1, 1.5, 2],
        replicates=30,
        out=folder,
    )
    return folder, study


def test_each_scenario_has_the_interval_and_p_value_of_its_differences(made):
    found = tsgs.compare(made[0], "scaled (factor=0.9)", "mle")
    results = made[1].results.set_index(["contamination", "fraction", "k"]).sort_index()
    assert len(found) == 24
    for line in found.itertuples():
        rows = results.loc[line.contamination, line.fraction, line.k]
        a, b = rows.query("`estimator.scaled.factor` == 0.9"), rows.query("estimator == 'MLE'")
        test = stats.ttest_rel(a["lrt"], b["lrt"])
        assert (line.low, line.high) == pytest.approx(test.confidence_interval(), abs=line.mcse / 3)
        assert line.p_value == pytest.approx(test.pvalue, abs=0.04)
        assert line.needed == pytest.approx(30 * (2.8 / test.statistic) ** 2 + 2, rel=0.01, abs=1)
    assert found["p_holm"].min() == pytest.approx(min(24 * found["p_value"].min(), 1))


@pytest.mark.parametrize("statistic", ["mean", "median"])
@pytest.mark.parametrize("metric", ["lrt", "closeness", "variance"])
def test_worst_cases_agree_with_the_table_and_its_marks(made, here, metric, statistic):
    pair = ["MLE", "scaled (factor=0.9)"]
    choices = {"metric": metric, "statistic": statistic}
    entries = tsgs.table(made[0], estimators=pair, out="t.md", **choices)
    found = tsgs.compare(made[0], *pair, worst=True, **choices)
    entries = (entries - 1.2).abs() if metric == "variance" else entries
    assert list(found["difference"]) == pytest.approx(list(entries.iloc[0] - entries.iloc[1]))
    lines = [line.split("|")[2:-1] for line in Path("t.md").read_text("utf-8").splitlines()[4:6]]
    is_tied = ["~" in a + b for a, b in zip(*lines, strict=True)]
    assert list(found["p_value"] >= 0.05) == is_tied
    assert list((found["low"] <= 0) & (found["high"] >= 0)) == is_tied


def test_the_command_has_the_choices_of_a_table(made, cli):
    words = ["compare", made[0], "MLE", "scaled (factor=1)", "--worst", "--where", "fraction=0.1"]
    output = " ".join(cli(*words, "--name", "icm=cells")[1].split())
    assert ("cells" in output, "Holm's p allows for all 2 lines" in output) == (True, True)
    assert cli(*words, "--no-note", "--metric", "lrt,variance", "--out", "t.csv")[0] == 0
    assert list(pd.read_csv("t.csv")["metric"]) == ["lrt", "lrt", "variance", "variance"]
    assert cli(*words, "--no-note", "--out", "t.tex")[0] == 0
    assert "allows" not in Path("t.tex").read_text("utf-8")


def test_a_summary_alone_gives_an_unpaired_test(made):
    paired, alone = (
        tsgs.compare(s, "MLE", "scaled (factor=1)") for s in (made[1], made[1].summary)
    )
    assert list(alone["difference"]) == pytest.approx(list(paired["difference"]))
    assert (set(paired["pairs"]), set(alone["pairs"])) == ({30}, {0})
    assert alone["mcse"].median() > paired["mcse"].median()


def test_estimators_that_share_no_replicate_are_refused():
    def when(sign):
        return lambda X: np.cov(X.T) if sign * X[0, 0] > 0 else None

    apart = run(cases=[{"p": 3, "estimators": "mle"}, {"p": 4, "estimators": "ledoit_wolf"}])
    by_turns = run(estimators={"a": when(1), "b": when(-1)}, contamination="clean", replicates=9)
    for study, pair in [(apart, ["mle", "ledoit_wolf"]), (by_turns, ["a", "b"])]:
        with pytest.raises(StudyError, match="share no replicate"):
            tsgs.compare(study, *pair)
    with pytest.raises(StudyError, match="the same estimator"):
        tsgs.compare(apart, "mle", "MLE")


@pytest.mark.parametrize(("rival", "is_said"), [("mine.noisy", True), ("mine.far", False)])
def test_a_run_with_ties_says_what_would_halve_its_errors(here, cli, rival, is_said):
    (here / "mine.py").write_text(
        "import numpy as np\ndef far(X): return 99 * np.cov(X.T)\n"
        "def noisy(X, rng): return np.cov(X.T) * rng.uniform(0.99, 1.01)"
    )
    words = ["p=3", "contamination=clean", "replicates=10", f"estimators=mle,{rival}", "--jobs", 1]
    output = cli("run", *words, "--out", "out")[1]
    assert ("replicates=40 would halve the errors, in about" in output) == is_said
