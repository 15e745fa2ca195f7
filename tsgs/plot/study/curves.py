"""Drawing a summary: curves against a setting, and box plots where nothing is swept."""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from tsgs.core.errors import StudyError
from tsgs.core.formatting import slug
from tsgs.plot.study.labels import axis_title, effort, with_labels
from tsgs.plot.study.panels import MOST_PANELS, along, best_x, known_setting, rows_of_metric
from tsgs.plot.style import (
    BESIDE,
    as_text,
    check_width,
    line_styles,
    log_ticks,
    new_figure,
    type_for,
)
from tsgs.study.config.manifest import Goal, Presentation

_PANELS_OF_A_PAGE = 12
_CAP = 4  # a capped view shows what is within this factor of the best estimator's worst mean


@dataclass(frozen=True)
class Picture:
    """A figure that is drawn only when it is wanted."""

    name: str
    title: str
    draw: Callable[..., Figure]
    resizable: bool = False  # `draw` takes a width in inches
    is_secondary: bool = False  # folded away in the page


class _Layout(NamedTuple):
    panels: list[pd.DataFrame]
    x: str | None  # None for box plots
    styles: dict[str, Any]
    presentation: Presentation
    names_setting: bool  # in each panel's title
    cap: float | None = None


def curves(
    summary_or_folder: Any,
    x: str = "k",
    metric: str = "lrt",
    *,
    cap: float | None = None,
    width: float | None = None,
) -> Figure:
    """Plot each estimator's mean against a setting, with a panel for each value of the others.

    Parameters
    ----------
    summary_or_folder : Study, DataFrame or path
        What `run_study` returns, a summary or some of its rows, or a results folder.
    x : str, default="k"
        Any swept setting, such as "fraction", "n" or "estimator.tsgs.alpha". If k has more than
        three values too, each point is the worst case over k.
    metric : str, default="lrt"
        The metric whose mean is drawn.
    cap : float, optional
        Draw a linear axis up to this value, so that estimators that break down leave the picture.
    width : float, optional
        In inches; a journal's column is about 3.3. Below 5, the type is 7 points.

    Examples
    --------
    >>> import tsgs
    >>> study = tsgs.run_study(p=4, k=9, fraction=[0.05, 0.1, 0.2], replicates=3, jobs=1)
    >>> tsgs.plot.curves(study, x="fraction").axes[0].get_xlabel()
    'share of outliers'
    """
    check_width(width)
    rows, presentation = rows_of_metric(summary_or_folder, metric, x)
    x = known_setting(x, rows)
    rows = along(with_labels(rows), x, presentation)
    panels = [panel for _, panel in rows.groupby(["setting", "panel"], sort=False)]
    if len(panels) > MOST_PANELS:
        raise StudyError(f"That would be {len(panels)} panels. Pass some rows of the summary.")
    styles = line_styles(rows["series"].unique(), presentation)
    return _draw(_Layout(panels, x, styles, presentation, True, cap), width)


