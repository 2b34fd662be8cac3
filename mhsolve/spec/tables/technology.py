"""`technology.table` from a file or a data frame, in the order of the grids."""

from __future__ import annotations

import contextlib
from collections import Counter
from dataclasses import dataclass
from functools import partial
from typing import Any

from mhsolve.errors import ProblemError, refusal
from mhsolve.spec.problem import Role, TableSource
from mhsolve.spec.reader import Reader
from mhsolve.spec.rows import Rows
from mhsolve.spec.tables.cells import Line, number, without_empty_columns, without_totals
from mhsolve.spec.tables.labels import Arrangement, arrange, names_a_variable
from mhsolve.spec.tables.layout import find_long_table, find_table, labels_first, sums_to_one
from mhsolve.spec.tables.sources import read_source


@dataclass
class _Reading:
    table: list[list[float]]
    matched: int  # strips of labels that agree with the grids
    notes: list[str]
    warnings: list[str]

    @property
    def is_stochastic(self) -> bool:
        return all(map(sums_to_one, self.table))


def read_table(
    reader: Reader, entry: Any, shapes: list[Rows], output: Role, folder: str
) -> tuple[list[list[float]], TableSource]:
    """A row per point of one of the `shapes`, and a column per output."""
    roles = list({rows.size: Role(rows.grids) for rows in shapes}.values())
    read = partial(_in_any_shape, roles=roles, output=output)
    name, reading = read_source(reader, entry, "technology.table", folder, read)
    warnings = tuple(f"technology.table: {name}: {warning}" for warning in reading.warnings)
    reader.warnings += warnings
    said = [warning[0].upper() + warning[1:] for warning in reading.warnings]
    return reading.table, TableSource(name, (*reading.notes, *said), warnings)


def _in_any_shape(lines: list[Line], roles: list[Role], output: Role) -> _Reading:
    lines = without_totals(without_empty_columns(lines))
    try:
        return _either_way_round(lines, roles[0], output)
    except ProblemError:
        for role in roles[1:]:
            with contextlib.suppress(ProblemError):
                return _either_way_round(lines, role, output)
        raise


def _either_way_round(lines: list[Line], rows: Role, output: Role) -> _Reading:
    """A table is turned round only if its labels show that it is transposed."""
    upright, error = None, None
    try:
        upright = _read(lines, rows, output)
    except ProblemError as fault:
        error = fault
    sound = upright if upright and upright.is_stochastic else None
    if sound and rows.size != output.size:
        return sound
    turned, as_given = None, _rectangle(lines, rows.size)
    grid = labels_first(as_given, output)
    is_named = _says_rows_are(grid, output, rows) and not _says_rows_are(as_given, rows, output)
    try:
        turned = _read(_transposed(grid), rows, output)
    except ProblemError as fault:
        if is_named and not upright:
            cause = fault.faults[0].message
            error = refusal("", f"it has a row for each output. Once it is transposed, {cause}")
    if turned and (turned.is_stochastic or not upright):
        if is_named or turned.matched > (sound.matched if sound else 0):
            turned.notes.insert(0, "It has a row for each output, so it was transposed.")
            turned.warnings = list(map(_across, turned.warnings))
            turned.notes[1:] = map(_across, turned.notes[1:])
            return turned
        if not sound and turned.is_stochastic:
            raise refusal(
                "",
                "it looks transposed, but has no labels that show it. Give each output a column; "
                f"or label its rows, as in {Rows.of(output).describe(0)!r}.",
            )
        is_open = sound and turned.matched == sound.matched > 0 and turned.table != sound.table
        if sound and is_open and not _says_rows_are(as_given, rows, output):
            sound.warnings.append(
                "its labels fit both ways round, and the two readings differ. It is read with a "
                f"row for each {rows.names[0]}. Put the name of the rows' variable above their "
                "labels, to say which is meant."
            )
    if upright is None:
        assert error is not None
        raise error
    return upright


def _read(lines: list[Line], rows: Role, output: Role) -> _Reading:
    variables = Role(rows.grids + output.grids)
    if long := find_long_table(lines, variables):
        found = arrange(long[1], variables, "row")
        flat = [long[0][i] for i in found.order]
        table = [flat[i : i + output.size] for i in range(0, len(flat), output.size)]
        return _Reading(
            table, found.matched, ["It has a line for each probability."], found.warnings
        )
    numbers, row_labels, column_labels = find_table(lines, rows, output)
    across: Arrangement = arrange(column_labels, output, "column")
    down: Arrangement = arrange(row_labels, rows, "row")
    table = [[numbers[i][j] for j in across.order] for i in down.order]
    return _Reading(
        table,
        across.matched + down.matched,
        across.notes + down.notes,
        across.warnings + down.warnings,
    )


def _rectangle(lines: list[Line], least: int) -> list[Line]:
    """The lines that are as wide as most of those with numbers, without titles and notes."""
    widths = [len(cells) for _, cells in lines if any(number(cell) is not None for cell in cells)]
    width = max(Counter(widths).most_common(1)[0][0] if widths else 0, least)
    wide = [line for line in lines if len(line.cells) >= max(width - 1, least)]
    if wide and len(wide[0].cells) == width - 1:  # R leaves out the heading of its first column
        wide[0] = Line(wide[0].number, ["", *wide[0].cells])
    return [line for line in wide if len(line.cells) == width]


def _transposed(grid: list[Line]) -> list[Line]:
    columns = [list(column) for column in zip(*(line.cells for line in grid))]
    for column in columns:
        column[0] = "\\".join(reversed(column[0].split("\\")))  # a corner may read "q \ a"
    return [Line(grid[0].number, column) for column in columns]


def _says_rows_are(grid: list[Line], rows: Role, columns: Role) -> bool:
    """Whether the labels name the variables, and have them this way round."""
    if not grid:
        return False
    corner, *header = grid[0].cells
    down = [corner.partition("\\")[0], *(line.cells[0] for line in grid[1:])]
    along = [corner.partition("\\")[2], *(cell for cell in header if "=" in cell)]

    def naming(first: Role, second: Role) -> bool:
        return any(names_a_variable(text, first) for text in down) or any(
            names_a_variable(text, second) for text in along
        )

    return naming(rows, columns) and not naming(columns, rows)


def _across(text: str) -> str:
    """A remark on a transposed table, in the terms of the file."""
    if "he rows" in text:
        return text.replace("he rows", "he columns", 1)
    return text.replace("he columns", "he rows", 1)
