"""A study's figures can be read, leave no data out and blame the right thing."""

import itertools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

import tsgs

pytestmark = pytest.mark.usefixtures("here")
SMALL = {
    "p": 3,
    "k": [1, 2, 4],
    "contamination": "icm",
    "replicates": 3,
    "estimators": ["mle", "ledoit_wolf"],
    "jobs": 1,
}


def texts_of(figure):
    texts = list(figure.texts)
    for legend in [*figure.legends, *filter(None, (axes.get_legend() for axes in figure.axes))]:
        texts += legend.get_texts()
    for axes in figure.axes:
        texts += [axes.title, axes.xaxis.label, axes.yaxis.label, *axes.texts]
        for axis in (axes.xaxis, axes.yaxis):
            low, high = sorted(axis.get_view_interval())
            texts += [
                tick.label1 for tick in axis.get_major_ticks() if low <= tick.get_loc() <= high
            ]
    return [text for text in texts if text.get_visible() and text.get_text().strip()]


def faults(figure):
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    boxes = [
        (text, text.get_window_extent(canvas.get_renderer()).padded(-1))
        for text in texts_of(figure)
    ]
    page = figure.bbox.padded(1)
    found = [
        f"cut: {text.get_text()!r}"
        for text, box in boxes
        if not (page.contains(*box.min) and page.contains(*box.max))
    ]
    upright = [(text, box) for text, box in boxes if text.get_rotation() % 90 == 0]
    for (a, first), (b, second) in itertools.combinations(upright, 2):
        if first.overlaps(second):
            found.append(f"overlap: {a.get_text()!r} and {b.get_text()!r}")
    return found


def words(figure):
    return " ".join(text.get_text() for text in texts_of(figure))


def test_titles_do_not_print_over_each_other():
    cases = [
        {"n": n, "fraction": share}
        for n, share in ((150, 0.01), (150, 0.05), (150, 0.1), (300, 0.05))
    ]
    study = tsgs.run_study(**SMALL | {"p": 16}, cases=cases, metrics="coefficient_error")
    assert faults(tsgs.plot.curves(study, metric="coefficient_error", width=6.5)) == []


def test_a_long_legend_stays_on_the_page():
    def ridge(X, c=1.0, r=0.0):
        return c * np.cov(X.T) + r * np.eye(X.shape[1])

    sweeps = "estimator.ridge.c=0.5,0.6,0.7,0.8,0.9,1", "estimator.ridge.r=0,0.1,0.2,0.3"
    assert (
        faults(tsgs.plot.curves(tsgs.run_study(None, *sweeps, **SMALL | {"estimators": [ridge]})))
        == []
    )


def test_a_report_draws_both_of_two_swept_blocks(cli):
    sweeps = ["distribution.student_t.df=3,5,10", "distribution.lognormal.s=0.2,0.5,1"]
    small = ["contamination=clean", "p=4", "replicates=3", "estimators=mle", "--jobs", 1]
    cli("run", "distribution=student_t,lognormal", *sweeps, *small, "--out", "o")
    assert any("lognormal" in path.name for path in Path("o/figures").iterdir())


@pytest.mark.parametrize("flag", ["--linear", "--log"])
def test_both_axes_can_be_chosen_as_the_help_says(cli, flag):
    tsgs.run_study(**SMALL, out="o")
    assert cli("plot", "o", flag, "x,y")[0] == 0


def test_valid_latex_in_a_label_does_not_abort_the_report(cli):
    Path("s.yaml").write_text(
        "p: 3\nk: [2, 5, 9]\nreplicates: 2\nestimators: [mle]\n"
        "estimator.mle.latex: 'MLE, $h \\le n$'\n"
    )
    cli("run", "s.yaml", "--out", "o", "--jobs", 1)
    assert Path("o/report.html").exists()


def test_the_trade_off_names_an_estimator_that_fails_only_on_clean_data():
    def frail(X):
        assert X.max() > 8
        return np.cov(X.T)

    settings = {"contamination": ["clean", "icm"], "k": 9, "estimators": ["mle", frail]}
    figure = tsgs.plot.tradeoff(tsgs.run_study(**SMALL | settings))
    assert "Not shown, for failures: frail" in " ".join(words(figure).split())


def test_the_trade_off_does_not_blame_failures_that_did_not_happen():
    cases = [
        {"name": "clean", "contamination": "clean"},
        {"name": "easy", "fraction": 0.05},
        {"name": "hard", "fraction": 0.2, "estimators": ["mle"]},
    ]
    study = tsgs.run_study(**SMALL, cases=cases)
    assert "failures" not in words(tsgs.plot.tradeoff(study))
    assert tsgs.plot.tradeoff(study, where={"case": "easy"}).axes


def test_a_block_of_the_cell_map_is_not_named_after_an_innocent_row():
    X = pd.DataFrame(
        np.random.default_rng(0).normal(size=(300, 4)), [f"car {i}" for i in range(300)]
    )
    X.iloc[1:5, 0] = 30
    axes = tsgs.plot.cell_map(X, tsgs.TSGS().fit(X))
    assert "car 0" not in [label.get_text() for label in axes.get_yticklabels()]


def test_a_method_keeps_its_colour_whatever_else_is_shown():
    def first(X):
        return np.cov(X.T)

    def second(X):
        return 2 * np.cov(X.T)

    def colour(figure):
        legend = figure.legends[0] if figure.legends else figure.axes[0].get_legend()
        return next(
            h.get_color()
            for t, h in zip(legend.get_texts(), legend.legend_handles, strict=True)
            if t.get_text() == "second"
        )

    study = tsgs.run_study(**SMALL | {"estimators": [first, second, "mle"]})
    assert colour(tsgs.plot.curves(study)) == colour(
        tsgs.plot.curves(study, estimators=["second", "mle"])
    )


def test_a_figure_saved_from_python_has_fonts_that_journals_take():
    tsgs.plot.curves(tsgs.run_study(**SMALL)).savefig("f.pdf")
    assert b"/Type3" not in Path("f.pdf").read_bytes()


@pytest.fixture(scope="module")
def crowded():
    def with_a_name_that_is_far_too_long_for_any_panel_of_a_narrow_figure(X, c=1.0):
        return c * np.cov(X.T)

    long = with_a_name_that_is_far_too_long_for_any_panel_of_a_narrow_figure
    settings = {"estimators": ["mle", long], f"estimator.{long.__name__}.c": [0.5, 0.505, 0.51]}
    settings |= {"k": [1, 10, 1000, 20000], "fraction": [0.0125, 0.1, 0.2], "n": 80}
    settings |= {"contamination": ["clean", "icm"], "correlation": ["equicorrelation", "ar1"]}
    return tsgs.run_study(**SMALL | settings, metrics=["lrt", "coefficient_error"])


@pytest.mark.slow
@pytest.mark.parametrize("width", [3.3, 6.5, None])
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("curves", {"metric": ["lrt", "coefficient_error"], "linear": "x,y"}),
        ("curves", {"x": "correlation"}),
        ("curves", {"x": "fraction"}),
        ("boxes", {"where": "correlation=ar1"}),
        ("boxes", {"where": "contamination=clean", "x": "correlation"}),
        ("boxes", {"where": "k=10 fraction=0.1", "estimators": "mle", "x": "p"}),
        ("tradeoff", {}),
        ("surface", {"x": "k", "y": "fraction", "where": "correlation=ar1"}),
    ],
)
def test_no_text_overlaps_or_leaves_the_page(crowded, kind, options, width):
    assert faults(getattr(tsgs.plot, kind)(crowded, width=width, **options)) == []
