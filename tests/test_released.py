"""What was released keeps working: see the `release` folders in tests/data/README.md."""

import inspect
import json
import pickle
import pkgutil
import shutil

import numpy as np
import pandas as pd
import pytest
from helpers import DATA, ROOT, numbers
from numpy.testing import assert_allclose

import tsgs
from tsgs.study.config.blocks import read_yaml
from tsgs.study.config.read import CONF, default_settings
from tsgs.study.config.resolve import load_config

RELEASE = DATA / "release1"
RELEASES = ["release1", "release2", "release3"]
INTERFACES = {name: json.loads((DATA / name / "interface.json").read_text()) for name in RELEASES}


def released_items(part):
    return [
        pytest.param(name, item, id=f"{release}-{name}")
        for release, interface in INTERFACES.items()
        for name, item in interface[part].items()
        if "CellCase" not in name  # it was removed
    ]


@pytest.mark.parametrize(("name", "released"), released_items("signatures"))
def test_arguments_keep_their_names_and_places(name, released):
    now = inspect.signature(pkgutil.resolve_name(name)).parameters
    for place, (key, kind, *_) in enumerate(released):
        assert now[key].kind.name == kind
        assert kind != "POSITIONAL_OR_KEYWORD" or list(now)[place] == key
    added = now.keys() - {key for key, *_ in released}
    assert all(now[key].default is not inspect.Parameter.empty for key in added)


@pytest.mark.parametrize(("command", "flags"), released_items("flags"))
def test_flags(cli, command, flags):
    words = cli(command, "--help")[1].replace(",", " ").split()
    assert set(flags) <= set(words)


@pytest.mark.parametrize("release", RELEASES)
def test_settings_blocks_and_experiments(release):
    interface = INTERFACES[release]
    assert interface["settings"].keys() <= default_settings().keys()
    for name in interface["blocks"].keys() - {"estimator/cellcase"}:
        assert interface["blocks"][name].items() <= read_yaml(CONF / f"{name}.yaml").items()
    for name, released in interface["experiments"].items():
        assert released.keys() - {"defaults"} <= load_config(name).settings.keys()


@pytest.mark.parametrize(
    "name",
    [n[5:] for n in INTERFACES["release1"]["signatures"] if n[5:].isalnum() and n[5].isupper()],
)
def test_a_saved_fit_loads_and_answers_as_it_did(name):
    stored = pickle.loads((RELEASE / "fits.pickle").read_bytes())
    X, saved = pd.DataFrame(stored["X"], columns=list("abc")), stored["saved"][name]
    fit, new = saved["fit"], X[:6] * 1.5
    assert_allclose(fit.mahalanobis(new), saved["mahalanobis"])
    assert_allclose(fit.score(new), saved["score"])
    assert_allclose(fit.impute(pd.concat([X[:6], new])), saved["imputed"])
    attributes = {key for key in vars(fit) if key.endswith("_")}
    assert name == "CellCase" or attributes <= vars(fit.fit(X)).keys()


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("release", [*RELEASES[1:], "release4"])
def test_every_class_of_a_later_release_loads_and_answers_as_it_did(release):
    stored = pickle.loads((DATA / release / "fits.pickle").read_bytes())
    assert len(stored) == 22
    for name, saved in stored.items():
        X, fit = pd.DataFrame(saved["X"], columns=saved["columns"]), saved["fit"]
        new = pd.concat([X[:6], X[:6] * 1.5])
        for method, expected in saved["answers"].items():
            assert_allclose(getattr(fit, method)(new), expected, err_msg=f"{name}.{method}")


@pytest.mark.slow
def test_a_focused_folder_with_kept_estimates_opens_whole(here, cli):
    shutil.copytree(folder := DATA / "release2/study", "copy")
    results, summary = tsgs.load_results("copy"), pd.read_csv(folder / "summary.csv")
    assert set(summary["planned"]) == {20, 45}
    assert len(results) == summary.query("metric == 'lrt'")["replicates"].sum()
    assert len(pd.read_parquet("copy/estimates")) == len(results)
    assert cli("report", "copy")[0] == 0
    for path in folder.glob("*.csv"):
        then = pd.read_csv(path).drop(columns="note", errors="ignore")
        if "mark" in then and then["mean"].nunique() == 1:  # it starred the first of equal means
            then = then.assign(mark=np.nan)
        if "recall" in path.name:  # it gave a proportion of 0 an interval without width
            then = then.drop(columns=["low", "high"], errors="ignore")
        pd.testing.assert_frame_equal(pd.read_csv(here / "copy" / path.name)[then.columns], then)


