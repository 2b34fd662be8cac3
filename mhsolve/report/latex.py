"""A document as LaTeX to \\input into a paper. It needs no package, and stays within the page."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence

from mhsolve.report.document import Facts, Heading, Paragraph, Piece, Table
from mhsolve.report.latex_signs import escaped

_NUMBER = re.compile(r"(-?\d+(?:\.\d+)?|-?inf)(?:e([+-]\d+))?(\*?)")
_IN_WORDS = re.compile(r" (-\d+(?:\.\d+)?(?:e[+-]\d+)?|\d+(?:\.\d+)?e[+-]\d+)(?=,|$)")
_ADVICE = re.compile(r"^Try |(^| )--[a-z]")  # a sentence on what to type next
# Widths are in digits. At 12 points, the text of LaTeX's `article` holds 66 of them to a line.
_LINE = 65
_SIZES = {"": 1.0, r"\footnotesize": 0.84}  # the width of a digit in each
_PADDING = 2.1  # between columns, whatever the size
_LEAST_WRAPPED = 12
_PAGE_LINES = 32  # a tabular cannot break across pages, so a longer one is set as several


def latex_text(document: Sequence[Piece]) -> str:
    return "\n\n".join(text for piece in document for text in _set(piece)) + "\n"


def _set(piece: Piece) -> Iterator[str]:
    if isinstance(piece, Heading):
        yield rf"\medskip\noindent{{\raggedright\textbf{{{escaped(piece.text)}}}\par}}\nopagebreak"
    elif isinstance(piece, Paragraph):
        sentences = re.split(r"(?<=\.) +", piece.text)
        if text := " ".join(s for s in sentences if not _ADVICE.search(s)):
            size = r"\footnotesize " if piece.aside else ""
            yield rf"\smallskip\noindent{{\raggedright{size or ' '}{escaped(text)}\par}}"
    elif isinstance(piece, Facts):
        label = max((_width(line[0]) for line in piece.lines), default=0) + 1
        words = _wrapping(max(_LINE - label - _PADDING, _LEAST_WRAPPED))
        yield _tabular(f"l{words}", [_row(line, [False, True]) for line in piece.lines])
    else:
        for part in _side_by_side(piece):
            yield from _table(part)


def _width(cell: str) -> float:
    """Capitals and signs are wider than digits, and so is an exponent once it is set."""
    found = _NUMBER.fullmatch(cell.strip())
    wide = sum(sign.isupper() or sign in "mw=+-<>%" or not sign.isascii() for sign in cell)
    return len(cell) + 0.55 * wide + (3 if found and found[2] else 0)


def _widths(table: Table) -> tuple[list[float], list[float]]:
    """Each column's natural width, and its least: words wrap, and numbers do not."""
    columns = list(zip(table.header, *table.rows))
    natural = [max(map(_width, cells)) for cells in columns]
    longest = [max(map(_width, " ".join(cells).split()), default=0) for cells in columns]
    return natural, [
        max(word, min(whole, _LEAST_WRAPPED)) if side == "l" else word
        for word, whole, side in zip(longest, natural, table.align)
    ]


def _room(columns: int, size: str) -> float:
    return (_LINE - _PADDING * (columns - 1)) / _SIZES[size]


def _side_by_side(table: Table) -> Iterator[Table]:
    """A table that no type would fit, as several that each repeat its first column."""
    least, parts = _widths(table)[1], [[0]]
    for column in range(1, len(least)):
        wider = [*parts[-1], column]
        if len(wider) > 2 and sum(least[i] for i in wider) > _room(len(wider), r"\footnotesize"):
            parts.append([0])
        parts[-1].append(column)
    for part in parts:
        header, *rows = ([row[i] for i in part] for row in (table.header, *table.rows))
        yield Table(header, rows, "".join(table.align[i] for i in part))


def _table(table: Table) -> Iterator[str]:
    natural, least = _widths(table)
    size = "" if sum(least) <= _room(len(least), "") else r"\footnotesize"
    widths = list(natural)
    while sum(widths) > _room(len(widths), size) and widths != least:
        loosest = max(range(len(widths)), key=lambda i: widths[i] - least[i])
        widths[loosest] = max(widths[loosest] - 1, least[loosest])
    wrapped = [width < whole for width, whole in zip(widths, natural)]
    columns = "".join(
        _wrapping(width * _SIZES[size]) if wraps else side
        for width, wraps, side in zip(widths, wrapped, table.align)
    )
    pages: list[list[str]] = [[]]
    lines = 0.0
    for row in table.rows:
        height = max(-(-_width(cell) // max(width, 1)) for cell, width in zip(row, widths))
        if (lines := lines + max(height, 1)) > _PAGE_LINES:
            pages.append([])
            lines = height
        pages[-1].append(_row(row, wrapped, table.align))
    header = [r"\hline", _row(table.header, wrapped, table.align), r"\hline"]
    for rows in pages:
        text = _tabular(columns, [*header, *rows, r"\hline"])
        yield f"{{{size}\n{text}}}" if size else text


def _wrapping(width: float) -> str:
    return rf"p{{{width / _LINE:.2f}\linewidth}}"


def _tabular(columns: str, lines: list[str]) -> str:
    opening = rf"\smallskip\noindent\begin{{tabular}}{{@{{}}{columns}@{{}}}}"
    return "\n".join([opening, *lines, r"\end{tabular}"])


def _row(cells: Sequence[str], wrapped: Sequence[bool], align: str = "ll") -> str:
    ragged = {"l": r"\raggedright ", "r": r"\raggedleft "}
    texts = [
        ragged[side] + _cell(cell) if wraps else _cell(cell)
        for cell, wraps, side in zip(cells, wrapped, align)
    ]
    # In a ragged last column, \\ would only break the line.
    return " & ".join(texts) + (r" \tabularnewline" if wrapped[-1] else r" \\")


def _cell(text: str) -> str:
    if not (found := _NUMBER.fullmatch(text.strip())):
        words = _IN_WORDS.split(text)  # words, number, words, ...
        return "".join(f" {_cell(w)}" if i % 2 else escaped(w) for i, w in enumerate(words))
    digits, exponent, mark = found.groups()
    digits = digits.replace("inf", r"\infty")
    power = rf" \times 10^{{{int(exponent)}}}" if exponent else ""
    return f"${digits}{power}${mark}"
