"""The look that all figures share."""

import contextlib
import functools
import io
import re
import textwrap
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import cycle
from typing import TYPE_CHECKING, Any

import matplotlib.style
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.mathtext import MathTextParser
from matplotlib.textpath import text_to_path
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator

from tsgs.core.formatting import with_math

if TYPE_CHECKING:  # it loads far more than drawing needs
    from tsgs.study.config.manifest import Presentation

# Okabe and Ito's palette, and some of Paul Tol's, for colour-blind readers.
BLUE, VERMILION, GREY = "#0072B2", "#D55E00", "#777777"
_DASHED, _DOTTED, _DASH_DOT = (0, (4, 2)), (0, (1, 1.5)), (0, (5, 1.5, 1, 1.5))
_SPARE_COLOURS = [VERMILION, "#332288", "#117733", "#AA4499", "#999933", "#88CCEE", "#882255"]

BESIDE: Any = "outside right center"  # for legends; matplotlib's annotations lack this place

_LETTER_WIDTH = 0.56  # of the type size; a little over the average in DejaVu Sans
_SETTINGS = {
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 10,
    "legend.frameon": False,
    "savefig.dpi": 150,
    "pdf.fonttype": 42,
}


@dataclass(frozen=True)
class Picture:
    """A figure that is drawn only when it is wanted."""

    name: str
    title: str
    draw: Callable[..., Figure]
    resizable: bool = False  # `draw` takes a width in inches
    is_secondary: bool = False  # folded away in the page, and left out of a brief report


