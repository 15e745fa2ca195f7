"""The grid of panels that every figure of a study has. It measures its text, so nothing collides.

Lengths are in points.
"""

import contextlib
import functools
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.lines import Line2D
from matplotlib.textpath import text_to_path
from matplotlib.ticker import FixedLocator

from tsgs.core.errors import StudyError
from tsgs.plot.style import as_text, new_figure, type_for
from tsgs.study.labels import in_a_paragraph

MOST_PANELS = 48
_LEADING = 1.25  # the height of a line of text, over its size
_HINTING = 1.07  # by which text on a screen may be wider than its outline
_WORD = re.compile(r"(?:\\\$|\$[^$]*\$|\S)+")  # which keeps a formula whole


class Block(NamedTuple):
    """Panels that begin a row, and share the label of their vertical axis."""

    label: str
    titles: Sequence[str]


def text_width(text: str, size: float) -> float:
    """Return the width of the longest line of what `as_text` gives."""
    font = FontProperties(size=10)
    lines = (map(functools.partial(_word_width, font), _WORD.findall(t)) for t in text.split("\n"))
    return max(sum(width + 3.2 for width in line) - 3.2 for line in lines) * size / 10 * _HINTING


@functools.lru_cache(maxsize=4096)
def _word_width(font: FontProperties, word: str) -> float:
    is_math = bool(re.search(r"(?<!\\)\$", word)) and not matplotlib.rcParams["text.usetex"]
    return float(text_to_path.get_text_width_height_descent(word, font, is_math)[0])


def wrapped(text: str, room: float, size: float, *, by_commas: bool = False) -> str:
    """Break what `as_text` gives into lines that fit: at commas if asked, or else between words."""

    def pieces(part: str) -> list[str]:
        if text_width(part, size) <= room:
            return [part]
        if len(words := _WORD.findall(part)) > 1:
            return [piece for word in words for piece in pieces(word)]
        half = len(part) // 2
        return [part] if "$" in part or not half else pieces(part[:half]) + pieces(part[half:])

    lines: list[str] = []
    parts = re.split(r"(?<=,) (?![^$]*\$(?:[^$]*\$[^$]*\$)*[^$]*$)", text) if by_commas else [text]
    for piece in (piece for part in parts for piece in pieces(part)):
        if lines and text_width(f"{lines[-1]} {piece}", size) <= room:
            lines[-1] += f" {piece}"
        else:
            lines.append(piece)
    return "\n".join(lines)


def _height(texts: Sequence[str], size: float) -> float:
    return max((len(text.splitlines()) for text in texts), default=0) * size * _LEADING


