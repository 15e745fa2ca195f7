"""Run the examples in the manual. A block that starts with a file name is saved under it."""

import re
import shlex
import shutil
import subprocess

import pandas as pd
import pytest
from helpers import CASES, ROOT

from tsgs.paper.report import report_with_paper

PAGES = ["README.md", "docs/fitting.md", "docs/studies.md", "docs/extending.md"]
PAGES += ["docs/reports.md", "docs/searching.md", "docs/real-tables.md", "docs/clusters.md"]


@pytest.mark.parametrize("page", PAGES)
def test_examples(here, cli, page):
    shutil.copy(CASES / "missing.csv", "data.csv")
    blocks = re.findall(r"```(python|sh|yaml)\n(.*?)```", (ROOT / page).read_text("utf-8"), re.S)
    assert blocks
    for language, text in blocks:
        if named := re.match(r"# (\S+\.(py|yaml))\n", text):
            (here / named[1]).parent.mkdir(exist_ok=True)
            (here / named[1]).write_text(text)
        elif language == "python":
            exec(text, {})
        else:
            for program, *words in (
                shlex.split(line, comments=True) for line in text.replace("\\\n", "").splitlines()
            ):
                if program == "tsgs":
                    serial = ["--jobs", "1"] * (words[0] == "run")
                    status, _, messages = cli(*words, *serial)
                    assert (status, "failed" in messages) == (0, False), messages


def test_the_manual_shows_the_published_tables():
    manual = "".join(page.read_text("utf-8") for page in ROOT.glob("docs/*.md"))
    shown = dict(re.findall(r"<!-- (results/\S+) -->\n(.*?)<!-- end -->", manual, re.S))
    assert {f"results/table{number}.md" for number in range(1, 5)} <= set(shown)
    for file, text in shown.items():
        assert text == (ROOT / file).read_text("utf-8"), f"{file} has changed: run `make tables`"


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for target in re.findall(r"\]\((?!https:)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


@pytest.mark.skipif(not shutil.which("make"), reason="make is not installed")
@pytest.mark.parametrize(
    "cut", [{"study": "efficiency"}, {"study": "modern", "planned": 30}], ids=["reduced", "stopped"]
)
def test_a_partial_run_is_not_published(here, cut):
    for folder in ("results", "runs/paper", "runs/modern"):
        (here / folder).mkdir(parents=True)
    whole = ["results/table1.md", "runs/paper/table3.md", "runs/modern/ranking.md"]
    for file in whole:
        (here / file).write_text("500 replicates.")
    rows = pd.read_csv(ROOT / "results/summary.csv").query("study == 'efficiency'")
    rows.assign(**({"replicates": 20, "planned": 20} | cut)).to_csv(
        "runs/paper/summary.csv", index=False
    )
    shutil.copy(ROOT / "results/provenance.json", "runs/paper")
    report_with_paper(here / "runs/paper")
    done = subprocess.run(["make", "-f", ROOT / "Makefile", "publish"], capture_output=True)
    assert (done.returncode, b"not from a whole run" in done.stdout) == (2, True)
    assert (here / whole[0]).is_file()
