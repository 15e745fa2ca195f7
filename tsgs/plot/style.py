"""The look that all figures share."""

import contextlib
import functools
import io
import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import matplotlib.style
from matplotlib.figure import Figure
from matplotlib.mathtext import MathTextParser
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator

from tsgs.core.formatting import printable, with_math

# Okabe and Ito's palette, for colour-blind readers.
BLUE, VERMILION, GREY = "#0072B2", "#D55E00", "#777777"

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
    label = "\n".join(map(printable, label.split("\n")))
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
