import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import eigvalsh

import tsgs
from tsgs.estimators.cellmix import shrunk_spectrum


def test_shrinkage_helps_a_flat_spectrum():
    sample = np.cov(np.random.default_rng(0).standard_normal((20, 100)))
    flat = [tsgs.lrt_distance(s, np.eye(20)) for s in (sample, shrunk_spectrum(sample, 100))]
    assert flat[1] < flat[0] / 3


@given(
    st.integers(3, 30), st.integers(3, 30), st.integers(1, 3), st.floats(0, 5), st.integers(0, 99)
)
def test_shrinkage_keeps_the_variances_and_the_thin_directions(p, ratio, terms, digits, seed):
    rng, n = np.random.default_rng(seed), p * ratio
    X = rng.standard_normal((p, n)).cumsum(axis=0)
    X[0] = X[1 : 1 + terms].sum(axis=0) + 10**-digits * rng.standard_normal(n)
    sample = np.cov(X * 10.0 ** rng.integers(-3, 3, (p, 1)))
    shrunk = shrunk_spectrum(sample, n)
    assert shrunk.diagonal() == pytest.approx(sample.diagonal())
    # At n = 3p, sampling alone changes a variance by a factor of up to 1 / (1 - sqrt(1/3))^2.
    assert np.abs(np.log(eigvalsh(shrunk, sample))).max() < np.log(5.6)
