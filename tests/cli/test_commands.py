import re
import shutil

import pandas as pd
import pytest
from helpers import normal_sample, real_data

import tsgs
from tsgs.paper import chemical_data, studies
from tsgs.study.config.manifest import with_settings
from tsgs.study.config.plan import make_plan
from tsgs.study.config.read import CONF, EXPERIMENTS
from tsgs.study.config.resolve import load_config

TINY = {"replicates": 2, "p": 10}


@pytest.fixture(autouse=True)
def _empty_download_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(chemical_data, "cache_root", lambda: tmp_path / "cache")


@pytest.fixture
def _tiny_paper(monkeypatch):
    reductions = dict.fromkeys(["efficiency", "barrow_wheel", "timing"], TINY)
    reductions |= {"robustness": TINY | {"k": [2, 8]}, "chemical": {"replicates": 2}}
    monkeypatch.setattr(studies, "read_yaml", lambda path: reductions)


@pytest.mark.slow
@pytest.mark.usefixtures("_tiny_paper")
def test_paper_without_and_then_with_the_chemical_data(here, cli):
    status, output, _ = cli("paper", "--jobs", 1)
    assert status == 0
    assert "--download" in output
    assert re.search(r"\n2SGS .*\n +paper +0.81", output)
    assert len(output.splitlines()) < 36
    folder = here / "runs/paper"
    assert sorted(p.stem for p in folder.glob("table?.md")) == ["table1", "table2", "table4"]
    assert {"figure1", "figure2", "figure3", "agreement"} <= {
        p.stem for p in folder.glob("*/*.pdf")
    }
    rows = list(pd.read_csv(folder / "table1.csv")["estimator"].unique())
    assert rows == ["MLE", "MCD", "FS", "MVE-S", "HSD", "SnipEM", "2SGS"]
    assert len(tsgs.load_results(folder)) == pd.read_csv(folder / "summary.csv")["replicates"].sum()

    pd.DataFrame(normal_sample(53, 20)[0]).to_csv("rocks.csv")
    assert cli("paper", "--jobs", 1, "--chemical", "rocks.csv")[0] == 0
    assert len(pd.read_csv(folder / "chemical.csv")) == 10
    assert (folder / "figures/chemical.png").is_file()
    assert all("Reduced study" in path.read_text("utf-8") for path in folder.glob("*.md"))


@pytest.mark.usefixtures("_tiny_paper")
def test_the_paper_is_the_paper_whatever_files_lie_there(here, cli):
    shutil.copytree(CONF, "conf")
    shutil.copytree(EXPERIMENTS, "experiments")
    (here / "conf/estimator/tsgs.yaml").write_text("_target_: tsgs.MLE\nlabel: Mine\n")
    (here / "robustness.yaml").write_text("p: 3\n")
    assert cli("paper", "table2", "--jobs", 1)[0] == 0
    assert "2SGS" in (here / "runs/paper/table2.tex").read_text("utf-8")


def test_a_copy_of_a_packaged_file_is_that_file(here):
    shutil.copytree(CONF, "conf")
    shutil.copytree(EXPERIMENTS, "experiments")
    plan = make_plan(load_config("efficiency"))
    assert plan.describe()["presentation"]["report"]["efficiency"]["file"] == "table2"


def test_the_papers_estimators_have_its_settings_under_its_labels():
    def estimators(*overrides):
        blocks = make_plan(load_config("barrow_wheel", overrides)).estimators
        return {with_settings(block.label, block.shown): block.params for block in blocks}

    assert estimators()["2SGS"] == {"refine": False}
    assert estimators()["MCD"] == {"consistency": "observed"}
    assert estimators("estimator.tsgs.refine=true")["2SGS (refine=True)"]["refine"] is True


@pytest.mark.slow
@pytest.mark.usefixtures("_tiny_paper")
def test_one_piece_of_the_paper_at_a_time(here, cli):
    assert cli("paper", "figure3", "--jobs", 1)[0] == 0
    assert [path.parent.name for path in here.glob("runs/paper/*/study.json")] == ["barrow_wheel"]
    assert "tsgs paper table3" in (here / "runs/paper/report.html").read_text("utf-8")
    assert cli("paper", "--jobs", 1, "Table2")[0] == 0
    assert all(
        (here / "runs/paper" / name).exists() for name in ["table2.md", "figures/figure3.pdf"]
    )


def test_the_mle_row_of_table_3(cli):
    data = real_data("geochem.rda")
    assert cli("run", "chemical", "--chemical", data, "replicates=1", "estimators=[mle]")[0] == 0
    row = pd.read_csv("runs/chemical/chemical.csv").iloc[0]
    assert [round(row[kind], 3) for kind in ("cell", "pair", "case")] == [0.007, 0.008, 0.0]


def test_a_run_writes_only_under_out(here, cli):
    words = ["run", "efficiency", "p=3", "--out", "é (a,b)=1", "-m", "replicates=2", "--jobs", 1]
    assert cli(*words, "--dry-run")[1].startswith(
        "1 scenarios x 7 estimators x 2 replicates = 14 fits"
    )
    assert list(here.iterdir()) == []
    assert "Efficiency relative to MLE" in cli(*words)[1]
    assert [path.name for path in here.iterdir()] == ["é (a,b)=1"]
    assert "0 are still to do" in cli(*words, "--dry-run")[1]


def test_list(cli):
    status, output, _ = cli("list")
    assert status == 0
    assert all(
        word in output for word in ["modern", "gre_c", "filter=UBF-DDC", "student_t", "jitter"]
    )


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("run robustnes", "Did you mean 'robustness'"),
        ("run nothing.yaml", "no file nothing.yaml"),
        ("run robustness fraction=1.5", "1.5"),
        ("run robustness --jobs 0", "--jobs"),
        ("run robustness --dryrun", "--dry-run"),
        ("run robustness --download", "chemical study"),
        ("run chemical", "--chemical FILE"),
        ("run chemical k=3", "no setting 'k'"),
        ("paper --chemical nothing.rda", "no file nothing.rda"),
        ("paper table9", "figure1, figure2"),
        ("paper table3", "--download"),
        ("report nowhere", "no folder nowhere"),
        ("fit nothing.csv", "no file nothing.csv"),
        ("fit a.csv --estimator mdc", "Did you mean 'mcd'"),
        ("fit a.csv alfa=1", "Did you mean 'alpha'"),
        ("fit a.csv b.csv", "one file"),
    ],
)
def test_a_mistake_ends_in_one_line_before_any_work(here, cli, words, cause):
    status, output, message = cli(*words.split())
    assert status != 0
    assert (output, len(message.splitlines())) == ("", 1)
    assert cause in message
    assert list(here.iterdir()) == []


def test_a_run_draws_the_main_figures_until_the_whole_report_is_asked_for(here, cli):
    def run(*settings):
        common = "p=4", "contamination=icm,thcm", "estimators=mle,tsgs", "replicates=2"
        assert cli("run", *common, *settings, "--jobs", 1, "--out", "out")[0] == 0
        return figures()

    def figures():
        return {path.name for path in here.glob("out/figures/*")}

    assert run("k=2,8,50") == {"lrt_icm.png", "lrt_thcm.png"}
    assert cli("report", "out")[0] == 0
    whole = figures()
    assert {"lrt_icm.pdf", "lrt_icm_capped.png", "ranking.pdf"} <= whole
    assert run("k=2,8,50", "replicates=3") == whole
    assert run("k=3,8,50") == whole  # which sets the earlier report aside
