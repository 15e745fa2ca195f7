"""What a reader sees: digits, marks, headings, names and figures."""

import re
import shutil

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, small_study
from hypothesis import given
from hypothesis import strategies as st

import tsgs
from tsgs.core.formatting import with_error
from tsgs.paper.report import report_with_paper


@pytest.mark.parametrize(
    ("mean", "error", "texts"),
    [
        (4.537, 0.12, ("4.5 ± 0.1", "4.5(1)")),
        (416.2, 78, ("420 ± 80", "420(80)")),
        (0.09321, 0.00081, ("0.0932 ± 0.0008", "0.0932(8)")),
        (10.46, 0.096, ("10.5 ± 0.1", "10.5(1)")),
    ],
)
def test_a_mean_has_the_digits_that_its_error_supports(mean, error, texts):
    assert tuple(with_error(mean, error)) == texts


@given(st.floats(0.01, 1e4), st.floats(0.001, 0.5))
def test_rounding_moves_a_mean_by_less_than_its_error(mean, share):
    shown = float(with_error(mean, share * mean)[0].split(" ± ")[0])
    assert abs(shown - mean) <= 0.53 * share * mean


@pytest.fixture(scope="module")
def published(tmp_path_factory):
    folder = tmp_path_factory.mktemp("published")
    for name in ("summary.csv", "provenance.json", "comparisons.json"):
        shutil.copy(ROOT / "results" / name, folder)
    return folder, report_with_paper(folder)


@pytest.mark.slow
def test_table_1_has_a_line_for_each_estimator_under_spanning_headings(published):
    folder, contents = published
    table = contents.tables[0]
    assert (len(table.rows), table.spans(0)) == (7, [("", 1), ("ICM", 4), ("THCM", 4)])
    assert table.rows[0][1] == ">500"
    assert [sum(row[j].bold for row in table.rows) for j in range(1, 9)] == [1] * 8
    assert (folder / "table1.tex").read_text("utf-8").count(r"\begin{table}") == 1


@pytest.mark.slow
def test_the_agreement_is_counted_in_the_first_line(published):
    folder, contents = published
    cells = pd.read_csv(folder / "agreement.csv")
    marked = (folder / "agreement.md").read_text("utf-8").count("(!)") - 1  # one is in the note
    counts = re.findall(r"(\d+) of (\d+) (?:numbers|entries)", " ".join(contents.findings))
    assert [total for _, total in counts] == ["36", "20", "14"]
    assert contents.findings[0].startswith("2SGS holds best under both")
    assert sum(int(total) for _, total in counts) == len(cells) == 70
    assert sum(int(total) - int(agree) for agree, total in counts) == marked > 0


@pytest.mark.slow
def test_no_two_sections_share_a_title(published):
    titles = [section.title for section in published[1].sections]
    assert len(set(titles)) == len(titles)
    assert not any(title.endswith("(2)") for title in titles)


