"""Each mark of a figure stands where the stored rows say that it should."""

import numpy as np
import pandas as pd
import pytest
from helpers import small_study as run

import tsgs
from tsgs.core.errors import StudyError
from tsgs.report.study.figures import ranking_figures
from tsgs.report.study.standing import Standing
from tsgs.study.cells import choose_one
from tsgs.study.storage.results import open_results

KS, CS = [1, 3, 9, 2], [1, 2, 4]


def clipped(X, c=2):
    return np.cov(np.clip(X, -c, c).T)


def bias(estimate, truth):
    return estimate[0, 0] - truth[0, 0]


bias.target = 0.25


@pytest.fixture(scope="module")
def study():
    return run(
        "estimator.clipped.c=1,2,4",
        estimators=["mle", clipped],
        metrics=["lrt", bias],
        contamination=["icm", "clean"],
        fraction=[0.05, 0.2],
        k=KS,
        replicates=12,
    )


def losses(study, query, by, metric="lrt"):
    rows = study.results.rename(columns={"estimator.clipped.c": "c"})
    return rows.query(query).groupby(by)[metric]


def band(axes, index):
    x, y = axes.collections[index].get_paths()[0].vertices.T
    return np.array([[y[x == at].min(), y[x == at].max()] for at in np.unique(x)]).T


@pytest.mark.parametrize("scale", ["linear", "log"])
def test_a_curve_is_the_mean_and_its_band_two_standard_errors(study, scale):
    axes = tsgs.plot.curves(study, **{scale: "y"}).axes[1]
    rows = losses(study, "c == 2 and fraction == 0.2", "k")
    mean, reach = rows.mean().to_numpy(), np.outer([-2, 2], rows.sem())
    assert "20% outliers" in axes.get_title()
    assert axes.lines[2].get_xydata() == pytest.approx(np.c_[sorted(KS), mean])
    assert band(axes, 2) == pytest.approx(
        mean * np.exp(reach / mean) if scale == "log" else mean + reach
    )


def test_along_another_setting_each_point_is_the_worst_over_k(study):
    axes = tsgs.plot.curves(study, "fraction", where="contamination=icm").axes[0]
    worst = losses(study, "c == 4", ["fraction", "k"]).mean().groupby("fraction").max()
    assert list(axes.lines[3].get_ydata()) == pytest.approx(list(worst))


def test_each_metric_has_a_row_and_a_target_its_line(study):
    figure = tsgs.plot.curves(study, metric=["lrt", "bias"], estimators="mle")
    assert [axes.get_ylabel() for axes in figure.axes] == ["mean LRT distance", "", "mean bias", ""]
    curve, target = figure.axes[3].lines
    means = losses(study, "estimator == 'MLE' and fraction == 0.2", "k", "bias").mean()
    assert (list(curve.get_ydata()), target.get_ydata()[0]) == (pytest.approx(list(means)), 0.25)
    assert len(figure.axes[1].lines) == 1


def test_a_legend_names_each_line_in_its_own_style(study):
    figure = tsgs.plot.curves(study, estimators=["clipped (c=4)", "mle"])
    legend, lines = figure.legends[0], figure.axes[0].lines
    assert [text.get_text() for text in legend.texts] == ["clipped (c=4)", "MLE"]
    assert [h.get_color() for h in legend.legend_handles] == [line.get_color() for line in lines]


def test_a_method_keeps_its_style_whatever_runs_along_the_axis():
    def other(X):
        return np.cov(X.T)

    study = run("estimator.clipped.c=1,2,4", estimators=[clipped, other], k=[1, 2, 3])
    along_k, along_c = (tsgs.plot.curves(study, x).axes[0].lines[-1] for x in ("k", "c"))
    assert along_k.get_color() == along_c.get_color()


@pytest.mark.parametrize("alone", [False, True])
def test_a_box_has_the_quartiles_and_whiskers_of_its_place(study, alone):
    source = study.summary if alone else study
    axes = tsgs.plot.boxes(source, estimators="clipped", where="fraction=0.2").axes[0]
    rows = losses(study, "c == 4 and fraction == 0.2", "k").get_group(3)
    (box,) = [p for p in axes.patches if 2.14 < p.get_path().vertices[:4, 0].mean() < 2.4]
    x, y = box.get_path().vertices[:4].T
    lines = [line for line in axes.lines if np.isclose(np.mean(line.get_xdata()), x.mean())]
    assert axes.xaxis.get_major_formatter()(2) == "3"
    assert [y.min(), y.max()] == pytest.approx(list(rows.quantile([0.25, 0.75])))
    ends = [end for line in lines for end in line.get_ydata()]
    assert ends == pytest.approx(list(rows.quantile([0.25, 0.05, 0.75, 0.95, 0.5, 0.5])))


def test_boxes_need_quantiles(study):
    with pytest.raises(StudyError, match="q05"):
        tsgs.plot.boxes(study.summary.drop(columns="q05"))


