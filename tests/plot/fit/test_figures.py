"""The figures of a fit."""

import numpy as np
import pytest
from helpers import normal_sample
from numpy.testing import assert_allclose

import tsgs
from tsgs.outliers.residuals import is_training_data
from tsgs.plot.fit import block_shares, draw_cell, draw_distances


def test_a_block_holds_the_share_of_each_kind_of_cell():
    residuals, outlying = np.zeros((121, 2)), np.arange(121) == 120
    residuals[0] = 9, np.nan
    residuals[3:5, 1] = -9
    shares = block_shares(residuals, np.abs(residuals) > 3, outlying, 3, 1)
    missing, in_outlying_row, low, high = shares
    assert_allclose([high[0, 0], missing[0, 1], low[1, 1]], [1 / 3, 1 / 3, 2 / 3])
    assert in_outlying_row[-1].tolist() == [1, 1]
    assert shares.sum() == pytest.approx(10 / 3)


def test_a_dense_cloud_is_thinned_and_keeps_its_count_and_its_far_points():
    d = np.random.default_rng(0).chisquare(5, 200_000)
    d[77] = 1e4
    cloud = draw_distances(d, np.full_like(d, 2e4), d[:, None] < 0, d, range(len(d))).lines[1]
    assert cloud.get_label() == "other rows (200,000)"
    assert len(cloud.get_ydata()) <= 1000  # The points lie on the diagonal.
    assert cloud.get_ydata().max() == 100


def test_a_gross_cell_is_labelled_at_the_edge_and_does_not_flatten_its_plot():
    ax = draw_cell(normal_sample(100, 2)[0].T, (0.5, 1e6), 0.2, ("x", "y"))
    assert ax.get_ylim()[1] < 50
    assert [text.get_text() for text in ax.texts] == ["1,000,000"]


def test_the_plots_take_new_rows_of_a_wide_fit():
    X, new = np.split(normal_sample(30, 40)[0], [25])
    new[0] += 20
    ax = tsgs.plot.distances(new, tsgs.MRCD().fit(X))
    assert "outlying rows (1)" in [line.get_label() for line in ax.lines]


@pytest.mark.parametrize("estimator", [tsgs.TSGS(), tsgs.MRCD(), tsgs.MRCD(filter="DDC")])
def test_new_rows_are_not_taken_for_the_training_data_by_their_number(estimator):
    X, new = np.split(normal_sample(120, 6)[0], 2)
    X[3, 2] = 50
    fit = estimator.fit(X)
    assert is_training_data(X, fit)
    assert not is_training_data(new, fit)


def test_the_residuals_of_new_rows_do_not_depend_on_how_many_there_are():
    X, new = np.split(normal_sample(40, 30)[0], 2)
    fit = tsgs.MRCD().fit(X)
    assert_allclose(tsgs.cell_residuals(new, fit)[:5], tsgs.cell_residuals(new[:5], fit))
