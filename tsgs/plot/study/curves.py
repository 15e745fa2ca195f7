"""Drawing a summary: curves against a setting, and box plots where nothing is swept."""

import functools
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from tsgs.core.errors import StudyError
from tsgs.core.formatting import slug
from tsgs.plot.study.labels import effort, with_labels
from tsgs.plot.study.panels import along, best_x, known_setting
from tsgs.plot.style import BESIDE, as_text, line_styles, log_ticks, new_figure
from tsgs.study.config.design import known_metric
from tsgs.study.config.presentation import Presentation
from tsgs.study.storage.results import load_presentation, load_summary

_PANELS_OF_A_PAGE, _MOST_PANELS = 12, 48
_AXIS_TITLES = {
    "k": "size of the outliers, k",
    "fraction": "share of outliers",
    "p": "columns, p",
    "n": "rows, n",
}


class Picture(NamedTuple):
    """A figure that is drawn only when it is wanted."""

    name: str
    title: str
    draw: Callable[[], Figure]


def curves(summary_or_folder: Any, x: str = "k", metric: str = "lrt") -> Figure:
    """Plot each estimator's mean against a setting, with a panel for each value of the others.

    Parameters
    ----------
    summary_or_folder : a summary or some of its rows, what `run_study` returns, or a folder
    x : str, default="k"
        Any swept setting, such as "fraction", "n" or "estimator.tsgs.alpha". If k has more than
        three values too, each point is the worst case over k.
    metric : str, default="lrt"

    Examples
    --------
    >>> import tsgs
    >>> study = tsgs.run_study(p=4, k=9, fraction=[0.05, 0.1, 0.2], replicates=3, jobs=1)
    >>> tsgs.plot.curves(study, x="fraction").axes[0].get_xlabel()
    'share of outliers'
    """
    is_path = isinstance(summary_or_folder, str | Path)
    folder = Path(summary_or_folder).expanduser() if is_path else None
    rows = (
        load_summary(folder) if folder else getattr(summary_or_folder, "summary", summary_or_folder)
    )
    if rows.empty:
        raise StudyError(f"{folder or 'The summary'} holds no results.")
    metric = known_metric(metric, list(rows["metric"].unique()))
    rows, x = rows[rows["metric"] == metric].reset_index(drop=True), known_setting(x, rows)
    study = rows.loc[rows[x].notna(), "study"].iloc[0] if "study" in rows else ""
    presentation = load_presentation(folder, study, rows)
    rows = along(with_labels(rows), x, presentation)
    panels = [panel for _, panel in rows.groupby(["setting", "panel"], sort=False)]
    if len(panels) > _MOST_PANELS:
        raise StudyError(f"That would be {len(panels)} panels. Pass some rows of the summary.")
    return _draw(panels, x, line_styles(rows["series"].unique(), presentation), presentation, "")


def study_figures(
    rows: pd.DataFrame, presentation: Presentation, x: str | None = None
) -> Iterator[Picture]:
    """Yield a figure for each metric, contamination and variant: against x, or what suits each."""
    if presentation.omits("figures") and not x:
        return
    groups = []
    for _, some in rows.groupby(["metric", "contamination"], sort=False):
        chosen = x if x and x in some and some[x].nunique() > 1 else best_x(some, presentation)
        if (chosen or "median" in some) and (some["mean"].notna() | (some["failures"] > 0)).any():
            groups.append((chosen, along(some, chosen, presentation)))
    styles = line_styles(
        dict.fromkeys(s for _, some in groups for s in some["series"]), presentation
    )
    for chosen, group in groups:
        metric, contamination = group[["metric", "contamination"]].iloc[0]
        what = (
            f"Mean {presentation.title('metric', metric)}"
            if chosen
            else presentation.title("metric", metric)
        )
        for (variant, setting), some in group.groupby(["variant", "setting"], sort=False):
            title = f"{what[0].upper()}{what[1:]}: {setting}"
            file, heading, _ = presentation.item(slug(f"{metric} {contamination}"), title)
            panels = [panel for _, panel in some.groupby("panel", sort=False)]
            for start in range(0, len(panels), _PANELS_OF_A_PAGE):
                page = f" {start // _PANELS_OF_A_PAGE + 1}" if start else ""
                part = panels[start : start + _PANELS_OF_A_PAGE]
                draw = functools.partial(_draw, part, chosen, styles, presentation, heading)
                yield Picture(slug(f"{file} {variant}{page}"), heading, draw)


