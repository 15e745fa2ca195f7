"""No command replaces, deletes or gives away what is the user's."""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import tsgs

STUDY = ["run", "p=3", "k=2,9", "contamination=icm", "estimators=mle", "--jobs", 1]


@pytest.fixture(autouse=True)
def _few_figures(here, monkeypatch):
    monkeypatch.setattr("tsgs.report.study.write.MAX_FIGURES", 1)


def write(name, text="precious"):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(text)


def write_table():
    rows = np.random.default_rng(0).normal(size=(60, 3))
    pd.DataFrame(rows, columns=list("abc")).to_csv("t.csv", index=False)


@pytest.mark.parametrize("command", [STUDY, ["paper", "table2"]])
@pytest.mark.parametrize(
    "name",
    ["archive/2024/old.yaml", "summary.csv", "search.json", "report.html", "table2.tex"],
)
def test_a_name_that_is_taken_stops_a_run_before_any_work(cli, command, name):
    write(f"mine/{name}")
    status, _, message = cli(*command, "--out", "mine")
    assert (status, name.split("/")[0] in message) == (1, True)
    assert [path.read_text() for path in Path("mine").rglob("*.*")] == ["precious"]


def test_the_users_files_in_a_results_folder_stay(cli):
    write("o/notes.md")
    cli(*STUDY, "replicates=2", "--out", "o")
    names = ["o/notes.md", "o/archive/mine.yaml", "o/figures/mine.png", "o/efficiency.md"]
    for name in names:
        write(name)
    assert cli(*STUDY, "replicates=2", "k=3", "--out", "o")[0] == 0
    assert "efficiency.md exists" in cli(*STUDY, "contamination=clean", "--out", "o")[2]
    assert {Path(name).read_text() for name in names} == {"precious"}


def test_a_fit_replaces_its_own_files_alone(cli):
    write_table()
    write("mine/changes.csv")
    assert "changes.csv exists" in cli("fit", "t.csv", "--out", "mine")[2]
    assert Path("mine/changes.csv").read_text() == "precious"
    assert [cli("fit", "t.csv", "--out", "new")[0] for _ in range(2)] == [0, 0]


@pytest.mark.parametrize(("command", "name"), [("table", "t.csv"), ("plot", "f.png")])
def test_a_single_table_or_figure_replaces_only_an_earlier_one(cli, command, name):
    tsgs.run_study(p=3, k=[2, 9], estimators="mle", replicates=2, out="o", jobs=1)
    assert [cli(command, "o", "--out", name, "--cap", cap)[0] for cap in (50, 60)] == [0, 0]
    write(name)
    assert cli(command, "o", "--out", name)[0] == 1
    assert Path(name).read_text() == "precious"


@pytest.mark.parametrize("name", ["../data", "summary"])
def test_a_name_in_a_received_folder_leads_nowhere_else(cli, name):
    cli(*STUDY, "replicates=2", "--out", "o")
    manifest = json.loads(Path("o/study.json").read_text())
    manifest["presentation"]["report"] = {"worst_lrt": {"file": name}}
    Path("o/study.json").write_text(json.dumps(manifest))
    write("data.csv")
    assert "cannot name a file" in cli("report", "o")[2]
    assert Path("data.csv").read_text() == "precious"
    assert "mcse" in Path("o/summary.csv").read_text()


@pytest.mark.skipif(sys.platform == "win32", reason="a link needs privileges there")
def test_a_link_in_a_received_folder_leads_nowhere_else(cli, here):
    cli(*STUDY, "replicates=2", "--out", "o")
    Path("o/figures").rename("mine")
    Path("o/figures").symlink_to(here / "mine")
    write("mine/lrt_icm.png")
    assert "lies outside" in cli("report", "o")[2]
    assert Path("mine/lrt_icm.png").read_text() == "precious"


def test_a_lost_file_of_rows_does_not_cost_the_summary_too(cli):
    cli(*STUDY, "replicates=5", "--out", "o")
    cli(*STUDY, "replicates=20", "--out", "o")
    max(Path("o/rows").iterdir()).unlink()
    assert "has lost rows" in cli("report", "o")[2]
    (kept,) = Path("o").glob("earlier/*/summary.csv")
    assert set(pd.read_csv(kept)["replicates"]) == {20}


def test_no_message_copies_a_users_table_into_the_results(cli):
    write_table()
    write(
        "slip.py",
        "import warnings\n"
        "def fit(X):\n    raise ValueError(f'Got <{X[0]}> in {X}')\n"
        "def moan(X):\n    warnings.warn(f'Got <{X[0, 0]}>')\n    return X.T @ X\n"
        "def score(X):\n    raise KeyError(X[0].tolist())\n",
    )
    words = ["distribution=table", "distribution.table.file=t.csv", "k=3", "replicates=2"]
    cli("run", *words, "estimators=slip.fit,slip.moan", "metrics=lrt,slip.score", "--out", "o")
    results = tsgs.load_results("o")
    messages = [*results["failure"].dropna(), *results["warning"].dropna()]
    assert {message.split(" in ")[0] for message in messages} == {
        "ValueError: Got <#>",
        "UserWarning: Got <#>; Metric slip.score: KeyError: #",
    }
    assert not any(map(str.isdigit, "".join(messages)))
    for path in Path("o/tracebacks").iterdir():
        traceback = json.loads(path.read_text())["traceback"]
        assert ", line " in traceback
        assert not any(map(str.isdigit, traceback.rpartition("Error")[2]))


def test_a_dry_run_in_which_every_fit_fails_is_an_error(cli):
    write("broken.py", "def fit(X):\n    raise KeyError('typo')\n")
    assert cli("run", "p=3", "k=2", "estimators=broken.fit", "--dry-run")[0] == 1
