"""A table as LaTeX floats that need no package and fit the page of a plain article."""

import math
import re
import unicodedata

from tsgs.core.formatting import printable, slug, with_math
from tsgs.report.formats import (
    Cell,
    Table,
    as_cell,
    is_detail,
    split_columns,
    widened_for_headings,
    wrap_words,
)

_SIGNS = {
    "sim": "~", "pm": "±", "geq": "≥", "leq": "≤", "neq": "≠", "approx": "≈", "equiv": "≡",
    "propto": "∝", "infty": "∞", "cdot": "·", "div": "÷", "to": "→", "gets": "←", "in": "∈",
    "partial": "∂", "nabla": "∇", "sum": "∑", "prod": "∏", "surd": "√", "ell": "\u2113",
    "times": "\u00d7",
}  # fmt: skip
_ESCAPES = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **{character: f"${character}$" for character in "<>|"},
    **{character: f"{{{character}}}" for character in "[]*"},
    **{sign: f"$\\{name}$" for name, sign in _SIGNS.items()},
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "†": r"\dag{}",
    "‡": r"\ddag{}",
    "°": r"$^\circ$",
    "\N{MINUS SIGN}": "$-$",
    "\N{FRACTION SLASH}": "/",
}
_KNOWN_TO_LATEX = "ßæÆœŒøØłŁ§¶£¡¿…\u2013\u2014\u2018\u2019“”"
_GREEK_CAPITALS = "ΓΔΘΛΞΠΣΦΨΩ"  # the others look like Latin letters, and have no command
_MARKS = "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327"
_ACCENTS = dict(zip(_MARKS, "`'^~=u.\"rHvc", strict=True))
# In points, at \footnotesize. The widths of characters are upper bounds for Computer Modern.
_PAGE_WIDTH, _COLUMN_GAP, _NARROWEST_LABEL, _INDENT = 345.0, 4.0, 60.0, 9.0
_WIDTHS = {" .,:;'il!|[]": 2.9, "()-fjtrs": 3.4, "0123456789aceogzyvx/": 4.5, "%mMW@": 7.9}
_LINES = 44  # of one float, which leaves room for its caption and note
_HEADING_LENGTH = 12  # characters of one line, where headings must wrap
_FLOATS = 12  # LaTeX stops if too many wait to be placed


def as_latex(table: Table) -> str:
    """Return one float if the table fits, if need be with shorter errors, and otherwise several."""
    for short, wraps_headings in [(False, False), (False, True), (True, True)]:
        widths = _column_widths(table, short, wraps_headings)
        if sum(widths) <= _PAGE_WIDTH:
            break
    # Long labels wrap before the table is split. If it must be split, they get more room again.
    room = _PAGE_WIDTH - sum(widths[1:])
    room = room if room >= _NARROWEST_LABEL else 1.5 * _NARROWEST_LABEL
    wraps, widths[0] = widths[0] > room, min(widths[0], room)
    spare = 0 if wraps else max(_PAGE_WIDTH - sum(widths), 0) / len(widths)
    gap = min(_COLUMN_GAP + math.floor(spare), 12)
    label = rf"p{{{widths[0] - _COLUMN_GAP:.0f}pt}}" if wraps else "l"
    title = _escaped(re.sub(r"^Table \d+\. ", "", table.title), table)  # LaTeX numbers its tables
    note = _escaped(f"{table.lead} {table.note_for(short=short)}", table)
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
            caption if index else rf"\caption{{{title}.}}\label{{tab:{slug(table.name)}}}",
            rf"\smallskip\centering\footnotesize\setlength{{\tabcolsep}}{{{gap / 2:g}pt}}",
            rf"\begin{{tabular}}{{{label}{'r' * (len(part) - 1)}}}",
            r"\hline",
            *(_heading(table, line, part, wraps_headings) for line in range(len(table.header))),
            r"\hline",
            *(_row(table, row, part, short, wraps) for row in rows),
            r"\hline",
            r"\end{tabular}",
            *([rf"\par\smallskip\raggedright {note}"] if note and not index else []),
            r"\end{table}",
        ]
    return "\n".join(lines) + "\n"


