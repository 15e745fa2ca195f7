"""The models of the cellwise literature, against their formulas."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import chi2

from tsgs.simulate.contamination import icm, shift, structured, thcm
from tsgs.simulate.correlation import a09, factor
from tsgs.simulate.distribution import normal, student_t


def distances(X, scatter):
    return np.sqrt(np.einsum("...j,...j", X, np.linalg.solve(scatter, X.T).T))


@given(st.integers(2, 12), st.floats(0.05, 0.4), st.floats(0.5, 10), st.integers(0, 99))
def test_structured_cells_lie_at_their_distance_along_the_thinnest_direction(p, fraction, k, seed):
    rng = np.random.default_rng(seed)
    clean = normal(40, truth := factor(p, rng=rng), rng)
    X = structured(clean.copy(), truth, fraction, k, rng)
    bad = clean != X
    assert set(bad.sum(axis=0)) == {int(40 * fraction + 1e-9)}
    for row, cells in zip(X[bad.any(axis=1)], bad[bad.any(axis=1)], strict=True):
        block = truth[np.ix_(cells, cells)]
        assert distances(row[cells], block) == pytest.approx(k * np.sqrt(cells.sum()))
        assert_allclose(block @ row[cells], np.linalg.eigvalsh(block)[0] * row[cells], atol=1e-9)


def test_the_options_of_icm():
    def changed(**options):
        return icm(np.zeros((1000, 4)), 0.2, 3, np.random.default_rng(0), **options)

    assert list((changed(by_column=True) == 3).sum(axis=0)) == [200] * 4
    assert list((changed(by_column=True, exact=False) == 3).sum(axis=0)) == [200] * 4
    assert list((changed(by_column=True, column_share=0.5) == 3).sum(axis=0)) == [200, 200, 0, 0]
    assert (set(changed(signs=True).flat), changed(signs=True).mean()) == (
        {-3, 0, 3},
        pytest.approx(0, abs=0.07),
    )
    assert np.mean(changed(diffuse=True) ** 2) == pytest.approx(0.2 * 9, rel=0.15)
    assert len(set(changed(column_values=True).flat)) == 5


def test_rows_on_both_sides_and_a_second_population():
    rng, truth = np.random.default_rng(0), a09(5)
    X = thcm(np.zeros((100, 5)), truth, 0.1, 7, rng, signs=True)
    assert_allclose(
        [np.sort(distances(X, truth))[-10], *X.sum(axis=0)], [7, 0, 0, 0, 0, 0], atol=1e-9
    )
    clean = normal(100, truth, rng)
    moves = shift(clean.copy(), truth, 0.2, 7, rng, groups=2) - clean
    assert_allclose(np.sort(distances(moves, truth)), [0] * 80 + [7] * 20, atol=1e-9)
    assert len(np.unique(moves.round(9), axis=0)) == 3


def test_correlations_and_the_median_scaled_t():
    assert_allclose(a09(4)[0], [1, -0.9, 0.81, -0.729])
    assert_allclose(a09(4, share=0.5)[:2], [[1, -0.9, 0, 0], [-0.9, 1, 0, 0]])
    assert (
        np.linalg.eigvalsh(factor(30, 2, 0))[-3:].cumsum()[0]
        < 2
        < np.linalg.eigvalsh(factor(30, 2, 0))[-2]
    )
    X = student_t(20_000, np.eye(5), np.random.default_rng(0), 3, median_scaled=True)
    assert np.median((X**2).sum(axis=1)) == pytest.approx(chi2.median(5), rel=0.03)
