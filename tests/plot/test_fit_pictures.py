"""The sketches of a fit, and the process that draws them."""

import sys

import numpy as np
import pytest
from helpers import normal_sample
from numpy.testing import assert_allclose

import tsgs
from tsgs.analysis import painter
from tsgs.outliers.standardised import is_training_data
from tsgs.plot.fit.drawing import as_picture
from tsgs.plot.fit.sketches import sketch_cells, sketch_distances


def test_a_block_holds_the_share_of_each_kind_of_cell():
    residuals, outlying = np.zeros((121, 2)), np.arange(121) == 120
    residuals[0] = 9, np.nan
    residuals[3:5, 1] = -9
    sketch = sketch_cells(residuals, np.abs(residuals) > 3, outlying, range(121), "ab", "Map")
    missing, in_outlying_row, low, high = sketch.shares
    assert (sketch.height, sketch.rows[:2]) == (3, ["0", "3"])
    assert_allclose([high[0, 0], missing[0, 1], low[1, 1]], [1 / 3, 1 / 3, 2 / 3])
    assert in_outlying_row[-1].tolist() == [1, 1]
    assert sketch.shares.sum() == pytest.approx(10 / 3)


def test_a_dense_cloud_is_thinned_and_keeps_its_count_and_its_far_points():
    d = np.random.default_rng(0).chisquare(5, 200_000)
    d[77] = 1e4
    sketch = sketch_distances(d, np.full_like(d, 2e4), d[:, None] < 0, d, range(len(d)))
    assert sketch.plain.total == 200_000
    assert len(sketch.plain.y) <= 1000  # on the diagonal
    assert sketch.plain.y.max() == 100


@pytest.mark.parametrize("killed", [False, True])
def test_the_painter_gives_the_same_pictures_and_may_die(killed, monkeypatch):
    d = np.arange(1.0, 9)
    sketches = [
        sketch_distances(d, 0 * d + limit, d[:, None] < 2, d, "abcdefgh") for limit in (3, 6)
    ]
    expected = [as_picture(sketch) for sketch in sketches]
    monkeypatch.setattr(painter, "_is_of_use", lambda: True)
    if not killed:
        monkeypatch.setitem(
            sys.modules, "tsgs.plot.fit.drawing", None
        )  # so this process cannot draw
    with painter.painter_at_hand():
        if killed:
            painter._waiting[0].kill()
        assert painter.start_painting(sketches)() == expected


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
