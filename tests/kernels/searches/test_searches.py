"""The searches in lanes against the same steps written plainly, one subset at a time."""

import numpy as np
import pytest
from helpers import compiled, normal_sample
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose
from scipy.linalg import null_space
from scipy.optimize import brentq
from scipy.stats import chi2

from tsgs.fitting.ellipsoids import best_ellipsoid
from tsgs.kernels.compiler.lanes import as_lanes
from tsgs.kernels.gaussian.em import em, impute_block
from tsgs.kernels.searches.mcd_and_fast_s import mcd_search, s_search
from tsgs.kernels.searches.projections import outlyingness
from tsgs.kernels.searches.subsets import GROW, REDRAW, SKIP, Subsets, draw_subsets
from tsgs.kernels.univariate.quantiles import middle_of

N, P = 61, 4

WIDTH = 8


def table(missing=0.0):
    return np.ascontiguousarray(normal_sample(N, P, 3, missing)[0].T)


def subsets(size, count=11):
    labels = np.arange(N, dtype=np.uint32)
    return draw_subsets(labels, size, size, count, SKIP, np.random.default_rng(0))


def moments(x, weights=None):
    return np.average(x, axis=1, weights=weights), np.cov(x, aweights=weights, ddof=0)


@compiled
def middles(values, position):
    result = np.empty((1, WIDTH))
    as_lanes(result)[0] = middle_of(as_lanes(values), np.ones(len(values)), position)
    return result[0]


ties_and_extremes = st.one_of(st.integers(-2, 2).map(float), st.floats(-1e100, 1e100))


@given(
    arrays(float, st.tuples(st.integers(1, 40), st.just(WIDTH)), elements=ties_and_extremes),
    st.data(),
)
def test_order_statistics(values, data):
    twice = data.draw(st.integers(2, 2 * len(values)))
    ordered = np.sort(values, axis=0)
    expected = (ordered[twice // 2 - 1] + ordered[(twice + 1) // 2 - 1]) / 2
    assert_allclose(middles(values, twice / 2), expected, rtol=1e-15, atol=1e-300)


def test_order_statistics_of_values_whose_products_underflow():
    values = np.repeat(np.logspace(-300, -200, 21)[:, None], WIDTH, axis=1)
    assert_allclose(middles(values, 11.0), values[10], rtol=0)


def test_concentration_steps():
    x, (rows, sizes) = table(), subsets(P + 1)
    for subset, score in zip(rows, mcd_search(x, rows, sizes, 33, 2).scores, strict=True):
        for _ in range(2):
            subset = np.argsort(impute_block(x, *moments(x[:, subset])).d)[:33]
        assert score == pytest.approx(np.linalg.slogdet(moments(x[:, subset])[1])[1])


def test_reweighting_steps():
    x, (rows, sizes) = table(), subsets(P + 1)
    for subset, score in zip(rows, s_search(x, rows, sizes, 1e-12, 2).scores, strict=True):
        fit = moments(x[:, subset])
        for _ in range(3):
            _, d, log_dets, _ = impute_block(x, *fit)
            scale = brentq(lambda s, d=d: np.mean(np.maximum(1 - d / s, 0) ** 3) - 0.5, 1e-3, 1e9)
            fit = moments(x, np.maximum(1 - d / scale, 0) ** 2)
        assert score == pytest.approx(np.log(scale) + log_dets[0] / P)


@pytest.mark.parametrize("refine", [False, True])
def test_emve_follows_its_definition_with_the_exact_chi_square_ranking(refine):
    x, (rows, sizes) = table(0.1), subsets(P + 3, 40)
    k = (~np.isnan(x)).sum(axis=0)
    c = chi2.median(k)
    filled = np.where(np.isnan(x), np.nanmedian(x, axis=1)[:, None], x)

    def scale(d):
        return np.quantile(d / c, 0.5, weights=c**3 * chi2.pdf(c, k) / k, method="inverted_cdf")

    def candidate(subset, steps):
        d = impute_block(x, *moments(filled[:, subset])).d
        for _ in range(steps):
            closest = np.zeros(N)
            closest[np.argsort(chi2.cdf(d / scale(d), k))[: N // 2]] = 1
            mean, scatter, _, _ = em(x, closest, np.nanmedian(x, axis=1), np.eye(P), 0.0, 5)
            _, d, log_dets, _ = impute_block(x, mean, scatter)
        return scale(d) * np.exp(log_dets.sum() / k.sum()), scale(d) * scatter

    finalists = sorted(rows, key=lambda subset: candidate(subset, 1)[0])[:16]
    _, best = min(
        (candidate(subset, 3 if refine else 1) for subset in finalists), key=lambda c: c[0]
    )
    found = best_ellipsoid(x, x, Subsets(rows, sizes), refine=refine)
    assert_allclose(found.scatter, best, rtol=1e-7)


def test_outlyingness():
    x, (rows, sizes) = table(), subsets(P)
    reference = np.tanh(x)
    expected = np.zeros(N)
    for subset in rows:
        direction = null_space((reference[:, subset[1:]] - reference[:, subset[:1]]).T)[:, 0]
        median = np.median(direction @ reference)
        deviations = np.sort(np.abs(direction @ reference - median))
        spread = (deviations[(N + P) // 2 - 1] + deviations[(N + P - 1) // 2]) / 2
        expected = np.maximum(expected, np.abs(direction @ x - median) / spread)
    assert_allclose(
        outlyingness(x, reference, rows, sizes).outlyingness.max(axis=1), expected, rtol=1e-8
    )


@pytest.mark.parametrize("remedy", [SKIP, GROW, REDRAW])
def test_subsets_have_enough_distinct_rows(remedy):
    labels = np.maximum(np.arange(50), 9).astype(np.uint32)  # ten rows are the same
    rows, sizes = draw_subsets(labels, 6, 6, 2000, remedy, np.random.default_rng(0))
    for subset, size in zip(rows, sizes, strict=True):
        assert len(set(subset[:size])) == size
        assert len(set(labels[subset[:size]])) == 6
    assert (len(rows) < 2000) == (remedy == SKIP)
    assert (sizes.max() > 6) == (remedy == GROW)
    counts = np.bincount(rows[:, :6].ravel())[10:]
    assert counts.std() < 1.5 * np.sqrt(counts.mean())
