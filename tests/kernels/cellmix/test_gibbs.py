"""The Gibbs pass of CellMix against exact enumeration of a row's flags."""

from itertools import product

import numpy as np
import pytest
from helpers import compiled
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal, multivariate_t

from tsgs.kernels.cellmix import gibbs
from tsgs.kernels.gaussian.em import impute_block
from tsgs.simulate.correlation import ar1

P = 4
SCATTER, MEAN = ar1(P, 0.8), np.linspace(0, 0.3, P)
PRECISION = np.linalg.inv(SCATTER)
ROWS = [[0.3, 0.1, 0.5, 0.2], [0.3, 6, 0.5, 0.2], [1.2, -1, 1, np.nan], [5, -5, np.nan, 0.2]]


@compiled
def passes(x, odds, nu, uniforms):
    """Run passes over one row; return their log densities and probabilities, and the last state."""
    row, c = gibbs.empty_sweep_state(P), gibbs.t_constants(P, nu)
    flagged, covariance = np.zeros((1, P), np.bool_), np.zeros((P, P))
    logs, probabilities = np.empty(len(uniforms)), np.empty((len(uniforms), 1, P))
    for step in range(len(uniforms)):
        gibbs.start_row(x, 0, MEAN, PRECISION, row)
        for j in range(P):
            if flagged[0, j] or np.isnan(x[0, j]):
                gibbs.sweep(j, PRECISION, row)
        logs[step] = gibbs.gibbs_pass(
            0, flagged, odds, uniforms[step], PRECISION, nu, c, row, probabilities[step]
        )
    gibbs.add_conditional_covariance(PRECISION, row, 1.0, covariance)
    return logs, probabilities[:, 0], flagged[0], row.z, covariance


def joint(x, odds, nu, flags):
    kept = ~np.array(flags) & ~np.isnan(x)
    if not kept.any():
        return odds[np.array(flags)].prod()
    parameters = MEAN[kept], SCATTER[np.ix_(kept, kept)]
    law = multivariate_normal(*parameters) if nu == np.inf else multivariate_t(*parameters, df=nu)
    return law.pdf(x[kept]) * odds[np.array(flags)].prod()


@pytest.mark.parametrize("nu", [4.0, np.inf])
@pytest.mark.parametrize("x", np.array(ROWS))
def test_against_all_sixteen_sets_of_flags(x, nu):
    odds = np.where(np.isnan(x), 0, 0.02)
    uniforms = np.random.default_rng(0).random((20_000, 1, P))
    logs, probabilities, last, z, covariance = passes(x[None], odds[None], nu, uniforms)
    logs -= 0.5 * np.linalg.slogdet(SCATTER)[1]
    sets = np.array(list(product([False, True], repeat=P)))
    joints = np.array([joint(x, odds, nu, flags) for flags in sets])

    assert_allclose(probabilities.mean(axis=0), joints @ sets / joints.sum(), atol=0.01)
    # The density is exact where the flags are independent, and otherwise a little too low.
    assert -0.25 < logs.mean() - np.log(joints.sum()) < 0.05
    flips = [joint(x, odds, nu, last ^ (np.arange(P) == j)) for j in range(P)]
    own = joint(x, odds, nu, last)
    assert logs[-1] == pytest.approx(np.log(own * np.prod(1 + np.array(flips) / own)))

    gone = last | np.isnan(x)
    expected = impute_block(np.where(gone, np.nan, x)[:, None], MEAN, SCATTER).table[:, 0]
    assert_allclose((np.where(np.isnan(x), MEAN, x) - z)[gone], expected[gone])
    block = np.ix_(gone, gone)
    assert_allclose(covariance[block], np.tril(np.linalg.inv(PRECISION[block])), atol=1e-12)
