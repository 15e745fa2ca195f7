"""A sweep over two settings, as a heat map."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

from tsgs.core.errors import StudyError
from tsgs.core.formatting import number
from tsgs.plot.study.curves import swept_setting
from tsgs.plot.study.grid import Block, Grid, grid_of, text_width
from tsgs.plot.study.marks import WITHOUT_A_VALUE, key_to, note_on
from tsgs.plot.style import log_ticks
from tsgs.study.cells import Cells, Names, Status, Where, choose_one, with_series
from tsgs.study.labels import STORED, Renames
from tsgs.study.storage.results import open_results

_COLOURS = colormaps["YlOrBr"].with_extremes(bad="white")  # it darkens steadily, so grey shows it
_SIZE = 7  # of the type in the squares


def surface(
    summary_or_folder: Any,
    x: str,
    y: str,
    metric: str | None = None,
    *,
    statistic: str | None = None,
    estimators: Names = None,
    where: Where = None,
    width: float | None = None,
    names: Renames = None,
    note: bool = True,
) -> Figure:
    """Draw the mean over two swept settings as a heat map, with a panel for each estimator.

    Parameters
    ----------
    summary_or_folder : Study, DataFrame or path
        What `run_study` returns, a summary or some of its rows, or a results folder.
    x, y : str
        Two swept settings, such as "k" and "fraction". Each value of any other gets its own panels,
        but for k: if that is neither x nor y, each square is the worst case over k.
    metric, statistic, estimators, where, width, names, note : optional
        As for `curves`.

    Examples
    --------
    >>> import tsgs
    >>> study = tsgs.run_study(p=4, k=[2, 9], fraction=[0.1, 0.2], replicates=3, jobs=1)
    >>> tsgs.plot.surface(study, x="k", y="fraction").axes[0].get_ylabel()
    'share of outliers'
    """
    cells = choose_one(open_results(summary_or_folder), metric, statistic, estimators, where, names)
    x, y, wording = swept_setting(x, cells), swept_setting(y, cells), cells.wording
    rows = with_series(cells.rows.dropna(subset=[x, y]), cells.wording, without=[x, y])
    along = [x, y, "k"]
    if x == y or min(rows[x].nunique(), rows[y].nunique()) < 2:
        raise StudyError(
            f"A surface needs two different settings that were swept, not {x} and {y}."
        )
    rows = rows.assign(
        panel=rows["series"] + STORED.panels(rows, along),
        title=rows["label"] + ", " + wording.panels(rows, along),
    )
    squares = cells.worst(rows, ["panel", x, y])
    low, high = squares.loc[squares["status"] == Status.FINE, "value"].agg(["min", "max"])
    norm = LogNorm(low, high) if 0 < 8 * low < high else Normalize(low, high)
    places = {setting: sorted(squares[setting].unique()) for setting in (x, y)}
    block = Block(wording.axis_title(y), list(squares.drop_duplicates("panel")["title"]))
    with grid_of([block], width, wording.math, beside=75) as grid:
        (panels,), remarks = grid.panels, []
        for axes, (_, panel) in zip(panels, squares.groupby("panel", sort=False), strict=True):
            mesh = _heat_map(grid, axes, cells, panel, places, norm)
            if len(panel) < mesh.get_array().size:
                remarks.append(key_to(Status.NOT_RUN))
        label = f"worst {cells.quantity}" if len(squares) < len(rows) else cells.quantity
        label = grid.fitted(label, grid.down * grid.height)
        bar = grid.figure.colorbar(mesh, ax=panels, label=label, aspect=15 * grid.down + 5)
        if isinstance(norm, LogNorm):
            log_ticks(bar.ax.yaxis, low, high)
        return grid.finish({}, [], note_on(cells.of(rows), squares, *remarks) if note else [])


def _heat_map(
    grid: Grid,
    axes: Any,
    cells: Cells,
    panel: pd.DataFrame,
    places: dict[str, list[Any]],
    norm: Normalize,
) -> Any:
    """Colour a square for each value. One without a value stays white, with the sign for why."""
    x, y = places
    signs = panel["status"].map({key: marks[1] for key, marks in WITHOUT_A_VALUE.items()})
    panel = panel.assign(
        value=panel["value"].where(signs.isna()),
        sign=signs.fillna((panel["failures"] > 0).map({True: "†", False: ""})),
    )
    values, signs = (
        panel.pivot(index=y, columns=x, values=key).reindex(index=places[y], columns=places[x])
        for key in ("value", "sign")
    )
    signs = signs.astype(object).fillna(WITHOUT_A_VALUE[Status.NOT_RUN][1]).to_numpy()
    texts = values.map(lambda v: "" if np.isnan(v) else number(v, 2)).to_numpy() + signs
    down, across = values.shape
    widest = max(text_width(text, _SIZE) for text in texts.flat)
    has_room = (widest + 2) * across < grid.width and 1.3 * _SIZE * down < grid.height
    size = _SIZE if has_room else min(_SIZE, 0.8 * grid.width / across, 0.7 * grid.height / down)
    for (i, j), text in np.ndenumerate(texts if has_room else signs):
        if text:
            is_dark = not np.isnan(values.iat[i, j]) and norm(values.iat[i, j]) > 0.62
            style = {"color": "white" if is_dark else "black", "fontsize": size, "in_layout": False}
            axes.text(j, i, text, ha="center", va="center", **style)
    for axis, setting, ticks in [(axes.xaxis, x, values.columns), (axes.yaxis, y, values.index)]:
        labels = [cells.wording.value(setting, value) for value in ticks]
        grid.name_ticks(axis, labels, are_numbers=pd.api.types.is_numeric_dtype(ticks))
    grid.label_x(axes, cells.wording.axis_title(x))
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
    finite = np.ma.masked_invalid(values.to_numpy(float))
    return axes.pcolormesh(range(across), range(down), finite, cmap=_COLOURS, norm=norm)
