"""A table as LaTeX floats that need no package and fit the page of a plain article."""

import math
import re

from tsgs.report.formats import Cell, Table, as_cell, is_detail, split_columns, widened_for_headings

_ESCAPES = {
    **{character: "\\" + character for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"$\sim$",
    "^": r"\textasciicircum{}",
    "<": "$<$",
    ">": "$>$",
    "|": "$|$",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "±": r"$\pm$",
    "†": r"\dag{}",
    "‡": r"\ddag{}",
}
# In points, at \footnotesize. The widths of characters are upper bounds for Computer Modern.
_PAGE_WIDTH, _COLUMN_GAP, _NARROWEST_LABEL, _INDENT = 345.0, 5.0, 85.0, 9.0
_WIDTHS = {" .,:;'il!|[]": 2.9, "()-fjtrs": 3.4, "0123456789aceogzyvx/": 4.5, "%mMW@": 7.9}
_LINES = 44  # of one float, which leaves room for its caption and note
_FLOATS = 12  # LaTeX stops if too many wait to be placed


def as_latex(table: Table) -> str:
    """Return one float if the table fits, if need be with shorter errors, and otherwise several."""
    for short in (False, True):
        widths = _column_widths(table, short)
        if sum(widths) <= _PAGE_WIDTH:
            break
    # Long labels wrap before the table is split.
    room = max(_PAGE_WIDTH - sum(widths[1:]), _NARROWEST_LABEL)
    wraps, widths[0] = widths[0] > room, min(widths[0], room)
    label = rf"p{{{widths[0] - _COLUMN_GAP:.0f}pt}}" if wraps else "l"
    title = _escaped(re.sub(r"^Table \d+\. ", "", table.title))  # LaTeX numbers its own tables
    note = _escaped(f"{table.lead} {table.note_for(short=short)}", breakable=True)
    pieces = [
        (rows, part)
        for rows in _pages(table, widths[0] if wraps else math.inf)
        for part in split_columns(widths, _PAGE_WIDTH)
    ]
    lines = []
    for index, (rows, part) in enumerate(pieces):
        if index and index % _FLOATS == 0:
            lines.append(r"\clearpage")
        caption = rf"\addtocounter{{table}}{{-1}}\caption{{{title}, continued.}}"
        lines += [
            r"\begin{table}[htp]",
            caption if index else rf"\caption{{{title}.}}",
            rf"\smallskip\centering\footnotesize\setlength{{\tabcolsep}}{{{_COLUMN_GAP / 2}pt}}",
            rf"\begin{{tabular}}{{{label}{'r' * (len(part) - 1)}}}",
            r"\hline",
            *(_heading(table, line, part) for line in range(len(table.header))),
            r"\hline",
            *(_row(row, part, short, wraps) for row in rows),
            r"\hline",
            r"\end{tabular}",
            *([rf"\par\smallskip\raggedright {note}"] if note and not index else []),
            r"\end{table}",
        ]
    return "\n".join(lines) + "\n"


def _escaped(text: str, *, breakable: bool = False) -> str:
    text = re.sub(r"(^| )'", r"\1`", " ".join(text.split()))  # an opening quote
    if breakable:  # a dotted path or a long word may be wider than its column
        text = re.sub(r"(\S{12})(?=\S{4})", "\\1\0", text)
    return "".join(_ESCAPES.get(character, character) for character in text).replace(
        "\0", r"\penalty5000{}"
    )


def _width(text: str) -> float:
    def of(character: str) -> float:
        usual = 4.8 if character.islower() and character != "w" else 6.7
        return next((width for some, width in _WIDTHS.items() if character in some), usual)

    return sum(map(of, text)) + _COLUMN_GAP


def _column_widths(table: Table, short: bool) -> list[float]:
    def of(cell: Cell) -> float:
        text = cell.short if short else cell.full
        return (
            _width(text) * (1.12 if cell.bold else 1)
            + 5 * len(cell.marks)
            + _INDENT * text.startswith(" ")
        )

    columns = zip(table.header[-1], *table.rows, strict=True)
    widths = [max(of(as_cell(text)) for text in column) for column in columns]
    return widened_for_headings(table, widths, _width)


def _heading(table: Table, line: int, part: list[int]) -> str:
    texts, rules, first = [], [], 1
    for text, span in table.spans(line, part):
        texts.append(
            rf"\multicolumn{{{span}}}{{c}}{{{_escaped(text)}}}" if span > 1 else _escaped(text)
        )
        if span > 1 and text:
            rules.append((first, span))
        first += span
    heading = " & ".join(texts) + r" \\"
    if not rules:
        return heading
    cells, column = [], 1  # a row of rules, since two \cline would run together
    for start, span in rules:
        cells += [""] * (start - column) + [rf"\multicolumn{{{span}}}{{c}}{{\hrulefill}}"]
        column = start + span
    return heading + "[-7pt]\n" + " & ".join(cells) + r" \\"


def _row(row: list[str], part: list[int], short: bool, wraps: bool) -> str:
    texts = []
    for cell in (as_cell(row[j]) for j in part[1:]):
        text = _escaped(cell.short if short else cell.full)
        marks = rf"\textsuperscript{{{_escaped(cell.marks)}}}" if cell.marks else ""
        texts.append((rf"\textbf{{{text}}}" if cell.bold else text) + marks)
    label = r"\raggedright\hangindent=1em " * wraps + r"\quad " * is_detail(row)
    end = r" \\" if texts else r" \tabularnewline"  # \raggedright redefines the usual one
    return " & ".join([label + _escaped(row[0], breakable=wraps), *texts]) + end


def _pages(table: Table, label_width: float) -> list[list[list[str]]]:
    """Split the rows into runs that fit a page, keeping details with the row above them."""
    groups: list[list[list[str]]] = []
    for row in table.rows:
        if not (groups and is_detail(row)) or len(groups[-1]) >= _LINES // 2:
            groups.append([])
        groups[-1].append(row)
    pages: list[list[list[str]]] = [[]]
    room = lines = _LINES - 2 * len(table.header)
    room -= len(table.lead + table.note) // 80
    for group in groups:
        needed = sum(max(math.ceil(1.15 * _width(row[0]) / label_width), 1) for row in group)
        if needed > room and pages[-1]:
            pages.append([])
            room = lines
        pages[-1] += group
        room -= needed
    return pages
