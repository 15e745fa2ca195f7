"""Studies that could give a plausible table with a wrong number in it, or lose an earlier one."""

import functools
import json
import os
import shlex
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import small_study as run

import tsgs
from tsgs.core.errors import BreakdownError, StudyError
from tsgs.study.config.plan import make_plan
from tsgs.study.config.resolve import load_config
from tsgs.study.execution import runner
from tsgs.study.plugins.sampling import engine, random_streams

OWN = """
import os
import numpy as np

def shrunk(X):
    weight = float(os.environ["WEIGHT"])
    return (1 - weight) * np.cov(X.T) + weight * np.eye(X.shape[1])

def scaled(X, factor=1):
    return factor * np.cov(X.T)

def inflated(X):
    return X * float(os.environ["WEIGHT"])

def corner(estimate, k=1):
    return estimate[0, 0] * k
"""
SMALL = ["p=3", "k=5", "contamination=icm", "replicates=6"]


@pytest.fixture(autouse=True)
def _own(here, monkeypatch):
    (here / "own.py").write_text(OWN)
    monkeypatch.setattr("tsgs.report.study.write.MAX_FIGURES", 1)


@pytest.fixture
def weighted(monkeypatch):
    def study(weight, out=None, shard=(1, 1), block="estimators=own.shrunk"):
        monkeypatch.setenv("WEIGHT", str(weight))
        return tsgs.run_study(*SMALL, "estimators=mle", block, out=out, shard=shard, jobs=1)

    return study


def means(folder):
    return pd.read_csv(Path(folder, "summary.csv"))["mean"].tolist()


@pytest.mark.slow
@pytest.mark.parametrize("block", ["estimators=own.shrunk", "contamination=own.inflated"])
def test_merging_goes_by_what_a_plug_in_computes(cli, weighted, block):
    for name, weight in [("old", 0.1), ("new", 0.9)]:
        for index in (1, 2):
            weighted(weight, f"{name}{index}", (index, 2), block)
    expected = pytest.approx(weighted(0.9, block=block).summary["mean"].tolist())
    assert cli("merge", "joined", "new1", "new2")[0] == 0
    assert "new2 does not match old1: its plug-ins behaved" in cli("merge", "x", "old1", "new2")[2]
    assert "joined does not match old1" in cli("merge", "joined", "old1", "old2")[2]
    assert means("joined") == expected


@pytest.mark.slow
def test_shards_that_agree_merge_whatever_their_folders_held_before(cli, weighted, monkeypatch):
    monkeypatch.setenv("WEIGHT", "0.9")
    tsgs.run_study("p=5", "k=2", "replicates=2", "estimators=own.shrunk", out="two", jobs=1)
    weighted(0.9, "one", (1, 2))
    weighted(0.9, "two", (2, 2))
    assert cli("merge", "all", "one", "two")[0] == 0
    assert means("all") == pytest.approx(weighted(0.9).summary["mean"].tolist())


@pytest.mark.slow
def test_a_broken_environment_changes_nothing_and_an_old_behaviour_finds_its_rows(
    weighted, monkeypatch
):
    def files():
        return {p: p.read_bytes() for p in Path("out").rglob("*") if p.is_file()}

    first, before = weighted(0.1, "out").results, files()
    monkeypatch.delenv("WEIGHT")
    with pytest.raises(StudyError, match=r"KeyError: 'WEIGHT'.*Nothing has been changed"):
        tsgs.run_study(*SMALL, "estimators=own.shrunk", out="out", jobs=1)
    assert files() == before
    pd.testing.assert_frame_equal(weighted(0.1, "out").results, first)  # with the same seconds


def test_other_random_numbers_from_numpy_are_noticed(monkeypatch, caplog):
    row = run(out="out").results.iloc[0]
    before = make_plan(load_config(None)).scenarios[0].id
    usual = np.random.default_rng
    monkeypatch.setattr(np.random, "default_rng", lambda seed: usual(usual(seed).integers(9999)))
    random_streams.cache_clear()
    engine.cache_clear()
    try:
        assert make_plan(load_config(None)).scenarios[0].id != before
        with pytest.raises(StudyError, match="NumPy draws other random numbers"):
            tsgs.replay("out", row)
    finally:
        random_streams.cache_clear()
        engine.cache_clear()