def study_figures(
    rows: pd.DataFrame, presentation: Presentation, x: str | None = None
) -> Iterator[Picture]:
    """Yield a figure for each metric, contamination and variant: against x, or what suits each."""
    if presentation.omits("figures") and not x:
        return
    groups = []
    for _, some in rows.groupby(["metric", "contamination"], sort=False):
        chosen = x if x and x in some and some[x].nunique() > 1 else best_x(some, presentation)
        # Boxes that are all at 0, like those of the precision on clean data, would show nothing.
        shows = some["mean"].notna() & (bool(chosen) | (some["mean"] != 0))
        if (chosen or "median" in some) and (shows | (some["failures"] > 0)).any():
            groups.append((chosen, along(some, chosen, presentation)))
    styles = line_styles(
        dict.fromkeys(s for _, some in groups for s in some["series"]), presentation
    )
    for chosen, group in groups:
        metric, contamination = group[["metric", "contamination"]].iloc[0]
        what = f"{'Mean ' * bool(chosen)}{presentation.title('metric', metric)}"
        for (variant, setting), some in group.groupby(["variant", "setting"], sort=False):
            item = presentation.item(
                slug(f"{metric} {contamination}"), f"{what[0].upper()}{what[1:]}: {setting}"
            )
            panels = [panel for _, panel in some.groupby("panel", sort=False)]
            for page, start in enumerate(range(0, len(panels), _PANELS_OF_A_PAGE), 1):
                name = slug(f"{item.file} {variant} {page if start else ''}")
                layout = _Layout(
                    panels[start : start + _PANELS_OF_A_PAGE], chosen, styles, presentation, False
                )
                yield Picture(name, item.title, functools.partial(_draw, layout), resizable=True)
                if chosen and presentation.goal(metric) == Goal() and (cap := _cap(layout.panels)):
                    draw = functools.partial(_draw, layout._replace(cap=cap))
                    yield Picture(
                        f"{name}_capped", f"{item.title}, up to {cap:g}", draw, resizable=True
                    )


def _cap(panels: list[pd.DataFrame]) -> float | None:
    """Return a limit for a second view, if some means are far above those of the best estimator."""
    peaks = pd.DataFrame([panel.groupby("series")["mean"].max() for panel in panels])
    cap = float(f"{_CAP * peaks.min(axis=1).max():.0e}")
    return cap if 0 < 5 * cap < peaks.max(axis=None) else None


def _draw(layout: _Layout, width: float | None = None) -> Figure:
    with type_for(width) as is_narrow:
        rows, (x, styles, presentation) = pd.concat(layout.panels), layout[1:4]
        figure, grid = _grid(layout, width, is_narrow)
        values = rows[["mean"] if x else ["q05", "q95"]].to_numpy(float)
        values = values[np.isfinite(values)]
        is_log = layout.cap is None and values.size > 0 and 0 < 8 * values.min() < values.max()
        lines: dict[str, Any] = {}
        for axes, panel in zip(grid, layout.panels, strict=True):
            first = panel.iloc[0]
            axes.set_title(
                as_text(f"{first['setting'] * layout.names_setting}\n{first['panel']}".strip())
            )
            axes.grid(visible=True, axis="both" if x else "y", alpha=0.4)
            axes.set_axisbelow(True)
            if axes.get_subplotspec().is_first_col():
                axes.set_ylabel(
                    as_text(first["statistic"] + presentation.title("metric", first["metric"]))
                )
            if x:
                lines |= _curves(axes, panel, x, styles, is_log, is_narrow)
            else:
                _boxes(axes, panel, styles, is_narrow)
        if is_log:
            grid[0].set(yscale="log", ylim=(values.min() / 1.4, values.max() * 1.4))
            log_ticks(grid[0].yaxis, values.min(), values.max())
        elif layout.cap is not None:
            grid[0].set_ylim(values.min(initial=0), layout.cap)
        if lines:
            _legend(figure, lines, is_narrow)
        figure.supxlabel(
            as_text(_note(rows, layout)),
            fontsize=6 if is_narrow else "small",
            color="0.3",
            wrap=True,
        )
    return figure


def _grid(layout: _Layout, width: float | None, is_narrow: bool) -> tuple[Figure, list[Any]]:
    count = len(layout.panels)
    fractions = 1 if layout.x == "fraction" else pd.concat(layout.panels)["fraction"].nunique()
    across = fractions if 1 < fractions <= 4 else 2 if count == 4 else min(count, 3)
    across = min(across, 2) if is_narrow else across
    down = math.ceil(count / across)
    width = width or max(3.7 * across, 5.5) + 1.4
    height = (
        min(0.9 * width / across, 2.3) * down + 0.9
        if is_narrow
        else min(0.7 * width / across, 3.0) * down + 0.6
    )
    figure = new_figure(width, height)
    grid = list(figure.subplots(down, across, squeeze=False, sharey=True).ravel())
    for axes in grid[count:]:
        axes.remove()
    return figure, grid[:count]


