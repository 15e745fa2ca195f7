"""Which stored rows are reused, and which are computed again."""

import importlib
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import numbers
from helpers import small_study as run

import tsgs
from tsgs.core import code_hash
from tsgs.core.errors import MachineError
from tsgs.study.plugins import sampling
from tsgs.study.storage import provenance


def fits_of_last_run(folder):
    return provenance.read(Path(folder))["study"]["runs"][-1]["fits"]


def test_only_what_is_missing_is_computed(here):
    first = run(out="out").results
    pd.testing.assert_frame_equal(run(out="out").results, first)
    assert len(provenance.read(here / "out")["study"]["runs"]) == 1
    more = {"replicates": 4, "k": [2, 5, 9], "estimators": ["mle", "hsd", "tsgs"]}
    grown = run(out="out", **more).results
    assert fits_of_last_run("out") == len(grown) - len(first)
    pd.testing.assert_frame_equal(numbers(grown), numbers(run(**more).results), check_exact=True)


@pytest.mark.slow
def test_changed_settings_or_code_are_never_reused_or_mixed(here, monkeypatch, caplog):
    first = run(out="out").results
    tuned = run("estimator.tsgs.alpha=0.8", out="out").results
    assert len(tuned) == len(first) == 2 * fits_of_last_run("out")
    assert "12 rows from other settings" in caplog.text
    monkeypatch.setattr(sampling, "engine", lambda: "other code")
    run(out="out")
    assert fits_of_last_run("out") == len(first)
    assert tsgs.load_results("out", earlier=True).groupby("design").size().tolist() == [24] * 3


def test_editing_a_module_that_a_plug_in_imports_recomputes_it(plugins):
    before = run(out="out", estimators=["mle", "mine.scaled"]).results
    (plugins / "helper.py").write_text("FACTOR = 10\n")
    after = run(out="out", estimators=["mle", "mine.scaled"]).results
    assert ((before["lrt"] != after["lrt"]) == (after["estimator"] == "mine.scaled")).all()


NOTEBOOK = """
import functools, helper, mine, numpy as np
def function(X):
    return helper.FACTOR * np.cov(X.T)
class Class:
    def fit(self, X):
        self.covariance_ = function(X)
estimators = {"f": function, "c": Class, "o": Class(), "p": functools.partial(mine.scaled)}
"""


@pytest.mark.slow
def test_notebook_code_is_reused_until_something_that_it_calls_changes(plugins, monkeypatch):
    monkeypatch.syspath_prepend(plugins)

    def session():
        for name in ("mine", "helper"):
            sys.modules.pop(name, None)
        exec(NOTEBOOK, namespace := {"__name__": "__main__"})
        return run(out="out", estimators=namespace["estimators"]).results

    first = session()
    session()
    assert len(provenance.read(plugins / "out")["study"]["runs"]) == 1
    (plugins / "helper.py").write_text("FACTOR = 10\n")
    assert (session()["lrt"] != first["lrt"]).all()


def test_code_that_was_edited_but_not_reloaded_is_read_from_its_file(here, monkeypatch):
    monkeypatch.syspath_prepend(here)
    (here / "pkg").mkdir()
    inner = "import numpy as np\ndef cov(X):\n    return {} * np.cov(X.T)\n"
    (here / "pkg/inner.py").write_text(inner.format(1))
    (here / "lazy.py").write_text("from pkg.inner import cov\ndef f(X):\n    return cov(X)\n")
    loaded = importlib.import_module("pkg.inner")
    (here / "pkg/inner.py").write_text(inner.format(100))
    assert (run(estimators=["lazy.f"]).results["lrt"] > 100).all()
    assert sys.modules["pkg.inner"] is loaded
    del sys.modules["pkg"]


@pytest.mark.parametrize(
    ("name", "outdates"),
    [("study/plugins/tasks.py", True), ("metrics.py", True), ("report/latex.py", False)],
)
def test_a_mend_in_our_code_outdates_the_rows_that_it_can_change(monkeypatch, name, outdates):
    before, usual = sampling.engine_source(), code_hash._hash_file
    monkeypatch.setattr(code_hash, "_hash_file", lambda file: usual(file) + "x" * (file == name))
    assert (sampling.engine_source() != before) == outdates


def test_a_study_is_refused_once_our_code_was_edited_under_it(monkeypatch):
    monkeypatch.setitem(code_hash._stamps, "metrics.py", (0, 0))
    with pytest.raises(MachineError, match="Restart Python"):
        run()


@pytest.mark.slow
def test_a_parameter_at_its_default_is_not_refitted(here):
    run(out="out", estimators=["tsgs"])
    run("estimator.tsgs.alpha=0.95,0.99", out="out", estimators=["tsgs"])
    assert fits_of_last_run("out") == 12


def test_a_plug_in_declares_when_its_last_fit_stands():
    def ranks(X):
        return np.cov(X.argsort(axis=0).T)

    ranks.reuse_key = lambda X: X.argsort(axis=0)
    results = run(estimators=[ranks], contamination="icm", k=[50, 60], replicates=8).results
    assert not results.loc[results["k"] == 50, "reused"].any()
    assert results.loc[results["k"] == 60, "reused"].any()
