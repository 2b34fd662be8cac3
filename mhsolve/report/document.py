"""What a report says, apart from how it looks. The terminal, LaTeX and HTML all draw from this."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeVar

T = TypeVar("T")

MOST_ROWS = 24  # a longer table is thinned
_SAMPLE = 13
_DIGITS = 6
_ROUNDING = 1e-13  # of a column's largest number: what is left where its terms cancel
_chosen_digits: ContextVar[int | None] = ContextVar("digits", default=None)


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


class Numeral(str):
    """A number that is already written out. A table sets it to the right, and leaves it alone."""


@contextmanager
def significant(digits: int | None) -> Iterator[None]:
    """Write numbers with this many digits. Gaps and other errors, which have fewer, keep theirs."""
    before = _chosen_digits.set(digits)
    try:
        yield
    finally:
        _chosen_digits.reset(before)


def number(value: float | str | None, digits: int = _DIGITS) -> str:
    """A label, which stands where a grid's number would, is left as it is."""
    if isinstance(value, str):
        return value
    if value is None or math.isnan(value):
        return Numeral("-")
    if digits >= _DIGITS:
        digits = _chosen_digits.get() or digits
    if 10**digits - 0.5 <= abs(value) < 1e12:  # sums of money read better in full
        return Numeral(f"{value:.0f}")
    return Numeral(f"{value + 0.0:.{digits}g}")


def seconds(value: float | None) -> str:
    if value is None:
        return "-"
    return f"{value:.2f} s" if value >= 1 else f"{1000 * value:.1f} ms"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def point(at: Mapping[str, Any], digits: int = _DIGITS) -> str:
    """A list, such as a cost for each action, is shown in brackets."""

    def spelt(value: Any) -> str:
        if isinstance(value, list | tuple):
            return f"[{', '.join(map(number, value))}]"
        return number(value, digits)

    return ", ".join(f"{name} = {spelt(value)}" for name, value in at.items())


def table(header: Sequence[str], rows: Iterable[Sequence[Any]], align: str = "") -> Table:
    """Numbers are formatted and set to the right, and words to the left, unless `align` says.

    A number that is only rounding beside the largest of its column prints as 0. Where a column
    mixes units, or its numbers are exact, pass them through `number` first.
    """
    columns = list(zip(*rows)) or [()] * len(header)
    align = align or "".join(
        "l" if all(type(x) is str for x in column) else "r" for column in columns
    )
    return Table(list(header), list(map(list, zip(*map(_written, columns)))), align)


def _written(column: Sequence[Any]) -> list[str]:
    sizes = [abs(x) if isinstance(x, int | float) else math.inf for x in column]
    least = _ROUNDING * max(filter(math.isfinite, sizes), default=0)
    return [number(0 if size < least else x) for x, size in zip(column, sizes)]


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
