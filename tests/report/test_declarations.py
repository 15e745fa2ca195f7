"""Titles, directions and published figures follow what a study declares, not what it is called."""

import shutil

import pandas as pd
import pytest

from tsgs.paper.studies import reductions

QUICK = ["replicates=2", "--jobs", 1, "--out", "out"]
SMALL = "p: 3\nk: [2, 5, 8]\ncontamination: icm\n"


def files(folder):
    return {path.stem for path in [*folder.glob("*.md"), *folder.glob("figures/*.png")]}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["timing", "robustness"])
def test_a_users_study_with_one_of_the_papers_names_is_like_any_other(here, cli, name):
    (here / f"{name}.yaml").write_text(SMALL)
    assert "Table" not in cli("run", f"{name}.yaml", *QUICK)[1].replace("Tables and", "")
    (here / "copy").mkdir()
    shutil.copy("out/summary.csv", "copy")
    cli("report", "copy")
    expected = {"worst_lrt", "lrt_icm"}
    assert files(here / "out") == expected
    assert files(here / "copy") == expected | {"worst_lrt_details", "ranking", "lrt_icm_capped"}


@pytest.mark.slow
def test_an_experiments_titles_hold_until_its_design_is_changed(here, cli):
    (here / "mine.yaml").write_text(SMALL + "report: {worst_lrt: {file: t7, number: Table 7}}")
    assert "Table 7. Largest mean LRT" in cli("run", "mine.yaml", *QUICK)[1]
    assert "t7" in files(here / "out")
    assert "Table 7" not in cli("run", "mine.yaml", "p=4", *QUICK)[1]
    (here / "child.yaml").write_text("defaults: [mine]\np: 4")
    assert "Table 7" not in cli("run", "child.yaml", *QUICK)[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "shown"),
    [
        ([], True),
        (["k=2,8"], False),
        (["jitter=0.1"], False),
        (["estimator.mle._target_=tsgs.Tyler"], False),
    ],
)
def test_the_papers_figures_stand_only_beside_its_design(cli, changes, shown):
    part = ["p=10", "fraction=0.1", "contamination=icm", "estimators=mle"]
    output = cli("run", "robustness", *part, *changes, *QUICK)[1]
    assert "Largest mean" in output
    assert ("Table 1. Largest" in output, "agree" in output) == (False, shown)


@pytest.mark.slow
def test_an_entry_whose_peak_may_lie_between_two_k_is_not_compared(cli):
    grid = "k=" + ",".join(map(str, reductions()["robustness"]["k"]))
    part = ["p=20", "fraction=0.1", "contamination=thcm", "estimators=mle,mcd"]
    cli("run", "robustness", *part, grid, *QUICK)
    cli("report", "out")
    assert pd.read_csv("out/agreement.csv")["estimator"].tolist() == ["MLE"]


@pytest.mark.parametrize("where", ["attribute", "setting"])
def test_a_metric_declares_that_higher_is_better(here, cli, where):
    attribute = "closeness.higher_is_better = True" * (where == "attribute")
    (here / "mine.py").write_text(f"def closeness(S):\n    return 1 / S.trace()\n{attribute}")
    setting = ["metric.mine.closeness.higher_is_better=true"] * (where == "setting")
    (here / "study.yaml").write_text(SMALL + "estimators: mle\nmetrics: mine.closeness")
    assert "Smallest mean" in cli("run", "study.yaml", *setting, *QUICK)[1]
    assert pd.read_csv("out/worst_mine.closeness.csv")["k"].tolist() == [8]


@pytest.mark.parametrize("replicates, is_reduced", [(2, True), (3, False)])
def test_a_study_whose_cases_set_k_is_reduced_only_by_its_replicates(
    here, cli, replicates, is_reduced
):
    cases = "cases: [{name: near, k: 2}, {name: far, k: 9}]\nreport: {omit: [figures]}"
    (here / "study.yaml").write_text(f"p: 3\nreplicates: 3\nestimators: mle\n{cases}")
    cli("run", "study.yaml", f"replicates={replicates}", *QUICK[1:])
    assert ("Reduced study" in (here / "out/worst_lrt.md").read_text("utf-8")) == is_reduced
