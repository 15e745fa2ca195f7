"""Results folders that are damaged, full, old or new."""

import errno
import json
import shutil

import pandas as pd
import pytest
from helpers import DATA, numbers
from helpers import small_study as run

import tsgs
from tsgs.core.errors import StudyError
from tsgs.study.config.manifest import FORMAT


@pytest.mark.slow
@pytest.mark.parametrize(
    "damage", [lambda b: b[: len(b) // 2], lambda b: b"", lambda b: b[:40] + bytes(60) + b[100:]]
)
def test_a_damaged_file_is_computed_again(here, caplog, damage):
    expected = run(out="out").results
    for part in here.glob("out/rows/*.parquet"):  # a slow machine saves several
        part.write_bytes(damage(part.read_bytes()))
    assert tsgs.load_results("out").empty
    assert "damaged" in caplog.text
    pd.testing.assert_frame_equal(numbers(run(out="out").results), numbers(expected))


@pytest.mark.slow
def test_a_full_disk_loses_nothing_that_was_saved(here, monkeypatch):
    saved = run(out="out").results
    parts = set(here.glob("out/rows/*"))

    def full(table, path, **options):
        path.write_bytes(b"PAR1")
        raise OSError(errno.ENOSPC, "full")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space left on device"):
        patch.setattr("pyarrow.parquet.write_table", full)
        run(out="out", replicates=5)
    assert set(here.glob("out/rows/*")) == parts
    pd.testing.assert_frame_equal(tsgs.load_results("out"), saved)
    assert len(run(out="out", replicates=5).results) == 40


@pytest.mark.slow
def test_opening_a_folder_runs_no_code(plugins, cli):
    run(out="out", estimators=["mine.scaled"], contamination="mine.shift")
    (plugins / "mine.py").write_text("raise SystemExit('imported')")
    assert len(tsgs.load_results("out")) == 6
    assert cli("report", "out")[0] == 0


def test_a_later_format_is_refused_and_left_alone(here):
    run(out="out")
    text = json.dumps({"format": FORMAT + 1})
    (here / "out/study.json").write_text(text)
    for action in (lambda: tsgs.load_results("out"), lambda: run(out="out")):
        with pytest.raises(StudyError, match="Upgrade"):
            action()
    assert (here / "out/study.json").read_text() == text


@pytest.mark.slow
def test_format_1_opens_whole(here, cli):
    shutil.copytree(DATA / "format1", "old")
    written = pd.read_csv("old/summary.csv")
    results = tsgs.load_results("old")
    assert len(results) == written.query("metric == 'lrt'")["replicates"].sum() == 36
    assert results["failure"].notna().sum() == 9
    assert len(tsgs.load_results("old", earlier=True)) == 39
    assert cli("report", "old")[0] == 0
    pd.testing.assert_frame_equal(pd.read_csv("old/summary.csv")[written.columns], written)


def test_format_2_opens_whole(here, cli):
    shutil.copytree(DATA / "format2", "old")
    written = pd.read_csv("old/summary.csv")
    assert set(written["planned"]) == {20, 24}
    assert len(tsgs.load_results("old")) == written["replicates"].sum()
    assert len(pd.read_parquet("old/estimates")) == written["replicates"].sum()
    assert cli("report", "old")[0] == 0
    pd.testing.assert_frame_equal(pd.read_csv("old/summary.csv")[written.columns], written)
