"""Which figures a report has for one metric of a study."""

import functools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from tsgs.core.formatting import capitalised, slug
from tsgs.plot.study.curves import Layout, best_x, draw, points_along
from tsgs.plot.study.ranking import draw_ratios
from tsgs.plot.study.tradeoff import draw_tradeoff, why_no_tradeoff
from tsgs.plot.style import Picture
from tsgs.report.study.standing import Standing
from tsgs.report.study.tables import describe
from tsgs.study.cells import Cells, Status
from tsgs.study.config.manifest import Goal
from tsgs.study.labels import STORED, data_settings

_PANELS_OF_A_PAGE = 12
_CAP = 4  # a capped view shows what is within this factor of the best estimator's worst mean


def study_figures(cells: Cells, x: str | None = None) -> Iterator[Picture]:
    """Yield a figure for each contamination and variant: against x, or what suits each."""
    if cells.presentation.omits("figures") and not x:
        return
    kinds = [rows for _, rows in cells.rows.groupby("contamination", sort=False)]
    kinds.sort(key=lambda rows: not rows["fraction"].any())  # clean data last
    keys = set[str]()
    for along, rows in (part for kind in kinds for part in _by_x(cells.of(kind), x)):
        # Boxes that are all at 0, like those of the precision on clean data, would show nothing.
        shows = (rows["status"] != Status.NOT_APPLICABLE) & (bool(along) | (rows["value"] != 0))
        if shows.any() and (along or "median" in rows):
            key = slug(f"{cells.metric} {rows['contamination'].iloc[0]}")
            key = slug(f"{key} {along or 'boxes'}") if key in keys else key
            keys.add(key)
            yield from _pages(cells.of(rows), along, key)
    is_tuned = (cells.rows.filter(regex=r"^estimator\.").nunique() > 1).any()
    if is_tuned and not why_no_tradeoff(cells):
        title = f"Worst {cells.quantity} against efficiency"
        drawing = functools.partial(draw_tradeoff, cells, Layout(None))
        yield Picture(slug(f"tradeoff {cells.metric}"), title, drawing, resizable=True)


def _by_x(cells: Cells, x: str | None) -> Iterator[tuple[str | None, pd.DataFrame]]:
    """Yield the rows with the setting to draw them against. Those that lack it get another."""
    rows = cells.rows
    along = x if x and x in rows and rows[x].nunique() > 1 else best_x(cells)
    if along and not along.startswith("estimator.") and (lacks := rows[along].isna()).any():
        yield along, rows[~lacks]
        yield from _by_x(cells.of(rows[lacks]), None)
    else:
        yield along, rows


def _pages(cells: Cells, x: str | None, key: str) -> Iterator[Picture]:
    """Yield the figures of one contamination."""
    rows, layout = cells.rows, Layout(x, as_boxes=not x)
    without = cells.presentation.report.get(key, {}).get("without", [])
    if (kept := ~rows["estimator"].isin(without)).any() and not kept.all():
        labels = ", ".join(rows.loc[~kept, "label"].unique())
        rows, layout = rows[kept], replace(layout, remark=f"Not shown: {labels}.")
    varying = [c for c in data_settings(rows) if c != x and rows[c].nunique(dropna=False) > 1]
    variants = rows.groupby(STORED.settings(rows, varying), sort=False)
    for variant, own in variants:
        words = [cells.wording.column(own[:1], c).iloc[0] for c in ["contamination", *varying]]
        usual = f"{capitalised(cells.quantity if x else cells.title)}: "
        usual += ", ".join(filter(None, words))
        item, points = cells.presentation.item(key, usual), points_along(cells.of(own), x)
        pages = points.groupby(pd.factorize(points["panel"])[0] // _PANELS_OF_A_PAGE)
        for page, shown in pages:
            behind = [cells.of(own[own["design"].isin(shown["design"])])]
            name = slug(f"{item.file} {variant} {page + 1 if page else ''}")
            title = item.title if len(variants) == 1 and not page else usual
            yield Picture(name, title, functools.partial(draw, behind, layout), resizable=True)
            if x and cells.goal == Goal() and (cap := _cap(shown)):
                capped = functools.partial(draw, behind, replace(layout, cap=cap))
                yield Picture(f"{name}_capped", f"{usual}, up to {cap:g}", capped, True, True)


def _cap(points: pd.DataFrame) -> float | None:
    """Return a limit for a second view, if some values are far above the best estimator's."""
    peaks = points[np.isfinite(points["value"])].groupby(["panel", "series"])["value"].max()
    cap = float(f"{_CAP * peaks.groupby('panel').min().max():.0e}")
    return cap if 0 < 5 * cap < peaks.max() else None


def ranking_figures(standing: Standing, suffix: str) -> Iterator[Picture]:
    """Yield the figure of the ranking, if there is one over several designs."""
    if (ratios := standing.ratios) is not None:
        entries = standing.entries.loc[ratios.index].assign(ratio=ratios)
        if entries["design"].nunique() > 1:
            order = list(standing.ranking(ratios).index)
            title = f"Ratio to the best estimator, by the {describe(standing.cells)}"
            drawing = functools.partial(draw_ratios, standing.cells, entries, order)
            yield Picture(f"ranking{suffix}", title, drawing, resizable=True)