@pytest.mark.slow
def test_a_searched_folder_opens_whole(here, cli):
    shutil.copytree(folder := DATA / "release3/study", "copy")
    results = tsgs.load_results("copy")
    assert len(results) == pd.read_csv(folder / "summary.csv")["replicates"].sum()
    assert len(pd.read_parquet("copy/estimates")) == len(results)
    assert cli("report", "copy")[0] == 0
    for path in folder.glob("*.csv"):
        then = pd.read_csv(path).drop(columns="note", errors="ignore")
        pd.testing.assert_frame_equal(pd.read_csv(here / "copy" / path.name)[then.columns], then)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("release", [*RELEASES, "release4"])
def test_replay_gives_the_samples_of_a_released_folder(here, monkeypatch, release):
    monkeypatch.setattr("sys.dont_write_bytecode", True)
    for scenario, expected in json.loads((DATA / release / "samples.json").read_text()).items():
        sample = tsgs.replay(DATA / release / "study", {"scenario": scenario, "replicate": 1})
        assert_allclose(sample.X[0], expected["first_row"], atol=1e-9)
        assert_allclose(sample.X.sum(), expected["sum"], atol=1e-9)
        assert_allclose(sample.truth[0], expected["truth"], atol=1e-9)
        assert np.count_nonzero(sample.contaminated) == expected["contaminated"]
        assert sample.random_state == expected["random_state"]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["study", "published.zip"])
def test_a_released_folder_keeps_its_files_and_the_columns_of_its_tables(here, cli, name):
    if (folder := RELEASE / name).is_file():
        shutil.unpack_archive(folder, folder := here / "published")
    shutil.copytree(folder, "copy", ignore=shutil.ignore_patterns("*.md", "figures"))
    assert cli("report", "copy")[0] == 0
    assert {p.name for p in folder.glob("*.md")} <= {p.name for p in here.glob("copy/*.md")}
    if (listing := folder / ".report-files").is_file():
        written = (here / "copy/.report-files").read_text().split()
        assert set(listing.read_text().split()) <= set(written)
    for path in folder.glob("*.csv"):
        released = pd.read_csv(path).drop(columns="note", errors="ignore")
        now = pd.read_csv(here / "copy" / path.name)[released.columns]
        pd.testing.assert_frame_equal(now, released, check_dtype=False)


@pytest.mark.parametrize(
    "study", sorted(ROOT.glob("results/**/summary.csv")), ids=lambda p: p.parent.name
)
def test_a_published_summary_gives_the_published_tables_with_their_marks(
    here, cli, monkeypatch, study
):
    def tables(folder):
        return {
            p.name: p.read_text("utf-8") for p in folder.iterdir() if p.suffix in (".md", ".tex")
        }

    monkeypatch.setattr("tsgs.report.study.write.MAX_FIGURES", 0)
    shutil.copytree(study.parent, "copy", ignore=shutil.ignore_patterns("*.md", "*.tex", "figures"))
    assert cli("report", "copy")[0] == 0
    assert tables(study.parent)
    assert tables(here / "copy").items() >= tables(study.parent).items()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["study", "search"])
def test_a_folder_of_format_4_opens_reports_and_repeats(here, cli, monkeypatch, name):
    monkeypatch.setattr("tsgs.report.study.write.MAX_FIGURES", 0)
    shutil.copytree(folder := DATA / "release4" / name, "copy")
    assert cli("report", "copy")[0] == 0
    for path in folder.glob("*.csv"):
        then = pd.read_csv(path).drop(columns="note", errors="ignore")
        pd.testing.assert_frame_equal(pd.read_csv(here / "copy" / path.name)[then.columns], then)
    stored, again = tsgs.load_results("copy"), tsgs.run_study("copy", jobs=1).results
    pd.testing.assert_frame_equal(*(numbers(r).drop(columns="scenario") for r in (stored, again)))


@pytest.mark.parametrize("name", ["format1", "release3/study", "release4/study"])
def test_an_old_folder_can_be_merged(here, cli, monkeypatch, name):
    monkeypatch.setattr("tsgs.report.study.write.MAX_FIGURES", 0)
    assert cli("merge", "joined", DATA / name)[0] == 0
    pd.testing.assert_frame_equal(tsgs.load_results("joined"), tsgs.load_results(DATA / name))
