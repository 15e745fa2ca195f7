"""Hydra composes our files, and its habits work."""

from pathlib import Path

import hydra
import pytest
from hydra.version import VersionBase
from omegaconf import OmegaConf

import tsgs
from tsgs.core.errors import StudyError
from tsgs.study.config.plan import make_plan
from tsgs.study.config.resolve import load_config

SHRUNK = "_target_: sklearn.covariance.ShrunkCovariance"
FILES = {
    "size/small": "# @package _global_\np: 4\nn: 30",
    "size/large": "# @package _global_\np: 20",
    "base": "defaults: [{size: small}, _self_]\nreplicates: 3",
    "other_option": "defaults: [base, {override size: large}]",
    "no_option": "defaults: [base, {override size: null}]",
    "inline": f"estimators: [{{{SHRUNK}, shrinkage: 0.9}}]",
    "restated_list": f"defaults: [inline, _self_]\nestimators: [{{{SHRUNK}}}]",
    "control": "estimator: {mine: {_target_: my.method, control: {tol: 0.1, maxit: 5}}}",
    "merged_dict": "defaults: [control, _self_]\nestimator: {mine: {control: {maxit: 50}}}",
    "tuning/strict": "# @package estimator.tsgs\nalpha: 0.99",
    "package": "defaults: [{tuning: strict}, _self_]\nreplicates: 3",
    "shape/square": "columns: 6\nrows: 36",
    "helpers": "defaults: [{shape: square}, _self_]\nmany: 7\nreplicates: ${many}\n"
    "p: ${shape.columns}\nn: ${shape.rows}",
    "sweeper": "k: 5\nhydra: {sweeper: {params: {k: '1,2'}}, run: {dir: 'at/${hydra.job.name}'}}",
}
METHOD = """
import numpy as np
def method(X, control=None, inner=None):
    return inner.fit(X).covariance_ if inner else np.cov(X.T)
"""


@pytest.fixture(autouse=True)
def _files(here):
    for name, text in FILES.items():
        Path(name).parent.mkdir(exist_ok=True)
        Path(f"{name}.yaml").write_text(text + "\n")
    Path("my.py").write_text(METHOD)


def settings(text, *overrides):
    Path("mine.yaml").write_text(text or "seed: 0")
    return load_config("mine.yaml", overrides).settings


@pytest.mark.parametrize(
    ("name", "overrides"),
    [
        *((name, []) for name in ["other_option", "no_option", "restated_list", "merged_dict"]),
        ("package", []),
        ("base", ["size=large"]),
        ("base", ["~size"]),
        ("base", ["~n", "~replicates"]),
        ("base", ["+tuning=strict"]),
        ("package", ["~estimator.tsgs.alpha"]),
        ("control", ["estimator.mine.control={maxit:9}"]),
        ("control", ["~estimator.mine.control.tol"]),
        ("inline", [f"estimators=[{{{SHRUNK}}}]"]),
        ("helpers", ["many=9", "shape.rows=50"]),
    ],
)
def test_the_settings_are_those_that_hydra_composes(here, name, overrides):
    with hydra.initialize_config_dir(str(here), version_base="1.3"):
        composed = OmegaConf.to_container(hydra.compose(name, overrides), resolve=True)
    expected = {key: value for key, value in composed.items() if key not in ("many", "shape")}
    assert load_config(name, overrides).settings == load_config(expected).settings


def test_composing_leaves_the_callers_version_base(here):
    with hydra.initialize_config_dir(str(here), version_base="1.2"):
        load_config("base")
        assert str(VersionBase.instance().getbase()) == "1.2"


def test_a_sweep_over_a_config_group_gives_a_case_for_each_option():
    for config in (
        load_config("base", ["size=small,large"]),
        load_config("base", [], {"size": ["small", "large"]}),
    ):
        assert {(s.p, s.n) for s in make_plan(config).scenarios} == {(4, 30), (20, 200)}
    Path("tuning/loose.yaml").write_text("# @package estimator.tsgs\nalpha: 0.8")
    plan = make_plan(load_config("package", ["tuning=strict,loose"]))
    assert [block.params["alpha"] for block in plan.estimators if block.params][1:] == [0.8]
    Path("tuning/loose.yaml").write_text("# @package _global_\nmetrics: frobenius")
    with pytest.raises(StudyError, match="only as cases do, not in metrics"):
        load_config("package", ["tuning=strict,loose"])


def test_a_group_without_a_package_is_told_what_it_lacks():
    Path("size/bare.yaml").write_text("p: 7\nreplicates: 2")
    with pytest.raises(StudyError, match="size/ with the line `# @package _global_`"):
        settings("defaults: [{size: bare}, _self_]\nreplicates: 9")


