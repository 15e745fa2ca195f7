"""Paired errors, marks, intervals, and estimators that give up."""

import matplotlib
import numpy as np
import pandas as pd
import pytest
from helpers import normal_sample
from helpers import small_study as run
from matplotlib.figure import Figure

import tsgs
from tsgs.core.errors import StudyError
from tsgs.core.formatting import slug
from tsgs.report.study.figures import study_figures
from tsgs.study.cells import choose_one
from tsgs.study.statistics.comparison import peak_interval
from tsgs.study.storage.results import open_results


@pytest.mark.slow
def test_compare_is_the_mean_and_error_of_the_paired_differences(here):
    summary, results = run(out="out", estimators=["fs", "mve_s"], replicates=20, k=2)
    found = tsgs.compare("out", "FS", "mve_s", metric="kl")
    assert list(found["contamination"]) == ["icm", "thcm"]
    for row in found.itertuples():
        a, b = results.query("contamination == @row.contamination")["lrt"].to_numpy().reshape(2, 20)
        assert (row.difference, row.mcse) == pytest.approx(
            (np.mean(a - b), np.std(a - b, ddof=1) / 20**0.5)
        )
    assert found["mcse"][0] < np.hypot(*summary["mcse"][:2]) / 2
    with pytest.raises(StudyError, match="Unknown estimator 'MVE'"):
        tsgs.compare("out", "FS", "MVE")


@pytest.mark.parametrize("replicates", [10, 100])
@pytest.mark.parametrize("shared", [0, 0.8])
@pytest.mark.parametrize(
    "curve", [np.ones(20), 1 + np.sin(np.linspace(0, 3, 20)), np.eye(20)[3] + 1]
)
def test_the_interval_of_a_peak_covers_it(replicates, shared, curve):
    rng = np.random.default_rng(0)
    z = rng.standard_normal((2000, replicates, 21))
    noise = np.sqrt(shared) * z[..., :1] + np.sqrt(1 - shared) * z[..., 1:]
    losses = curve * np.exp(0.5 * noise - 0.125)  # skewed, with the curve as its mean
    means, errors = losses.mean(axis=1), losses.std(axis=1, ddof=1) / replicates**0.5
    low, high = np.transpose(
        [peak_interval(*p, replicates, 20) for p in zip(means, errors, strict=True)]
    )
    assert np.mean((low <= curve.max()) & (curve.max() <= high)) > 0.935
    assert np.median(high / low) < 1 + 6 / replicates**0.5


@pytest.mark.slow
def test_giving_up_does_not_win(here):
    def quitter(X):
        if X.max() > 8:
            raise ValueError("too hard")
        return np.cov(X.T)

    def picky(X):
        return np.eye(4) if X[0, 0] < 0 else None

    def absent(X):
        raise KeyError("never")

    estimators = [quitter, picky, absent, "tsgs", "mle"]
    settings = {"contamination": "icm", "k": [1, 9, 20], "replicates": 10}
    study = run(out="out", report=True, estimators=estimators, **settings)
    ranking = pd.read_csv("out/ranking.csv", index_col=0)
    assert list(ranking.index[:2]) == ["2SGS", "MLE"]
    assert ranking.loc["2SGS", ["typical_ratio", "rank_high", "mark"]].tolist() == [1, 1, "best"]
    assert ranking["typical_ratio"][2:].isna().all()
    assert np.isnan(ranking.loc["quitter", "mean"])
    failures = pd.read_csv("out/failures.csv", index_col=0)
    assert failures.loc["quitter", ["failure", "fits"]].tolist() == ["ValueError: too hard", 20]
    total = failures["fits"].sum()
    assert f"({total} in all)" in (here / "out/worst_lrt.md").read_text()
    figure = tsgs.plot.curves("out")
    assert f" {total} failed fits" in figure.get_supxlabel()
    assert len(figure.legends[0].texts) == 5
    assert "<td>quitter</td>" in study._repr_html_()


