"""Single precision may choose the finalists, and must never decide what it cannot judge."""

import numpy as np
import pytest
from helpers import normal_sample
from numpy.testing import assert_allclose

import tsgs
from tsgs.kernels.searches.ellipsoids import ellipsoid_search
from tsgs.kernels.searches.mcd_and_fast_s import mcd_search, s_search
from tsgs.kernels.searches.subsets import GROW, draw_subsets

SEARCHING = [tsgs.MCD, tsgs.FastS, tsgs.MVES, tsgs.HSD, tsgs.TSGS]


@pytest.fixture
def in_double(monkeypatch):
    """Return a function that fits without the screen."""

    def fit(kind, X):
        with monkeypatch.context() as patch:
            for module in ("fitting.subsets", "estimators.hsd"):
                patch.setattr(f"tsgs.{module}.in_single_precision", lambda z: None)
            return kind().fit(X).covariance_

    return fit


def spoilt(seed):
    X, _ = normal_sample(80, 5, seed)
    X[:6] += 8
    X[10:14, 2] = 30
    return X


@pytest.mark.parametrize("kind", SEARCHING)
def test_the_screen_nearly_always_leads_to_the_same_fit(kind, in_double):
    tables = [spoilt(seed) for seed in range(20)]
    gaps = [tsgs.lrt_distance(kind().fit(X).covariance_, in_double(kind, X)) for X in tables]
    assert np.count_nonzero(np.greater(gaps, 1e-12)) <= 2
    assert max(gaps) < 0.2


@pytest.mark.parametrize("kind", SEARCHING)
@pytest.mark.parametrize("trouble", ["thin", "huge"])
def test_what_single_precision_cannot_hold_is_done_in_double(kind, trouble, in_double):
    X = spoilt(0)
    if trouble == "thin":
        X[:, 4] = X[:, 3] + 1e-4 * X[:, 4]
    else:
        X[20:23, 1] = 1e40
    # HSD's screen is good enough for a thin table, and only swaps directions that nearly tie.
    tolerance = 1e-3 if (kind, trouble) == (tsgs.HSD, "thin") else 1e-6
    assert_allclose(kind().fit(X).covariance_, in_double(kind, X), rtol=tolerance)


def test_2sgs_searches_ordinary_tables_in_single_precision_alone(monkeypatch):
    """A second precision would be compiled too, which makes the first fit half as long again."""
    precisions = set()

    def search(x, *arguments):
        precisions.add(x.dtype.name)
        return ellipsoid_search(x, *arguments)

    monkeypatch.setattr("tsgs.fitting.ellipsoids.ellipsoid_search", search)
    for seed in range(20):
        tsgs.TSGS().fit(spoilt(seed))
        tsgs.TSGS().fit(normal_sample(200, 20, seed)[0])
    assert precisions == {"float32"}


@pytest.mark.parametrize(("search", "options"), [(mcd_search, (43, 2)), (s_search, (1e-7, 2))])
def test_scores_of_clean_subsets_agree_in_both_precisions(search, options):
    x, labels = np.ascontiguousarray(spoilt(1)[::-1].T), np.arange(66, dtype=np.uint32)
    subsets = draw_subsets(labels, 6, 6, 101, GROW, np.random.default_rng(0))
    single, double = (search(x.astype(kind), *subsets, *options).scores for kind in "fd")
    assert np.mean(np.abs(single - double) < 1e-3) > 0.9
