"""Drawing each estimator's ratio to the best, over all designs."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from tsgs.plot.study.grid import Block, grid_of
from tsgs.plot.study.marks import DAGGER, WITHOUT_A_VALUE, has_failures, line_styles, note_on
from tsgs.plot.style import log_ticks
from tsgs.study.cells import Cells, Status

_HIGHEST = 1000


def draw_ratios(
    cells: Cells, entries: pd.DataFrame, order: list[str], width: float | None = None
) -> Figure:
    """Draw a row for each series in this order, with a dot for each entry's `ratio`."""
    styles, height = line_styles(cells), 30 * len(order)
    with grid_of([Block("", [""])], width, cells.wording.math, height=height, beside=80) as grid:
        ((axes,),), labels = grid.panels, []
        for row, series in enumerate(order):
            own, colour = entries[entries["series"] == series], styles[series]["color"]
            x, y = own["ratio"].clip(upper=_HIGHEST), row + np.linspace(-0.3, 0.3, len(own))
            kinds: list[Any] = [
                ({"marker": "."}, (own["status"] == Status.FINE) & ~has_failures(own))
            ]
            kinds += [(DAGGER, has_failures(own))]
            kinds += [({"marker": m[0]}, own["status"] == s) for s, m in WITHOUT_A_VALUE.items()]
            for style, is_kind in kinds:
                axes.plot(
                    x[is_kind], y[is_kind], color=colour, alpha=0.7, **style | {"linestyle": ""}
                )
            axes.plot(np.exp(np.log(own["ratio"]).mean()), row, "|", color="black", markersize=24)
            labels.append(own["label"].iloc[0])
        axes.set(xscale="log", ylim=(len(order) - 0.5, -0.5))
        axes.grid(visible=True, axis="x", alpha=0.4)
        grid.label_x(axes, "ratio to the best estimator")
        grid.name_ticks(axes.yaxis, labels, are_numbers=False)
        log_ticks(axes.xaxis, *axes.get_xlim())
        meaning = (
            f"Each dot is one of {entries['design'].nunique()} designs, and the bar is their "
            f"geometric mean. Higher ratios, and many failures, stand at {_HIGHEST:,}."
        )
        return grid.finish({}, [], note_on(cells, entries, meaning))