@pytest.mark.parametrize("key", ["fraction", "p"])
def test_an_estimators_parameter_follows_its_case(key):
    values = {"fraction": [0.05, 0.2], "p": [3, 5]}[key]
    settings = {"k": 5, "contamination": "icm", "replicates": 3, "estimators": "own.scaled"}
    parameter = "estimator.own.scaled.factor"
    both = tsgs.run_study(
        settings | {"cases": [{key: v} for v in values], parameter: f"${{{key}}}"}, jobs=1
    )
    alone = [
        tsgs.run_study(settings | {key: v, parameter: v}, jobs=1).summary["mean"][0] for v in values
    ]
    assert tsgs.table(both).to_numpy().tolist() == [alone]


def test_a_metrics_parameter_cannot_follow_the_cases():
    settings = {
        "metrics": "own.corner",
        "metric.own.corner.k": "${p}",
        "cases": [{"p": 3}, {"p": 4}],
    }
    with pytest.raises(StudyError, match="differs between the cases"):
        make_plan(load_config(settings))


def test_each_option_of_a_swept_group_brings_its_own_sweep(here):
    (here / "size").mkdir()
    for name, values in [("small", "3,4"), ("large", "5,6")]:
        text = f"# @package _global_\nhydra: {{sweeper: {{params: {{p: '{values}'}}}}}}"
        (here / f"size/{name}.yaml").write_text(text)
    (here / "s.yaml").write_text("defaults: [_self_, {size: small}]\nk: 2\ncontamination: icm")
    plan = make_plan(load_config("s.yaml", ["size=small,large"]))
    assert [scenario.p for scenario in plan.scenarios] == [3, 4, 5, 6]


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("range(0.1,0.4,0.1)", [0.1, 0.2, 0.3]),
        ("range(start=0.7, stop=1, step=0.1)", [0.7, 0.8, 0.9]),
        ("sort(range(1.3,0,-0.5))", [0.3, 0.8, 1.3]),
        ("sort(range(10,0,-3))", [1, 4, 7, 10]),
        ("sort(range(1,8,3), reverse=true)", [7, 4, 1]),
        ("float(range(3))", [0, 1, 2]),
    ],
)
def test_a_range_leaves_out_its_end(text, values):
    assert load_config(None, [f"k={text}"]).settings["k"] == values
    assert load_config({"k": text}).settings["k"] == values


def test_a_metrics_default_k_is_warned_of_and_a_required_one_is_the_studys(caplog):
    summary = run(estimators="mle", metrics=["own.corner", {"size": lambda estimate, k: k}]).summary
    assert "'own.corner' keeps its default k=1, although the study sweeps" in caplog.text
    assert summary.query("metric == 'size'")["mean"].tolist() == [2, 9, 2, 9]
    caplog.clear()
    make_plan(load_config(None, ["metrics=own.corner", "metric.own.corner.k=1"]))
    assert "keeps its default" not in caplog.text


def test_a_fraction_that_rounds_to_few_outliers_says_how_many(caplog):
    study = run(p=5, n=50, contamination="thcm", fraction=[0.01, 0.02, 0.03], k=100)
    assert "fraction=0.01 of thcm rounds to no outlier" in caplog.text
    note = tsgs.table(study).attrs["note"]
    assert "1% of THCM is no outlier; 2% of THCM is 1 row; 3% of THCM is 1 row." in note
    assert "rounding" not in tsgs.table(run(p=5, n=100, contamination="thcm")).attrs["note"]


def collapses(X):
    if len(np.unique(X, axis=0)) < 0.7 * len(X):
        raise BreakdownError("The fit collapsed onto repeated rows.")
    return tsgs.MCD().fit(X).covariance_


