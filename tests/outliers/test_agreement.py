"""Once cells that agree are cleared, every residual is that given the row's good cells."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import tsgs
from tsgs.core.covariance import CELL_CUTOFF
from tsgs.outliers.agreement import clear_by_neighbours, clear_under_fit
from tsgs.outliers.residuals import judge_cells, neighbours_for
from tsgs.simulate.correlation import ar1
from tsgs.simulate.distribution import normal


def residual(row, covariance, j, given):
    given = [k for k in given if k != j]
    slopes = np.linalg.solve(covariance[np.ix_(given, given)], covariance[given, j])
    return (row[j] - slopes @ row[given]) / np.sqrt(1 - slopes @ covariance[given, j])


def test_a_wrong_cell_is_judged_again_by_the_extreme_cells_that_agree():
    covariance = np.full((5, 5), 0.3) + 0.7 * np.eye(5)
    covariance[0, 1] = covariance[1, 0] = 0.97
    fit = SimpleNamespace(location_=np.zeros(5), covariance_=covariance)
    X = np.array([[9, 9.8, -20, 0.5, 1]])
    cells = judge_cells(X, fit)
    assert list(cells.flagged[0]) == [True, True, True, False, False]
    assert clear_under_fit(X, fit, cells, CELL_CUTOFF)[0]
    assert list(cells.flagged[0]) == [False, False, True, False, False]
    assert_allclose(
        cells.residuals[0], [residual(X[0], covariance, j, [0, 1, 3, 4]) for j in range(5)]
    )


def test_in_a_wide_table_the_residual_is_that_of_the_new_prediction():
    X = normal(40, ar1(60, 0.98), np.random.default_rng(0))
    neighbours = neighbours_for(X, fit := tsgs.MRCD(filter="DDC").fit(X))
    rows = np.full((2, 60), [[0.0], [6.0]])  # an ordinary row and an extreme one
    rows[:, 30] = 20
    cells = judge_cells(rows, fit, CELL_CUTOFF, neighbours)
    clear_by_neighbours(rows, neighbours, cells, CELL_CUTOFF)
    assert list(np.flatnonzero(cells.flagged[1])) == [30]
    assert cells.imputed[1, 30] == pytest.approx(6, abs=1.5)
    assert cells.residuals[1, 30] < 0.8 * cells.residuals[0, 30]
