"""Splitting a study into shards, and joining them."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import numbers

import tsgs

STUDY = ["robustness", "p=3", "k=2,9", "fraction=0.1", "replicates=7", "estimators=mle,tsgs"]


@pytest.fixture
def shards(cli):
    for index in (1, 2, 3):
        assert (
            cli("run", *STUDY, "keep_estimates=true", "--shard", f"{index}/3", "--jobs", 1)[0] == 0
        )
    return [Path(f"runs/robustness-shard-{index}-of-3") for index in (1, 2, 3)]


def test_merged_shards_have_the_numbers_of_the_whole_run(here, cli, shards):
    assert set(tsgs.load_results(shards[1])["replicate"]) == {1, 4}
    for _ in range(2):
        assert cli("merge", "all", *shards)[0] == 0
    whole = tsgs.run_study(*STUDY, out="whole", jobs=1).results
    pd.testing.assert_frame_equal(
        numbers(tsgs.load_results("all")), numbers(whole), check_exact=True
    )
    assert (here / "all/summary.csv").read_text() == (here / "whole/summary.csv").read_text()
    assert len(pd.read_parquet("all/estimates")) == len(whole)
    assert "0 are still to do" in cli("run", *STUDY, "--out", "all", "--dry-run")[1]


@pytest.mark.slow
def test_a_missing_unfinished_or_mismatched_shard_is_named(here, cli, shards):
    def refusal(*folders):
        status, _, message = cli("merge", "all", *folders)
        assert (status, (here / "all").exists()) == (1, False)
        return message

    assert "lacks shard 2/3" in refusal(shards[0], shards[2], shards[2])
    tsgs.run_study(*STUDY, "seed=1", shard=(2, 3), out="seeded", jobs=1)
    assert f"seeded does not match {shards[0]}: it has seed = 1, not 0" in refusal(
        *shards[::2], "seeded"
    )
    tsgs.run_study(*STUDY, shard=(2, 4), out="quarter", jobs=1)
    assert "one of 4 shards, not of 3" in refusal(*shards[::2], "quarter")
    shutil.rmtree(f"{shards[1]}/rows")
    assert f"shard 2/3 in {shards[1]} lacks 16 fits" in refusal(*shards)


@pytest.mark.slow
def test_folders_that_are_copied_into_one_lose_nothing_silently(cli, shards):
    for shard in shards:
        shutil.copytree(shard, "copied", dirs_exist_ok=True)
    assert len(tsgs.load_results("copied")) == 56
    tsgs.run_study(*STUDY, "seed=1", out="other", jobs=1)
    shutil.copytree("other", "copied", dirs_exist_ok=True)
    assert "56 rows from other settings" in cli("report", "copied")[2]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--shard 0/3", "from 1 to N"),
        ("--shard 1/8", "7 replicates"),
        ("--shard 2", "I/N"),
        ("focus=worst --shard 1/2", "focus=null"),
    ],
)
def test_a_wrong_shard_is_refused(cli, words, cause):
    assert cause in cli("run", *STUDY, *words.split())[2]


@pytest.mark.slow
def test_a_finished_search_can_be_merged(here, cli):
    tsgs.run_study(p=3, k="interval(1,9)", estimators="mle", replicates=3, budget=100, out="s")
    assert cli("merge", "joined", "s")[0] == 0
    assert (here / "joined/worst_points.md").is_file()


def test_the_id_of_a_real_table_is_that_of_its_file_and_not_of_computed_floats(here, monkeypatch):
    rows = np.random.default_rng(0).normal(size=(100, 3))
    pd.DataFrame(rows, columns=list("abc")).to_csv("t.csv", index=False)
    settings = {"distribution": "table", "distribution.table.file": "t.csv", "estimators": "mle"}
    first = tsgs.run_study(settings, replicates=1, k=2, jobs=1).results["scenario"]
    cov = np.cov
    monkeypatch.setattr(np, "cov", lambda *a, **k: cov(*a, **k) * (1 + 1e-15))
    assert first.equals(tsgs.run_study(settings, replicates=1, k=2, jobs=1).results["scenario"])
