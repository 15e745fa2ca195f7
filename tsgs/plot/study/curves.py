"""Drawing a summary: curves against a setting, and box plots where nothing is swept."""

import functools
import math
import textwrap
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from tsgs.core.errors import StudyError
from tsgs.core.formatting import percent, slug
from tsgs.plot.style import (
    Picture,
    add_legend,
    add_note,
    as_text,
    check_width,
    line_styles,
    log_ticks,
    new_figure,
    set_title,
    type_for,
)
from tsgs.study.config.manifest import Goal
from tsgs.study.labels import (
    axis_title,
    caption,
    data_settings,
    in_words,
    joined,
    series_of,
)
from tsgs.study.selection import Names, Selection, Where, known_setting, listed, select
from tsgs.study.statistics.comparison import proportion_limits, usable_count, worst_points
from tsgs.study.statistics.focus import FIRST_STAGE
from tsgs.study.statistics.summary import ERRORS, setting_columns
from tsgs.study.storage.results import open_results

MOST_PANELS = 48
_PANELS_OF_A_PAGE = 12
_CURVE = 3  # values of a setting make a curve of it
_CAP = 4  # a capped view shows what is within this factor of the best estimator's worst mean


class _Layout(NamedTuple):
    selection: Selection
    x: str | None  # None for box plots
    styles: dict[str, Any] | None = None
    cap: float | None = None
    is_log: dict[str, bool] | None = None  # for the axes whose scale is chosen
    note: str = ""


