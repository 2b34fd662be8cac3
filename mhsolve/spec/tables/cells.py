"""CSV text to lines of cells, and cells to numbers, in any spreadsheet's conventions."""

from __future__ import annotations

import csv
import math
import re
from collections.abc import Iterator, Sequence
from itertools import groupby, islice
from typing import NamedTuple

from mhsolve.errors import refusal

_DELIMITERS = "\t;,| "  # in order of preference: a comma may be a decimal mark
_SAMPLE = 40  # lines, which reach past any title
_TOTALS = ("total", "totals", "sum", "σ", "∑")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([,.'’\s])\d{3}(?:\1\d{3})*(?:[.,]\d+)?")
_TYPOGRAPHY = str.maketrans("−–,．％", "--..%", "\u200b")


class Line(NamedTuple):
    number: int  # in the file, from 1
    cells: list[str]


def number(cell: str) -> float | None:
    """The value of 0.4, 0,4, 40% or 2/5. No probability has a thousands separator."""
    try:
        value = float(cell)
    except ValueError:
        text = cell.translate(_TYPOGRAPHY).lstrip("'=").strip('"')
        top, slash, bottom = text.removesuffix("%").partition("/")
        try:
            value = float(top) / float(bottom) if slash else float(top)
        except (ValueError, ZeroDivisionError):
            return None
        if text.endswith("%"):
            value = float(f"{value / 100:.15g}")  # 33.3% is the double that 0.333 is
    return value if math.isfinite(value) and "_" not in cell else None


def readings(cell: str) -> list[float]:
    """The numbers that a cell may stand for, if it is not a probability: 1,000 is 1 or 1000."""
    text = cell.replace("−", "-").strip("$€£¥ \xa0")
    found = [number(text)]
    if grouped := _GROUPED.fullmatch(text):
        found.append(number(text.replace(grouped[1], "")))
    return [value for value in found if value is not None]


def is_count(cells: Sequence[str]) -> bool:
    return any(list(cells) == [str(i + start) for i in range(len(cells))] for start in (0, 1))


def is_index_heading(heading: str) -> bool:
    """Whether pandas or R would put this above a column of row numbers."""
    return bool(re.fullmatch(r"(?i)|x|id|index|row|\.\.\.1|Unnamed: 0", heading))


def is_total(cell: str) -> bool:
    return cell.lower() in _TOTALS


def numbers_at_end(cells: list[str]) -> int:
    """How many cells in a row, counting from the last, are numbers."""
    for count, cell in enumerate(reversed(cells)):
        if number(cell) is None:
            return count
    return len(cells)


def split(text: str) -> list[Line]:
    """The lines that hold anything, without comments or trailing empty cells."""
    rows = text.split("\n")
    try:
        delimiter = max(_DELIMITERS, key=lambda delimiter: _numbers_found(rows, delimiter))
        return list(_lines(rows, delimiter))
    except csv.Error:
        raise refusal("", "this does not read as a table. Look for an unclosed quote.") from None


def without_totals(lines: list[Line]) -> list[Line]:
    for i, header in enumerate(lines):
        width = len(header.cells)
        if width > 1 and is_total(header.cells[-1]):
            lines = lines[:i] + [Line(at, cells[: width - 1]) for at, cells in lines[i:]]
            break
    return [line for line in lines if not is_total(line.cells[0])]


def without_empty_columns(lines: list[Line]) -> list[Line]:
    used = {i for line in lines if numbers_at_end(line.cells[-1:]) for i in _filled(line)}
    if used and len(used) <= max(used):
        last = max(used)
        lines = [
            Line(at, [cell for i, cell in enumerate(cells) if i in used or i > last])
            for at, cells in lines
        ]
    return [line for line in lines if any(line.cells)]


def _filled(line: Line) -> list[int]:
    return [i for i, cell in enumerate(line.cells) if cell]


def _longest_run(cells: list[str]) -> int:
    runs = groupby(cells, lambda cell: number(cell) is not None)
    return max((len(list(run)) for numeric, run in runs if numeric), default=0)


def _numbers_found(rows: list[str], delimiter: str) -> int:
    try:
        return sum(_longest_run(line.cells) for line in islice(_lines(rows, delimiter), _SAMPLE))
    except csv.Error:  # a long line, taken as one cell
        return -1


def _lines(rows: list[str], delimiter: str) -> Iterator[Line]:
    spaced = (re.sub(r"\s+", " ", row).strip() for row in rows) if delimiter == " " else rows
    reader = csv.reader(spaced, delimiter=delimiter, skipinitialspace=delimiter != " ")
    for row in reader:
        cells = [cell.strip() for cell in row]
        while cells and not cells[-1]:
            cells.pop()
        if cells and not re.match(r"#(?![A-Z/0]+[!?]?$|$)", cells[0]):  # but #N/A is a cell
            yield Line(reader.line_num, cells)
