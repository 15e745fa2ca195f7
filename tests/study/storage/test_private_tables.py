"""No cell of a user's table reaches a results folder, however a plug-in comes by that table."""

import numpy as np
import pandas as pd
import pytest
from helpers import small_study as run

import tsgs

TABLE = pd.DataFrame(np.random.default_rng(0).normal(50, 5, (40, 4)).round(4))


class FromFile:
    def __init__(self, path):
        self.rows = np.loadtxt(path)

    def __call__(self, n, rng):
        return rng.choice(self.rows, n), np.eye(4)


def from_frame(n, rng, data):
    return rng.choice(data.to_numpy(), n), np.eye(4)


def by_default(n, rng, path="table.txt"):
    return FromFile(path)(n, rng)


def telling(X):
    raise ValueError(f"Cannot use {X}")


def cells_in(folder):
    files = [path for path in folder.rglob("*") if path.is_file()]
    text = "".join(
        pd.read_parquet(path).to_csv() if path.suffix == ".parquet" else path.read_text("latin-1")
        for path in files
    )
    return [cell for cell in map(str, TABLE.to_numpy().ravel()) if len(cell) > 6 and cell in text]


@pytest.mark.parametrize(
    "settings",
    [
        {"distribution": from_frame, "distribution.from_frame.data": TABLE},
        {"distribution": FromFile, "distribution.FromFile.path": "table.txt"},
    ],
)
def test_no_setting_or_message_holds_its_cells(here, settings):
    np.savetxt("table.txt", TABLE)
    study = run(estimators=["mle", telling], out="out", **settings)
    assert study.results["failure"].str.contains("Cannot use").sum() == len(study.results) / 2
    assert cells_in(here / "out") == []


def test_kept_estimates_hold_no_copy_of_the_rows(here):
    def cleaning(X):
        return {"covariance": np.cov(X.T), "cleaned": X}

    TABLE.add_prefix("x").to_csv("table.csv", index=False)
    settings = {"distribution": "table", "distribution.table.file": here / "table.csv", "n": 30}
    study = run(estimators=cleaning, keep_estimates=True, out="out", **settings)
    cell = tsgs.replay("out", study.results.iloc[0]).X[0, 0].tobytes()
    kept = pd.concat(map(pd.read_parquet, (here / "out/estimates").iterdir()))
    assert len(kept) == len(study.results)
    assert not any(cell in (array or b"") for values in kept["values"] for _, array in values)


def test_a_kept_precision_serves_a_new_metric(here):
    def inverse(X):
        return {"precision": np.linalg.inv(np.cov(X.T))}

    np.savetxt("table.txt", TABLE)
    settings = {"distribution": by_default, "estimators": inverse, "keep_estimates": True}
    first = run(**settings, out="out").results
    assert (
        run(**settings, metrics=["lrt", "frobenius"], out="out").results["lrt"].equals(first["lrt"])
    )


@pytest.mark.parametrize(
    "settings",
    [
        {"distribution": FromFile, "distribution.FromFile.path": "table.txt"},
        {"distribution": by_default},
    ],
)
def test_a_file_that_any_setting_of_a_distribution_names_counts_as_its_code(here, settings):
    for factor in (1, 2):
        np.savetxt("table.txt", factor * TABLE)
        stored = run(estimators="mle", out="out", **settings).results
    assert stored["lrt"].equals(run(estimators="mle", **settings).results["lrt"])
