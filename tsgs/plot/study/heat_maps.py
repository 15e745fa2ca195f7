"""Heat maps: a sweep over two settings, and each estimator's ratio to the best."""

import math
import textwrap
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

from tsgs.core.errors import StudyError
from tsgs.core.formatting import number, percent
from tsgs.plot.study.curves import MOST_PANELS, swept_setting
from tsgs.plot.style import BLUE, add_note, as_text, check_width, log_ticks, new_figure, type_for
from tsgs.study.labels import axis_title, caption, joined
from tsgs.study.selection import Names, Where, select
from tsgs.study.statistics.comparison import worst_points
from tsgs.study.statistics.summary import setting_columns
from tsgs.study.storage.results import open_results

_COLOURS = colormaps["YlOrBr"].with_extremes(bad="white")  # it darkens steadily, so grey shows it
_MOST_NUMBERS = 8  # across a panel in which each square shows its value
_MOST_ROWS = 30
_HIGHEST_RATIO = 30  # gets the darkest colour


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
) -> Figure:
    """Draw the mean over two swept settings as a heat map, with a panel for each estimator.

    Parameters
    ----------
    summary_or_folder : Study, DataFrame or path
        What `run_study` returns, a summary or some of its rows, or a results folder.
    x, y : str
        Two swept settings, such as "k" and "fraction". Each value of any other gets its own panels,
        but for k: if that is neither x nor y, each square is the worst case over k.
    metric, statistic, estimators, where, width : optional
        As for `curves`.

    Examples
    --------
    >>> import tsgs
    >>> study = tsgs.run_study(p=4, k=[2, 9], fraction=[0.1, 0.2], replicates=3, jobs=1)
    >>> tsgs.plot.surface(study, x="k", y="fraction").axes[0].get_ylabel()
    'share of outliers'
    """
    check_width(width)
    selection = select(open_results(summary_or_folder), metric, statistic, estimators, where)
    x, y, presentation = (
        swept_setting(x, selection),
        swept_setting(y, selection),
        selection.presentation,
    )
    rows = selection.rows.dropna(subset=[x, y])
    if x == y or min(rows[x].nunique(), rows[y].nunique()) < 2:
        raise StudyError(
            f"A surface needs two different settings that were swept, not {x} and {y}."
        )
    rows = rows.assign(panel=_panel_titles(rows, x, y, presentation))
    over_k = "k" not in (x, y) and rows["k"].nunique() > 1
    cells = worst_points(rows, ["panel", x, y], selection.goal) if over_k else rows
    if (count := cells["panel"].nunique()) > MOST_PANELS:
        raise StudyError(f"That would be {count} panels. Choose some of them with where.")
    low, high = cells["value"][np.isfinite(cells["value"])].agg(["min", "max"])
    norm = LogNorm(low, high) if 0 < 8 * low < high else Normalize(low, high)
    with type_for(width) as is_narrow:
        across = min(count, 2 if is_narrow or count == 4 else 3)
        down, width = math.ceil(count / across), width or 3.3 * across + 1
        figure = new_figure(width, min(0.85 * width / across, 3) * down + 0.5)
        grid = figure.subplots(down, across, squeeze=False).ravel()
        for axes, (title, panel) in zip(grid, cells.groupby("panel", sort=False), strict=False):
            means = panel.pivot(index=y, columns=x, values="value")
            mesh = _squares(
                axes, means, norm, numbered=max(means.shape) <= _MOST_NUMBERS / (1 + is_narrow)
            )
            _ticks(axes.xaxis, means.columns, x, 4 if is_narrow else 9)
            _ticks(axes.yaxis, means.index, y, 9)
            axes.set(title=as_text(str(title), presentation.math), xlabel=axis_title(x))
            axes.set_ylabel(axis_title(y) * axes.get_subplotspec().is_first_col())
        for axes in grid[count:]:
            axes.remove()
        label = f"worst {selection.quantity}" if over_k else selection.quantity
        bar = figure.colorbar(
            mesh, ax=list(grid[:count]), label=as_text(label), aspect=15 * down + 10
        )
        if isinstance(norm, LogNorm):
            log_ticks(bar.ax.yaxis, low, high)
        failed = f" {total} failed fits are left out." if (total := rows["failures"].sum()) else ""
        add_note(figure, caption(rows, presentation) + failed, is_narrow)
    return figure


