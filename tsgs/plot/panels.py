"""The figures that a summary calls for: curves against k, and box plots where there is no k."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from tsgs.plot.labels import effort, percent, slug
from tsgs.plot.style import BESIDE, line_styles, log_ticks
from tsgs.study.presentation import Presentation

_MAX_PANELS = 12


class Picture(NamedTuple):
    """A figure that is drawn only when it is wanted."""

    name: str
    title: str
    draw: Callable[[], Figure]


def study_figures(rows: pd.DataFrame, shows: Presentation) -> Iterator[Picture]:
    """Yield a figure for each metric, contamination and variant."""
    if shows.omits("figures"):
        return
    styles = line_styles(rows["series"].unique(), shows)
    keys = ["metric", "contamination", "variant"]
    for (metric, contamination, variant), some in rows.dropna(subset="mean").groupby(
        keys, sort=False
    ):
        if some["k"].isna().all() and "median" not in some:
            continue
        name = shows.title("metric", metric)
        what = f"Mean {name}" if some["k"].notna().any() else name
        setting = ", ".join(filter(None, [shows.title("contamination", contamination), variant]))
        title = f"{what[0].upper()}{what[1:]}: {setting}"
        file, heading, _ = shows.item(slug(f"{metric} {contamination}"), title)
        panels = [panel for _, panel in some.groupby(["size", "fraction"], sort=False)]
        for start in range(0, len(panels), _MAX_PANELS):
            page = f" {start // _MAX_PANELS + 1}" if start else ""
            note = effort(some, shows)
            part = panels[start : start + _MAX_PANELS]
            draw = functools.partial(_draw, part, styles, name, heading, note)
            yield Picture(slug(f"{file} {variant}{page}"), heading, draw)


def _draw(
    panels: list[pd.DataFrame], styles: dict[str, Any], name: str, title: str, note: str
) -> Figure:
    rows = pd.concat(panels)
    fractions = rows["fraction"].nunique()
    across = fractions if 1 < fractions <= 4 else min(len(panels), 3)
    down = math.ceil(len(panels) / across)
    figure = Figure(figsize=(max(3.7 * across, 5.5) + 1.4, 3.0 * down + 0.8))
    grid = figure.subplots(down, across, squeeze=False, sharey=True).ravel()
    has_k = bool(rows["k"].notna().any())
    lines: dict[str, Any] = {}
    for index, (axes, panel) in enumerate(zip(grid, panels, strict=False)):
        first = panel.iloc[0]
        share = f", {percent(first['fraction'])} outliers" if first["fraction"] else ""
        axes.set_title(first["size"] + share)
        axes.grid(axis="both" if has_k else "y")
        axes.set_axisbelow(True)
        if index % across == 0:
            axes.set_ylabel(f"{'mean ' * has_k}{name}")
        if has_k:
            lines |= _curves(axes, panel, styles)
        else:
            _boxes(axes, panel, styles)
    for axes in grid[len(panels) :]:
        axes.remove()
    values = rows[["mean"] if has_k else ["q05", "q95"]].to_numpy()
    values = values[np.isfinite(values)]
    if values.size and values.min() > 0 and values.max() > 8 * values.min():
        grid[0].set_yscale("log")
        grid[0].set_ylim(values.min() / 1.4, values.max() * 1.4)
        log_ticks(grid[0].yaxis, values.min(), values.max())
    if lines:
        figure.legend(lines.values(), lines.keys(), loc=BESIDE, handlelength=3.5)
    note += " Bands: ± 2 standard errors." if has_k else " Boxes: quartiles; whiskers: 5% and 95%."
    if rows["failures"].any():
        note += f" {rows['failures'].sum()} failed fits are left out."
    figure.suptitle(title, fontsize=11)
    figure.supxlabel(note, fontsize=7.5, color="#555555", wrap=True)
    return figure


def _curves(axes: Any, panel: pd.DataFrame, styles: dict[str, Any]) -> dict[str, Any]:
    lines = {}
    for series, curve in panel.groupby("series", sort=False):
        k, mean, error = curve.sort_values("k")[["k", "mean", "mcse"]].to_numpy().T
        style = styles[series] | ({} if len(k) <= 25 else {"marker": ""})
        (lines[series],) = axes.plot(k, mean, linewidth=1.5, markersize=3.5, **style)
        axes.fill_between(
            k, mean - 2 * error, mean + 2 * error, color=style["color"], alpha=0.15, linewidth=0
        )
    axes.set_xlabel("size of the outliers, k")
    low, high = panel["k"].min(), panel["k"].max()
    if low > 0 and high >= 20 * low:
        axes.set_xscale("log")
        log_ticks(axes.xaxis, low, high)
    return lines


def _boxes(axes: Any, panel: pd.DataFrame, styles: dict[str, Any]) -> None:
    names = {"q05": "whislo", "q25": "q1", "median": "med", "q75": "q3", "q95": "whishi"}
    boxes = panel.rename(columns=names | {"series": "label"}).to_dict("records")
    drawn = axes.bxp(boxes, showfliers=False, patch_artist=True, medianprops={"color": "black"})
    for box, series in zip(drawn["boxes"], panel["series"], strict=True):
        box.set(facecolor=(styles[series]["color"], 0.4), edgecolor=styles[series]["color"])
    if panel["series"].str.len().sum() > 30:
        for label in axes.get_xticklabels():
            label.set(rotation=30, horizontalalignment="right")
