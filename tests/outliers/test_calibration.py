import numpy as np
import pytest

import tsgs
from tsgs.outliers.calibration import factor_model


def one_factor(n, p, correlation, rng):
    common, noise = rng.standard_normal((n, 1)), rng.standard_normal((n, p))
    return np.sqrt(correlation) * common + np.sqrt(1 - correlation) * noise


@pytest.mark.parametrize("correlation", [0, 0.6, 0.9])
def test_the_factor_model_recovers_what_shrinkage_hides(correlation):
    rng = np.random.default_rng(0)
    models = [
        factor_model(tsgs.MRCD().fit(one_factor(60, 100, correlation, rng))) for _ in range(10)
    ]
    assert np.mean([model.noise**2 for model in models]) == pytest.approx(1 - correlation, rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize(("n", "p"), [(20, 50), (40, 200)])
def test_a_strong_factor_does_not_raise_the_rate_of_a_wide_table(n, p, monkeypatch):
    monkeypatch.setattr("tsgs.outliers.calibration._WIDE_CELLS", 15_000)  # to be quick
    rng, detector = np.random.default_rng(0), tsgs.OutlierDetector(tsgs.MRCD(filter="DDC"))
    tables = [one_factor(n, p, 0.6, rng) for _ in range(600 // n)]
    flagged = sum(np.count_nonzero(detector.fit_predict(X) == -1) for X in tables)
    assert flagged <= 14  # the 0.999 quantile for 600 rows at 1%
