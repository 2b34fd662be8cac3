"""A table of probabilities from a CSV file.

The grids give its shape, so the table is found among titles and notes: it is the run of equally
wide lines that end in one number per output. What lies above is a header, and to the left, labels.
"""

from __future__ import annotations

import os
import re
from collections import Counter
from typing import Any

from mhsolve.errors import Fault, ProblemError, refusal
from mhsolve.spec.problem import Role
from mhsolve.spec.reader import Reader, describe
from mhsolve.spec.rows import Rows
from mhsolve.spec.tables.cells import Line, number, numbers_at_end, split
from mhsolve.spec.tables.labels import check_labels, is_count, readings
from mhsolve.spec.text import read_text

_TOTALS = ("total", "totals", "sum", "σ", "∑")


def read_table(
    reader: Reader, entry: Any, shapes: list[Rows], output: Role, folder: str
) -> list[list[float]]:
    """A row per point of one of the `shapes`, and a column per output."""
    if not isinstance(entry, str):
        raise refusal("technology.table", "expected a list of rows, or the name of a CSV file.")
    path, rows = os.path.join(folder, entry), Role(shapes[0].grids)
    reader.files.append(path)
    try:
        lines = _without_notes(_without_totals(split(read_text(path))))
        return _table(_labels_first(lines, rows), rows, output)
    except ProblemError as error:
        raise ProblemError(
            Fault("technology.table", f"{', '.join(filter(None, [path, f.place]))}: {f.message}")
            for f in error.faults
        ) from None


def _without_totals(lines: list[Line]) -> list[Line]:
    for i, header in enumerate(lines):
        width = len(header.cells)
        if width > 1 and header.cells[-1].lower() in _TOTALS:
            lines = lines[:i] + [Line(at, cells[: width - 1]) for at, cells in lines[i:]]
            break
    return [line for line in lines if line.cells[0].lower() not in _TOTALS]


def _without_notes(lines: list[Line]) -> list[Line]:
    """Drop the columns to the right of every number."""
    ends = [
        next((j for j in range(len(cells), 0, -1) if readings(cells[j - 1])), 0)
        for _, cells in lines
    ]
    if not any(ends):
        raise refusal("", "the file has no numbers. It should have a row of them for each action.")
    width = max(ends)
    return [
        Line(at, cells[:width]) if end else Line(at, cells) for (at, cells), end in zip(lines, ends)
    ]


def _labels_first(lines: list[Line], rows: Role) -> list[Line]:
    """Move to the left any column that is headed by the name of an action or input."""
    for i, (_, header) in enumerate(lines):
        named = sorted(header.index(name) for name in rows.names if name in header)
        if named and any(header[j] for j in range(named[-1]) if j not in named):
            order = named + [j for j in range(len(header)) if j not in named]
            return lines[:i] + [
                Line(at, [cells[j] for j in order] if len(cells) == len(order) else cells)
                for at, cells in lines[i:]
            ]
    return lines


def _table(lines: list[Line], rows: Role, output: Role) -> list[list[float]]:
    above, body = _find_rows(lines, rows, output)
    width = len(body[0].cells)
    headers = [line for line in above if len(line.cells) >= output.size][-len(output.grids) - 1 :]
    if _is_output_grid(body[0], output):
        if not _sums_to_one(body[0], output):
            raise refusal("", _miscount(len(body) - 1, rows))
        if not headers:
            raise refusal(
                f"line {body[0].number}",
                "this could be a header, with a row missing below it. If it is a row of "
                "probabilities, put a header above it.",
            )
    if (
        headers
        and width == output.size == len(headers[-1].cells)
        and headers[-1].cells[0] in rows.names
    ):
        raise refusal(
            f"line {headers[-1].number}",
            f"besides the labels, only {width - 1} of the {output.size} outputs have a column of "
            "numbers. Give each output one.",
        )
    if headers and not any(_sums_to_one(line, output) for line in body):
        _check_columns(headers[-1], body[0], output)
    headers = [Line(at, cells[:width]) for at, cells in headers]
    _check_headers(headers, output)
    _check_label_columns(body, headers, rows, width - output.size)
    return [[number(cell) or 0.0 for cell in line.cells[-output.size :]] for line in body]


