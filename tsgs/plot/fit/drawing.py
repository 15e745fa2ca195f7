"""Drawing the sketches of a fit."""

from typing import Any

import numpy as np
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.patches import Patch

from tsgs.core.arrays import Floats
from tsgs.plot.fit.sketches import CellMap, DistancePlot, Sketch
from tsgs.plot.style import (
    BLUE,
    GREY,
    VERMILION,
    as_text,
    house_style,
    log_ticks,
    new_figure,
    render,
)

_PLAIN = "#ececec"
_KINDS = {
    "missing": "white",
    "in an outlying row": "#b5b5b5",
    "too low": BLUE,
    "too high": VERMILION,
}


def as_picture(sketch: Sketch) -> tuple[str, bytes]:
    """Return the title and the PNG of a sketch, in the house style."""
    with house_style():
        ax = draw_cells(sketch) if isinstance(sketch, CellMap) else draw_distances(sketch)
        figure: Any = ax.figure
        # Left to itself, matplotlib would draw everything twice in order to lay it out.
        figure.set_dpi(rcParams["savefig.dpi"])
        for axis in (ax.xaxis, ax.yaxis):
            if not axis.get_label_text():  # placing it would measure every tick again
                axis.set_label_coords(0, 0)
        figure.get_layout_engine().execute(figure)
        figure.set_layout_engine(None)
        return ax.get_title().partition("\n")[0], render(figure, "png")


def draw_cells(sketch: CellMap, ax: Axes | None = None) -> Axes:
    """Draw a square for each cell or block of cells."""
    title, shares, height, width, rows, columns = sketch
    # The most flagged block gets the full colour, or a few cells in a long table would not show.
    most = shares[2:].sum(axis=0).max()
    shares = np.concatenate([shares[:2], np.sqrt(shares[2:] / (most or 1))])
    image = np.array(to_rgb(_PLAIN))
    for share, colour in zip(shares[..., None], _KINDS.values(), strict=True):
        image = image + share * (np.array(to_rgb(colour)) - image)

    down, across = image.shape[:2]
    ax = ax or new_figure(min(max(0.2 * across, 3), 9) + 3.5, 0.135 * down + 2).subplots()
    ax.pcolormesh(image, edgecolor="white", linewidth=0.5)
    skip_down, skip_across = (3 if size > 1 else 1 for size in (height, width))  # blocks need few
    names = [_short(row) for row in rows[::skip_down]]
    ax.set_yticks(np.arange(0, down, skip_down) + 0.5, names, fontsize=7)
    names = [_short(column) for column in columns[::skip_across]]
    upright = max(map(len, names)) > 3 or across > 30
    ax.set_xticks(np.arange(0, across, skip_across) + 0.5, names, rotation=90 * upright, fontsize=7)
    ax.set_ylim(down, 0)
    ax.xaxis.tick_top()
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    kinds = zip(_KINDS.items(), shares, strict=True)
    if used := [Patch(fc=colour, ec=GREY, label=kind) for (kind, colour), m in kinds if m.any()]:
        ax.legend(handles=used, loc="center left", bbox_to_anchor=(1, 0.5))
    if height * width > 1:
        title += (
            f"\nin blocks of {height:,} x {width:,} cells, of which up to {most:.0%} are flagged"
        )
    ax.set_title(title)
    return ax


def draw_distances(sketch: DistancePlot, ax: Axes | None = None) -> Axes:
    """Plot distances on all observed cells, marking the outlying rows."""
    ax = ax or new_figure(7.5, 5).subplots()
    if sketch.has_classical:
        ends = sketch.x_range
        ax.plot(ends, ends, color="black", linewidth=0.7, linestyle=":", label="equal distances")
        ax.set(
            xscale="log", xlabel="classical distance", title="Robust against classical distances"
        )
        log_ticks(ax.xaxis, *ends)
    else:
        ax.set(xlabel="row", title="Robust distances")
    size = (
        4.5 if sketch.plain.total + sketch.with_flags.total + sketch.outlying.total <= 2000 else 1.5
    )
    for label, (total, x, y), colour, marker in [
        ("other rows", sketch.plain, "#999999", "o"),
        ("other rows with flagged cells", sketch.with_flags, BLUE, "s"),
        ("outlying rows", sketch.outlying, VERMILION, "^"),
    ]:
        if total:
            ax.plot(x, y, marker, ms=size, mew=0, c=colour, alpha=0.7, label=f"{label} ({total:,})")
    (low, high), cutoff = sketch.y_range, sketch.cutoff
    ax.axhline(cutoff, color=GREY, linewidth=0.7, linestyle="--", label="cut-off for a full row")
    ax.set(yscale="log", ylabel="robust distance")
    log_ticks(ax.yaxis, low, max(high, cutoff))
    _name_points(ax, sketch.furthest)
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), markerscale=5 / size)
    return ax


def _name_points(ax: Axes, points: list[tuple[str, float, float]]) -> None:
    """Label each point that is clear of those before it."""
    ax.autoscale_view()
    named: list[Floats] = []
    for label, x, y in points:
        place = (ax.transScale + ax.transLimits).transform((x, y))
        if all((abs(place - other) > (0.15, 0.03)).any() for other in named):
            named.append(place)
            side = -1 if place[0] > 0.3 else 1
            options: Any = {"ha": "right" if side < 0 else "left", "fontsize": 7}
            ax.annotate(_short(label), (x, y), (4 * side, 2), textcoords="offset points", **options)


def _short(label: str) -> str:
    text = " ".join(label.split())
    return as_text(text if len(text) <= 24 else text[:23] + "…")