def curves(
    summary_or_folder: Any,
    x: str | None = "k",
    metric: str | None = None,
    *,
    statistic: str | None = None,
    estimators: Names = None,
    where: Where = None,
    linear: Names = None,
    log: Names = None,
    cap: float | None = None,
    width: float | None = None,
) -> Figure:
    """Plot each estimator's mean against a setting, with a panel for each value of the others.

    Parameters
    ----------
    summary_or_folder : Study, DataFrame or path
        What `run_study` returns, a summary or some of its rows, or a results folder.
    x : str or None, default="k"
        Any swept setting, such as "fraction", "n" or "alpha". If k has more than three values too,
        each point is the worst case over k. None takes the setting that suits the study.
    metric : str, optional
        The metric on the other axis, which is the study's first by default.
    statistic, estimators, where : optional
        As for `tsgs.table`.
    linear, log : {"x", "y", "x,y"}, optional
        The axes to give such a scale. Otherwise the range of the values decides.
    cap : float, optional
        End the axis at this value, so that estimators that break down leave the picture. That axis
        is linear unless `log` names it.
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
    selection = select(open_results(summary_or_folder), metric, statistic, estimators, where)
    x = x or next(iter(selection.presentation.searched), None) or _best_x(selection)
    if not x and statistic in ("sd", "rms"):
        raise StudyError(f"Nothing is swept, and box plots do not show the {statistic}. Name an x.")
    x = x and swept_setting(x, selection)
    return _draw(_Layout(selection, x, None, cap, scales(linear, log)), width)


def swept_setting(name: str, selection: Selection) -> str:
    """Return the column of a setting that a figure can run over."""
    searched = selection.presentation.searched
    if name in searched or (column := known_setting(name, selection.rows)) in searched:
        raise StudyError(
            f"{name} was searched, not swept. The report shows the loss around each worst point."
        )
    return column


def scales(linear: Names, log: Names) -> dict[str, bool]:
    """Return whether each of the named axes is logarithmic."""
    straight, logarithmic = ({*"".join(listed(names))} - {","} for names in (linear, log))
    if (straight | logarithmic) - {"x", "y"} or straight & logarithmic:
        raise StudyError(
            "linear and log each take x, y or x,y, and an axis can be only one of them."
        )
    return {axis: axis in logarithmic for axis in straight | logarithmic}


def study_figures(selection: Selection, x: str | None = None) -> Iterator[Picture]:
    """Yield a figure for each contamination and variant: against x, or what suits each."""
    presentation, metric = selection.presentation, selection.metric
    if presentation.omits("figures") and not x:
        return
    groups, keys = [], set[str]()
    kinds = [some for _, some in selection.rows.groupby("contamination", sort=False)]
    kinds.sort(key=lambda some: not some["fraction"].any())  # clean data last
    for chosen, some in (part for rows in kinds for part in _by_x(selection.of(rows), x)):
        # Boxes that are all at 0, like those of the precision on clean data, would show nothing.
        shows = some["value"].notna() & (bool(chosen) | (some["value"] != 0))
        if (chosen or "median" in some) and (shows | (some["failures"] > 0)).any():
            groups.append((chosen, some, _along(selection.of(some), chosen)))
    for chosen, rows, points in groups:
        key = slug(f"{metric} {rows['contamination'].iloc[0]}")
        if key in keys:
            key = slug(f"{key} {chosen or 'boxes'}")
        keys.add(key)
        what = selection.quantity if chosen else selection.title
        without = presentation.report.get(key, {}).get("without", [])
        if (kept := ~points["estimator"].isin(without)).any() and not kept.all():
            points, note = points[kept], f"Not shown: {', '.join(without)}."
        else:
            note = ""
        is_numbered = points["variant"].nunique() == 1
        for (variant, setting), some in points.groupby(["variant", "setting"], sort=False):
            plain = f"{what[0].upper()}{what[1:]}: {setting}"
            item, panels = presentation.item(key, plain), some["panel"].unique()
            for page, start in enumerate(range(0, len(panels), _PANELS_OF_A_PAGE), 1):
                shown = some[some["panel"].isin(panels[start : start + _PANELS_OF_A_PAGE])]
                behind = rows[
                    rows["design"].isin(shown["design"])
                    & rows["estimator"].isin(shown["estimator"])
                ]
                layout = _Layout(selection.of(behind), chosen, note=note)
                name = slug(f"{item.file} {variant} {page if start else ''}")
                title = item.title if is_numbered and not start else plain
                yield Picture(name, title, functools.partial(_draw, layout), resizable=True)
                if chosen and selection.goal == Goal() and (cap := _cap(shown)):
                    draw = functools.partial(_draw, layout._replace(cap=cap))
                    title = f"{plain}, up to {cap:g}"
                    yield Picture(f"{name}_capped", title, draw, resizable=True, is_secondary=True)


def _by_x(selection: Selection, x: str | None) -> Iterator[tuple[str | None, pd.DataFrame]]:
    """Yield the rows with the setting to draw them against. Those that lack it get another."""
    rows = selection.rows
    chosen = x if x and x in rows and rows[x].nunique() > 1 else _best_x(selection)
    if chosen and not chosen.startswith("estimator.") and (lacks := rows[chosen].isna()).any():
        yield chosen, rows[~lacks]
        yield from _by_x(selection.of(rows[lacks]), None)
    else:
        yield chosen, rows


def _best_x(selection: Selection) -> str | None:
    """Return k if it makes a curve, or else the number with the most values; None for box plots."""
    rows = selection.rows
    numbers = rows[["k", "fraction", "p", "n", *setting_columns(rows)]].select_dtypes("number")
    counts = numbers.drop(columns="seed", errors="ignore").nunique()
    counts["n"] = rows.groupby("p")["n"].nunique().max()  # an n that follows p is not swept
    if selection.presentation.is_undeclared or counts["k"] >= _CURVE:
        return "k" if counts["k"] else None
    if counts.max() >= _CURVE or (counts["k"] and counts.max() > 1):
        return str(counts.idxmax())
    return None if "median" in rows or not counts["k"] else "k"


def _along(selection: Selection, x: str | None) -> pd.DataFrame:
    """Return the points of curves along x, with the `setting` and `panel` that each is in."""
    rows = selection.rows
    if x and not x.startswith("estimator."):
        rows = rows[rows[x].notna()]
    over_k = x not in ("k", None) and rows["k"].nunique() > _CURVE
    parts = [
        _sizes(rows, x),
        rows["fraction"].map(lambda f: f"{percent(f)} outliers" if f and x != "fraction" else ""),
        joined(rows, ["k"] if x != "k" and not over_k and rows["k"].nunique() > 1 else []),
    ]
    varying = [c for c in data_settings(rows) if c != x and rows[c].nunique(dropna=False) > 1]
    variant, kind = joined(rows, varying), in_words(rows, "contamination", selection.presentation)
    rows = rows.assign(
        series=series_of(rows, without=[x]),
        variant=variant,
        setting=kind + variant.map(lambda text: text and f", {text}"),
        panel=[", ".join(filter(None, texts)) for texts in zip(*parts, strict=True)],
        is_worst=over_k,
    )
    keys = ["series", "setting", "panel", str(x)]
    return worst_points(rows, keys, selection.goal) if over_k else rows


def _sizes(rows: pd.DataFrame, x: str | None) -> pd.Series:
    """Return what of p and n stays the same along a curve."""
    if x not in ("p", "n"):
        return rows["size"]
    sizes = rows[["p", "n"]].drop_duplicates()
    rows = rows.assign(**{"n/p": rows["n"] / rows["p"]})
    is_paired = len(sizes) == sizes["p"].nunique() == sizes["n"].nunique()
    fixed = min(["n", "n/p"] if x == "p" else ["p"], key=lambda key: rows[key].nunique())
    return joined(rows, [] if is_paired and rows[fixed].nunique() > 1 else [fixed])


def _cap(points: pd.DataFrame) -> float | None:
    """Return a limit for a second view, if some values are far above the best estimator's."""
    peaks = points[np.isfinite(points["value"])].groupby(["panel", "series"])["value"].max()
    cap = float(f"{_CAP * peaks.groupby('panel').min().max():.0e}")
    return cap if 0 < 5 * cap < peaks.max() else None


