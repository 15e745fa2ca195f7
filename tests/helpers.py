"""Data and reference values that several test modules use."""

import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import tsgs

ROOT = Path(__file__).parents[1]
DATA = ROOT / "tests" / "data"
CASES = DATA / "cases"
FAULTS = DATA / "faults"
CASE_NAMES = ["clean", "casewise", "cellwise", "missing", "mixed"]


def case(name):
    """Return a reference table and what the R packages give for it."""
    X = pd.read_csv(CASES / f"{name}.csv").to_numpy()
    return X, json.loads((CASES / f"{name}.json").read_text())


def cells(mask):
    return set(map(tuple, np.argwhere(mask).tolist()))


def normal_sample(n, p, seed=0, missing=0.0):
    """Return correlated normal rows and their covariance."""
    rng = np.random.default_rng(seed)
    truth = tsgs.random_correlation(p, 20, rng) if p > 1 else np.eye(1)
    X = rng.standard_normal((n, p)) @ np.linalg.cholesky(truth).T
    X[rng.random(X.shape) < missing] = np.nan
    return X, truth


def real_data(name):
    """Return a public data set that is not ours to ship, from the folder in TSGS_TEST_DATA."""
    folder = os.environ.get("TSGS_TEST_DATA")
    if not (folder and Path(folder, name).is_file()):
        pytest.skip(f"TSGS_TEST_DATA names no folder with {name}")
    return Path(folder, name)


def numbers(results):
    """Return the columns of a study's results that must not depend on how it was run."""
    return results.drop(columns=["seconds", "reused"])


def small_study(*overrides, **settings):
    small = {"jobs": 1, "p": 4, "k": [2, 9], "replicates": 3}
    return tsgs.run_study(None, *overrides, **(small | settings))
