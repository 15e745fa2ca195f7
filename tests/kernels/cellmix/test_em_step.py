"""CellMix's E-step and M-step against their formulas, where no cell can be flagged."""

import numpy as np
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

from tsgs.kernels.cellmix.em_step import expect, in_cluster, maximise
from tsgs.simulate.correlation import ar1

MEAN, SCATTER, EPS = np.array([0.1, 0, -0.2]), ar1(3, 0.6), np.array([0.05, 0.1, 0.2])
COMPLETE = np.random.default_rng(0).normal(size=(40, 3))
WITH_HOLES = np.where(np.eye(40, 3), np.nan, COMPLETE)
NO_ODDS, LOG_OTHERS = np.zeros((40, 3)), np.linspace(-9, -3, 40)


def e_step(x):
    flagged, mass, uniforms = np.zeros(x.shape, bool), np.zeros(x.shape), np.ones(x.shape)
    return expect(x, flagged, mass, NO_ODDS, uniforms, LOG_OTHERS, 0.8, EPS, MEAN, SCATTER, np.inf)


def log_density_with_no_bad_cell(row):
    seen = ~np.isnan(row)
    normal = multivariate_normal(MEAN[seen], SCATTER[np.ix_(seen, seen)])
    return normal.logpdf(row[seen]) + np.log(1 - EPS[seen]).sum()


def test_only_observed_cells_count_in_the_densities():
    logs = np.array([log_density_with_no_bad_cell(row) for row in WITH_HOLES])
    assert_allclose(in_cluster(WITH_HOLES, NO_ODDS, EPS, MEAN, SCATTER).log_density, logs)
    expected, total = e_step(WITH_HOLES), np.logaddexp(np.log(0.8) + logs, LOG_OTHERS)
    assert_allclose(expected.log_density, total)
    assert_allclose(expected.counts, 0.8 * np.exp(logs - total) @ ~np.isnan(WITH_HOLES))


def test_the_m_step_gives_the_weighted_moments_and_a_ridge():
    expected, ridge = e_step(COMPLETE), np.array([0.05, 0.01, 0.02])
    mean, scatter = maximise(expected.sums, expected.w, ridge)
    assert_allclose(mean, np.average(COMPLETE, axis=0, weights=expected.w))
    covariance = np.cov(COMPLETE.T, aweights=expected.w, ddof=0)
    assert_allclose(scatter, covariance + np.diag(ridge) / expected.w.sum())