def _draw(layout: _Layout, width: float | None = None) -> Figure:
    selection, x, chosen = layout.selection, layout.x, layout.is_log or {}
    points, latex = _along(selection, x), selection.presentation.math
    everyone = [*series_of(selection.estimators, without=[x]), *points["series"]]
    styles = line_styles(everyone, selection.presentation)
    label = selection.quantity if x else selection.title
    label = f"worst {label}" if points["is_worst"].any() else label
    points = _on_shared_replicates(points, selection.statistic)
    panels = [panel for _, panel in points.groupby(["setting", "panel"], sort=False)]
    if len(panels) > MOST_PANELS:
        raise StudyError(f"That would be {len(panels)} panels. Choose some of them with where.")
    values = points[["value", "peak"] if x else ["q05", "q95"]].to_numpy(float)
    values = values[np.isfinite(values)]
    if layout.cap is not None and values.size and values.min() >= layout.cap:
        raise StudyError(f"Nothing lies below the cap. The lowest value is {values.min():.3g}.")
    is_wide = values.size > 0 and 0 < 8 * values.min() < values.max()
    is_log = chosen.get("y", is_wide and layout.cap is None and not selection.is_proportion)
    if is_log and not (values.size and values.min() > 0):
        raise StudyError(f"The {label} is not positive throughout, so its axis must be linear.")
    with type_for(width) as is_narrow:
        figure, grid = _grid(panels, x, width, is_narrow)
        lines: dict[str, Any] = {}
        for axes, panel in zip(grid, panels, strict=True):
            setting, name = panel[["setting", "panel"]].iloc[0]
            set_title(axes, [setting, name], latex, is_narrow)
            axes.grid(visible=True, axis="both" if x else "y", alpha=0.4)
            axes.set_axisbelow(True)
            if axes.get_subplotspec().is_first_col():
                axes.set_ylabel(as_text(textwrap.fill(label, 26), latex))
            if x:
                lines |= _curves(axes, panel, layout._replace(styles=styles), is_log, is_narrow)
            else:
                _boxes(axes, panel, styles, latex, is_narrow)
        has_breakdown = bool(x) and np.isinf(points[["value", "peak"]]).any(axis=None)
        if has_breakdown and not is_log:
            grid[0].margins(y=0.15)  # room for their marks
        if is_log:
            limits = values.min() / 1.4, layout.cap or values.max() * (3 if has_breakdown else 1.4)
            grid[0].set(yscale="log", ylim=limits)
            log_ticks(grid[0].yaxis, *limits)
        elif layout.cap is not None:
            grid[0].set_ylim(values.min(initial=0), layout.cap)
        for axes, panel in zip(grid, panels if x else [], strict=False):
            _breakdowns(axes, panel, str(x), styles)
        if lines:
            add_legend(figure, lines, latex, is_narrow)
        add_note(figure, _note(layout, points), is_narrow)
    return figure


def _on_shared_replicates(points: pd.DataFrame, statistic: str) -> pd.DataFrame:
    """Give all points of a focused curve the values of its first stage, and set its peak apart.

    Otherwise the curve would leap wherever later replicates hold a rare breakdown.
    """
    if not points["is_rough"].any():
        return points.assign(peak=np.nan)
    first = [f"first_{statistic}", f"first_{ERRORS[statistic]}"]
    if first[0] not in points:  # the summary lacks the first stage
        is_first = points["planned"] <= FIRST_STAGE
        points = points.assign(
            **{first[0]: points["value"].where(is_first), first[1]: points["error"]}
        )
    peaks = {"peak": points["value"].mask(points["is_rough"])}
    return points.assign(**peaks, value=points[first[0]], error=points[first[1]])


def _grid(
    panels: list[pd.DataFrame], x: str | None, width: float | None, is_narrow: bool
) -> tuple[Figure, list[Any]]:
    count = len(panels)
    fractions = 1 if x == "fraction" else pd.concat(panels)["fraction"].nunique()
    across = fractions if 1 < fractions <= 4 else 2 if count == 4 else min(count, 3)
    across = min(across, 2) if is_narrow else across
    down = math.ceil(count / across)
    width = width or max(3.7 * across, 5.5) + 1.4
    height = (
        min(0.9 * width / across, 2.3) * down + 0.9
        if is_narrow
        else min(max(0.7 * width / across, 2.4), 3.0) * down + 0.6
    )
    figure = new_figure(width, height)
    grid = list(figure.subplots(down, across, squeeze=False, sharey=True).ravel())
    for axes in grid[count:]:
        axes.remove()
    return figure, grid[:count]


