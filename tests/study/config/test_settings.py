import numpy as np
import pytest
from helpers import small_study

import tsgs
from tsgs.core.errors import StudyError
from tsgs.study.config.plan import make_plan
from tsgs.study.config.read import experiments
from tsgs.study.config.resolve import load_config


def plan(*overrides, experiment="robustness"):
    return make_plan(load_config(experiment, overrides))


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("replicate=3", "'replicate'. Did you mean 'replicates'"),
        ("estimators=[tsg]", "'tsg'. Did you mean 'tsgs'"),
        ("contamination=IMC", "'IMC'. Did you mean 'icm'"),
        ("metrics=[ltr]", "Did you mean 'lrt'"),
        ("estimator.tsgs.alfa=0.9", "'alfa'. Did you mean 'alpha'"),
        ("estimator.tgss.alpha=0.9", "Did you mean 'tsgs'"),
        ("estimatr.tsgs.alpha=0.9", "Did you mean 'estimator'"),
        ("estimator.gse.tol=0.1", "'gse' is not in estimators"),
        ("estimator.tsgs.alpha=2", "'alpha' parameter"),
        ("estimator.tsgs=3", "NAME.PARAMETER"),
        ("estimators=[no_such.thing]", "Cannot import 'no_such.thing'"),
        ("estimators=[math.pi]", "neither a function nor a class"),
        ("contamination.icm.k=3", "Set k for the whole study"),
        ("correlation.random.condition_number=0.5", "condition_number must"),
        ("fraction=1.5", "fraction must be .* not 1.5"),
        ("k=nan", "k must be a finite number"),
        ("p=2.5", "p must be a whole number"),
        ("p=true", "p must be a whole number"),
        ("n=10", "n = 10 and p = 10"),
        ("replicates=0", "replicates must be"),
        ("replicates=1,2", "replicates takes one value"),
        ("baseline=mel", "'mel'. Did you mean 'mle'"),
        ("n_per_p=1e308", "n_per_p must be"),
        ("k=[]", "k has no values"),
        ("k=[1", "Cannot read the override"),
        ("seed", "Cannot read the override"),
        ("k=range(1,10000000000)", "limit of 10,000"),
        ("replicates=1000000000", "the limits are"),
    ],
)
def test_mistakes_are_refused_in_one_line(override, message):
    with pytest.raises(StudyError, match=message) as caught:
        plan(override)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize("k", ["k=1,2,3", "k=[1,2,3,3.0]", "k=range(1,4)", "+k=choice(1,2,3)"])
def test_spellings_of_a_sweep(k):
    assert [s.k for s in plan(k, "p=5", "fraction=0.1", "contamination=icm").scenarios] == [1, 2, 3]


def test_settings_that_a_contamination_does_not_take_are_not_swept():
    scenarios = plan("p=5", "contamination=clean,barrow_wheel").scenarios
    assert [(s.n, s.fraction, s.k) for s in scenarios] == [
        (50, 0, None),
        (50, 0.05, None),
        (50, 0.1, None),
    ]


def test_the_packaged_experiments():
    simulated = experiments().keys() - {"chemical", "planted"}  # those two need a table
    shapes = {name: plan(experiment=name).shape for name in simulated}
    assert shapes["robustness"] == (500, 800, 7)
    assert shapes["efficiency"] == (500, 2, 7)
    assert shapes["timing"] == (250, 28, 1)


def test_a_users_files_win_over_the_packaged_ones(here):
    (here / "robustness.yaml").write_text("replicates: 3\nestimators: [tsgs]\n")
    (here / "conf" / "estimator").mkdir(parents=True)
    (here / "conf/estimator/tsgs.yaml").write_text("_target_: tsgs.TSGS\nalpha: 0.8\n")
    for name in ("robustness", "robustness.yaml"):
        found = plan(experiment=name)
        assert (found.replicates, found.estimators[0].params) == (3, {"alpha": 0.8})
        assert found.estimators[0].shown == {"estimator.tsgs.alpha": 0.8}


def test_a_study_in_an_oddly_named_folder_builds_on_a_packaged_one(here):
    folder = here / "études (2024), a=b"
    folder.mkdir()
    (folder / "mine.yaml").write_text(
        "defaults: [robustness, _self_]\nk: 2\ncorrelation: ar1\ncorrelation.ar1.rho: [0.5, 0.9]\n"
        "estimator:\n  tsgs:\n    alpha: range(0.9,0.96,0.05)\n"
    )
    assert plan(experiment=folder / "mine.yaml").shape == (500, 16, 8)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("k: [1,", "Cannot read"),
        ("correlation: {ar1: {rho: 0.5}}", "'ar1' is not in correlation"),
        ("- 1", "keys and values"),
        ("defaults: [nothing]", "nothing"),
        ("defaults: [mine]", "names itself"),
        ("fractions: 0.1", "Did you mean 'fraction'"),
    ],
)
def test_a_wrong_file(here, text, message):
    (here / "mine.yaml").write_text(text)
    with pytest.raises(StudyError, match=message):
        plan(experiment="mine.yaml")


