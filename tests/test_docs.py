"""The manual's examples run, and what it shows is true. CONTRIBUTING.md has the conventions."""

import re
import runpy
import shutil
import subprocess
from types import SimpleNamespace

import matplotlib.pyplot as plt
import pandas as pd
import pytest
from helpers import ROOT

from tsgs.paper.report import report_with_paper

manual = SimpleNamespace(**runpy.run_path(str(ROOT / "docs/run_examples.py")))
TEXTS = {page.name: page.read_text("utf-8") for page in manual.PAGES}
QUICK_PAGES = {"README.md", "messy-table.md"}


def words_and_numbers(page):
    """Split the output that a page shows, leaving out the padding and rules of its tables."""
    shown = "\n".join(example["shown"] or "" for example in manual.EXAMPLE.finditer(page))
    return re.findall("[A-Za-z]+", shown), [float(x) for x in re.findall(r"-?\d+\.?\d*", shown)]


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(name, marks=() if name in QUICK_PAGES else pytest.mark.slow)
        for name, text in TEXTS.items()
        if manual.EXAMPLE.search(text)
    ],
)
def test_examples_run_and_print_what_is_shown(here, page):
    words, numbers = words_and_numbers(manual.run_page(TEXTS[page]))
    plt.close("all")
    manual.pictures_made(TEXTS[page])
    shown_words, shown_numbers = words_and_numbers(TEXTS[page])
    assert words == shown_words, "run `make examples`"
    # Another processor may round a last digit the other way.
    assert numbers == pytest.approx(shown_numbers, rel=0.05, abs=0.11), "run `make examples`"


def test_no_output_is_shown_without_an_example():
    for name, text in TEXTS.items():
        checked = [example for example in manual.EXAMPLE.finditer(text) if example["shown"]]
        assert len(checked) == text.count("\n<!-- output"), name


def test_the_pictures_are_all_used_and_small():
    files = list(ROOT.glob("docs/pictures/*"))
    assert {file.name for file in files} == set(manual.PICTURE.findall("".join(TEXTS.values())))
    assert sum(file.stat().st_size for file in files) < 1_000_000


def test_the_manual_shows_the_published_tables():
    shown = re.findall(r"<!-- (results/\S+) -->\n(.*?)<!-- end -->", "".join(TEXTS.values()), re.S)
    assert {f"results/table{number}.md" for number in range(1, 4)} <= dict(shown).keys()
    for file, text in shown:
        assert text == (ROOT / file).read_text("utf-8"), f"{file} has changed: run `make tables`"


def test_links_lead_somewhere():
    for page in [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]:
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
