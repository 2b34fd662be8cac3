"""A table of probabilities from a CSV file.

The grids give its shape, so the table is found among titles and notes: it is the run of equally
wide lines that end in one number per output. What lies above is a header, and to the left, labels.
"""

from __future__ import annotations

from collections import Counter

from mhsolve.errors import Fault, ProblemError, refusal
from mhsolve.spec.csv_cells import Line, number, numbers_at_end, split
from mhsolve.spec.csv_labels import check_labels, is_count, readings
from mhsolve.spec.problem import Role
from mhsolve.spec.reader import describe
from mhsolve.spec.text import read_text

_TOTALS = ("total", "totals", "sum", "σ", "∑")


def read_table(path: str, rows: Role, output: Role) -> list[list[float]]:
    """A row per point of `rows`, and a column per output."""
    try:
        return _table(_without_totals(split(read_text(path))), rows, output)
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


def _table(lines: list[Line], rows: Role, output: Role) -> list[list[float]]:
    full = [i for i, line in enumerate(lines) if numbers_at_end(line.cells) >= output.size]
    if not full:
        raise refusal(
            "",
            f"no line ends in {output.size} numbers, one for each output. The table needs a row "
            f"for each value of ({', '.join(rows.names)}), and a column for each output.",
        )
    width = Counter(len(lines[i].cells) for i in reversed(full)).most_common(1)[0][0]
    full = [i for i in full if len(lines[i].cells) == width]
    # Whatever is among or next to the rows, and has a number where they do, is a row gone wrong.
    top = full[max(len(full) - rows.size, 0)]
    for i, line in enumerate(lines):
        inside = i > top or (len(full) < rows.size and i == top - 1 and i > 0)
        if inside and any(number(cell) is not None for cell in line.cells):
            _check_row(line, width, output.size)
    if len(full) < rows.size and top > 0 and numbers_at_end(lines[top - 1].cells[-1:]):
        _check_row(lines[top - 1], width, output.size)

    spare = len(full) - rows.size  # headers that are themselves numbers
    if (
        spare < 0
        or spare > len(output.grids)
        or not all(_may_head(lines[i], output) for i in full[:spare])
    ):
        found = len(full) - (len(full) > 1 and not _sums_to_one(lines[full[0]], output))
        raise refusal("", _miscount(found, rows))
    body = [lines[i] for i in full[spare:]]
    if not spare and _is_output_grid(body[0], output) and not _sums_to_one(body[0], output):
        raise refusal("", _miscount(len(body) - 1, rows))
    headers = [line for line in lines[:top] if len(line.cells) >= output.size]
    headers = headers[-len(output.grids) - 1 :]
    _check_headers(headers, output)
    _check_label_columns(body, headers, rows, width - output.size)
    return [[number(cell) or 0.0 for cell in line.cells[-output.size :]] for line in body]


def _miscount(found: int, rows: Role) -> str:
    return (
        f"the table has {found} row{'s' * (found != 1)} of probabilities, but needs {rows.size}: "
        f"one for each value of ({', '.join(rows.names)})."
    )


def _sums_to_one(line: Line, output: Role) -> bool:
    return abs(sum(number(cell) or 0.0 for cell in line.cells[-output.size :]) - 1) < 0.2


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


def _check_headers(headers: list[Line], output: Role) -> None:
    matched = -1
    for header in headers:
        labels, corner = header.cells[-output.size :], header.cells[: -output.size]
        # A title may hold a number too, such as a year, but not in each of its cells.
        numeric = sum(bool(readings(label)) for label in labels)
        if numeric == 0 or (numeric == sum(map(bool, labels)) and numeric >= min(2, output.size)):
            heading = corner[-1].rpartition("\\")[2] if corner else ""
            matched = check_labels(
                labels, [header] * len(labels), heading, output, matched, "column"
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