@pytest.mark.slow
def test_a_collapse_is_a_breakdown_in_the_table_the_curve_and_the_ranking():
    settings = {"contamination": "thcm", "fraction": [0.05, 0.1, 0.4], "k": 50, "n": 100}
    study = run(
        estimators=["mle", collapses],
        metrics=["lrt", "cpu_time"],
        out="out",
        report=True,
        **settings,
    )
    broken = study.summary.query("estimator == 'collapses' and fraction == 0.4").set_index("metric")
    assert broken.loc["lrt", ["mean", "breakdowns", "failures"]].tolist() == [np.inf, 3, 0]
    assert broken.loc["cpu_time", ["breakdowns", "failures"]].tolist() == [0, 3]
    assert "| breakdown |" in Path("out/worst_lrt.md").read_text("utf-8")
    ranking = Path("out/ranking.md").read_text("utf-8")
    assert "| collapses | 1 |" in ranking
    assert "breaks down in" in ranking
    marker = tsgs.plot.curves(study, "fraction").axes[0].lines[-1]
    assert (marker.get_marker(), list(marker.get_xdata())) == ("^", [0.4])


@pytest.mark.slow
def test_a_proportion_of_0_in_10_has_an_interval():
    run(
        metrics={"never": lambda S: False},
        estimators="mle",
        k=2,
        replicates=10,
        out="out",
        report=True,
    )
    low, high = pd.read_csv("out/worst_never.csv").loc[0, ["low", "high"]]
    assert (low, high) == pytest.approx((0, 0.2775), abs=1e-4)  # Wilson's


@pytest.mark.slow
def test_a_run_with_other_settings_keeps_the_earlier_report(cli):
    words = ["run", *SMALL, "estimators=mle", "--jobs", 1]
    cli(*words, "k=1,2,3")
    figure = Path("runs/study/figures/lrt_icm.png").read_bytes()
    assert "earlier" not in cli(*words, "k=1,2,3", "replicates=6", "statistic=mean")[2]
    assert "Their report is in" in cli(*words, "contamination=thcm")[2]
    (kept,) = Path("runs/study/earlier").iterdir()
    assert (kept / "figures/lrt_icm.png").read_bytes() == figure
    assert (kept / "report.html").is_file()


@pytest.mark.slow
def test_a_search_can_be_reported_when_interrupted_and_outlives_its_commands(cli, monkeypatch):
    def interrupted(*arguments):
        if next(stages):
            raise KeyboardInterrupt
        return usual(*arguments)

    words = ["run", *SMALL, "estimators=mle", "k=interval(1,60)", "budget=100", "--jobs", 1]
    stages, usual = iter([False, True]), runner.run_missing
    with monkeypatch.context() as patch:
        patch.setattr(runner, "run_missing", interrupted)
        assert cli(*words)[0] == 130
    status, output, _ = cli("report", "runs/study")
    assert (status, "MLE: k = 60" in output, "Unfinished search" in output) == (0, True, True)
    assert cli(*words)[0] == 0
    before = Path("runs/study/report.html").read_bytes()
    (point,) = json.loads(Path("runs/study/search.json").read_text())["worst_points"]
    assert cli(*shlex.split(point["command"])[1:], "--jobs", 1)[0] == 0
    assert Path("runs/study/report.html").read_bytes() == before


def test_a_metric_that_is_added_to_kept_estimates_leaves_nothing_out(caplog):
    run(out="out", keep_estimates=True)
    run(out="out", keep_estimates=True, metrics=["lrt", "frobenius"])
    assert "left out" not in caplog.text


def test_a_parameter_that_the_study_would_fill_counts_even_at_its_default():
    skewed = {"distribution": "lognormal", "contamination": "icm", "k": 4, "estimators": "mle"}
    from_zero = skewed | {"contamination.icm.true_location": 0.0}
    first = run(**skewed, out="o").summary["mean"]
    again = run(**from_zero, out="o").summary["mean"]
    assert list(again) == list(run(**from_zero, out="fresh").summary["mean"]) != list(first)


def test_a_setting_of_an_estimator_object_counts_even_at_the_default_of_its_class():
    own = {"estimators": {"m": tsgs.MCD(consistency="observed")}, "contamination": "thcm", "k": 50}
    changed = own | {"estimator.m.consistency": "nominal"}
    first = run(**own, out="o").summary["mean"]
    again = run(**changed, out="o").summary["mean"]
    assert list(again) == list(run(**changed, out="fresh").summary["mean"]) != list(first)


