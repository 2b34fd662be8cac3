"""Where the probabilities and their labels are, among a file's lines.

The grids give its shape, so the table is found among titles and notes: it is the run of equally
wide lines that end in one number per output. What lies above is a header, and to the left, labels.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable

from mhsolve.errors import refusal
from mhsolve.spec.problem import Role
from mhsolve.spec.reader import describe
from mhsolve.spec.tables.cells import (
    Line,
    is_count,
    is_index_heading,
    number,
    numbers_at_end,
    readings,
)
from mhsolve.spec.tables.labels import Strip, names_a_variable


def sums_to_one(numbers: Iterable[float]) -> bool:
    """Roughly: enough to tell a row of probabilities from a header."""
    return abs(sum(numbers) - 1) < 0.05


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


def labels_first(lines: list[Line], rows: Role) -> list[Line]:
    """Move to the left any column that is headed by the name of one of the rows' variables."""
    for i, (_, header) in enumerate(lines):
        named = sorted(header.index(name) for name in rows.names if name in header)
        if named and any(header[j] for j in range(named[-1]) if j not in named):
            order = named + [j for j in range(len(header)) if j not in named]
            return lines[:i] + [
                Line(at, [cells[j] for j in order] if len(cells) == len(order) else cells)
                for at, cells in lines[i:]
            ]
    return lines


def find_table(
    lines: list[Line], rows: Role, output: Role
) -> tuple[list[list[float]], list[Strip], list[Strip]]:
    """The numbers as they stand, the labels of their rows, and those of their columns."""
    above, body = _find_rows(labels_first(_without_notes(lines), rows), rows, output)
    width = len(body[0].cells)
    for _, cells in above if len(output.grids) > 1 else ():
        if set(cells[: width - output.size]) & set(output.names):  # it may end in a merged cell
            cells += [""] * (width - len(cells))
    headers = [line for line in above if len(line.cells) >= output.size][-len(output.grids) - 1 :]
    is_numbering = is_count(body[0].cells[-output.size :]) and _is_headed(body[0], rows, output)
    if _is_output_grid(body[0], output) or is_numbering:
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
    numbers = [_numbers(line, output) for line in body]
    # pandas gives the headings of the labels a line of their own, under a header of several.
    apart = len(headers) > 1 and len(above[-1].cells) == width - output.size
    headings = above[-1].cells if apart else headers[-1].cells if headers else []
    return numbers, _row_labels(body, headings, output), _column_labels(headers, output)


def find_long_table(lines: list[Line], variables: Role) -> tuple[list[float], list[Strip]] | None:
    """A table with a line for each probability, if it is one: a column for each variable, under
    its name, and one more. Gives the probabilities and their labels."""
    names = set(variables.names)
    top = next((i for i, line in enumerate(lines) if names <= set(line.cells)), None)
    if top is None:
        return None
    header = lines[top].cells
    others = [
        j for j, cell in enumerate(header) if cell not in names and not is_index_heading(cell)
    ]
    body = [line for line in lines[top + 1 :] if len(line.cells) == len(header)]
    if len(others) != 1 or len(body) <= variables.size / len(variables.grids[-1].points):
        return None
    if len(body) != variables.size:
        raise refusal("", _miscount(len(body), variables))
    for at, cells in body:
        _check_row(Line(at, [cells[others[0]]]), 1, 1)
    numbers = [line.number for line in body]
    strips = [
        Strip(name, [line.cells[header.index(name)] for line in body], numbers)
        for name in variables.names
    ]
    return [number(line.cells[others[0]]) or 0.0 for line in body], strips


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
    if not 0 <= spare <= len(output.grids) or not all(_may_head(h, rows, output) for h in headers):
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


def _numbers(line: Line, output: Role) -> list[float]:
    return [number(cell) or 0.0 for cell in line.cells[-output.size :]]


def _sums_to_one(line: Line, output: Role) -> bool:
    return sums_to_one(_numbers(line, output))


def _is_output_grid(line: Line, output: Role) -> bool:
    values = [number(cell) for cell in line.cells[-output.size :]]
    return any(values == column.tolist() for column in output.columns().values())


def _is_headed(line: Line, rows: Role, output: Role) -> bool:
    """Whether the line starts as a header does, where a row would have its label."""
    corner = line.cells[: -output.size]
    return (
        bool(corner)
        and all(
            is_index_heading(cell) or names_a_variable(cell, Role(rows.grids + output.grids))
            for cell in corner
        )
        and "=" not in "".join(corner)
    )


def _may_head(line: Line, rows: Role, output: Role) -> bool:
    """With two outputs, the labels 0 and 1 sum to 1 too."""
    is_labels = _is_output_grid(line, output) or is_count(line.cells)
    return is_labels or _is_headed(line, rows, output) or not _sums_to_one(line, output)


def _check_row(line: Line, width: int, outputs: int) -> None:
    place = f"line {line.number}"
    if len(line.cells) != width:
        raise refusal(
            place,
            f"this row has {len(line.cells)} cells, where others have {width}. Write 0 for a "
            "probability of zero, and with decimal commas separate the cells by semicolons.",
        )
    for cell in line.cells[-outputs:]:
        if re.match(r"\d{4}-\d\d-\d\d|\d\d?-[A-Z][a-z]{2}$", cell):
            cause = f"{describe(cell)} is a date, which is what a spreadsheet makes of 1/4"
            raise refusal(place, f"{cause}. Format the cell as a number, and type =1/4 or 0.25.")
        if number(cell) is None:
            cause = f"{describe(cell)} is not a number" if cell else "a cell is empty"
            raise refusal(place, f"{cause}. Give each probability, as 0, 0.25, 25% or 1/4.")


def _check_columns(header: Line, row: Line, output: Role) -> None:
    """Where no row sums to 1, a label may have passed for a probability."""
    width, total = len(row.cells), sum(_numbers(row, output))
    is_whole = all(value.is_integer() for value in _numbers(row, output))
    # Percentages and counts have their own messages.
    if len(header.cells) > width:
        cause = f"the column headed {describe(header.cells[width])} has no numbers"
    elif width > output.size and abs(total - 100) > 5 and not is_whole:
        first = describe(header.cells[-output.size])
        cause = f"the last {output.size} columns, from {first} on, sum to {total:.10g} instead of 1"
    else:
        return
    raise refusal(
        f"line {row.number}", f"{cause}. Give each output a column, with any labels to the left."
    )


def _column_labels(headers: list[Line], output: Role) -> list[Strip]:
    strips = []
    for at, cells in headers:
        corner = cells[: -output.size]
        heading = corner[-1].rpartition("\\")[2] if corner else ""  # it may read "a \ q"
        strips.append(Strip(heading, cells[-output.size :], [at] * output.size))
    return strips


def _row_labels(body: list[Line], headings: list[str], output: Role) -> list[Strip]:
    width = len(body[0].cells)
    count = width - output.size
    if len(headings) > count:  # R leaves out the heading of its first column
        headings = [""] * (width - len(headings)) + headings
    headings = [heading.partition("\\")[0].strip() for heading in headings] + [""] * count
    lines = [line.number for line in body]
    return [Strip(headings[j], [line.cells[j] for line in body], lines) for j in range(count)]
