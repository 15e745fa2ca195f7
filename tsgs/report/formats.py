"""A table, and its forms for the terminal, CSV and Markdown. Labels stay text in each."""

import math
import re
import textwrap
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any, Self

import numpy as np
import pandas as pd
from rich.console import Console
from rich.text import Text

from tsgs.core.formatting import printable, with_math

BEST_IS_BOLD = "in bold"  # a note's words for the best cell, which the terminal also stars
SHORT_ERRORS = (
    "The standard error is in parentheses, in units of the last digit: 4.5(1) is 4.5 ± 0.1."
)
FULL_ERRORS = "± gives the Monte Carlo standard error."


class Cell(str):
    """The text of a cell that may be bold, end in marks, and have a shorter spelling."""

    full: str
    short: str
    marks: str
    bold: bool

    def __new__(cls, full: str, short: str = "", marks: str = "", *, bold: bool = False) -> Self:
        cell = super().__new__(cls, full + marks)
        cell.full, cell.short, cell.marks, cell.bold = full, short or full, marks, bold
        return cell


@dataclass
class Table:
    """Text to show, and the numbers behind it for the CSV file."""

    name: str
    title: str
    note: str
    header: list[list[str]]  # one list for each line; equal neighbours above the last line span
    rows: list[list[str]]  # a row whose first cell starts with a space is a detail of the one above
    data: pd.DataFrame | None = None
    lead: str = ""  # a sentence that comes before it
    is_secondary: bool = False  # left out of the terminal, and folded away in the page
    in_terminal: bool = True
    latex: Mapping[str, str | None] = field(default_factory=dict)  # for some of its labels

    @property
    def is_main(self) -> bool:
        """Whether a run prints and saves it."""
        return self.in_terminal and not self.is_secondary

    def spans(self, line: int, columns: list[int] | None = None) -> list[tuple[str, int]]:
        """Return the headings of one line of the header, each with the columns that it spans."""
        is_last = line == len(self.header) - 1
        runs = groupby(
            columns or range(len(self.header[0])),
            lambda j: j if is_last or j == 0 else [above[j] for above in self.header[: line + 1]],
        )
        return [(self.header[line][run[0]], len(run)) for run in (list(js) for _, js in runs)]

    def note_for(self, *, short: bool) -> str:
        """Return the note, with the spelling of standard errors that is in use."""
        return self.note.replace(FULL_ERRORS, SHORT_ERRORS) if short else self.note


def as_cell(text: str) -> Cell:
    """Return any text of a table as a cell."""
    return text if isinstance(text, Cell) else Cell(text)


def is_detail(row: list[str]) -> bool:
    """Return whether a row belongs to the one above it."""
    return row[0].startswith(" ")


def wrap_words(text: str, width: int, indent: str = "") -> list[str]:
    """Break a text into lines, between its words only."""
    options: Any = {"break_long_words": False, "break_on_hyphens": False}
    return textwrap.wrap(text, width, subsequent_indent=indent, **options) or [text]


def split_columns(widths: list[float], limit: float) -> list[list[int]]:
    """Split the columns into the fewest even runs of at most this width, each led by the labels."""
    columns = np.arange(1, len(widths))
    for count in range(1, len(widths)):
        parts = [[0, *run.tolist()] for run in np.array_split(columns, count)]
        if all(sum(widths[j] for j in part) <= limit + 1e-6 or len(part) == 2 for part in parts):
            return parts
    return [[0]]


def widened_for_headings(
    table: Table, widths: list[float], measure: Callable[[str], float]
) -> list[float]:
    """Return the widths of the columns, each with its share of any heading that needs more."""
    widths = list(widths)
    for line in reversed(range(len(table.header))):
        first = 0
        for text, span in table.spans(line):
            lacking = max(measure(text) - sum(widths[first : first + span]), 0)
            for j in range(first, first + span):
                widths[j] += math.ceil(lacking / span)
            first += span
    return widths