@contextlib.contextmanager
def house_style() -> Iterator[None]:
    """Draw and save inside this, whatever the user's matplotlib settings are."""
    with matplotlib.style.context(["default", _SETTINGS]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


class _Shown(Figure):
    """A figure that a notebook displays, though pyplot knows nothing of it."""

    def _repr_png_(self) -> bytes:
        return render(self, "png")

    def savefig(self, *args: Any, **kwargs: Any) -> None:
        """Save it with embedded TrueType fonts, since journals refuse the default Type 3."""
        with matplotlib.rc_context({"pdf.fonttype": 42, "ps.fonttype": 42}):
            super().savefig(*args, **kwargs)


def check_width(width: float | None) -> None:
    """Refuse a width in inches that is too small for readable type, or is in other units."""
    if width is not None and not 2.5 <= width <= 20:
        raise ValueError(f"width is in inches, from 2.5 to 20, not {width}. A column is about 3.3.")


@contextlib.contextmanager
def type_for(width: float | None) -> Iterator[bool]:
    """Use 7-point type inside this if a figure of this width is narrow, and yield whether it is."""
    is_narrow = width is not None and width < 5
    small: Any = {"font.size": 7, "axes.titlesize": 7, "axes.titlepad": 3, "lines.linewidth": 1}
    with matplotlib.rc_context(small if is_narrow else {}):
        yield is_narrow


def new_figure(width: float, height: float) -> Figure:
    """Return a figure in the current style that no global state holds on to."""
    return _Shown(figsize=(width, height), layout="constrained")


def as_text(label: str, latex: Mapping[str, str | None] | None = None) -> str:
    """Return a label that matplotlib takes for mathematics only where `latex` declares that."""
    if matplotlib.rcParams["text.usetex"]:
        return with_math(label, latex or {}, lambda text: re.sub("([$%&#_])", r"\\\1", text))
    drawable = {
        name: math if math and _is_mathtext(math) else None for name, math in (latex or {}).items()
    }
    return with_math(label, drawable, lambda text: text.replace("$", r"\$"))


@functools.cache
def _is_mathtext(latex: str) -> bool:
    """Return whether matplotlib can draw some LaTeX, of which it knows only a part."""
    try:
        MathTextParser("path").parse(latex)
    except ValueError:
        return False
    return True


def set_title(axes: Any, parts: list[str], latex: Any, is_narrow: bool) -> None:
    """Title a panel, with as many lines as its share of the figure's width needs."""
    room = 72 * (axes.figure.get_figwidth() - (0.5 if is_narrow else 2.2))  # points
    room /= axes.get_subplotspec().get_gridspec().ncols
    font = FontProperties(size=matplotlib.rcParams["axes.titlesize"])

    def fits(line: str) -> bool:
        return bool(text_to_path.get_text_width_height_descent(line, font, False)[0] <= room)

    lines = [", ".join(filter(None, parts))]
    if is_narrow or not fits(lines[0]):
        lines = []
        for first, *others in (part.split(", ") for part in parts if part):
            lines.append(first)
            for setting in others:
                longer = f"{lines[-1]}, {setting}"
                lines[-1:] = [longer] if fits(longer) else [lines[-1], setting]
    axes.set_title(as_text("\n".join(lines), latex))


def add_note(figure: Figure, note: str, is_narrow: bool) -> None:
    """Write a caption under a figure, so that it can stand alone."""
    size = 6 if is_narrow else FontProperties(size="small").get_size_in_points()
    # Matplotlib's own wrapping measures the text again for each word, every time that it is drawn.
    letters = int(72 * figure.get_figwidth() / (_LETTER_WIDTH * size))
    lines = textwrap.fill(note, letters, break_on_hyphens=False)
    figure.supxlabel(as_text(lines), fontsize=size, color="0.3")


def add_legend(figure: Figure, lines: dict[str, Any], latex: Any, is_narrow: bool) -> None:
    """Name some lines, beside a figure or above a narrow one."""
    labels = [as_text(label, latex) for label in lines]
    if not is_narrow:
        legend = figure.legend(lines.values(), labels, loc=BESIDE, handlelength=3.5)
        height = legend.get_window_extent().height / figure.dpi
        figure.set_figheight(max(figure.get_figheight(), height + 1.6))  # clear of the note
        return
    entry = 0.42 + 0.06 * max(map(len, lines))  # inches
    columns = max(int(figure.get_figwidth() / entry), 1)
    above: Any = "outside upper center"
    legend = figure.legend(
        lines.values(),
        labels,
        loc=above,
        ncols=columns,
        handlelength=2.8,
        handletextpad=0.4,
        columnspacing=0.9,
    )
    height = legend.get_window_extent().height / figure.dpi
    figure.set_figheight(figure.get_figheight() + max(height - 0.5, 0))


def line_styles(series: Iterable[str], presentation: "Presentation") -> dict[str, dict[str, Any]]:
    """Give each series the line that its estimator declares, or else a spare one."""
    declared = {label: presentation.declared("estimator", label, "line") for label in series}
    taken = {line.get("color") for line in declared.values() if line}
    colours = [colour for colour in _SPARE_COLOURS if colour not in taken] or _SPARE_COLOURS
    spare = zip(cycle(colours), cycle(["-", _DASHED, _DOTTED, _DASH_DOT]), cycle("hpXd8"))
    return {
        label: {"color": GREY} | line
        if line
        else dict(zip(("color", "linestyle", "marker"), next(spare), strict=True))
        for label, line in declared.items()
    }


def log_ticks(axis: Any, low: float, high: float) -> None:
    """Label a logarithmic axis with plain numbers, as densely as its range allows."""
    steps = (1,) if high > 500 * low else (1, 2, 5) if high > 6 * low else (1, 1.5, 2, 3, 5, 7)
    axis.set_major_locator(LogLocator(subs=steps, numticks=12))
    axis.set_major_formatter(FuncFormatter(lambda v, _: f"{v:,.10g}"))
    axis.set_minor_locator(NullLocator())  # they would take a third of the drawing


def laid_out(figure: Figure) -> Figure:
    """Fix the layout of a finished figure, which matplotlib would work out anew for each file."""
    if engine := figure.get_layout_engine():
        figure.set_dpi(matplotlib.rcParams["savefig.dpi"])
        engine.execute(figure)
        figure.set_layout_engine(None)
    return figure


def render(figure: Figure, kind: str) -> bytes:
    """Return the figure in a format, such as png or pdf, so that it is the same on every run."""
    buffer = io.BytesIO()
    varying = {"pdf": "CreationDate", "svg": "Date", "png": "Software"}.get(kind)
    figure.savefig(buffer, format=kind, metadata={varying: None} if varying else None)
    return buffer.getvalue()
