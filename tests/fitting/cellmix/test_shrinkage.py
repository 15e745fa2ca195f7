import numpy as np
import pytest

import tsgs
from tsgs.fitting.cellmix.shrinkage import shrunk_spectrum


def test_shrinkage_helps_a_flat_spectrum_and_spares_a_thin_direction():
    rng = np.random.default_rng(0)
    sample = np.cov(rng.standard_normal((20, 100)))
    flat = [tsgs.lrt_distance(s, np.eye(20)) for s in (sample, shrunk_spectrum(sample, 100))]
    assert flat[1] < flat[0] / 3
    X = rng.standard_normal((100, 20))
    X[:, 0] = X[:, 1] + 0.01 * X[:, 0]
    thinnest = [np.linalg.eigvalsh(s)[0] for s in (np.cov(X.T), shrunk_spectrum(np.cov(X.T), 100))]
    assert thinnest[1] / thinnest[0] == pytest.approx(1 / (1 - 20 / 100), rel=0.1)
