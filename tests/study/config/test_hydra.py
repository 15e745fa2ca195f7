"""Configs as Hydra's users write them."""

import os
import subprocess
import sys
import warnings

import hydra
import pytest
import yaml
from helpers import FAULTS
from helpers import small_study as run
from hydra.core.global_hydra import GlobalHydra
from omegaconf import OmegaConf

import tsgs
from tsgs.core.errors import StudyError
from tsgs.study.config.plan import make_plan
from tsgs.study.config.resolve import load_config


@pytest.fixture
def plan(here):
    def make(text, *overrides, encoding="utf-8"):
        (here / "mine.yaml").write_text(text or "seed: 0", encoding)
        return make_plan(load_config("mine.yaml", overrides))

    return make


def test_inside_an_application_with_its_own_hydra(here):
    (here / "app.yaml").write_text("size: 3\nstudy: {p: '${size}', k: [2, 9], replicates: 2}")
    with hydra.initialize_config_dir(str(here), version_base="1.3"):
        theirs, config = GlobalHydra.instance().hydra, hydra.compose("app")
        whole = tsgs.run_study(config.study, jobs=1).summary
        assert set(whole["k"]) == {2, 9}
        assert set(whole["p"]) == {3}
        assert (
            len(tsgs.run_study("efficiency", jobs=1, estimators=["mle"], **config.study).results)
            == 2
        )
        assert GlobalHydra.instance().hydra is theirs


def test_interpolation_comes_after_overrides(plan):
    text = "replicates: 50\nn: ${replicates}\nestimator.tsgs.max_iter: ${n}\n"
    found = plan(text + "seed: ${estimator.tsgs.max_iter}", "replicates=80")
    assert (found.scenarios[0].n, found.scenarios[0].seed) == (80, 80)
    assert load_config(OmegaConf.create(text), ["replicates=80"]).settings["n"] == [80]
    assert plan("p: 7", "k=${p}").scenarios[0].k == 7
    with pytest.raises(StudyError, match=r"Cannot resolve n: .*nothing"):
        plan("n: ${nothing}")


def test_the_last_file_of_a_chain_wins(here, plan):
    (here / "a.yaml").write_text("defaults: [robustness]\np: 3\nestimator: {tsgs: {alpha: 0.8}}")
    (here / "b.yaml").write_text("p: 4\nestimator.tsgs.alpha: 0.7")
    for order, p, alpha in [("a, b", 4, 0.7), ("b, a", 3, 0.8), ("b, _self_", 5, 0.7)]:
        found = plan(f"defaults: [{order}]\np: 5" if "_self_" in order else f"defaults: [{order}]")
        assert (found.scenarios[0].p, found.estimators[-1].params["alpha"]) == (p, alpha)
    assert plan("defaults: [_self_, b]\np: 5").scenarios[0].p == 4


def test_groups_in_the_defaults_list(here, plan):
    (here / "size").mkdir()
    (here / "size/small.yaml").write_text("# @package _global_\np: 3")
    entries = "{correlation: ar1}, {size: small}, {optional site: x}"
    scenario = plan(f"defaults: [{entries}]\ncorrelation: {{rho: 0.5}}").scenarios[0]
    assert (scenario.p, scenario.correlation.name, scenario.correlation.params) == (
        3,
        "ar1",
        {"rho": 0.5},
    )


def test_inline_targets(plan):
    found = plan(
        "correlation: {_target_: tsgs.simulate.correlation.ar1, rho: 0.2}\n"
        "estimators: [mle, {_target_: sklearn.covariance.MinCovDet, support_fraction: [0.8, 0.9]}]"
    )
    assert found.scenarios[0].correlation.params == {"rho": 0.2}
    assert [block.label for block in found.estimators] == ["MLE", "MinCovDet", "MinCovDet"]