@pytest.mark.slow
def test_table_1_fits_80_columns(published, cli, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    monkeypatch.setattr("tsgs.report.study.write.MAX_FIGURES", 0)
    lines = cli("report", shutil.copytree(published[0], "copy"))[1].splitlines()
    assert max(map(len, lines[:14])) <= 80
    assert len(next(line for line in lines if line.startswith("2SGS")).split()) == 9


def breaks_rarely(X):
    return np.cov(X.T) * (1000 if X[0, 0] > 1.5 else 1)


@pytest.mark.slow
def test_a_mean_of_a_few_breakdowns_is_marked_and_ties_with_nothing(here):
    estimators = {"steady": tsgs.MLE, "rare": breaks_rarely}
    small_study(contamination="clean", replicates=30, estimators=estimators, out="out")
    steady, rare = (row[1] for row in report_with_paper(here / "out").tables[0].rows)
    assert (steady.bold, steady.marks, rare.bold, rare.marks) == (True, "", False, "‡")


@pytest.mark.slow
def test_many_designs_read_down_the_page_after_their_ranking(here):
    cases = [{"name": "small", "p": 3}, {"name": "large", "p": 5}]
    fractions = [0.05, 0.1, 0.15, 0.2, 0.25]
    small_study(cases=cases, contamination="icm", fraction=fractions, out="out")
    ranking, table, *_ = report_with_paper(here / "out").tables
    assert (ranking.header[-1][1], table.header) == ("rank", [["", "MLE", "2SGS"]])
    assert [row[0] for row in table.rows[::5]] == ["small: 5%", "large: 5%"]
    assert "Settings: ICM, n=10p, correlation=random." in table.note
    assert (here / "out/figures/ranking.png").is_file()


def signed_error(estimate):
    return estimate[0, 0] - 1


@pytest.mark.slow
def test_a_metric_with_a_target_is_best_nearest_to_it(here, caplog):
    estimators = {"plain": tsgs.MLE, "tiny": lambda X: np.cov(X.T) / 10}
    settings = {"contamination": "clean", "estimators": estimators, "metrics": signed_error}
    for overrides, best in [([], "tiny"), (["metric.signed_error.target=0"], "plain")]:
        caplog.clear()
        small_study(*overrides, out="out", **settings)
        rows = report_with_paper(here / "out").tables[0].rows
        assert [name for name, cell in rows if cell.bold] == [best]
        assert ("negative means" in caplog.text) == (not overrides)


@pytest.fixture(scope="module")
def sweep():
    return small_study(contamination="icm", k=[2, 9, 50], fraction=[0.05, 0.1]).summary


def test_no_band_falls_to_the_axis_of_a_log_scale(sweep):
    axes = tsgs.plot.curves(sweep.assign(mcse=sweep["mean"])).axes[0]
    assert axes.get_yscale() == "log"
    assert all(band.get_paths()[0].vertices[:, 1].min() > 0 for band in axes.collections)


def test_a_capped_figure_at_a_columns_width(sweep):
    figure = tsgs.plot.curves(sweep, cap=10, width=3.3)
    assert (figure.get_figwidth(), figure.axes[0].get_ylim()) == (3.3, (0, 10))
    assert figure.axes[0].xaxis.label.get_fontsize() >= 7
    assert len({line.get_marker() for line in figure.axes[0].lines}) == 2


def test_a_surface_shows_each_mean_in_its_place(sweep):
    figure = tsgs.plot.surface(sweep, x="k", y="fraction")
    expected = sweep.query("estimator == '2SGS'").pivot(
        index="fraction", columns="k", values="mean"
    )
    assert figure.axes[1].collections[0].get_array().tolist() == expected.to_numpy().tolist()
    with pytest.raises(ValueError, match="swept"):
        tsgs.plot.surface(sweep, x="k", y="p")


@pytest.mark.slow
def test_none_is_best_where_all_are_equal(here):
    small_study(contamination=["icm", "clean"], k=9, metrics="lrt_shift", out="out")
    contents = report_with_paper(here / "out")
    bold = [[cell.bold for cell in row[1:]] for row in contents.tables[0].rows]
    assert (bold, contents.findings) == ([[False, False], [True, False]], [])
    assert "over the 1 designs" in contents.tables[-1].note


@pytest.mark.slow
@pytest.mark.parametrize(("factor", "wins"), [(50, False), (900, True)])
def test_a_mean_of_a_few_breakdowns_is_the_best_only_by_a_clear_margin(here, factor, wins):
    estimators = {"far": lambda X: factor * np.cov(X.T), "rare": breaks_rarely}
    small_study(contamination="clean", replicates=30, estimators=estimators, out="out")
    far, rare = (row[1] for row in report_with_paper(here / "out").tables[0].rows)
    assert (far.bold, rare.bold, rare.marks) == (False, wins, "‡")


@pytest.mark.slow
def test_a_run_that_changes_nothing_does_not_draw_again(here, cli):
    def run(*more):
        words = ["run", "efficiency", "p=3", "estimators=mle", "replicates=2", *more]
        assert cli(*words, "--jobs", 1, "--out", "out")[0] == 0
        return (here / "out/report.html").stat().st_mtime_ns

    first = run()
    assert run() == first
    (here / "out/mean_lrt.md").unlink()
    second = run()
    assert first < second < run("replicates=3")
