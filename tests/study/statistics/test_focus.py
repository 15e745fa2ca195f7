"""Cases, focus and kept estimates."""

import numpy as np
import pandas as pd
import pytest
from helpers import numbers
from helpers import small_study as run
from sklearn.covariance import LedoitWolf

import tsgs
from tsgs.core.errors import StudyError
from tsgs.study.config.plan import make_plan
from tsgs.study.config.resolve import load_config
from tsgs.study.storage import provenance


def test_cases_pair_their_settings_and_give_the_numbers_of_any_other_route():
    cases = [
        {"p": 3, "n": 40, "contamination": "thcm", "k": [5, 6], "fraction": 0.2},
        {"p": 5, "contamination": "icm", "contamination.icm.signs": True, "correlation": "a09"},
        {"p": 3, "n": 40, "contamination": "thcm", "k": 6, "fraction": 0.2},
    ]
    together = run(cases=cases).results
    scenarios = together[["p", "n", "k", "fraction"]].drop_duplicates().to_numpy().tolist()
    assert scenarios == [[3, 40, 5, 0.2], [3, 40, 6, 0.2], [5, 50, 2, 0.1], [5, 50, 9, 0.1]]
    alone = pd.concat([run(**case).results for case in cases[:2]])
    assert (
        together[["scenario", "lrt"]].values.tolist() == alone[["scenario", "lrt"]].values.tolist()
    )


def test_the_command_line_overrides_a_files_cases():
    plan = make_plan(load_config("cellwise", ["n=500", "k=3"]))
    assert {(s.p, s.n, s.k) for s in plan.scenarios} == {(p, 500, 3) for p in (10, 20, 40)}
    with pytest.raises(StudyError, match="cannot have its own metrics"):
        run(cases=[{"metrics": ["lrt"]}])


@pytest.mark.slow
def test_the_fields_names_lead_to_ours():
    theirs = run("correlation.alyz.condition_number=9", correlation="alyz", metrics="kl")
    ours = run("correlation.random.condition_number=9")
    pd.testing.assert_frame_equal(theirs.summary, ours.summary)


def test_fewer_rows_than_columns_is_the_estimators_affair():
    assert run(p=20, n=10, estimators=[LedoitWolf, "mrcd"]).results["lrt"].notna().all()
    with pytest.raises(StudyError, match="2SGS cannot fit n = 10"):
        run(p=20, n=10, estimators=[LedoitWolf, "tsgs"])


@pytest.mark.slow
def test_focus_finds_the_peaks_of_a_full_run_from_a_fraction_of_its_fits(here, cli):
    def clipped(X):
        return np.cov(np.where(np.abs(X) > 4, 0, X).T)

    settings = {"estimators": [clipped, "mle"], "contamination": "icm", "k": range(1, 11)}
    settings |= {"replicates": 160}
    full = run(out="full", **settings)
    focused = run(out="out", focus="worst", jobs=2, **settings)
    assert len(focused.results) < 0.3 * len(full.results)
    peaks = full.summary.loc[full.summary.groupby("estimator")["mean"].idxmax()]
    pd.testing.assert_frame_equal(focused.summary.loc[peaks.index, peaks.columns], peaks)
    (curve, peak, *_) = tsgs.plot.curves(focused).axes[0].lines
    first = full.results.query("estimator == 'clipped' and replicate < 20").groupby("k")["lrt"]
    assert list(curve.get_ydata()) == pytest.approx(list(first.mean()))
    assert np.nanmax(peak.get_ydata()) == peaks.set_index("estimator")["mean"]["clipped"]
    unwrapped = " ".join(cli("report", "out")[1].split())
    assert "160 replicates focused on each curve's peak" in unwrapped

    some = focused.summary.query("estimator == 'clipped' and k in (3, 10)")
    assert (
        tsgs.table(focused, where="k=3,10").iloc[0, 0]
        == some["mean"].iloc[0]
        > some["mean"].iloc[1]
    )

    # The same numbers from a folder that holds more, and from one that has lost some.
    parts = sorted(here.glob("out/rows/*"))
    assert len(parts) > 2
    parts[1].unlink()
    assert "Unfinished run" in cli("report", "out")[1]
    for out in ("full", "out"):
        again = run(out=out, focus="worst", **settings).results
        pd.testing.assert_frame_equal(numbers(again), numbers(focused.results), check_exact=True)


@pytest.mark.slow
def test_a_new_metric_needs_no_refit_if_estimates_were_kept(here, cli):
    def counted(X):
        with open("calls", "a") as file:  # noqa: PTH123
            file.write("x")
        return np.cov(X.T) + np.triu(np.full((4, 4), 1e-12)) if X[0, 0] < 1 else None

    settings = {"estimators": ["tsgs", counted], "replicates": 6}
    metrics = ["lrt", "cell_recall", "location_error", "condition_number"]
    first = run(out="out", keep_estimates=True, **settings).results
    calls = len((here / "calls").read_text())
    later = run(out="out", metrics=metrics, **settings).results
    assert len((here / "calls").read_text()) - calls == 4  # the check, on each scenario
    assert later["seconds"].equals(first["seconds"])
    fresh = run(metrics=metrics, **settings).results
    pd.testing.assert_frame_equal(numbers(later), numbers(fresh), check_exact=True)
    words = ["efficiency", "estimators=mle", "p=10", "keep_estimates=true", "--dry-run"]
    assert "about 268.0 kB of disk" in cli("run", *words)[1]
    assert provenance.read(here / "out")["study"]["runs"][-1]["fits"] == 48


def test_focus_follows_every_metric():
    def bump(X):
        return float(X.max() == 5)

    settings = {"estimators": ["mle"], "contamination": "icm", "k": [1, 2, 5, 9, 30]}
    summary = run(metrics=["lrt", bump], focus="worst", replicates=41, **settings).summary
    assert set(summary.query("planned == 41")["k"]) == {5, 30}
