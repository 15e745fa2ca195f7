import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal
from sklearn.exceptions import ConvergenceWarning

import tsgs
from tsgs.estimators.snipem import first_snips
from tsgs.filters.units import robust_units
from tsgs.simulate.correlation import ar1
from tsgs.simulate.distribution import normal


def snipped_log_likelihood(X, snipped):
    kept = pd.DataFrame(X).mask(snipped)
    mean = kept.mean().to_numpy()
    residuals, present = np.nan_to_num(kept - mean), (~snipped).astype(float)
    scatter = residuals.T @ residuals / (present.T @ present - 1)
    rows = [(x, o) for x, o in zip(X, ~snipped, strict=True) if o.any()]
    return sum(multivariate_normal(mean[o], scatter[np.ix_(o, o)]).logpdf(x[o]) for x, o in rows)


def test_snipem_swaps_its_way_to_cells_that_contradict_their_row():
    X = normal(200, ar1(4, 0.7), np.random.default_rng(0))
    X[:5] = [0.9, -0.9, 0.9, -0.9]
    z = robust_units(X.T).standardise(X.T)
    first, fit = first_snips(z, 0.05).T, tsgs.SnipEM(share=0.05).fit(X)
    assert fit.flagged_cells_.sum() == first.sum() == 40
    assert not first[:5].any()
    assert fit.flagged_cells_[:5].any(axis=1).sum() >= 3
    assert snipped_log_likelihood(X, fit.flagged_cells_) > snipped_log_likelihood(X, first) + 10


def test_snipem_has_not_converged_when_it_runs_out_of_swaps():
    X = normal(200, ar1(4, 0.7), np.random.default_rng(0))
    with pytest.warns(ConvergenceWarning):
        assert not tsgs.SnipEM(max_iter=3).fit(X).converged_
    assert tsgs.SnipEM().fit(X).converged_