def test_the_papers_bad_cells_come_by_chance_and_a_file_built_on_it_need_not_have_them(here):
    assert plan().scenarios[0].contamination.params == {"exact": False}
    assert plan(experiment=None).scenarios[0].contamination.params == {}
    (here / "mine.yaml").write_text("defaults: [robustness, _self_]\ncontamination: mixed\nk: 2")
    assert {s.contamination.name for s in plan(experiment="mine.yaml").scenarios} == {"mixed"}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("# nothing yet", "holds no settings"),
        ("metrics: [{_target_: tsgs.lrt_distance, label: seconds}]", "a column 'seconds'"),
        ("report: {worst_lrt: {file: ../data}}", "cannot name a file"),
        ("report: {worst_lrt: {file: Summary}}", "cannot name a file"),
        ("report: {prefix: /tmp/x}", "cannot name a file"),
        (
            "a0: x\n" + "".join(f"a{i + 1}: {f'${{a{i}}}' * 9}\n" for i in range(7)) + "p: ${a7}",
            "copies than the limit",
        ),
        (
            "p: ${h.a7}\nh:\n  a0: x\n"
            + "".join(f"  a{i + 1}: {f'${{.a{i}}}' * 9}\n" for i in range(7)),
            "copies than the limit",
        ),
    ],
)
def test_a_file_that_cannot_be_meant_is_refused(here, text, cause):
    (here / "s.yaml").write_text(text)
    with pytest.raises(StudyError, match=cause):
        make_plan(load_config("s.yaml"))


@pytest.mark.parametrize("in_file", [False, True])
def test_a_swept_dict_survives_an_override_of_another_key(here, in_file):
    (here / "options.py").write_text("def fit(X, o=None): ...")
    sweep = "estimator.options.fit.o={scale:2},{scale:3}"
    in_yaml = "\nestimator.options.fit.o: [{scale: 2}, {scale: 3}]"
    (here / "s.yaml").write_text("estimators: options.fit" + in_yaml * in_file)
    overrides = [sweep] * (not in_file) + ["estimator.options.fit.o={ridge:1}"]
    blocks = make_plan(load_config("s.yaml", overrides)).estimators
    assert [b.params["o"] for b in blocks] == [{"scale": 2, "ridge": 1}, {"scale": 3, "ridge": 1}]


def test_a_whole_number_and_its_float_stay_two_values(here):
    def fit(X, keep=0):
        return np.eye(4) * (1 + isinstance(keep, float))

    study = small_study("estimator.fit.keep=1,1.0", estimators=fit, contamination="clean", out="o")
    for source in (study, "o"):
        assert list(tsgs.table(source).index) == ["fit (keep=1)", "fit (keep=1.0)"]


def test_a_setting_that_nothing_uses_is_named(caplog):
    make_plan(load_config("efficiency"))
    assert not caplog.text
    make_plan(load_config(None, ["contamination=shift", "jitter=0.5"]))
    assert "jitter is set, but no contamination" in caplog.text


def test_an_interpolation_follows_the_later_spelling_of_a_parameter():
    file = {"correlation": "ar1", "correlation.ar1.rho": 0.2, "fraction": "${correlation.ar1.rho}"}
    assert load_config(file, ["correlation.rho=0.4"]).settings["fraction"] == [0.4]


def test_rows_per_column_that_n_replaces_are_named(caplog):
    plan("n=30", "n_per_p=5,20", "p=3", experiment=None)
    assert "n_per_p is set, but n takes its place" in caplog.text


def test_a_baseline_that_cannot_serve_is_named(caplog):
    with pytest.raises(StudyError, match="Unknown baseline 'mle'"):
        plan("estimators=mcd,tsgs", "baseline=mle")
    plan("baseline=tsgs", "estimator.tsgs.alpha=0.9,0.99")
    assert "The baseline tsgs has several settings" in caplog.text


def test_a_contamination_that_does_nothing_at_k_1_is_not_called_empty(caplog):
    def scaled(X, fraction, k):
        X[: int(fraction * len(X))] *= k
        return X

    make_plan(load_config(None, settings={"contamination": scaled, "p": 3, "k": [1, 5]}))
    assert "no outlier" not in caplog.text
