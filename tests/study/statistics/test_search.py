"""The search for the worst point, on losses that are known and in whole studies."""

import json
import shlex

import numpy as np
import pandas as pd
import pytest
from helpers import numbers
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import tsgs
from tsgs.study.config.overrides import Interval, as_interval
from tsgs.study.statistics.search import search

SMALL = {"p": 3, "replicates": 10, "budget": 200, "estimators": "mle", "jobs": 1}


def run_on(loss, intervals, budget, seed=0):
    """Return what a search finds, and how many different losses it asked for."""
    steps, asked, answer = search(intervals, budget, seed), set(), None
    try:
        while True:
            points, replicates, number = steps.send(answer)
            asked |= {(point, r, number) for point in points for r in range(replicates)}
            noise = np.random.default_rng([seed, number]).standard_normal(replicates)
            answer = np.array([[loss(z, *point) for point in points] for z in noise])
    except StopIteration as end:
        return end.value, len(asked)


@given(st.integers(1, 7), st.integers(100, 3000))
def test_a_search_keeps_to_its_budget(dimensions, budget):
    _, asked = run_on(lambda z, *point: sum(point) + z, [Interval(0, 1)] * dimensions, budget)
    assert asked <= budget


@pytest.mark.parametrize("seed", range(5))
def test_a_cliff_in_a_corner_is_found(seed):
    def loss(z, k, a, b, c):
        return k**2 * (k < 30 * (1 - a / 2) * (1 - b / 2)) * (1 - c / 3) * np.exp(z / 5)

    found, _ = run_on(loss, [Interval(1, 100, is_log=True), *[Interval(0, 1)] * 3], 2000, seed)
    assert loss(0, *found.worst) > 0.9 * 30**2


@given(st.floats(1e-3, 1e3), st.floats(1.001, 1e3), st.booleans(), st.floats(-1, 2))
def test_values_lie_in_their_interval_near_their_position(low, factor, is_log, position):
    interval = as_interval(str(Interval(low, low * factor, is_log)))
    value = interval.value(position)
    assert interval.low <= value <= interval.high
    assert interval.position(value) == pytest.approx(np.clip(position, 0, 1), abs=1e-3)


def narrow_peak(X, a=0.5, b=0.5):
    return X * (1 + 9 * np.exp(-((a - 0.731) ** 2 + (b - 0.274) ** 2) / (2 * 0.03**2)))


@pytest.mark.slow
def test_a_narrow_peak_in_a_plugin_is_found():
    box = dict.fromkeys(
        ["contamination.narrow_peak.a", "contamination.narrow_peak.b"], "interval(0,1)"
    )
    (found,) = tsgs.run_study(
        **SMALL | box | {"budget": 2000}, contamination=narrow_peak
    ).searched.to_dict("records")
    assert [found[key] for key in box] == pytest.approx([0.731, 0.274], abs=0.006)


def pure_noise(X, a, rng):
    return X * np.exp(np.sin(1000 * a * rng.random() + 2 * np.pi * rng.random()))


def log_variance(estimate, truth):
    return np.log(estimate[0, 0] / truth[0, 0])


@pytest.mark.slow
def test_the_reported_loss_has_no_upward_bias(here):
    """Every point has the same true mean, so all that a search can select is luck."""
    settings = {"contamination": pure_noise, "contamination.pure_noise.a": "interval(1,2)"}
    settings |= {"metrics": log_variance, "n": 500, "seed": range(25), "budget": 100, "p": 2}
    study = tsgs.run_study(**SMALL | settings | {"replicates": 6}, out="out")
    means = study.searched["mean"]
    assert abs(means.mean()) < 3 * stats.sem(means)
    trials = pd.read_parquet("out/search/rows")
    assert not set(trials["scenario"]) & set(study.results["scenario"])
    # The points that survived a step of the search would fail this test on the search's samples.
    seen = trials.groupby("scenario")[trials.columns[-1]].agg(["mean", "size"]).query("size == 2")
    assert seen["mean"].mean() > 3 * stats.sem(means)


def gives_up_far_out(X):
    if 20 < np.abs(X).max() < 30:
        raise ValueError("too far")
    return np.cov(X.T)


@pytest.mark.slow
def test_an_estimator_cannot_escape_by_failing(here, cli):
    settings = {"contamination": "icm", "k": "interval(1,100)", "estimators": gives_up_far_out}
    (found,) = tsgs.run_study(**SMALL | settings, out="out").searched.itertuples()
    assert (20 < found.k < 30, found.failures) == (True, 10)
    assert "fails in 10 of 10 fits at k =" in cli("report", "out")[1]