def as_markdown(table: Table) -> str:
    """Return the table in GitHub's Markdown, which has no spanning headings."""

    def escaped(text: str) -> str:
        return re.sub(r"([\\`*_\[\]<|&$~])", r"\\\1", text)

    def label(text: str) -> str:
        return with_math(" ".join(text.split()), table.latex, escaped)

    def line(row: list[str]) -> str:
        texts = [
            (f"**{label(cell.full)}**" if cell.bold else label(cell.full)) + escaped(cell.marks)
            for cell in map(as_cell, row)
        ]
        return f"| {'&emsp;' * is_detail(row)}{' | '.join(texts)} |"

    heading = [" ".join(parts).strip() for parts in zip(*table.header, strict=True)]
    lines = [line(heading), "|:--" + "|--:" * (len(heading) - 1) + "|", *map(line, table.rows)]
    paragraphs = [
        escaped(table.lead),
        f"**{label(table.title)}**",
        "\n".join(lines),
        label(table.note),
    ]
    return "\n\n".join(filter(None, paragraphs)) + "\n"


def show(table: Table, console: Console) -> None:
    """Print the table within the terminal's width: with shorter errors, or else in parts."""
    for short, gap in [(False, 2), (True, 2), (True, 1)]:
        rows = [[_terminal_text(cell, short) for cell in map(as_cell, row)] for row in table.rows]
        lengths = [max(map(len, column), default=0) for column in zip(*rows, strict=True)]
        widths = widened_for_headings(
            table,
            [length + gap for length in lengths] or [0] * len(table.header[0]),
            lambda text, gap=gap: len(text) + gap,  # type: ignore[misc]
        )
        widths[0] -= gap
        if sum(widths) <= console.width:
            break
    # A long label may reach into the room that a short number leaves.
    shared = max((len(row[0]) + gap + len(row[1]) for row in rows if row[1:]), default=math.inf)
    if shared + sum(widths[2:]) <= console.width < sum(widths):
        widths[0] = console.width - sum(widths[1:])
    # Long labels wrap before the table is split.
    widths[0] = min(widths[0], max(console.width - sum(widths[1:]), console.width // 4))
    console.print(Text(f"\n{printable(table.title)}", "bold"))
    if table.lead:
        console.print(Text(printable(table.lead)))
    for part in split_columns(widths, console.width):
        _show_part(table, rows, part, [int(widths[j]) for j in part], console)
    if note := table.note_for(short=short):
        console.print(Text(printable(note.replace(BEST_IS_BOLD, "starred")), "italic"))


def _terminal_text(cell: Cell, short: bool) -> str:
    return printable((cell.short if short else cell.full) + "*" * cell.bold + cell.marks)


def _show_part(
    table: Table, rows: list[list[str]], part: list[int], widths: list[int], console: Console
) -> None:
    rule = "─" if console.encoding.startswith("utf") else "-"  # a pipe on Windows is no UTF-8
    for line in range(len(table.header)):
        texts, first = [], 0
        for heading, span in table.spans(line, part):
            text, width = printable(heading), sum(widths[first : first + span])
            if first == 0:
                texts.append(text[:width].ljust(width))
            elif span > 1 and text:
                texts.append(" " + f" {text} "[: width - 1].center(width - 1, rule))
            else:
                texts.append(text.rjust(width))
            first += span
        console.print(Text("".join(texts).rstrip(), "bold"), soft_wrap=True)
    console.print(rule * sum(widths), soft_wrap=True)
    for cells, row in zip(table.rows, rows, strict=True):
        label, *continued = wrap_words(row[0], max(widths[0], 8), indent="    ")
        printed = Text(label)
        for j, end in zip(part[1:], np.cumsum(widths)[1:], strict=True):
            text = f" {row[j]}".rjust(end - len(printed))
            printed.append(text, "bold" if as_cell(cells[j]).bold else None)
        console.print(printed, *continued, sep="\n", soft_wrap=True)