class Grid:
    """A figure whose `panels` hold the axes of each block. It grows to hold all its text."""

    def __init__(
        self,
        blocks: Sequence[Block],
        across: int,
        width: float,
        latex: Mapping[str, str | None],
        height: float | None,
        beside: float,
    ) -> None:
        self.size = float(matplotlib.rcParams["font.size"])
        self._latex = latex
        self.down = sum(math.ceil(len(block.titles) / across) for block in blocks)
        self._page = 72 * width - 8
        self.height = height or float(np.clip(0.65 * self._page / across, 85, 175))  # of a panel
        label_size = _size("axes.labelsize")
        labels = [self.fitted(block.label, self.height, label_size) for block in blocks]
        margins = _height(labels, label_size) + 4.5 * self.size + beside
        self.width = (self._page - margins) / across - self.size  # of a panel
        self.figure, self.panels = new_figure(width, 1), list[list[Any]]()
        self._text_height, places, row = (
            0.0,
            self.figure.add_gridspec(self.down, across, hspace=0.08),
            0,
        )
        for block, label in zip(blocks, labels, strict=True):
            self.panels.append([])
            for start in range(0, len(block.titles), across):
                titles = self._titles(block.titles[start : start + across])
                for column, title in enumerate(titles):
                    axes = self.figure.add_subplot(places[row, column])
                    axes.set(title=title, ylabel="" if column else label, axisbelow=True)
                    self.panels[-1].append(axes)
                row += 1

    def _titles(self, titles: Sequence[str]) -> list[str]:
        size = _size("axes.titlesize")
        fitted = [self.fitted(title, self.width, size, by_commas=True) for title in titles]
        self._text_height += _height(fitted, size) + 4.5 * self.size  # with the axis below
        return fitted

    def fitted(self, text: str, room: float, size: float = 0, *, by_commas: bool = False) -> str:
        """Return a label for Matplotlib, in as many lines as it needs."""
        return wrapped(as_text(text, self._latex), room, size or self.size, by_commas=by_commas)

    def label_x(self, axes: Any, text: str) -> None:
        """Label a horizontal axis."""
        axes.set_xlabel(self.fitted(text, self.width + self.size, _size("axes.labelsize")))

    def name_ticks(self, axis: Any, labels: Sequence[str], *, are_numbers: bool) -> None:
        """Name the places 0, 1 and so on. Crowded numbers get thinned out, and words turned."""
        texts = [self.fitted(label, 12 * self.size, by_commas=True) for label in labels]
        axis.set_ticks(range(len(texts)))
        axis.set_major_formatter(lambda place, _: dict(enumerate(texts)).get(round(place), ""))
        longest = max(text_width(text, self.size) for text in texts)
        if axis.axis_name == "x" and not are_numbers and len(texts) * (longest + 3) > self.width:
            axis.set_tick_params(labelrotation=90)
            self._text_height += longest * axis.axes.get_subplotspec().is_first_col()

    def finish(self, lines: Mapping[str, Any], labels: Sequence[str], note: list[str]) -> Figure:
        """Add a legend of lines in these styles and the sentences of a note."""
        if lines:
            self._add_legend([Line2D([], [], **style) for style in lines.values()], labels)
        if note:
            text = self.fitted(in_a_paragraph(note), self._page, size := 0.85 * self.size)
            self.figure.supxlabel(text, fontsize=size, color="0.3")
            self._text_height += _height([text], size) + self.size
        self.figure.set_figheight((self.down * self.height + self._text_height) / 72)
        for axes in (axes for panels in self.panels for axes in panels):
            self._thin_out(axes.xaxis, self.width)
            self._thin_out(axes.yaxis, self.height)
        return self.figure

    def _add_legend(self, handles: list[Line2D], labels: Sequence[str]) -> None:
        size = _size("legend.fontsize")
        texts = [self.fitted(label, self._page - 6 * size, size) for label in labels]
        entry = max(text_width(text, size) for text in texts) + 4.6 * size  # with its line
        down = math.ceil(len(texts) / max(self._page // entry, 1))
        spacing = {"handlelength": 3, "handletextpad": 0.4, "columnspacing": 1.2}
        options: Any = spacing | {"loc": "outside upper center"}
        legend = self.figure.legend(handles, texts, ncols=math.ceil(len(texts) / down), **options)
        self._text_height += legend.get_window_extent().height * 72 / self.figure.dpi + size

    def _thin_out(self, axis: Any, length: float) -> None:
        """Leave out every second tick, or more, until their labels stay apart."""
        low, high = sorted(axis.get_view_interval())
        ticks = np.array([tick for tick in axis.get_majorticklocs() if low <= tick <= high])
        texts = axis.get_major_formatter().format_ticks(ticks)
        is_across = axis.axis_name == "x" and not axis.get_tick_params().get("rotation")
        sizes = np.array(
            [text_width(t, self.size) if is_across else _height([t], self.size) for t in texts]
        )
        start, end, *places = axis.get_transform().transform(np.r_[low, high, ticks])
        for step in range(1, len(ticks) + 1):
            gaps = np.diff(places[::step]) * length / (end - start)
            if (gaps > (sizes[::step][1:] + sizes[::step][:-1]) / 2 + 3 * is_across).all():
                axis.set_major_locator(FixedLocator(ticks[::step].tolist()))
                return


def _size(setting: Any) -> float:
    return float(FontProperties(size=matplotlib.rcParams[setting]).get_size_in_points())


@contextlib.contextmanager
def grid_of(
    blocks: Sequence[Block],
    width: float | None,
    latex: Mapping[str, str | None],
    *,
    across: int = 0,
    height: float | None = None,
    beside: float = 0,
) -> Iterator[Grid]:
    """Yield a grid `width` inches wide, to be filled in the size of type that suits that.

    It has at most `across` panels in a row, each `height` high, and room `beside` them for more.
    """
    if width is not None and not 2.5 <= width <= 20:
        raise ValueError(f"width is in inches, from 2.5 to 20, not {width}. A column is about 3.3.")
    if (count := sum(len(block.titles) for block in blocks)) > MOST_PANELS * len(blocks):
        raise StudyError(f"That would be {count} panels. Choose some of them with where.")
    most = max(len(block.titles) for block in blocks)
    across = min(most, across or (2 if most == 4 else 3), int((width or 20) / 1.4))
    with type_for(width):
        yield Grid(blocks, across, width or max(3.2 * across + 0.8, 6.5), latex, height, beside)


def share_y(panels: Sequence[Any]) -> None:
    """Give some panels one vertical scale, with its numbers at the left of each row."""
    for axes in panels[1:]:
        axes.sharey(panels[0])
        axes.tick_params(labelleft=axes.get_subplotspec().is_first_col())