def _find_rows(lines: list[Line], rows: Role, output: Role) -> tuple[list[Line], list[Line]]:
    """The lines above the probabilities, and the lines that hold them."""
    full = [i for i, line in enumerate(lines) if numbers_at_end(line.cells) >= output.size]
    if not full:
        raise refusal(
            "",
            f"no line ends in {output.size} numbers, one for each output. The table needs a row "
            f"for each value of ({', '.join(rows.names)}), and a column for each output, with "
            "any labels to the left.",
        )
    width = Counter(len(lines[i].cells) for i in reversed(full)).most_common(1)[0][0]
    full = [i for i in full if len(lines[i].cells) == width]
    spare = len(full) - rows.size  # headers that are themselves numbers
    top = full[max(spare, 0)]

    # A line with numbers among or beside the rows is a row gone wrong, unless it is a footnote.
    for i in sorted(set(range(max(top - (spare < 0), 0), len(lines))) - set(full)):
        cells = lines[i].cells
        is_note = i > full[-1] and len(cells) < width and re.match(r"[^\W\d]{3}", cells[0])
        if not is_note and any(number(cell) is not None for cell in cells):
            _check_row(lines[i], width, output.size)

    headers = [lines[i] for i in full[: max(spare, 0)]]
    if not 0 <= spare <= len(output.grids) or not all(_may_head(h, output) for h in headers):
        raise refusal("", _miscount(_count_rows([lines[i] for i in full], output), rows))
    return lines[:top], [lines[i] for i in full[spare:]]


def _count_rows(lines: list[Line], output: Role) -> int:
    """The first line is a header if it is the output grid, or is alone in not summing to 1."""
    first, *rest = lines
    odd = not _sums_to_one(first, output) and all(_sums_to_one(line, output) for line in rest)
    return len(lines) - (bool(rest) and (odd or _is_output_grid(first, output)))


def _miscount(found: int, rows: Role) -> str:
    return (
        f"the table has {found} row{'s' * (found != 1)} of probabilities, but needs {rows.size}: "
        f"one for each value of ({', '.join(rows.names)})."
    )


def _total(line: Line, output: Role) -> float:
    return sum(number(cell) or 0.0 for cell in line.cells[-output.size :])


def _sums_to_one(line: Line, output: Role) -> bool:
    return abs(_total(line, output) - 1) < 0.05


def _is_output_grid(line: Line, output: Role) -> bool:
    values = [number(cell) for cell in line.cells[-output.size :]]
    return any(values == column.tolist() for column in output.columns().values())


def _may_head(line: Line, output: Role) -> bool:
    return _is_output_grid(line, output) or not _sums_to_one(line, output)


def _check_row(line: Line, width: int, outputs: int) -> None:
    place = f"line {line.number}"
    if len(line.cells) != width:
        raise refusal(
            place,
            f"this row has {len(line.cells)} cells, where others have {width}. Write 0 for a "
            "probability of zero, and with decimal commas separate the cells by semicolons.",
        )
    for cell in line.cells[-outputs:]:
        if number(cell) is None:
            cause = f"{describe(cell)} is not a number" if cell else "a cell is empty"
            raise refusal(place, f"{cause}. Give each probability, as 0, 0.25, 25% or 1/4.")


def _check_columns(header: Line, row: Line, output: Role) -> None:
    """Where no row sums to 1, a label may have passed for a probability."""
    width, total = len(row.cells), _total(row, output)
    if len(header.cells) > width:
        cause = f"the column headed {describe(header.cells[width])} has no numbers"
    elif width > output.size and abs(total - 100) > 5:  # percentages have their own message
        first = describe(header.cells[-output.size])
        cause = f"the last {output.size} columns, from {first} on, sum to {total:.10g} instead of 1"
    else:
        return
    raise refusal(
        f"line {row.number}", f"{cause}. Give each output a column, with any labels to the left."
    )


def _check_headers(headers: list[Line], output: Role) -> None:
    matched = -1
    for header in headers:
        labels, corner = header.cells[-output.size :], header.cells[: -output.size]
        numeric = [label if readings(label) else "" for label in labels]
        if not any(numeric) and len(output.grids) == 1:
            _check_direction(header, labels, output)
        # One number among words, such as a title's year, is no label.
        if sum(map(bool, numeric)) >= min(2, output.size):
            labels = numeric
        elif any(numeric):
            continue
        heading = corner[-1].rpartition("\\")[2] if corner else ""
        matched = check_labels(labels, [header] * len(labels), heading, output, matched, "column")


def _check_direction(header: Line, labels: list[str], output: Role) -> None:
    """Words cannot be matched to a grid, except that "low" and "high" have an order."""
    points = output.grids[0].points
    least, most = labels[int(points.argmin())], labels[int(points.argmax())]
    if "high" in least.lower() and "low" in most.lower():
        raise refusal(
            f"line {header.number}",
            f"the column labelled {describe(least)} is where the grid has its lowest output. Put "
            "the columns in the order of [grids], or remove the labels.",
        )


def _check_label_columns(body: list[Line], headers: list[Line], rows: Role, count: int) -> None:
    width, matched = len(body[0].cells), -1
    headings = headers[-1].cells if headers else []
    if len(headings) > count:  # R leaves out the heading of its first column
        headings = [""] * (width - len(headings)) + headings
    for j in range(count):
        labels = [line.cells[j] for line in body]
        heading = headings[j] if j < len(headings) else ""
        # pandas and R number the rows, before the real labels.
        if j == 0 and count > len(rows.grids) and heading not in rows.names and is_count(labels):
            continue
        matched = check_labels(labels, body, heading, rows, matched, "row")