def test_a_file_called_provenance_does_not_make_a_folder_ours(cli):
    Path("project/archive").mkdir(parents=True)
    files = {
        "provenance.json": '{"data": {"by": "us"}}',
        "archive/raw.csv": "a",
        "summary.csv": "b",
    }
    for name, text in files.items():
        Path("project", name).write_text(text)
    assert cli("run", *SMALL, "estimators=mle", "--out", "project")[0] != 0
    assert {name: Path("project", name).read_text() for name in files} == files


def test_an_edit_inside_the_archive_is_kept():
    Path("plain.py").write_text("def fit(X):\n    return X.T @ X\n")
    run(estimators="plain.fit", out="o")
    Path("o/archive/plain.py").write_text("# my edit")
    run(estimators="plain.fit", out="o")
    assert [path.read_text() for path in Path("o/earlier").rglob("plain.py")] == ["# my edit"]


def test_a_folder_repeats_the_study_that_was_last_merged_into_it(cli):
    for name, p in [("a", 3), ("b", 4), ("c", 5)]:
        Path(f"{name}.yaml").write_text(f"p: {p}\nestimators: mle\nreplicates: 2\nk: 5\n")
        for shard in "12":
            cli("run", f"{name}.yaml", "--shard", f"{shard}/2", "--out", name + shard, "--jobs", 1)
        status, _, error = cli("merge", "joined", f"{name}1", f"{name}2")
        assert status == 0, error
    assert [path.name for path in Path("joined/archive").iterdir()] == ["c.yaml"]
    assert "p: 5" in cli("run", "joined", "--cfg", "job")[1]


def test_a_timing_metric_may_give_seconds_a_default():
    def cost(estimate, seconds=0.0):
        return seconds

    assert (run(estimators="mle", metrics=[cost]).summary["mean"] >= 0).all()


def test_arguments_that_have_no_names_are_refused_before_the_run():
    def fit(X, /):
        return np.cov(X.T)

    with pytest.raises(StudyError, match="by name"):
        run(estimators=[fit])


@pytest.mark.parametrize("as_held", [np.array, np.ndarray.tolist])
def test_a_table_that_a_distribution_holds_reaches_no_file(as_held):
    def resampled(n, truth, rng, data):
        return rng.choice(data, n)

    def failing(X):
        raise ValueError(f"bad row {X[0]}")

    data = as_held(np.random.default_rng(0).normal(size=(40, 3)) / 1e4 + 71234.5)
    drawn = functools.partial(resampled, data=data)
    with warnings.catch_warnings(action="ignore"):
        run(p=3, distribution={"mine": drawn}, estimators=["mle", failing], out="o", report=True)
    files = [path for path in Path("o").rglob("*") if path.is_file()]
    assert not [path for path in files if b"71234." in path.read_bytes()]
    assert not list(Path("o").rglob("mine*.pickle"))


@pytest.mark.slow
def test_numbas_cache_does_not_hide_an_edit_to_a_helper():
    jit = "import numba\n@numba.njit(cache=True)\n"
    Path("outer.py").write_text(
        f"from inner import scale\n{jit}def kernel(S): return scale() * S\n"
        "def fit(X): return kernel(X.T @ X)\n"
    )
    means = []
    for scale in (1.0, 5.0):
        Path("inner.py").write_text(f"{jit}def scale(): return {scale}\n")
        means += list(
            run(estimators="outer.fit", metrics="own.corner", out="o").summary["mean"][:1]
        )
    assert means[1] == pytest.approx(5 * means[0])


SCRIPT = """
import functools, numba, tsgs

@numba.njit
def gram(X): return (X * X).sum() / len(X)

@numba.njit("float32(float32)")
def rounded(x): return x

@functools.lru_cache
def weight(): return 0.1

def fit(X, how="b"):
    assert how in {"a", "b", "c", "d", "e"} and rounded(weight()) != weight()
    return X.T @ X / gram(X)

tsgs.run_study(estimators=[fit], p=3, k=5, replicates=2, jobs=1, out="o")
"""


@pytest.mark.slow
def test_a_script_with_compiled_and_cached_helpers_resumes_in_another_process():
    Path("script.py").write_text(SCRIPT)
    for seed in "12":
        environment = os.environ | {"PYTHONHASHSEED": seed}
        subprocess.run([sys.executable, "script.py"], check=True, env=environment)
    assert not pd.read_csv("o/summary.csv")["failures"].any()
    assert not Path("o/earlier").exists()