def test_blocks_are_chosen_and_overridden_in_the_defaults_list():
    Path("chosen.yaml").write_text("defaults: [{correlation: ar1}, {estimator: [mle, mcd]}]")
    found = settings("defaults: [chosen, {override correlation: a09}]")
    assert (found["correlation"], found["estimators"]) == (["a09"], ["mle", "mcd"])
    found = settings("defaults: [robustness]\ncontamination: {icm: {signs: true}}")
    assert (found["contamination"], found["contamination.icm.signs"]) == (["icm", "thcm"], [True])


@pytest.mark.slow
def test_the_sweeper_and_the_run_folder(here, cli):
    assert load_config("sweeper").settings["k"] == [1, 2]
    assert load_config("sweeper", ["k=7"]).settings["k"] == [7]
    assert settings("defaults: [base]\nhydra.sweeper.params: {size: large}")["p"] == [20]
    assert cli("run", "sweeper.yaml", "p=3", "replicates=2", "--jobs", 1)[0] == 0
    assert set(tsgs.load_results("at/sweeper")["k"]) == {1, 2}
    assert load_config("base", ["hydra.run.dir=${now:%Y}/${p}"]).run_dir.name == "4"


@pytest.mark.parametrize(
    ("text", "overrides", "name"),
    [
        ("hydra: {job: {chdir: true}}", [], "hydra.job.chdir"),
        ("hydra: {sweep: {dir: x}}", [], "hydra.sweep.dir"),
        ("hydra: {searchpath: [a]}", [], "hydra.searchpath"),
        ("defaults: [{override hydra/launcher: joblib}]", [], "hydra/launcher"),
        ("", ["hydra/launcher=joblib"], "hydra/launcher"),
        ("", ["hydra.verbose=true"], "hydra.verbose"),
    ],
)
def test_hydras_other_settings_are_refused_by_name(text, overrides, name):
    with pytest.raises(StudyError, match=f"{name} is not supported"):
        settings(text, *overrides)


def test_config_dir(here, cli):
    (here / "far/size").mkdir(parents=True)
    Path("far/size/huge.yaml").write_text("# @package _global_\np: 77")
    Path("far/theirs.yaml").write_text("p: 66")
    assert "p: 77" in cli("run", "base", "size=huge", "--config-dir", "far", "--cfg", "job")[1]
    assert "p: 66" in cli("run", "theirs", "-cd", "far", "--cfg", "job")[1]
    assert "huge" in cli("run", "base", "size=huge")[2]


def test_a_nested_target_is_instantiated_and_can_be_swept():
    Path("nested.yaml").write_text(
        f"estimators: [{{_target_: my.method, inner: {{{SHRUNK}, shrinkage: 0.5}}}}, mle]"
    )
    sweep = "estimator.method.inner.shrinkage=0,1"
    summary = tsgs.run_study("nested", sweep, contamination="clean", replicates=2, jobs=1).summary
    assert summary["estimator.method.inner.shrinkage"][:2].tolist() == [0, 1]
    assert summary["mean"][0] == pytest.approx(summary["mean"][2], rel=0.05)
    assert summary["mean"][1] > 5 * summary["mean"][0]


def test_quoted_strings_inside_a_swept_dict():
    sweep = "estimator.mine.control={name:'a, b'},{name:'c'}"
    blocks = make_plan(load_config("control", ["estimators=mine", sweep])).estimators
    assert [block.params["control"] for block in blocks] == [
        {"tol": 0.1, "maxit": 5, "name": name} for name in ("a, b", "c")
    ]


def test_relative_and_short_interpolations():
    found = settings(
        "correlation: {_target_: tsgs.simulate.correlation.ar1, rho: 0.2}\n"
        "fraction: ${correlation.rho}\n"
        "estimator: {tsgs: {max_iter: 60, n_subsamples: '${.max_iter}'}}"
    )
    assert (found["fraction"], found["estimator.tsgs.n_subsamples"]) == ([0.2], [60])


ALIASES = "a0: &a0 [1]\n" + "".join(
    f"a{i}: &a{i} [{', '.join([f'*a{i - 1}'] * 9)}]\n" for i in range(1, 11)
)


@pytest.mark.parametrize(
    ("text", "overrides", "message"),
    [
        (ALIASES, [], "limit of 20,000 values"),
        ("k: " + "[" * 5000 + "]" * 5000, [], "limit of 40 levels"),
        (
            "a0: &a0 1\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}]\n" for i in range(99)),
            [],
            "40 levels",
        ),
        ("k: &k [*k]", [], "contains itself"),
        ("", ["k=" + "[" * 5000 + "]" * 5000], "Cannot read the override"),
        ("unused: 3", [], "Unknown setting 'unused'"),
        ("p: ???", [], "needs a value"),
        ("", ["~estimator.tsgs.alpha"], "does not set it"),
        ("", ["size=large"], r"\+size=large"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_refusals(text, overrides, message):
    with pytest.raises(StudyError, match=message):
        settings(text, *overrides)