@pytest.mark.slow
def test_marks_follow_the_paired_test(here):
    def blurred(X, rng):
        return np.cov(X.T) * rng.uniform(0.99, 1.01)

    estimators = {"a": tsgs.MLE, "b": blurred, "c": lambda X: 1.5 * np.cov(X.T)}
    run(out="out", report=True, estimators=estimators, contamination="clean", replicates=30, n=400)
    marks = pd.read_csv("out/mean_lrt.csv")["mark"].fillna("").tolist()
    assert (sorted(marks[:2]), marks[2]) == (["best", "tied"], "")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "x", "label", "places"),
    [
        ({"k": [1, 2, 3], "fraction": [0.1, 0.15, 0.2]}, "k", "size of", [1, 2, 3]),
        ({"fraction": [0.05, 0.1, 0.2]}, "fraction", "share of", [0.05, 0.1, 0.2]),
        ({"p": [3, 4, 5]}, "p", "columns", [3, 4, 5]),
        ({"n": [30, 60, 90]}, "n", "rows", [30, 60, 90]),
        ({"cases": [{"p": p, "n": p * p + 30} for p in (3, 4, 5)]}, "p", "columns", [3, 4, 5]),
        ({"estimator.tsgs.alpha": [0.8, 0.9, 0.99]}, "alpha", "alpha", [0.8, 0.9, 0.99]),
    ],
)
def test_a_sweep_over_anything_is_a_curve(settings, x, label, places):
    summary = run(**{"contamination": "icm", "k": 9} | settings).summary
    picture = next(study_figures(choose_one(open_results(summary))))
    for figure in (picture.draw(), tsgs.plot.curves(summary, x=x)):
        assert figure.axes[0].get_xlabel().startswith(label)
        assert [list(line.get_xdata()) for line in figure.axes[0].lines] == [places] * 2
        assert list(figure.axes[0].lines[1].get_ydata()) == list(
            summary.query("estimator == '2SGS'")["mean"][:3]
        )


def test_plots_follow_the_users_style_and_leave_it_alone():
    X, summary = normal_sample(50, 3)[0], run().summary
    with matplotlib.rc_context({"lines.linewidth": 4, "axes.facecolor": "pink"}):
        before, own = dict(matplotlib.rcParams), Figure().subplots()
        assert tsgs.plot.curves(summary).axes[0].lines[0].get_linewidth() == 4
        assert tsgs.plot.distances(X, tsgs.MLE().fit(X)).get_facecolor()[1] < 0.8
        assert tsgs.plot.cell_map(X, tsgs.MLE().fit(X), ax=own) is own
        assert dict(matplotlib.rcParams) == before


@pytest.mark.slow
def test_x_on_the_command_line(here, cli):
    run(out="out", k=[1, 2, 3, 4], fraction=[0.1, 0.2], contamination="icm")
    assert "Did you mean 'fraction'" in cli("report", "out", "--x", "fractions")[2]
    assert cli("report", "out", "--x", "fraction")[0] == 0
    assert tsgs.plot.curves("out", "fraction").axes[0].get_ylabel() == "worst mean LRT distance"


def test_file_names_keep_a_minus_sign():
    assert [slug(text) for text in ("rho=-0.5", "rho=0.5", "MVE-S")] == [
        "rho_-0.5",
        "rho_0.5",
        "mve_s",
    ]


@pytest.mark.slow
def test_a_report_in_which_every_fit_failed(here):
    run(out="out", report=True, estimators={"never": lambda X: None}, k=[1, 5, 30])
    assert pd.read_csv("out/failures.csv")["fits"].tolist() == [18]


@pytest.mark.slow
def test_a_ranked_metric_for_which_higher_is_better(here):
    def gain(estimate, truth):
        return 1 / tsgs.lrt_distance(estimate, truth)

    gain.higher_is_better = gain.ranked = True
    settings = {"estimators": ["mle", "mcd"], "contamination": "clean", "replicates": 10}
    study = run(out="out", report=True, metrics=[gain], **settings)
    assert study.summary["efficiency"][1] < 0.8
    assert pd.read_csv("out/ranking.csv")["estimator"].tolist() == ["MLE", "MCD"]
    assert "Ranking" in study._repr_html_()
