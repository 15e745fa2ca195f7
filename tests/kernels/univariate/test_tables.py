"""The passes that every fit makes, against their definitions in NumPy."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal

from tsgs.core.units import MAD_TO_SD, medians
from tsgs.filters.units import robust_units
from tsgs.fitting.subsets import row_hashes
from tsgs.kernels.univariate.tables import largest, unit_row_products

shapes = st.tuples(st.integers(1, 3), st.integers(1, 12))
numbers = st.sampled_from([0.0, -0.0, 1.0, 2.5]) | st.floats(-1e9, 1e9, allow_subnormal=False)
with_missing = arrays(float, shapes, elements=numbers | st.just(np.nan))


@given(with_missing)
def test_medians_and_mads(x):
    centre, scale = robust_units(x)
    assert_array_equal(centre, medians(x))
    assert_array_equal(scale, MAD_TO_SD * medians(np.abs(x - centre[:, None])))


@given(with_missing, st.floats(0, 1))
def test_the_largest_values_are_marked_and_of_ties_the_last(x, share):
    counts = (share * (~np.isnan(x)).sum(axis=1)).astype(np.uint32)
    ranks = np.argsort(np.argsort(np.nan_to_num(x, nan=-np.inf), kind="stable"))
    assert_array_equal(largest(x, np.sort(x), counts), ranks >= x.shape[1] - counts[:, None])


@given(with_missing)
def test_row_hashes_are_those_in_saved_fits(x):
    odd = np.arange(1, 2 * len(x), 2, dtype=np.uint64)[:, None] * np.uint64(0x9E3779B97F4A7C15)
    bits = np.where(np.isnan(x), np.inf, x + 0.0).view(np.uint64) * odd
    assert_array_equal(row_hashes(x), ((bits ^ (bits >> np.uint64(31))) * odd).sum(axis=0))


@given(arrays(float, shapes, elements=numbers))
def test_unit_row_products(x):
    rows = np.vstack([np.ones(x.shape[1]), x])
    rows /= np.linalg.norm(rows, axis=0)
    assert_allclose(unit_row_products(x), rows @ rows.T, atol=1e-12)