def test_the_bars_of_a_trade_off_are_two_standard_errors(study):
    axes = tsgs.plot.tradeoff(study, estimators="clipped").axes[0]
    rows = study.summary.query("estimator == 'clipped' and metric == 'lrt'")
    clean, bad = rows.query("fraction == 0"), rows.query("fraction > 0")
    worst = bad.loc[bad.groupby("estimator.clipped.c")["mean"].idxmax()]
    across, down = (np.array(bars.get_segments()) for bars in axes.collections)
    assert axes.lines[0].get_xydata() == pytest.approx(np.c_[clean["efficiency"], worst["mean"]])
    assert np.ptp(across[:, :, 0], axis=1) == pytest.approx(4 * clean["efficiency_mcse"].to_numpy())
    assert np.ptp(down[:, :, 1], axis=1) == pytest.approx(4 * worst["mcse"].to_numpy())
    assert {text.get_text(): text.xy[1] for text in axes.texts} == dict(
        zip(map(str, CS), worst["mean"], strict=True)
    )


def wild_cell(X):
    X[0, 0] = 50
    return X


def test_a_contamination_without_a_fraction_is_not_the_clean_data():
    settings = {"estimators": ["mle", clipped], "k": 9}
    study = run(contamination=[wild_cell, "clean", "icm"], **settings)
    clean = study.summary.query("estimator == 'clipped' and contamination == 'clean'")
    assert set(study.summary.dropna(subset="efficiency")["contamination"]) == {"clean"}
    for source in (study, pd.DataFrame(study.summary.to_dict())):
        line = tsgs.plot.tradeoff(source, estimators="clipped").axes[0].lines[0]
        assert line.get_xdata() == pytest.approx(clean["efficiency"].to_numpy())
    with pytest.raises(StudyError, match="Add clean"):
        tsgs.plot.tradeoff(run(contamination=[wild_cell, "icm"], **settings))


def test_a_plugin_at_a_fraction_of_zero_is_clean_whichever_contamination_is_chosen():
    def shifted(X, fraction):
        return X + 9 * (np.arange(len(X)) < fraction * len(X))[:, None]

    study = run(contamination=["icm", shifted], fraction=[0, 0.1], k=9, estimators=["mle", clipped])
    figure = tsgs.plot.tradeoff(study, where={"contamination": "icm"})
    note = " ".join(text.get_text() for text in figure.texts)
    assert "ICM" in note
    assert "shifted" not in note


def test_a_heat_map_shows_the_worst_k(study):
    axes = tsgs.plot.surface(study, "c", "fraction", where="contamination=icm").axes[0]
    means = losses(study, "fraction > 0", ["fraction", "c", "k"]).mean()
    worst = means.groupby(["fraction", "c"]).max().unstack().to_numpy()
    assert axes.collections[0].get_array().filled() == pytest.approx(worst)
    assert [axes.yaxis.get_major_formatter()(place) for place in (0, 1)] == ["5%", "20%"]
    for text in axes.texts:
        j, i = text.get_position()
        assert float(text.get_text()) == pytest.approx(worst[i, j], rel=0.05)


def test_the_ranking_shows_each_ratio_to_the_best(study):
    (picture,) = ranking_figures(Standing(choose_one(open_results(study))), "")
    axes, table = picture.draw().axes[0], tsgs.table(study)
    ratios = table / table.min()
    first = axes.yaxis.get_major_formatter()(0)
    assert first == np.log(ratios).mean(axis=1).idxmin()
    assert sorted(axes.lines[0].get_xdata()) == pytest.approx(sorted(ratios.loc[first]))
    bar = next(line for line in axes.lines if line.get_marker() == "|")
    assert bar.get_xdata()[0] == pytest.approx(np.exp(np.log(ratios.loc[first]).mean()))


def test_a_tie_is_by_a_two_sided_test(here):
    """Of the 64 patterns of six signs, two are as extreme: 3% on one side, but 6% on both."""

    def same(X):
        return {"value": 0.0}

    def mostly_worse(X):
        return {"value": -0.001 if X[0, 0] == lowest else 1.0}

    settings = {"contamination": "clean", "replicates": 6}
    lowest = run(metrics={"x": lambda X: X[0, 0]}, estimators="mle", **settings).results["x"].min()
    study = run(estimators=[same, mostly_worse], metrics={"v": lambda value: value}, **settings)
    tsgs.table(study, out="t.md")
    assert "~ |" in (here / "t.md").read_text("utf-8")


def test_the_band_of_a_share_has_wilsons_limits():
    study = run(estimators="mle", metrics={"up": lambda X: X[0, 0] > 0}, replicates=12)
    share, n = study.summary["mean"][0], 12
    reach = 2 * np.sqrt(share * (1 - share) / n + 1 / n**2)
    limits = (share + 2 / n + np.array([-reach, reach])) / (1 + 4 / n)
    assert band(tsgs.plot.curves(study).axes[0], 0)[:, 0] == pytest.approx(limits)


def test_a_focused_curve_shows_its_first_stage_and_its_peak():
    study = run(estimators="mle", contamination="icm", k=[1, 5, 30], replicates=30, focus="worst")
    curve, peaks = tsgs.plot.curves(study).axes[0].lines
    first = study.results.query("replicate < 20").groupby("k")["lrt"].mean()
    peak = study.results.query("k == 30")["lrt"].mean()
    assert list(curve.get_ydata()) == pytest.approx(list(first))
    assert list(peaks.get_ydata()) == pytest.approx([np.nan, np.nan, peak], nan_ok=True)
