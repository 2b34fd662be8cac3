"""A document as terminal text, by rich. Every string goes in as Text, so none is read as markup."""

from __future__ import annotations

import io
from collections.abc import Sequence

from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.table import Table as RichTable
from rich.text import Text

from mhsolve.report.document import Facts, Heading, Paragraph, Piece, Table

WIDTH = 80
_STYLES = {"optimal": "green", "infeasible": "red", "failed": "red", "invalid": "red"}
_STYLES |= {"valid": "green"} | dict.fromkeys(("feasible", "approximate", "stopped"), "yellow")
_CONTROLS = dict.fromkeys([*range(32), *range(127, 160)], " ")


def terminal_text(document: Sequence[Piece]) -> str:
    """Plain text, for a file or a pipe."""
    written = io.StringIO()
    plain = Console(
        file=written, width=WIDTH, color_system=None, force_jupyter=False, legacy_windows=False
    )
    _print(document, plain)
    return "".join(f"{line.rstrip()}\n" for line in written.getvalue().splitlines())


def print_to_terminal(document: Sequence[Piece]) -> None:
    """In colour. Rich finds out what the console can do, as it must for an old one on Windows."""
    _print(document, Console(width=WIDTH, force_jupyter=False))


def _print(document: Sequence[Piece], console: Console) -> None:
    for before, piece in zip([None, *document], document):
        attached = isinstance(before, Heading) or (isinstance(piece, Paragraph) and piece.aside)
        if before is not None and not attached:
            console.line()
        if isinstance(piece, Heading):
            console.print(_text(piece.text, "bold"))
        elif isinstance(piece, Paragraph):
            console.print(_text(piece.text, "dim" * piece.aside))
        elif isinstance(piece, Facts):
            console.print(_facts(piece))
        else:
            console.print(_table(piece), crop=False)


def _text(words: str, style: str = "") -> Text:
    return Text(words.translate(_CONTROLS), style, overflow="fold")


def _verdict(words: str) -> Text:
    """Text whose first word is coloured, if it is a status."""
    text, first = _text(words), words.partition(":")[0]
    if first in _STYLES:
        text.stylize(f"bold {_STYLES[first]}", 0, len(first))
    return text


def _facts(facts: Facts) -> RichTable:
    grid = RichTable.grid(padding=(0, 2))
    grid.add_column(no_wrap=True, min_width=10)
    for label, words in facts.lines:
        grid.add_row(_text(label, "dim"), _verdict(words))
    return grid


def _table(table: Table) -> RichTable:
    """Too wide a table wraps its words, and then overflows: a number is never cut or folded."""
    columns = list(zip(table.header, *table.rows))
    widths = [max(map(cell_len, cells)) for cells in columns]
    least = [max(map(cell_len, " ".join(cells).split()), default=0) for cells in columns]
    rules = 3 * (len(columns) - 1)
    while sum(widths) + rules > WIDTH and widths != least:
        widths[max(range(len(widths)), key=lambda i: widths[i] - least[i])] -= 1
    drawn = RichTable(
        box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, width=sum(widths) + rules
    )
    for name, side, width in zip(table.header, table.align, widths):
        drawn.add_column(_text(name), justify="left" if side == "l" else "right", width=width)
    for row in table.rows:
        drawn.add_row(*map(_verdict, row))
    return drawn