def _draw(
    panels: list[pd.DataFrame],
    x: str | None,
    styles: dict[str, Any],
    presentation: Presentation,
    title: str,
) -> Figure:
    rows = pd.concat(panels)
    fractions = 1 if x == "fraction" else rows["fraction"].nunique()
    across = fractions if 1 < fractions <= 4 else 2 if len(panels) == 4 else min(len(panels), 3)
    down = math.ceil(len(panels) / across)
    figure = new_figure(max(3.7 * across, 5.5) + 1.4, 3.0 * down + 0.8)
    grid = figure.subplots(down, across, squeeze=False, sharey=True).ravel()
    lines: dict[str, Any] = {}
    for index, (axes, panel) in enumerate(zip(grid, panels, strict=False)):
        first = panel.iloc[0]
        axes.set_title(as_text(f"{'' if title else first['setting']}\n{first['panel']}".strip()))
        axes.grid(visible=True, axis="both" if x else "y", alpha=0.4)
        axes.set_axisbelow(True)
        if index % across == 0:
            axes.set_ylabel(
                as_text(f"{first['statistic']}{presentation.title('metric', first['metric'])}")
            )
        if x:
            lines |= _curves(axes, panel, x, styles)
        else:
            _boxes(axes, panel, styles)
    for axes in grid[len(panels) :]:
        axes.remove()
    values = rows[["mean"] if x else ["q05", "q95"]].to_numpy(float)
    values = values[np.isfinite(values)]
    if values.size and values.min() > 0 and values.max() > 8 * values.min():
        grid[0].set_yscale("log")
        grid[0].set_ylim(values.min() / 1.4, values.max() * 1.4)
        log_ticks(grid[0].yaxis, values.min(), values.max())
    if lines:
        figure.legend(lines.values(), map(as_text, lines), loc=BESIDE, handlelength=3.5)
    note = effort(rows, presentation)
    note += " Bands: ± 2 standard errors." if x else " Boxes: quartiles; whiskers: 5% and 95%."
    failures = rows.groupby("series", sort=False)["failures"].sum()
    if counts := ", ".join(f"{count} of {name}" for name, count in failures.items() if count):
        note += f" {failures.sum()} failed fits are left out: {counts}."
    if title:
        figure.suptitle(as_text(title), fontsize="large")
    figure.supxlabel(as_text(note), fontsize="small", alpha=0.7, wrap=True)
    return figure


def _curves(axes: Any, panel: pd.DataFrame, x: str, styles: dict[str, Any]) -> dict[str, Any]:
    lines, places = {}, panel[x].dropna().unique()
    is_number = pd.api.types.is_numeric_dtype(panel[x])
    for series, curve in panel.groupby("series", sort=False):
        style = styles[series] | ({} if len(curve) <= 25 else {"marker": ""})
        if curve[x].isna().all():  # an estimator without that parameter is a level to compare with
            curve, style = (
                curve.iloc[[0] * len(places)].assign(**{x: places}),
                style | {"marker": ""},
            )
        curve = curve.sort_values(x) if is_number else curve.astype({x: str})
        at, mean, error = (curve[key].to_numpy() for key in (x, "mean", "mcse"))
        (lines[series],) = axes.plot(at, mean, **{"markersize": 3.5} | style)
        axes.fill_between(
            at, mean - 2 * error, mean + 2 * error, color=style["color"], alpha=0.15, linewidth=0
        )
    if is_number and len(places):  # even those at which every fit failed
        axes.update_datalim([(place, 1) for place in places], updatey=False)
    axes.set_xlabel(_AXIS_TITLES.get(x, x))
    if is_number and len(places) and places.min() > 0 and places.max() >= 20 * places.min():
        axes.set_xscale("log")
        log_ticks(axes.xaxis, places.min(), places.max())
    if x == "fraction":
        axes.xaxis.set_major_formatter(PercentFormatter(1))
    return lines


def _boxes(axes: Any, panel: pd.DataFrame, styles: dict[str, Any]) -> None:
    names = {"q05": "whislo", "q25": "q1", "median": "med", "q75": "q3", "q95": "whishi"}
    boxes = (
        panel.rename(columns=names).assign(label=panel["series"].map(as_text)).to_dict("records")
    )
    drawn = axes.bxp(boxes, showfliers=False, patch_artist=True, medianprops={"color": "black"})
    for box, series in zip(drawn["boxes"], panel["series"], strict=True):
        box.set(facecolor=(styles[series]["color"], 0.4), edgecolor=styles[series]["color"])
    if panel["series"].str.len().sum() > 30:
        for label in axes.get_xticklabels():
            label.set(rotation=30, horizontalalignment="right")
