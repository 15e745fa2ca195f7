"""`tsgs table` and `tsgs plot`, and the same choices from Python."""

import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

import tsgs
from tsgs.core.errors import StudyError
from tsgs.study.config.resolve import load_config


def clipped(X, c=2, shrink=0.0):
    return (1 - shrink) * np.cov(np.clip(X, -c, c).T) + shrink * np.eye(X.shape[1])


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder = tmp_path_factory.mktemp("made")
    study = tsgs.run_study(
        *["p=3,4", "k=1,3,9,27", "contamination=clean,icm,thcm", "replicates=8"],
        *["estimator.clipped.c=1,2,4", "estimator.clipped.shrink=0,0.1", "metrics=lrt,frobenius"],
        estimators=["mle", "mve_s", clipped],
        out=folder,
        jobs=1,
    )
    return folder, study


@pytest.mark.parametrize(
    ("statistic", "formula"),
    [
        ("mean", "mean"),
        ("median", "median"),
        ("sd", "std"),
        ("rms", lambda x: np.sqrt(np.mean(x**2))),
    ],
)
def test_a_table_holds_the_worst_of_a_statistic_beside_clean_data(made, statistic, formula):
    rows = made[1].results.query("estimator == 'MVE-S' and p == 4")
    by_k = rows.groupby(["contamination", "k"], dropna=False)["frobenius"].agg(formula)
    for source in made:
        table = tsgs.table(
            source, "frobenius", statistic=statistic, estimators="mve_s,MLE", where={"p": 4}
        )
        assert table.index.tolist() == ["MVE-S", "MLE"]
        assert table.loc["MVE-S"].to_dict() == pytest.approx(by_k.groupby(level=0).max().to_dict())
    assert "Settings: p=4, n=40, 10% outliers, correlation=random." in table.attrs["note"]


def test_a_caption_names_the_block_that_a_setting_belongs_to():
    settings = ["p=3", "k=5", "replicates=2", "estimators=mle", "contamination=icm,thcm"]
    study = tsgs.run_study(*settings, "contamination.icm.signs=true", jobs=1)
    assert "signs=true for ICM" in tsgs.table(study).attrs["note"]
    assert "signs=true," in tsgs.table(study, where="contamination=ICM").attrs["note"]


def test_rows_and_columns_are_the_users_and_nothing_is_averaged(made):
    table = tsgs.table(
        made[0], estimators="clipped", where="contamination=ICM shrink=0", rows="k", columns="c"
    )
    assert table.index.names == ["k"]
    assert table.columns.names == ["estimator.clipped.c", "estimator", "p"]
    row = made[1].summary.query("metric == 'lrt' and contamination == 'icm' and k == 9 and p == 3")
    row = row[(row["estimator.clipped.c"] == 4) & (row["estimator.clipped.shrink"] == 0)]
    assert table.loc[9].xs((4, 3), level=[0, 2]).item() == pytest.approx(row["mean"].item())


def test_the_commands_write_only_the_file_that_is_named(made, here, cli):
    before = sorted(made[0].rglob("*"))
    output = cli("table", made[0], "--where", "k=9", "p=3", "fraction=0.1", "--estimators", "MLE")[
        1
    ]
    assert "clean" in output
    assert "Mean LRT distance\n" in output
    assert "k=9" in output
    for name, start in [
        ("t.tex", "\\begin"),
        ("t.md", "**"),
        ("t.csv", "estimator"),
        ("t.html", "<!doctype"),
    ]:
        assert cli("table", made[0], "--out", name)[0] == 0
        assert (here / name).read_text("utf-8").startswith(start)
    assert r"\label{tab:t}" in (here / "t.tex").read_text("utf-8")
    for name, words in [
        ("a.pdf", ["--cap", 30]),
        ("b.svg", ["--tradeoff"]),
        ("c.png", ["--x", "k", "--y", "c"]),
    ]:
        assert cli("plot", made[0], "--where", "p=3", "--out", name, *words)[0] == 0
    assert (here / "a.pdf").read_bytes().startswith(b"%PDF")
    assert (len(list(here.iterdir())), sorted(made[0].rglob("*"))) == (7, before)


def test_curves_take_the_same_choices(made):
    choices = {
        "estimators": ["MVE-S"],
        "where": {"p": 3, "contamination": "thcm"},
        "statistic": "median",
    }
    (axes,) = tsgs.plot.curves(made[1], linear="x", log="y", **choices).axes
    assert (axes.get_xscale(), axes.get_yscale(), axes.get_title()) == (
        "linear",
        "log",
        "THCM, p=3, 10% outliers",
    )
    assert list(axes.lines[0].get_ydata()) == list(
        tsgs.table(made[1], columns="k", **choices).iloc[0]
    )


