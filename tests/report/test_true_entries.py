"""A table says what its rows say, however they are ordered, spread or labelled."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import tsgs

pytestmark = pytest.mark.usefixtures("here")

SMALL = {
    "p": 3,
    "contamination": "icm",
    "replicates": 6,
    "estimators": ["mle", "ledoit_wolf"],
    "jobs": 1,
}


@pytest.mark.slow
def test_sorting_a_searchs_summary_changes_no_number():
    summary = tsgs.run_study(
        **SMALL | {"estimators": ["mle", "tsgs"]}, k="interval(1, 30)", budget=100
    ).summary
    pd.testing.assert_frame_equal(
        tsgs.table(summary.sort_values("estimator")), tsgs.table(summary), check_like=True
    )


def test_a_column_that_the_user_adds_is_no_setting():
    summary = tsgs.run_study(**SMALL, k=[2, 5, 9]).summary
    assert tsgs.table(summary.reset_index()).shape == tsgs.table(summary).shape


def test_cases_that_differ_only_in_k_stay_apart():
    study = tsgs.run_study(
        **SMALL, cases=[{"name": "near", "k": [2, 5]}, {"name": "far", "k": [20, 50]}]
    )
    right = study.summary.query("estimator == 'MLE'").groupby("case")["mean"].max()
    assert sorted(tsgs.table(study).loc["MLE"]) == sorted(right)


def test_a_caption_says_how_icm_draws_its_cells():
    assert "exact" in tsgs.table(tsgs.run_study(**SMALL, k=5)).attrs["note"]


def test_plots_and_comparisons_take_the_studys_own_metric():
    study = tsgs.run_study(**SMALL, k=[2, 5, 9], metrics="frobenius")
    assert tsgs.plot.curves(study).axes
    assert len(tsgs.compare(study, "mle", "ledoit_wolf")) == 3


def test_a_colour_code_in_a_message_does_not_reach_latex():
    def fit(X, rng):
        if rng.random() < 0.5:
            raise ValueError("\x1b[31mbad")
        return np.cov(X.T)

    tsgs.run_study(**SMALL | {"estimators": [fit]}, k=2, out="o", report=True)
    assert "\x1b" not in Path("o/failures.tex").read_text("utf-8")


def test_a_caption_does_not_pool_the_k_of_unlike_cases():
    study = tsgs.run_study(
        **SMALL, cases=[{"name": "three", "k": [1, 2, 3]}, {"name": "one", "p": 4, "k": 9}]
    )
    assert "4 values of k" not in tsgs.table(study).attrs["note"]


def test_an_error_is_printed_as_it_is():
    def large(estimate):
        return 12340 + estimate.trace()

    study = tsgs.run_study(**SMALL | {"replicates": 20}, k=9, metrics=[large])
    tsgs.table(study, out="t.md")
    assert all(f"{mean:.1f}" in Path("t.md").read_text("utf-8") for mean in study.summary["mean"])


@pytest.mark.slow
def test_one_that_loses_every_replicate_is_no_tie():
    def good(X, rng):
        return {"value": rng.lognormal(sigma=1.5)}

    def bad(X, rng):
        return {"value": 20 * rng.lognormal(sigma=1.5)}

    def shown(value):
        return value

    for seed in range(6):
        study = tsgs.run_study(
            **SMALL | {"replicates": 12, "estimators": [good, bad]}, k=2, metrics=[shown], seed=seed
        )
        tsgs.table(study, out="t.md")
        assert "~" not in next(
            line
            for line in Path("t.md").read_text("utf-8").splitlines()
            if line.startswith("| bad")
        )


def test_each_failure_is_counted_under_its_own_message():
    def fit(X, rng):
        if rng.random() < 0.3:
            raise ValueError(f"stopped at n={len(X)}")
        return np.cov(X.T)

    rows = tsgs.run_study(
        **SMALL | {"estimators": [fit], "replicates": 21}, n=[20, 40], k=5, out="o", report=True
    ).results
    failures = Path("o/failures.md").read_text("utf-8")
    assert rows["failure"].nunique() == 2
    assert "stopped at n=" in failures
    assert not {"n=20", "n=40"} & set(failures.split())


def test_a_name_that_made_a_study_also_selects_from_it():
    study = tsgs.run_study(**SMALL, k=2, correlation=["alyz", "a09"])
    assert tsgs.table(study, where={"correlation": "alyz"}).shape == (2, 1)


def test_sorting_a_studys_summary_in_place_changes_no_mark():
    study = tsgs.run_study(**SMALL | {"replicates": 8}, k=[1, 30], fraction=[0.05, 0.2])
    tsgs.table(study, out="before.md", estimators=SMALL["estimators"])
    study.summary.sort_values("estimator", kind="stable", inplace=True)
    tsgs.table(study, out="after.md", estimators=SMALL["estimators"])
    assert Path("after.md").read_bytes() == Path("before.md").read_bytes()


def dropped(X, rng):
    return np.cov(np.where(abs(X) > 5, 0, X).T)


def test_a_scenario_counts_in_every_case_that_lists_it():
    settings = SMALL | {"estimators": [dropped, "mle"]}
    cases = [{"name": "a", "k": [1, 4]}, {"name": "b", "k": [4, 9]}, {"name": "c", "k": 1}]
    study = tsgs.run_study(**settings, cases=cases, out="o")
    alone = tsgs.run_study(**settings, k=[4, 9])
    for source in (study, "o"):
        assert list(tsgs.table(source)["b"]) == list(tsgs.table(alone).iloc[:, 0])
        assert list(tsgs.table(source)) == ["a", "b", "c"]
    both = tsgs.compare(study, "dropped", "mle", where="case=b", worst=True)
    assert both["p_value"].equals(tsgs.compare(alone, "dropped", "mle", worst=True)["p_value"])


@pytest.mark.parametrize("replicates", [5, 6, 7, 8])
def test_few_replicates_on_a_plateau_make_no_tie(replicates):
    def plain(X):
        return {"value": 1 + np.sin(1000 * X.sum()) / 9}

    def bad(X):
        return {"value": 20 * plain(X)["value"]}

    settings = {"estimators": [plain, bad], "replicates": replicates, "k": list(range(1, 9))}
    study = tsgs.run_study(**SMALL | settings, metrics={"v": lambda value: value})
    assert tsgs.compare(study, "bad", "plain", worst=True)["low"][0] > 10


def test_one_replicate_makes_no_tie():
    tsgs.table(tsgs.run_study(**SMALL | {"replicates": 1}, k=9), out="t.md")
    assert "~" not in Path("t.md").read_text("utf-8")


def test_a_sorted_summary_keeps_its_first_metric():
    summary = tsgs.run_study(**SMALL, k=9, metrics=["lrt", "frobenius"]).summary
    assert tsgs.table(summary.sort_values("metric")).equals(tsgs.table(summary))


def test_a_failed_fit_is_counted_once_and_its_rule_is_stated():
    def picky(X):
        return np.cov(X.T) if X[0, 0] > 0 else None

    settings = {"estimators": [picky, "mle"], "metrics": ["lrt", "frobenius"], "k": 2}
    study = tsgs.run_study(**SMALL | settings)
    note = tsgs.table(study, settings["metrics"], statistic="mean,median").attrs["note"]
    assert f"({study.results['failure'].count()} in all)" in note
    assert "neither best nor tied" in note


def test_a_contamination_that_makes_gaps_is_not_called_clean():
    def gaps(X, fraction):
        X[: round(fraction * len(X)), 0] = np.nan
        return X

    study = tsgs.run_study(**SMALL | {"contamination": gaps, "estimators": "mle"})
    assert "rounding" not in tsgs.table(study).attrs["note"]


def test_a_parameter_keeps_the_dots_of_its_name():
    def fit(X, **controls):
        return np.cov(X.T) * (1 + controls["low"]["trim"] + 2 * controls["high"]["trim"])

    sweeps = "estimator.fit.low.trim=0,1", "estimator.fit.high.trim=1"
    study = tsgs.run_study(*sweeps, **SMALL | {"estimators": [fit]}, k=2)
    table = tsgs.table(study, estimators="F", names={"fit": "F", "high.trim=1": "tall"})
    assert list(table.index) == ["F (low.trim=0, tall)", "F (low.trim=1, tall)"]


@pytest.mark.slow
def test_a_search_has_marks_for_any_statistic_and_no_trade_off():
    settings = {"estimators": ["mle", "tsgs"], "contamination": ["icm", "clean"], "budget": 100}
    study = tsgs.run_study(**SMALL | settings, k="interval(1, 30)")
    tsgs.table(study, statistic="sd", where="contamination=icm", out="t.md")
    assert "The best of each design" in Path("t.md").read_text("utf-8")
    with pytest.raises(ValueError, match="is a search"):
        tsgs.plot.tradeoff(study)


def flaky(X, limit=1.0):
    if X[0, 0] > limit:
        raise ValueError("no")
    return np.cov(X.T)


def test_an_estimator_on_a_coarser_grid_is_named():
    cases = [{"k": [1, 2, 30], "estimators": "mle"}, {"k": [1, 2], "estimators": "ledoit_wolf"}]
    study = tsgs.run_study(p=3, contamination="icm", replicates=3, jobs=1, cases=cases)
    assert "fewer values of k for Ledoit" in tsgs.table(study).attrs["note"]
    assert "fewer values" not in tsgs.table(study, where={"k": [1, 2]}).attrs["note"]


def test_a_study_that_kept_a_default_does_not_get_the_setting_of_another():
    normal = tsgs.run_study(**SMALL, k=2).summary.assign(study="normal")
    heavy = tsgs.run_study(**SMALL, k=2, distribution="student_t").summary.assign(study="heavy")
    both = pd.concat([normal, heavy])
    assert "student_t" not in tsgs.table(both, where={"contamination": "icm"}).attrs["note"]
    chosen = tsgs.table(both, where={"contamination": "icm", "distribution": "student_t"})
    assert list(chosen.to_numpy().ravel()) == list(heavy["mean"])


def test_a_fraction_of_zero_is_a_value_like_any_other():
    study = tsgs.run_study(**SMALL, k=2, fraction=[0, 0.1])
    assert "10% outliers" not in tsgs.table(study).attrs["note"]
    assert tsgs.table(study, where={"fraction": 0.1}).shape == (2, 1)


def test_an_estimator_without_any_loss_is_not_ranked_last():
    def oracle(X, truth):
        return truth

    def error(estimate, truth):
        return np.abs(estimate - truth).sum()

    error.ranked = True
    settings = SMALL | {"estimators": [oracle, "mle", "ledoit_wolf"]}
    tsgs.run_study(**settings, k=2, fraction=[0.1, 0.2], metrics=error, out="out", report=True)
    assert list(Path("out").glob("worst*.md"))
    assert not list(Path("out").glob("ranking*"))


@pytest.mark.parametrize("choice", [{"metric": ["lrt", "frobenius"]}, {"columns": "limit"}])
def test_each_failed_fit_is_counted_once_in_any_layout(choice):
    settings = SMALL | {"estimators": ["mle", flaky], "metrics": ["lrt", "frobenius"]}
    cases = [{"name": "near", "k": [1, 4]}, {"name": "far", "k": [4, 16]}]
    study = tsgs.run_study("estimator.flaky.limit=0,0.5", **settings, cases=cases)
    total = study.results["failure"].count()
    assert f"({total} in all)" in tsgs.table(study, **choice).attrs["note"]
    note = " ".join(" ".join(text.get_text() for text in tsgs.plot.curves(study).texts).split())
    assert f"leaves out {total} failed fits" in note


def test_an_efficiency_with_some_failures_has_its_value():
    settings = SMALL | {"estimators": ["mle", flaky], "contamination": "clean", "replicates": 20}
    study = tsgs.run_study(**settings)
    row = study.summary.query("estimator == 'flaky'").iloc[0]
    assert 1 < row["failures"] < 20
    assert tsgs.table(study, statistic="efficiency").loc["flaky"].item() == row["efficiency"]


def test_a_caption_does_not_give_two_counts_for_one_fraction():
    study = tsgs.run_study("contamination.icm.column_share=0.5,1", **SMALL, k=2, n=25)
    assert tsgs.table(study).attrs["note"].count("10% of ICM is") <= 1
