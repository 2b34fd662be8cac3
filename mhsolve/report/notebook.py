"""A document as Python shows it: HTML for a notebook, and text for `print`."""

from __future__ import annotations

from collections.abc import Sequence
from html import escape

from mhsolve.report.document import Facts, Heading, Paragraph, Piece

_IN_PYTHON = {"--format csv": "result.records()", "--format json": "result.to_dict()"}


def printed_text(document: Sequence[Piece]) -> str:
    from mhsolve.report.terminal import terminal_text

    return terminal_text(document).rstrip("\n")


def html_text(document: Sequence[Piece]) -> str:
    body = "\n".join(map(_piece, document))
    # The classes keep MathJax from taking dollar signs for mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">\n{body}\n</div>'


def _piece(piece: Piece) -> str:
    if isinstance(piece, Heading):
        return f"<h4>{escape(piece.text)}</h4>"
    if isinstance(piece, Paragraph):
        text = escape(piece.text)
        for flag, call in _IN_PYTHON.items():
            text = text.replace(flag, f"<code>{call}</code>")
        return f"<p><small>{text}</small></p>" if piece.aside else f"<p>{text}</p>"
    if isinstance(piece, Facts):
        rows = [_row("td", line, "ll") for line in piece.lines]
    else:
        rows = [_row("th", piece.header, piece.align)]
        rows += [_row("td", row, piece.align) for row in piece.rows]
    return "\n".join(["<table>", *rows, "</table>"])


def _row(tag: str, cells: Sequence[str], align: str) -> str:
    sides = ("left" if side == "l" else "right" for side in align)
    inner = (f'<{tag} style="text-align:{s}">{escape(c)}</{tag}>' for c, s in zip(cells, sides))
    return f"<tr>{''.join(inner)}</tr>"
