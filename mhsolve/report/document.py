"""What a report says, apart from how it looks. The terminal, LaTeX and HTML all draw from this."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

T = TypeVar("T")

MOST_ROWS = 24  # a longer table is thinned
_SAMPLE = 13


class Heading(NamedTuple):
    text: str


class Paragraph(NamedTuple):
    text: str
    aside: bool = False  # a footnote to the table above it


class Facts(NamedTuple):
    """Labelled lines."""

    lines: list[tuple[str, str]]


class Table(NamedTuple):
    header: list[str]
    rows: list[list[str]]
    align: str  # "l" or "r" for each column


Piece = Heading | Paragraph | Facts | Table


def number(value: float | None, digits: int = 6) -> str:
    if value is None:
        return "-"
    if 10**digits <= abs(value) < 1e12:  # sums of money read better in full
        return f"{value:.0f}"
    return f"{value + 0.0:.{digits}g}"


def seconds(value: float | None) -> str:
    if value is None:
        return "-"
    return f"{value:.2f} s" if value >= 1 else f"{1000 * value:.1f} ms"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def point(at: Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {number(value)}" for name, value in at.items())


def table(header: Sequence[str], rows: Iterable[Sequence[Any]], align: str = "") -> Table:
    """Numbers are formatted and set to the right, and words to the left, unless `align` says."""
    given = list(rows)
    align = align or "".join(
        "l" if all(isinstance(row[i], str) for row in given) else "r" for i in range(len(header))
    )
    cells = [[x if isinstance(x, str) else number(x) for x in row] for row in given]
    return Table(list(header), cells, align)


def thinned(items: Sequence[T], most: int | None = MOST_ROWS) -> Sequence[T]:
    """All the items if they are few, and otherwise some evenly spaced, both ends among them."""
    if most is None or len(items) <= most:
        return items
    count = min(most, _SAMPLE)
    return [items[round(i * (len(items) - 1) / (count - 1))] for i in range(count)]


def omitted(shown: int, total: int, what: str, form: str = "json") -> list[Piece]:
    """The footnote that every shortened table carries."""
    text = f"Showing {shown} of {total:,} {what}. --format {form} gives them all."
    return [Paragraph(text, aside=True)] if shown < total else []
