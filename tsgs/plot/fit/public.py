"""Pictures of a table's suspect cells and rows."""

from typing import Any

from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from tsgs.outliers.calibration import Calibration, calibrate
from tsgs.outliers.standardised import is_regularised, is_training_data
from tsgs.outliers.verdict import Verdict, classical_distances, verdict_on
from tsgs.plot.fit.drawing import draw_cells, draw_distances
from tsgs.plot.fit.sketches import sketch_cells, sketch_distances


def cell_map(X: ArrayLike, fit: Any, ax: Axes | None = None) -> Axes:
    """Draw the cells that contradict their row, and the outlying rows, as `tsgs fit` finds them.

    Above 60 rows or columns, a square stands for a block of cells.

    Examples
    --------
    >>> import numpy as np, tsgs
    >>> X = np.random.default_rng(0).normal(size=(50, 4))
    >>> tsgs.plot.cell_map(X, tsgs.MLE().fit(X)).get_title()
    'Cell map'
    """
    verdict, (rows, columns) = _verdict(X, fit), _labels(X)
    residuals, bad, _ = verdict.cells
    return draw_cells(sketch_cells(residuals, bad, verdict.outlying, rows, columns, "Cell map"), ax)


def distances(X: ArrayLike, fit: Any, ax: Axes | None = None) -> Axes:
    """Plot each row's robust distance against its classical one, or its place if there is none.

    Examples
    --------
    >>> import numpy as np, tsgs
    >>> X = np.random.default_rng(0).normal(size=(2000, 4))
    >>> tsgs.plot.distances(X, tsgs.TSGS().fit(X)).get_ylabel()
    'robust distance'
    """
    cells, d, cutoffs, _ = _verdict(X, fit)
    rows = _labels(X)[0]
    return draw_distances(sketch_distances(d, cutoffs, cells.bad, classical_distances(X), rows), ax)


def _verdict(X: Any, fit: Any) -> Verdict:
    if hasattr(fit, "get_params") and is_training_data(X, fit):
        return verdict_on(X, fit, calibrate(fit, fit, X, 0.99))
    plain = calibrate(fit, fit, X, 0.99) if is_regularised(fit) else Calibration(0.99)
    return verdict_on(X, fit, plain, training=False)


def _labels(X: Any) -> tuple[Any, Any]:
    return (X.index, X.columns) if hasattr(X, "iloc") else (range(len(X)), range(len(X[0])))
