"""A document as LaTeX to \\input into a paper. It needs no package."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence

from mhsolve.report.document import Facts, Heading, Paragraph, Piece

_SIGNS = {sign: f"\\{sign}" for sign in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": "$<$",
    ">": "$>$",
    "|": "$|$",
    "≥": r"$\geq$",
    "≤": r"$\leq$",
    "−": "$-$",
    "×": r"$\times$",
    "·": r"$\cdot$",
    # After the \\ that ends a row, these would be read as its options.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}
_CAPITALS = ("gamma", "delta", "theta", "lambda", "xi", "pi", "sigma", "phi", "psi", "omega")
_NUMBER = re.compile(r"(-?\d+(?:\.\d+)?)(?:e([+-]\d+))?(\*?)")


def latex_text(document: Sequence[Piece]) -> str:
    return "\n\n".join(map(_piece, document)) + "\n"


def _piece(piece: Piece) -> str:
    if isinstance(piece, Heading):
        return rf"\medskip\noindent\textbf{{{_escaped(piece.text)}}}"
    if isinstance(piece, Paragraph):
        size = r"\footnotesize " * piece.aside
        return rf"\noindent{{{size}{_escaped(piece.text)}}}"
    if isinstance(piece, Facts):
        return _tabular(r"lp{0.75\linewidth}", [_row(line) for line in piece.lines])
    rule = r"\hline"
    return _tabular(piece.align, [rule, _row(piece.header), rule, *map(_row, piece.rows), rule])


def _tabular(columns: str, lines: list[str]) -> str:
    return "\n".join([rf"\noindent\begin{{tabular}}{{{columns}}}", *lines, r"\end{tabular}"])


def _row(cells: Sequence[str]) -> str:
    return " & ".join(map(_cell, cells)) + r" \\"


def _cell(text: str) -> str:
    if not (found := _NUMBER.fullmatch(text.strip())):
        return _escaped(text)
    digits, exponent, mark = found.groups()
    power = rf" \times 10^{{{int(exponent)}}}" if exponent else ""
    return f"${digits}{power}${mark}"


def _escaped(text: str) -> str:
    signs = "".join(_SIGNS.get(sign) or _letter(sign) for sign in " ".join(text.split()))
    return signs.replace("--", "-{}-")


def _letter(sign: str) -> str:
    """pdfLaTeX knows Greek only as mathematics."""
    name = unicodedata.name(sign, "").lower().replace("lamda", "lambda")
    if greek := re.fullmatch(r"greek (small|capital) letter (\w+)", name):
        case, letter = greek.groups()
        if case == "small" and letter != "omicron":
            return f"$\\{letter}$"
        if letter in _CAPITALS:
            return f"$\\{letter.title()}$"
    return sign if sign.isprintable() else ""