def _note(layout: _Layout, points: pd.DataFrame) -> str:
    selection = layout.selection
    rows = selection.rows[selection.rows["design"].isin(points["design"])]
    bands = "Wilson's limits at" if selection.is_proportion else "±"
    notes = [caption(rows, selection.presentation), layout.note]
    notes.append(
        f"Bands: {bands} 2 standard errors."
        if layout.x
        else "Boxes: quartiles; whiskers: 5% and 95%."
    )
    if points["peak"].notna().any():
        notes.append(
            f"Lines: the first {FIRST_STAGE} replicates. Large open markers: all replicates."
        )
    if layout.x and np.isinf(points[["value", "peak"]]).any(axis=None):
        notes.append("A triangle at the edge marks a breakdown.")
    failures = rows.groupby("series", sort=False)["failures"].sum()
    if counts := ", ".join(f"{count} of {name}" for name, count in failures.items() if count):
        notes.append(f"{failures.sum()} failed fits are left out: {counts}.")
    return " ".join(filter(None, notes))


def _curves(
    axes: Any, panel: pd.DataFrame, layout: _Layout, is_log: bool, is_narrow: bool
) -> dict[str, Any]:
    x, styles = str(layout.x), layout.styles or {}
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
        curve = curve.infer_objects().replace([np.inf, -np.inf], np.nan)
        at, value, error = (curve[key].to_numpy() for key in (x, "value", "error"))
        (lines[series],) = axes.plot(at, value, **style)
        if layout.selection.is_proportion:
            low, high = proportion_limits(value, error, usable_count(curve).to_numpy(), 2)
        else:  # on a log axis the band is that of the log, by the delta method, and stays positive
            spread = np.array([[-2], [2]]) * error
            low, high = value * np.exp(spread / value) if is_log else value + spread
        axes.fill_between(at, low, high, color=style["color"], alpha=0.15, linewidth=0)
        if curve["peak"].notna().any():
            marker = {"marker": style.get("marker") or "o", "markersize": 2 * style["markersize"]}
            axes.plot(at, curve["peak"], ls="", color=style["color"], fillstyle="none", **marker)
    axes.set_xlabel(as_text(axis_title(x)))
    if is_number and len(positions):
        axes.update_datalim([(at, 1) for at in positions], updatey=False)  # even where all failed
        is_wide = 0 < 20 * positions.min() <= positions.max()
        if (layout.is_log or {}).get("x", is_wide):
            if positions.min() <= 0:
                raise StudyError(f"{x} is not positive throughout, so its axis must be linear.")
            axes.set_xscale("log")
            log_ticks(axes.xaxis, positions.min(), positions.max() * (10 if is_narrow else 1))
    if x == "fraction":
        axes.xaxis.set_major_formatter(lambda fraction, _: percent(round(fraction, 9)))
    return lines


def _breakdowns(axes: Any, panel: pd.DataFrame, x: str, styles: dict[str, Any]) -> None:
    """Mark each infinite value at the edge of the panel, in a row for each series."""
    worst = panel["peak"].where(np.isinf(panel["peak"]), panel["value"])
    for index, (series, some) in enumerate(
        worst[np.isinf(worst)].groupby(panel["series"], sort=False)
    ):
        height, marker = (
            (0.98 - 0.035 * index, "^") if some.max() > 0 else (0.02 + 0.035 * index, "v")
        )
        at = panel.loc[some.index, x]
        style = {"color": styles[series]["color"], "transform": axes.get_xaxis_transform()}
        axes.plot(at, [height] * len(at), marker, **style)


def _boxes(
    axes: Any, panel: pd.DataFrame, styles: dict[str, Any], latex: Any, is_narrow: bool
) -> None:
    names = {"q05": "whislo", "q25": "q1", "median": "med", "q75": "q3", "q95": "whishi"}
    boxes = (
        panel.infer_objects()
        .replace([np.inf, -np.inf], np.nan)
        .rename(columns=names)
        .assign(label=[as_text(name, latex) for name in panel["series"]])
        .to_dict("records")
    )
    drawn = axes.bxp(boxes, showfliers=False, patch_artist=True, medianprops={"color": "black"})
    for box, series in zip(drawn["boxes"], panel["series"], strict=True):
        box.set(facecolor=(styles[series]["color"], 0.4), edgecolor=styles[series]["color"])
    if panel["series"].str.len().sum() > (18 if is_narrow else 30):
        for label in axes.get_xticklabels():
            label.set(rotation=45, horizontalalignment="right", rotation_mode="anchor")