def test_a_tradeoff_joins_one_tuning_constant_for_each_value_of_the_other(made):
    figure = tsgs.plot.tradeoff(made[1], where={"p": 3, "contamination": "icm"})
    labels = [text.get_text() for text in figure.legends[0].texts]
    assert labels == ["MLE", "MVE-S", "clipped (shrink=0)", "clipped (shrink=0.1)"]
    losses = tsgs.table(made[1], where={"p": 3})
    own = losses.loc[[f"clipped (c={c}, shrink=0.1)" for c in (1, 2, 4)]]
    line = figure.axes[0].lines[-1]
    assert list(line.get_ydata()) == pytest.approx(list(own["icm"]))
    assert list(line.get_xdata()) == pytest.approx(list(losses["clean"]["MLE"] / own["clean"]))
    with pytest.raises(StudyError, match="Add clean"):
        tsgs.plot.tradeoff(made[1].summary.query("contamination != 'clean'"))


def test_a_parameter_that_only_some_cases_set_is_not_called_shared():
    cases = [{"p": 3, "contamination.icm.signs": True}, {"p": 4}]
    study = tsgs.run_study(cases=cases, contamination="icm", k=2, replicates=2, jobs=1)
    table = tsgs.table(study)
    assert ("signs" in table.attrs["note"], table.columns.names[0]) == (
        False,
        "contamination.icm.signs",
    )
    assert tsgs.table(study, where="signs=true").shape == (2, 1)


def test_compare_takes_a_study(made):
    pd.testing.assert_frame_equal(*(tsgs.compare(source, "MLE", "MVE-S") for source in made))


@pytest.mark.parametrize(
    ("words", "listed"),
    [
        ("table --estimators 2SGS", "MLE, MVE-S"),
        ("table --metric kappa", "frobenius, lrt"),
        ("table --statistic mode", "mean, median, rms, sd"),
        ("table --where p=9", "There is: 3, 4"),
        ("table --where contamination=mixed", "clean, icm, thcm"),
        ("table --where size=3", "fraction"),
        ("table --rows size", "contamination"),
        ("table --rows p --columns p", "only once"),
        ("table --out t.docx", ".tex, .md"),
        ("plot --x rho", "estimator.clipped.c"),
        ("plot --linear z", "x, y"),
        ("plot --out a.doc", "pdf, png"),
        ("plot --cap 0.001", "lowest value"),
        ("plot --tradeoff --x k", "parameter"),
        ("plot p=3", "--where p=3"),
    ],
)
def test_a_wrong_choice_lists_what_there_is(made, here, cli, words, listed):
    command, *rest = words.split()
    status, _, message = cli(command, made[0], *rest)
    assert (status != 0, listed in message, list(here.iterdir())) == (True, True, [])


@pytest.mark.slow
def test_labels_in_latex(here):
    labels = [
        "\u03b1 ≥ 0.5, x₁², \u03c3\u0302 ½ Ωé ř 漢",
        "Qn",
        "Qn-2 $x$",
        "a very long label " * 5,
    ]
    study = tsgs.run_study(
        *["p=3,4", "fraction=0.05,0.1", "k=2,9", "replicates=3", "estimator.Qn.latex='$Q_n$'"],
        estimators=dict.fromkeys(labels, tsgs.MLE),
        jobs=1,
    )
    tsgs.table(study, out="t.tex")
    text = (here / "t.tex").read_text("utf-8")
    assert (text.count(r"\begin{table}"), text.count("$Q_n$"), r"Qn-2 \$x\$" in text) == (
        1,
        1,
        True,
    )
    legend = [text.get_text() for text in tsgs.plot.curves(study).legends[0].texts]
    assert legend[1:3] == ["$Q_n$", r"Qn-2 \$x\$"]
    if shutil.which("pdflatex"):
        (here / "all.tex").write_text(
            r"\documentclass{article}\begin{document}\input{t}\end{document}"
        )
        log = subprocess.check_output(
            ["pdflatex", "-interaction=nonstopmode", "all.tex"], text=True
        )
        assert not re.findall("Overfull.*", log)


def test_the_names_that_tables_print_are_accepted():
    words = [
        "estimators=2SGS,MVE-S,mcd",
        "contamination=ICM,Thcm",
        "baseline=MCD",
        "estimator.2SGS.alpha=0.9",
    ]
    settings = load_config(None, words).settings
    assert settings["estimators"] + settings["contamination"] == [
        "tsgs",
        "mve_s",
        "mcd",
        "icm",
        "thcm",
    ]
    assert (settings["baseline"], settings["estimator.tsgs.alpha"]) == (["mcd"], [0.9])


@pytest.mark.parametrize(
    ("words", "pointer"),
    [
        ("eps=0.1", "'fraction'"),
        ("N=500", "'replicates'"),
        ("out=x", "--out"),
        ("contamination=cellwise", "'icm'"),
        ("n_jobs=2", "--jobs"),
        ("--replicates 10", "replicates=VALUE"),
        ("k=1, 2, 3", "without spaces"),
    ],
)
def test_a_hint_points_to_what_was_meant(cli, words, pointer):
    assert pointer in cli("run", "robustness", *words.split())[2]