def _legend(figure: Figure, lines: dict[str, Any], is_narrow: bool) -> None:
    labels = list(map(as_text, lines))
    if not is_narrow:
        figure.legend(lines.values(), labels, loc=BESIDE, handlelength=3.5)
        return
    entry = 0.42 + 0.06 * max(map(len, labels))  # inches
    columns = max(int(figure.get_figwidth() / entry), 1)
    above: Any = "outside upper center"
    figure.legend(
        lines.values(),
        labels,
        loc=above,
        ncols=columns,
        handlelength=2.8,
        handletextpad=0.4,
        columnspacing=0.9,
    )


def _note(rows: pd.DataFrame, layout: _Layout) -> str:
    note = effort(rows, layout.presentation)
    note += (
        " Bands: ± 2 standard errors." if layout.x else " Boxes: quartiles; whiskers: 5% and 95%."
    )
    failures = rows.groupby("series", sort=False)["failures"].sum()
    if counts := ", ".join(f"{count} of {name}" for name, count in failures.items() if count):
        note += f" {failures.sum()} failed fits are left out: {counts}."
    return note


def _curves(
    axes: Any, panel: pd.DataFrame, x: str, styles: dict[str, Any], is_log: bool, is_narrow: bool
) -> dict[str, Any]:
    lines, positions = {}, panel[x].dropna().unique()
    is_number = pd.api.types.is_numeric_dtype(panel[x])
    for index, (series, curve) in enumerate(panel.groupby("series", sort=False)):
        # Markers keep the curves apart in grey. A long curve gets a few, staggered by series.
        style = {"markersize": 2.5 if is_narrow else 4} | styles[series]
        style |= {"markevery": (0.02 * (index % 8), 0.17)} if len(curve) > 25 else {}
        if curve[x].isna().all():  # an estimator without that parameter is a level to compare with
            curve, style = (
                curve.iloc[[0] * len(positions)].assign(**{x: positions}),
                style | {"marker": ""},
            )
        curve = curve.sort_values(x) if is_number else curve.astype({x: str})
        at, mean, error = (curve[key].to_numpy() for key in (x, "mean", "mcse"))
        (lines[series],) = axes.plot(at, mean, **style)
        # On a log axis the band is that of the log mean, by the delta method, and stays positive.
        spread = np.array([[-2], [2]]) * error
        low, high = mean * np.exp(spread / mean) if is_log else mean + spread
        axes.fill_between(at, low, high, color=style["color"], alpha=0.15, linewidth=0)
    if is_number and len(positions):  # even those at which every fit failed
        axes.update_datalim([(position, 1) for position in positions], updatey=False)
    axes.set_xlabel(axis_title(x))
    if is_number and len(positions) and 0 < 20 * positions.min() <= positions.max():
        axes.set_xscale("log")
        log_ticks(axes.xaxis, positions.min(), positions.max() * (10 if is_narrow else 1))
    if x == "fraction":
        axes.xaxis.set_major_formatter(PercentFormatter(1))
    return lines


def _boxes(axes: Any, panel: pd.DataFrame, styles: dict[str, Any], is_narrow: bool) -> None:
    names = {"q05": "whislo", "q25": "q1", "median": "med", "q75": "q3", "q95": "whishi"}
    boxes = (
        panel.rename(columns=names).assign(label=panel["series"].map(as_text)).to_dict("records")
    )
    drawn = axes.bxp(boxes, showfliers=False, patch_artist=True, medianprops={"color": "black"})
    for box, series in zip(drawn["boxes"], panel["series"], strict=True):
        box.set(facecolor=(styles[series]["color"], 0.4), edgecolor=styles[series]["color"])
    if panel["series"].str.len().sum() > (18 if is_narrow else 30):
        for label in axes.get_xticklabels():
            label.set(rotation=45, horizontalalignment="right", rotation_mode="anchor")
