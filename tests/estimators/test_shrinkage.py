import numpy as np
import pytest

import tsgs
from tsgs.estimators.cellmix import shrunk_spectrum


def test_shrinkage_helps_a_flat_spectrum_and_spares_a_thin_direction():
    rng = np.random.default_rng(0)
    sample = np.cov(rng.standard_normal((20, 100)))
    flat = [tsgs.lrt_distance(s, np.eye(20)) for s in (sample, shrunk_spectrum(sample, 100))]
    assert flat[1] < flat[0] / 3
    X = rng.standard_normal((100, 20))
    X[:, 0] = X[:, 1] + 0.01 * X[:, 0]
    thinnest = [np.linalg.eigvalsh(s)[0] for s in (np.cov(X.T), shrunk_spectrum(np.cov(X.T), 100))]
    # It grows by 1 / (1 - p/n), and again as the variances are restored: by less than 2, since the
    # twins' shared eigenvalue of 2 is drawn towards 1.
    assert 1 < thinnest[1] / thinnest[0] * (1 - 20 / 100) < 2


def test_shrinkage_keeps_the_variances():
    sample = np.cov(np.random.default_rng(0).standard_normal((8, 40)).cumsum(axis=0))
    assert shrunk_spectrum(sample, 40).diagonal() == pytest.approx(sample.diagonal())