@pytest.mark.slow
def test_a_search_resumes_and_does_not_depend_on_workers_or_other_estimators(here):
    settings = SMALL | {"contamination": "cluster", "k": "tag(log, interval(1,50))"}
    settings |= {"contamination.cluster.groups": "interval(1,3)", "estimators": ["mle", "mcd"]}
    whole = tsgs.run_study(**settings, out="whole")
    tsgs.run_study(**settings | {"estimators": "mcd", "jobs": 2}, out="parts")
    for path in sorted(here.glob("parts/search/rows/*"))[3:5]:
        path.unlink()
    resumed = tsgs.run_study(**settings | {"jobs": 2}, out="parts")
    pd.testing.assert_frame_equal(numbers(resumed.results), numbers(whole.results))
    assert set(whole.searched["contamination.cluster.groups"]) <= {1, 2, 3}
    files = set(here.glob("parts/**/*.parquet"))
    tsgs.run_study(**settings, out="parts")
    assert set(here.glob("parts/**/*.parquet")) == files


STUDY = """
p: 3
replicates: 4
budget: 100
estimators: [mle, mcd]
cases:
  - name: rows
    contamination: cluster
    k: interval(1, 9)
    contamination.cluster.line: interval(0, 1)
  - {contamination: icm, k: 5, n: "interval(20,60)", contamination.icm.signs: "int(interval(0,1))"}
  - {contamination: clean}
"""


@pytest.mark.slow
def test_the_reported_commands_give_the_reported_losses(here, cli):
    (here / "mine.yaml").write_text(STUDY)
    assert "up to 400 fits to search" in cli("run", "mine.yaml", "--dry-run")[1]
    assert cli("run", "mine.yaml", "--jobs", 1, "--out", "out")[0] == 0
    again = cli("run", "mine.yaml", "--dry-run", "--out", "out")[1]
    assert "of which 0 are still to do" in " ".join(again.split())  # wherever the line breaks
    searched = pd.read_csv("out/searched.csv")
    assert list(searched.columns) == list(pd.read_csv("out/summary.csv").columns)
    points = json.loads((here / "out/search.json").read_text())["worst_points"]
    assert len(points) == len(searched) == 6
    for point, row in list(zip(points, searched.itertuples(), strict=True))[::2]:
        summary = tsgs.run_study(*shlex.split(point["command"])[2:-2], jobs=1).summary
        assert summary["mean"].tolist()[0] == pytest.approx(row.mean)
        assert len(summary) == 2


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("k=interval(5,5)", "empty"),
        ("k=interval(9,1)", "reversed"),
        ("k=tag(log,interval(0,5))", "above 0"),
        ("k=tag(lg,interval(1,5))", "only tag"),
        ("k=interval(1,inf)", "finite"),
        ("fraction=interval(0,1.5)", "below 1"),
        ("p=interval(2.5,4)", "whole number"),
        ("contamination=interval(0,1)", "cannot be an interval"),
        ("seed=interval(0,9)", "cannot be an interval"),
        ("estimator.tsgs.alpha=interval(0.8,0.9)", "cannot be an interval"),
        ("contamination.icm.signs=interval(0,1)", "not a number"),
        ("contamination.icm.column_share=interval(0.5,2)", "at most 1"),
    ],
)
def test_a_bad_interval_is_refused_before_any_work(here, cli, override, message):
    status, _, error = cli("run", "robustness", "estimators=tsgs", "k=2", override)
    assert (status, message in error, list(here.iterdir())) == (1, True, [])


@pytest.mark.slow
def test_an_interval_in_the_file_of_a_block(here):
    (here / "contamination").mkdir()
    text = "_target_: tsgs.simulate.contamination.shift\nspread: interval(0, 5)"
    (here / "contamination/wide.yaml").write_text(text)
    searched = tsgs.run_study(**SMALL, contamination="wide", k=0).searched
    assert searched["contamination.wide.spread"].tolist() == [5]


def test_a_corner_with_too_few_rows_is_refused():
    with pytest.raises(ValueError, match="cannot fit n = 6 and p = 6"):
        tsgs.run_study(**SMALL | {"p": "interval(2,6)"}, n="interval(6,12)", k=5)


def test_the_worst_of_a_score_is_its_lowest():
    settings = {"estimators": "tsgs", "metrics": "cell_recall", "contamination": "icm"}
    (found,) = tsgs.run_study(**SMALL | settings, k="interval(1,9)").searched.itertuples()
    assert (found.k < 3, found.mean < 0.2) == (True, True)


def test_a_reported_command_keeps_the_estimators_of_its_case(here):
    (here / "own.py").write_text(
        "import numpy as np\ndef scaled(X, by=1, more=0):\n    return (by + more) * np.cov(X.T)"
    )
    (here / "s.yaml").write_text(
        "p: 3\ncontamination: icm\nk: interval(1, 5)\nbudget: 100\nreplicates: 3\n"
        "cases: [{replicates: 4, estimators: [{_target_: own.scaled, label: Own, by: [2, 3]}], "
        "estimator.Own._preset_: {more: 1}}]"
    )
    searched = tsgs.run_study("s.yaml", out="out", jobs=1).searched
    point = json.loads((here / "out/search.json").read_text())["worst_points"][1]
    summary = tsgs.run_study(*shlex.split(point["command"])[2:-2], jobs=1).summary
    assert summary["mean"][1] == pytest.approx(searched["mean"].iloc[1])