def _escaped(text: str, table: Table | None = None, *, breakable: bool = False) -> str:
    """Return text as LaTeX. With a table, its labels that declare their own LaTeX get that."""

    def escape(part: str) -> str:
        if breakable:  # a dotted path or a long word may be wider than its column
            part = re.sub(r"(\S{12})(?=\S{4})", "\\1\0", part)
        spelled = "".join(map(_character, re.findall(".[\u0302-\u0304]?", part)))
        return spelled.replace("\0", r"\penalty5000{}")

    text = re.sub(r"(^| )'", r"\1`", " ".join(printable(text).split()))  # an opening quote
    return with_math(unicodedata.normalize("NFC", text), table.latex if table else {}, escape)


def _character(character: str) -> str:
    """Spell a character so that pdflatex sets it without any package, or else name its code."""
    if character[1:]:  # an accent that Unicode keeps apart, as on an estimate of sigma
        accent = {"\u0302": "hat", "\u0303": "tilde", "\u0304": "bar"}[character[1]]
        return rf"$\{accent}{{\mbox{{{_character(character[0])}}}}}$"
    if character in _ESCAPES or character.isascii() or character in _KNOWN_TO_LATEX:
        return _ESCAPES.get(character, character)
    name = unicodedata.name(character, "").replace("LAMDA", "LAMBDA").replace("FINAL ", "VAR")
    if found := re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", name):
        letter = found[2].lower() if found[1] == "SMALL" else found[2].capitalize()
        if character in _GREEK_CAPITALS or (letter.islower() and character <= "ω"):
            return "$o$" if letter == "omicron" else rf"$\{letter}$"
        return {"Eta": "H", "Rho": "P", "Upsilon": "Y", "Chi": "X"}.get(letter, letter[0])
    kind = unicodedata.decomposition(character).partition(" ")[0]
    parts = unicodedata.normalize("NFKD", character)
    base, *accents = list(parts)
    if kind in ("<sub>", "<super>"):
        return rf"\text{kind[1:-1]}script{{{''.join(map(_character, parts))}}}"
    if base.isascii() and len(accents) == 1 and accents[0] in _ACCENTS:
        return rf"\{_ACCENTS[accents[0]]}{{{base}}}"
    return "".join(map(_character, parts)) if parts != character else f"(U+{ord(character):04X})"


def _width(text: str) -> float:
    def of(character: str) -> float:
        usual = 4.8 if character.islower() and character != "w" else 6.7
        return next((width for some, width in _WIDTHS.items() if character in some), usual)

    return sum(map(of, text)) + _COLUMN_GAP


def _column_widths(table: Table, short: bool, wraps_headings: bool) -> list[float]:
    def of(cell: Cell) -> float:
        text = cell.short if short else cell.full
        return (
            _width(text) * (1.12 if cell.bold else 1)
            + 5 * len(cell.marks)
            + _INDENT * text.startswith(" ")
        )

    def of_heading(text: str) -> float:
        return max(map(_width, _lines(table, text, wraps_headings)))

    columns = zip([""] * len(table.header[0]), *table.rows, strict=True)
    widths = [max(of(as_cell(text)) for text in column) for column in columns]
    return widened_for_headings(table, widths, of_heading)


def _lines(table: Table, heading: str, wraps: bool) -> list[str]:
    has_math = any(latex and label in heading for label, latex in table.latex.items())
    return wrap_words(heading, _HEADING_LENGTH) if wraps and not has_math else [heading]


def _heading(table: Table, line: int, part: list[int], wraps: bool) -> str:
    texts, rules, first = [], [], 1
    for text, span in table.spans(line, part):
        lines = [_escaped(each, table) for each in _lines(table, text, wraps)]
        stacked = r"\shortstack[r]{" + r"\\".join(lines) + "}" if lines[1:] else lines[0]
        texts.append(rf"\multicolumn{{{span}}}{{c}}{{{stacked}}}" if span > 1 else stacked)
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


def _row(table: Table, row: list[str], part: list[int], short: bool, wraps: bool) -> str:
    texts = []
    for cell in (as_cell(row[j]) for j in part[1:]):
        text = _escaped(cell.short if short else cell.full)
        marks = rf"\textsuperscript{{{_escaped(cell.marks)}}}" if cell.marks else ""
        texts.append((rf"\textbf{{{text}}}" if cell.bold else text) + marks)
    label = r"\raggedright\hangindent=1em " * wraps + r"\quad " * is_detail(row)
    end = r" \\" if texts else r" \tabularnewline"  # \raggedright redefines the usual one
    return " & ".join([label + _escaped(row[0], table, breakable=wraps), *texts]) + end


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
