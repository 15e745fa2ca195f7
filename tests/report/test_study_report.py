import re
import shutil
import subprocess
from collections import Counter
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT

import tsgs
from tsgs.paper.report import report_with_paper
from tsgs.plot.style import house_style
from tsgs.report.formats import Table
from tsgs.report.latex import as_latex
from tsgs.report.study.figures import study_figures
from tsgs.study.cells import choose_one
from tsgs.study.storage.results import open_results

HOSTILE = r"=1+1 <script>x</script> $\frac{a$ 5% a_b|c [red]"


def summary(**changes):
    rows = pd.DataFrame({"k": [1.0, 2, 3], "mean": [1.0, 7.5, 2], "mcse": [0.1, 0.25, 0.1]})
    fixed = {"estimator": "2SGS", "contamination": "icm", "p": 10, "n": 100, "fraction": 0.1}
    fixed |= {"metric": "lrt", "replicates": 20, "failures": 0, "study": "robustness"}
    return rows.assign(**(fixed | changes))


def large_table(series, columns):
    rows = [
        [label, *(f"{i}x{j}" for j in range(columns))]
        for i in range(series)
        for label in ("MLE", "  s.e.", "  at k")
    ]
    return Table("large", "Large", "", [["", *["ICM"] * columns]] * 3, rows)


def table_1(folder, rows):
    rows.to_csv(folder / "summary.csv", index=False)
    return report_with_paper(folder).tables[0]


def test_table_1_from_a_summary_alone(here):
    table = table_1(here, summary(failures=[0, 0, 2]))
    assert table.rows == [["2SGS", "7.5 ± 0.2†"]]
    assert table.data[["k", "paper"]].to_numpy().tolist() == [[2, "15.5"]]
    for kind in ("csv", "md", "tex"):
        assert "Reduced study: 20 replicates" in (here / f"table1.{kind}").read_text("utf-8")
    assert "0 of 1 numbers agree" in (here / "agreement.tex").read_text("utf-8")
    assert (here / "figures/figure1.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.slow
def test_no_table_or_curve_averages_across_a_setting_or_compares_another_design(here):
    swept = [
        summary(mean=mean, correlation=correlation, **{"estimator.tsgs.alpha": alpha})
        for mean, correlation, alpha in [(1, "ar1", 0.9), (2, "ar1", 0.99), (3, "identity", 0.9)]
    ]
    table = table_1(here, pd.concat(swept))
    assert table.rows == [
        ["2SGS (alpha=0.9)", "1.0 ± 0.1", "3.0 ± 0.1"],
        ["2SGS (alpha=0.99)", "2.0 ± 0.1", "not run"],
    ]
    with house_style():
        figures = [p.draw() for p in study_figures(choose_one(open_results(here)))]
    curves = [[list(line.get_ydata()) for line in figure.axes[0].lines] for figure in figures]
    assert curves == [[[1] * 3, [2] * 3], [[3] * 3]]


@pytest.mark.parametrize(("value", "figures"), [(0.0, 0), (0.5, 1)])
def test_boxes_that_are_all_at_zero_are_not_drawn(value, figures):
    rows = summary(mean=value, median=value, metric="cell_precision", better="higher").head(1)
    pictures = study_figures(choose_one(open_results(rows)))
    assert len(list(pictures)) == figures


@pytest.mark.slow
def test_a_cell_in_which_every_fit_failed(here):
    assert table_1(here, summary(mean=np.nan, mcse=np.nan, failures=20)).rows[0] == [
        "2SGS",
        "fails†",
    ]


@pytest.mark.slow
def test_the_note_counts_the_fits_whose_metric_is_undefined(here):
    both = pd.concat([summary(undefined=[3, 4, 0]), summary(estimator="MCD", undefined=0)])
    table = table_1(here, both)
    assert "undefined are left out: 7 of 2SGS." in table.note
    assert table.data["undefined"].tolist() == [4, 0]
    assert "undefined" not in table_1(here, summary(undefined=0)).note


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="LaTeX is not installed")
def test_latex_compiles_within_the_margins(here):
    published = sorted(ROOT.glob("results/**/*.tex"))
    table_1(here, summary(estimator=HOSTILE[:30], failures=1))
    body = "".join(
        path.read_text("utf-8") + r"\clearpage" for path in [here / "table1.tex", *published]
    )
    body += as_latex(large_table(series=100, columns=150))
    document = rf"\documentclass{{article}}\begin{{document}}{body}\end{{document}}"
    (here / "all.tex").write_text(document, "utf-8")
    log = subprocess.check_output(["pdflatex", "-interaction=nonstopmode", "all.tex"], text=True)
    assert not re.findall("Overfull.*|Float too large.*", log)


def test_a_large_latex_table_continues_with_every_cell_beside_its_details():
    table = large_table(series=20, columns=20)
    floats = as_latex(table).split(r"\end{table}")[:-1]
    assert ["continued" in text for text in floats] == [False] + [True] * 3
    cells = [re.findall(r"\d+x\d+", text) for text in floats]
    assert all(set(Counter(found).values()) == {3} for found in cells)
    assert len(set().union(*cells)) == 20 * 20


def test_labels_stay_text(here, cli):
    estimators = {HOSTILE: tsgs.MLE, "_hidden": tsgs.MLE, "NA": tsgs.MLE}
    tsgs.run_study(
        out="run", jobs=1, p=3, replicates=2, contamination=["icm", "clean"], estimators=estimators
    )
    (here / "copy").mkdir()
    shutil.copy("run/summary.csv", "copy")
    status, output, _ = cli("report", "copy")
    assert status == 0
    assert HOSTILE in output
    assert list(open_results(here / "copy")[0].summary["estimator"].unique()) == list(estimators)
    assert pd.read_csv("copy/worst_lrt.csv")["estimator"][0] == "'" + HOSTILE
    assert r"\$\textbackslash{}frac\{a\$ 5\% a\_b" in (here / "copy/worst_lrt.tex").read_text(
        "utf-8"
    )
    tags, parser = [], HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.feed((here / "copy/report.html").read_text("utf-8"))
    assert "script" not in dict(tags)
    links = [found[key] for _, found in tags for key in ("src", "href") if key in found]
    anchors = {f"#{found['id']}" for _, found in tags if "id" in found}
    assert sum(link.startswith("data:") for link in links) == 4
    assert len(links) > 3
    assert all(link.startswith("data:") or link in anchors for link in links)


@pytest.mark.slow
def test_files_of_an_earlier_design_go_and_the_users_stay(here):
    table_1(here, summary())
    (here / "figures/mine.png").touch()
    table_1(here, summary(contamination="thcm"))
    assert sorted(p.name for p in here.glob("figures/*.png")) == [
        "agreement.png",
        "figure2.png",
        "mine.png",
    ]


@pytest.mark.parametrize("text", [None, "", "a,b\n1,2\n"])
def test_a_folder_without_results(here, cli, text):
    if text is not None:
        (here / "summary.csv").write_text(text)
    status, _, message = cli("report", ".")
    assert (status, "summary" in message) == (1, True)
