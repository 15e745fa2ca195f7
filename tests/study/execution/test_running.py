"""Seeds, summaries and failures, in one process."""

import numpy as np
import pandas as pd
import pytest
from helpers import numbers
from helpers import small_study as run
from numpy.testing import assert_array_equal

import tsgs
from tsgs.study.execution import workers


def test_numbers_do_not_depend_on_order_or_company():
    alone = run(k=9, contamination="thcm", estimators=["tsgs"], replicates=2).results
    crowd = run(k=[30, 9.0], p=[5, 4], fraction=[0.2, 0.1], estimators=["mcd", "tsgs"]).results
    assert (
        len(alone.merge(crowd, on=["scenario", "estimator", "replicate", "lrt"])) == len(alone) == 2
    )
    assert not set(run(seed=1).results["lrt"]) & set(run().results["lrt"])


def test_replay_gives_the_sample_and_every_k_shares_the_clean_table(here):
    results = run(out="out", contamination="icm", estimators=["tsgs"], missing=0.05).results
    samples = []
    for _, row in results[results["replicate"] == 1].iterrows():
        samples.append(sample := tsgs.replay("out", row))
        fit = tsgs.TSGS(random_state=sample.random_state).fit(sample.X)
        assert tsgs.lrt_distance(fit.covariance_, sample.truth) == row["lrt"]
    near, far = samples
    assert np.isnan(near.X).any()
    assert_array_equal(np.where(near.contaminated, 9, near.X), far.X)


def test_a_reused_fit_is_bit_for_bit_the_fresh_one():
    settings = {"contamination": "icm", "estimators": ["tsgs"], "replicates": 8}
    together, alone = run(k=[50, 60], **settings).results, run(k=60, **settings).results
    assert together["reused"].any()
    assert not alone["reused"].any()
    assert_array_equal(together["lrt"][8:], alone["lrt"])


def test_summary_statistics():
    summary, results = run(contamination="clean", replicates=20)
    mle, two_step = (
        results.loc[results["estimator"] == e, "lrt"].to_numpy() for e in ("MLE", "2SGS")
    )
    row = summary.iloc[1]
    assert (row["mean"], row["mcse"]) == pytest.approx(
        (two_step.mean(), two_step.std(ddof=1) / 20**0.5)
    )
    assert row["efficiency"] == pytest.approx(mle.mean() / two_step.mean())
    resampled = np.random.default_rng(0).integers(20, size=(4000, 20))
    spread = (mle[resampled].mean(axis=1) / two_step[resampled].mean(axis=1)).std()
    assert row["efficiency_mcse"] == pytest.approx(spread, rel=0.2)


def test_each_swept_setting_gets_a_column():
    summary = run(
        "estimator.tsgs.alpha=0.9,0.99", "seed=1,2", correlation=["ar1", "identity"]
    ).summary
    assert len(summary) == 4 * 2 * 2 * 3
    assert (summary["replicates"] == 3).all()
    keys = ["estimator", "contamination", "k", "seed", "correlation", "estimator.tsgs.alpha"]
    assert not summary.duplicated(keys).any()


def test_failures_are_results(plugins):
    causes = {
        "indefinite": "positive definite",
        "not_finite": "finite",
        "wrong_shape": "shape",
        "quits": "3",
    }
    estimators = ["mine.moody", "tsgs", *(f"mine.{name}" for name in causes)]
    overrides = "estimator.tsgs.max_iter=1", "estimator.tsgs.tol=1e-12"
    summary, results = run(*overrides, estimators=estimators, contamination="clean", replicates=12)
    rows, summary = dict(list(results.groupby("estimator"))), summary.set_index("estimator")
    for name, cause in causes.items():
        assert rows[f"mine.{name}"]["failure"].str.contains(cause).all()
        assert summary.loc[f"mine.{name}", ["replicates", "failures"]].tolist() == [12, 12]
    moody = rows["mine.moody"]
    assert set(moody["failure"].dropna()) == {"KeyError: 'bad day'"}
    assert set(moody["warning"].dropna()) == {"UserWarning: hmm"}
    assert summary.loc["mine.moody", "mean"] == pytest.approx(moody["lrt"].dropna().mean())
    assert not rows["2SGS"]["converged"].any()
    assert summary.loc["2SGS", ["failures", "warnings"]].tolist() == [0, 12]


def test_fits_without_a_value_are_counted_apart_from_failures(plugins):
    settings = {"metrics": ["lrt", "cell_precision"], "contamination": "clean", "replicates": 12}
    summary = run(estimators=["mine.moody", "tsgs"], **settings).summary
    counts = summary.set_index(["metric", "estimator"])
    assert counts.loc["lrt", "undefined"].tolist() == [0, 0]
    moody, two_step = (row for _, row in counts.loc["cell_precision"].iterrows())
    assert 0 < moody["undefined"] == 12 - moody["failures"] < 12
    assert two_step["undefined"] == 0


def test_a_wrapped_ctrl_c_is_not_a_failure():
    def interrupted(X):
        raise SystemError from KeyboardInterrupt()

    with pytest.raises(KeyboardInterrupt):
        run(estimators=[interrupted])


@pytest.mark.slow
def test_a_task_that_runs_out_of_time_hands_back_its_work(monkeypatch):
    expected = run().results
    monkeypatch.setattr(workers, "DEADLINE", 0.0)
    pd.testing.assert_frame_equal(numbers(run().results), numbers(expected), check_exact=True)


def test_the_studys_own_process_loads_kernels_only_until_they_are_known_to_be_cached(
    tmp_path, monkeypatch
):
    warmed = []
    monkeypatch.setattr(workers, "ready_path", lambda estimator: tmp_path / estimator)
    monkeypatch.setattr(workers, "warm_up", lambda blocks: warmed.append(len(blocks)))
    run(estimators=["mle"])
    run(estimators=["mle"])
    run(estimators=["mle", "mcd"])
    assert warmed == [1, 2]
