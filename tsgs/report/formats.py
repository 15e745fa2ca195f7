"""A table, and its forms: terminal, CSV, Markdown and LaTeX. Labels stay text in each."""

import re
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import pandas as pd
import rich.table
from rich import box
from rich.console import Console
from rich.text import Text

from tsgs.core.csv_files import write_csv
from tsgs.core.files import write_text

_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "±": r"$\pm$",
    "†": r"\dag{}",
}
# What a page of the article class holds at \footnotesize, in characters and in rows.
_LATEX_WIDTH, _LATEX_HEIGHT = 72, 40
_LATEX_FLOATS = 12  # LaTeX stops if too many wait to be placed


@dataclass
class Table:
    """Text to show, and the numbers behind it for the CSV file."""

    name: str
    title: str
    note: str
    header: list[list[str]]  # one list for each line of the heading
    rows: list[list[str]]  # a row whose first cell starts with a space is a detail of the one above
    data: pd.DataFrame | None = None


def write_table(table: Table, folder: Path) -> list[Path]:
    """Write the table as CSV, Markdown and LaTeX; return the files."""
    csv, markdown, latex = (folder / f"{table.name}.{kind}" for kind in ("csv", "md", "tex"))
    assert table.data is not None
    write_csv(csv, table.data.assign(note=table.note))
    write_text(markdown, as_markdown(table))
    write_text(latex, as_latex(table))
    return [csv, markdown, latex]


def as_markdown(table: Table) -> str:
    """Return the table in GitHub's Markdown."""

    def escaped(text: str) -> str:
        return re.sub(r"([\\`*_\[\]<|&$~])", r"\\\1", " ".join(text.split()))

    def line(cells: list[str]) -> str:
        detail = _is_detail(cells)
        texts = [f"*{escaped(cell)}*" if detail and cell else escaped(cell) for cell in cells]
        return f"| {' | '.join(texts)} |"

    heading = [" ".join(parts).strip() for parts in zip(*table.header, strict=True)]
    lines = [line(heading), "|:--" + "|--:" * (len(heading) - 1) + "|", *map(line, table.rows)]
    return "\n".join([f"**{escaped(table.title)}**", "", *lines, "", escaped(table.note), ""])


def as_latex(table: Table) -> str:
    """Return the table as LaTeX floats that need no package and fit an article's page."""

    def escaped(text: str) -> str:
        text = re.sub(r"(^| )'", r"\1`", " ".join(text.split()))  # an opening quote
        return "".join(_LATEX.get(character, character) for character in text)

    def line(cells: list[str], part: list[int]) -> str:
        form = r"{{\scriptsize {}}}" if _is_detail(cells) else "{}"
        return " & ".join(form.format(escaped(cells[j])) for j in part) + r" \\"

    title = re.sub(r"^Table \d\. ", "", table.title)  # LaTeX numbers its own tables
    first = rf"\caption{{{escaped(title)}. {escaped(table.note)}}}"
    later = rf"\addtocounter{{table}}{{-1}}\caption{{{escaped(title)}, continued.}}"
    lines = []
    pieces = product(_pages(table.rows, _LATEX_HEIGHT), _parts(table, _LATEX_WIDTH))
    for index, (rows, part) in enumerate(pieces):
        if index and index % _LATEX_FLOATS == 0:
            lines.append(r"\clearpage")
        lines += [
            r"\begin{table}[htp]",
            later if index else first,
            r"\smallskip\centering\footnotesize\setlength{\tabcolsep}{3pt}",
            rf"\begin{{tabular}}{{l{'r' * (len(part) - 1)}}}",
            r"\hline",
            *(line(cells, part) for cells in table.header),
            r"\hline",
            *(line(cells, part) for cells in rows),
            r"\hline",
            r"\end{tabular}",
            r"\end{table}",
        ]
    return "\n".join(lines) + "\n"


def show(table: Table, console: Console) -> None:
    """Print the table, in as many parts as the terminal's width asks for."""
    console.print(Text(f"\n{printable(table.title)}", "bold"))
    for part in _parts(table, console.width):
        grid = rich.table.Table(box=box.SIMPLE_HEAD, show_edge=False, padding=(0, 0, 0, 1))
        for j in part:
            heading = Text("\n".join(printable(line[j]) for line in table.header))
            grid.add_column(heading, justify="right" if j else "left", overflow="fold")
        for row in table.rows:
            style = "dim" if _is_detail(row) else ""
            grid.add_row(*(Text(printable(row[j]), style) for j in part))
        console.print(grid)
    if table.note:
        console.print(Text(printable(table.note), "italic"))


def _is_detail(row: list[str]) -> bool:
    return row[0].startswith(" ")


def _parts(table: Table, width: int) -> list[list[int]]:
    """Split the columns into runs of at most `width` characters, each led by the labels."""
    columns = zip(*table.header, *table.rows, strict=True)
    widths = [max(map(len, column)) + 2 for column in columns]
    parts = [[0]]
    for index in range(1, len(widths)):
        if len(parts[-1]) > 1 and sum(widths[j] for j in [*parts[-1], index]) > width:
            parts.append([0])
        parts[-1].append(index)
    return parts


def _pages(rows: list[list[str]], height: int) -> list[list[list[str]]]:
    """Split the rows into runs of about `height`, keeping details with the row above them."""
    pages: list[list[list[str]]] = [[]]
    for row in rows:
        if len(pages[-1]) >= height and not _is_detail(row):
            pages.append([])
        pages[-1].append(row)
    return pages


def printable(text: str) -> str:
    """Return text without the control characters that a terminal would obey."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", text)