def test_cfg_job_prints_a_config_that_runs_the_same(here, cli):
    status, output, _ = cli("run", "cellwise", "replicates=3", "--cfg", "job")
    assert (status, yaml.safe_load(output)["replicates"], list(here.iterdir())) == (0, 3, [])
    (here / "again.yaml").write_text(output)
    first, again = (make_plan(load_config(name)).scenarios for name in ("cellwise", "again"))
    assert [s.id for s in first] == [s.id for s in again]


@pytest.mark.slow
def test_cfg_job_prints_utf_8_to_any_terminal(here):
    (here / "greek.yaml").write_text("names: {k: \N{GREEK SMALL LETTER GAMMA}}", "utf-8")
    command = [sys.executable, "-m", "tsgs", "run", "greek.yaml", "--cfg", "job"]
    printed = subprocess.check_output(command, env=os.environ | {"PYTHONIOENCODING": "ascii"})
    assert "\N{GREEK SMALL LETTER GAMMA}" in printed.decode("utf-8")


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-le", "utf-8-sig", "cp1252"])
def test_encodings(plan, encoding):
    found = plan("# größe\nestimator.tsgs.label: Zwei Stüfen\nk: [010, 1e1]", encoding=encoding)
    assert (found.estimators[1].label, {s.k for s in found.scenarios}) == ("Zwei Stüfen", {10})


@pytest.mark.parametrize(
    ("text", "override", "hint"),
    [
        ((FAULTS / "colon_range.yaml").read_text(), "seed=0", r"k=range\(1,11\)"),
        ("", "k=1..10", r"k=range\(1,11\)"),
        ("", "fraction=10%", "write 0.1"),
        ("k: 1\nk: 2", "seed=0", "'k' stands twice"),
        ("report: [a]", "seed=0", "report takes"),
        ("", "timeout=0", "positive number of seconds"),
    ],
)
def test_hints(plan, text, override, hint):
    with pytest.raises(StudyError, match=hint):
        plan(text, override)


def test_a_wrong_kind_of_result_gets_a_hint():
    estimators = {
        "rowvar": lambda X: X @ X.T,
        "in that order": lambda X: (X.T @ X, X[0]),
        "not None": lambda X: None,
    }
    for row in run(estimators=estimators).results.itertuples():
        assert row.estimator in row.failure


def test_a_plug_in_keeps_its_own_default_jitter():
    def noisy(X, jitter=0.5):
        return X * jitter

    for settings, expected in [({}, 0.5), ({"jitter": 0}, 0)]:
        config = load_config(None, settings={"contamination": noisy, **settings})
        assert make_plan(config).scenarios[0].jitter == expected


def test_a_declared_file_is_watched(here):
    def scaled(X):
        return float(open("factor.txt").read()) * X.T @ X  # noqa: PTH123

    scaled.depends_on = ["factor.txt"]
    with pytest.raises(StudyError, match=r"Cannot find 'factor\.txt'"):
        run(estimators=[scaled])
    means = []
    for factor in "19":
        (here / "factor.txt").write_text(factor)
        means.append(run(estimators=[scaled], out="out").summary["mean"])
    assert (means[0] < means[1]).all()


def test_the_later_of_two_spellings_wins(plan):
    found = plan("correlation: ar1\ncorrelation.rho: 0.3", "correlation.ar1.rho=0.7")
    assert found.scenarios[0].correlation.params == {"rho": 0.7}
    config = OmegaConf.create({"replicates": 5, "cases": [{"n": ["${replicates}", 30]}]})
    assert load_config(config, ["replicates=80"]).cases[0].settings["n"] == [80, 30]


def test_replay_knows_the_files_that_a_model_depends_on(here):
    (here / "shape.txt").write_text("1")
    settings = {"correlation": "ar1", "correlation.ar1.depends_on": "shape.txt"}
    row = tsgs.run_study(p=3, k=2, replicates=1, jobs=1, out="out", **settings).results.iloc[0]
    with warnings.catch_warnings(action="error"):
        tsgs.replay("out", row)
    (here / "shape.txt").write_text("2")
    with pytest.warns(UserWarning, match="ar1 may not be what made this row"):
        tsgs.replay("out", row)