def _panel_titles(rows: pd.DataFrame, x: str, y: str, presentation: Any) -> list[str]:
    """Name each row's estimator, and the other settings that are not fixed by x and y."""
    others = [key for key in ["fraction", "p", "n", *setting_columns(rows)] if key not in (x, y)]
    if "p" in (x, y) and "n" in others and (rows["n"] / rows["p"]).nunique() < rows["n"].nunique():
        rows, others[others.index("n")] = rows.assign(**{"n/p": rows["n"] / rows["p"]}), "n/p"
    swept = [key for key in others if rows.groupby([x, y])[key].nunique(dropna=False).max() > 1]
    kinds = [presentation.title("contamination", name) for name in rows["contamination"]]
    parts = zip(rows["estimator"], kinds, joined(rows, swept), strict=True)
    return [", ".join(filter(None, texts)) for texts in parts]


def _ticks(axis: Any, values: Any, setting: str, most: int) -> None:
    step = math.ceil(len(values) / most)
    texts = [
        percent(v)
        if setting == "fraction"
        else f"{v:g}"
        if isinstance(v, float)
        else as_text(str(v))
        for v in values
    ]
    axis.set_ticks(np.arange(len(values))[::step] + 0.5, texts[::step])


def _squares(
    axes: Any, values: pd.DataFrame, norm: Normalize, *, numbered: bool, cap: float = np.inf
) -> Any:
    """Colour a square for each value. One that is missing or infinite stays white, with a dash."""
    finite = np.ma.masked_invalid(values.to_numpy(float))
    mesh = axes.pcolormesh(finite, cmap=_COLOURS, norm=norm)
    for (i, j), value in np.ndenumerate(finite.filled(np.nan)) if numbered else []:
        colour = "white" if np.isfinite(value) and norm(value) > 0.62 else "black"
        text = number(value, 2) if not abs(value) >= 1e5 else f"{value:.0e}".replace("+0", "")
        text = f">{cap:g}" if value > cap else text
        axes.text(
            j + 0.5,
            i + 0.5,
            text,
            ha="center",
            va="center",
            fontsize=7,
            color=colour,
            in_layout=False,
        )
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
    return mesh


def draw_ratios(ratios: pd.DataFrame, note: str, latex: Any, width: float | None = None) -> Figure:
    """Draw each estimator's ratio to the best, with a row for each design unless they are many."""
    if len(ratios) > _MOST_ROWS:
        return _ratios_as_dots(ratios, note, latex, width)
    with type_for(width) as is_narrow:
        labels = [textwrap.fill(label, 26 if is_narrow else 60) for label in ratios.index]
        lines = max(label.count("\n") for label in labels) + 1
        longest = max(len(line) for label in labels for line in label.splitlines() or [""])
        width = width or max(0.07 * longest + 0.75 * ratios.shape[1] + 0.5, 5)
        names = [as_text(textwrap.fill(str(name), 30), latex) for name in ratios.columns]
        tallest = min(max(map(len, names)), 30)
        is_upright = is_narrow or tallest > 10
        heading = 0.08 * tallest if is_upright else 0.2
        figure = new_figure(width, (0.08 + 0.11 * lines) * len(ratios) + heading + 0.9)
        axes = figure.subplots()
        _squares(
            axes,
            ratios,
            LogNorm(1, _HIGHEST_RATIO, clip=True),
            numbered=True,
            cap=99 if is_narrow else 999,
        )
        axes.set_xticks(np.arange(len(names)) + 0.5, names, rotation=90 * is_upright)
        axes.set_yticks(np.arange(len(ratios)) + 0.5, list(map(as_text, labels)))
        axes.set_ylim(len(ratios), 0)
        axes.xaxis.tick_top()
        axes.tick_params(length=0)
        meaning = "Each number is the ratio to the best estimator of its row; darker is worse."
        add_note(figure, f"{meaning} {note}", is_narrow)
    return figure


def _ratios_as_dots(ratios: pd.DataFrame, note: str, latex: Any, width: float | None) -> Figure:
    with type_for(width) as is_narrow:
        figure = new_figure(width or 7.5, 0.45 * ratios.shape[1] + 1.3)
        axes, offsets = figure.subplots(), np.linspace(-0.3, 0.3, len(ratios))
        for row, name in enumerate(ratios):
            axes.plot(ratios[name].clip(upper=1000), row + offsets, ".", color=BLUE, alpha=0.6)
            axes.plot(np.exp(np.log(ratios[name]).mean()), row, "|", color="black", markersize=24)
        axes.set(
            xscale="log", xlabel="ratio to the best estimator", ylim=(ratios.shape[1] - 0.5, -0.5)
        )
        axes.set_yticks(range(ratios.shape[1]), [as_text(name, latex) for name in ratios])
        log_ticks(axes.xaxis, *axes.get_xlim())
        axes.grid(visible=True, axis="x", alpha=0.4)
        meaning = (
            f"Each dot is one of {len(ratios)} designs, with ratios over 1,000 and failures at "
            "1,000. The bar is their geometric mean."
        )
        add_note(figure, f"{meaning} {note}", is_narrow)
    return figure
