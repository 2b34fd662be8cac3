"""`population.table`: a row for each type, and a column for each parameter."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from functools import partial
from typing import Any

from mhsolve import limits
from mhsolve.errors import refusal
from mhsolve.spec.reader import Section, describe
from mhsolve.spec.tables.cells import Line, is_index_heading, is_total, readings
from mhsolve.spec.tables.sources import is_frame, read_source

Columns = dict[str, list[Any]]  # numbers, or words throughout

_MISSING = ("", "na", "n/a", "#n/a", "nan", "null", ".", "-")


def read_type_table(section: Section, keys: Sequence[str], folder: str) -> Columns:
    """`keys` are the columns that are not parameters, besides `name`."""
    entry, place = section.entries["table"], section.at("table")
    if isinstance(entry, str) or is_frame(entry):
        read = partial(_from_lines, keys=keys)
        return read_source(section.reader, entry, place, folder, read, words_matter=True)[1]
    if isinstance(entry, list) and entry and all(isinstance(row, dict) for row in entry):
        names = dict.fromkeys(name for row in entry for name in row)
        entry = {name: [row[name] for row in entry if name in row] for name in names}
    if not isinstance(entry, dict) or not all(isinstance(c, list) for c in entry.values()):
        raise refusal(
            place,
            f"found {describe(entry)}. Give the name of a CSV or .xlsx file, or a list for each "
            "column, as in { skill = [1, 2], mass = [0.7, 0.3] }.",
        )
    return _checked(entry, keys, place)


def _checked(columns: Columns, keys: Sequence[str], place: str) -> Columns:
    count = max(map(len, columns.values()), default=0)
    if not count:
        raise refusal(place, "there are no types. Give a heading for each column, and rows below.")
    _check_count(count, place)
    for name, values in columns.items():
        kinds = set(map(type, values))
        if len(values) < count:
            cause = f"has {len(values)} values for {count} types. Give one for each"
        elif name == "name" and (kinds != {str} or not all(values)):
            cause = "needs text for every type"
        elif name == "name" and len(set(values)) < count:
            cause = f"has {Counter(values).most_common(1)[0][0]!r} twice. Give each type its own"
        elif not kinds <= {int, float} and name in keys:
            cause = "needs a number for every type"
        elif not kinds <= {int, float} and kinds != {str}:
            cause = "needs a number for every type, or else a word for every type"
        else:
            continue
        raise refusal(place, f"the column '{name}' {cause}.")
    return columns


def _check_count(count: int, place: str) -> None:
    if count > limits.TYPES:
        raise refusal(place, f"{count:,} types are past the limit of {limits.TYPES:,}. Use fewer.")


def _from_lines(lines: list[Line], keys: Sequence[str]) -> Columns:
    header, rows = _header_and_rows(lines)
    _check_count(len(rows), "")
    headings = [h.lower() if h.lower() in ("name", *keys) else h for h in header.cells]
    if {len(row.cells) for row in rows} == {len(headings) + 1}:  # R's row names have no heading
        headings.insert(0, "")
    for row in rows:
        if len(row.cells) > len(headings):
            raise refusal(
                f"line {row.number}",
                f"this row has {len(row.cells)} cells for {len(headings)} headings. Give each "
                "column a heading, and with decimal commas separate the cells by semicolons.",
            )
        row.cells.extend([""] * (len(headings) - len(row.cells)))
    commas = any(re.fullmatch(r"-?(0,\d+|\d+,(\d\d?|\d{4,}))", c) for r in rows for c in r.cells)
    columns: Columns = {}
    for j, heading in enumerate(headings):
        cells = [row.cells[j] for row in rows]
        if not heading and not any(cells):
            continue
        if not columns and is_index_heading(heading) and (not heading or ":" in heading):
            if "name" in headings or all(map(str.isdigit, cells)):
                continue
            heading = "name"
        if not heading or heading in columns:
            cause = (
                f"two columns are headed '{heading}'"
                if heading
                else f"column {j + 1} has no heading"
            )
            raise refusal(f"line {header.number}", f"{cause}. Give each column its own.")
        columns[heading] = cells if heading == "name" else _values(heading, cells, rows, commas)
    return _checked(columns, keys, "")


def _header_and_rows(lines: list[Line]) -> tuple[Line, list[Line]]:
    """Without titles above, or notes and totals below."""
    if not lines:
        raise refusal("", "the table is empty. Give a heading for each column, and rows below.")
    width = Counter(len(line.cells) for line in reversed(lines)).most_common(1)[0][0]

    def is_prose(line: Line) -> bool:
        filled = [cell for cell in line.cells if cell]
        return width > 1 and len(filled) == 1 and not readings(filled[0])

    first = next((i for i, line in enumerate(lines) if not is_prose(line)), 0)
    if first and any(map(readings, lines[first].cells)):
        first -= 1  # R's header for a single column
    header, *rows = lines[first:]
    if any(map(readings, header.cells)):
        raise refusal(
            f"line {header.number}",
            "expected a heading for each column, and found a number. Above the rows, name the "
            "parameter that each column gives.",
        )
    while rows and (
        is_total(rows[-1].cells[0]) or (is_prose(rows[-1]) and " " in rows[-1].cells[0])
    ):
        rows.pop()
    return header, rows


def _values(heading: str, cells: list[str], rows: list[Line], commas: bool) -> list[Any]:
    """`commas`: whether the table plainly has decimal commas."""
    found = [readings(cell) for cell in cells]
    is_words = not any(found)
    for cell, values, row in zip(cells, found, rows):
        if cell.lower() in _MISSING:
            cause = f"the column '{heading}' has no value. Give it one in every row."
        elif not values and not is_words:
            cause = f"{describe(cell)} in the column '{heading}' is not a number. Give it one."
        elif len(values) > 1 and ("." if commas else ",") in cell:
            cause = (
                f"{describe(cell)} could be {values[0]:g} or {values[1]:g}. Write it with a "
                "decimal point and no thousands separator, like all the numbers."
            )
        else:
            continue
        raise refusal(f"line {row.number}", cause)
    return cells if is_words else [values[0] for values in found]
