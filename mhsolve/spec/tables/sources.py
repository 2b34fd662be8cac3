"""Where a table's cells come from: a CSV file, a workbook's sheets, or a data frame."""

from __future__ import annotations

import io
import os
import re
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

from mhsolve import limits
from mhsolve.errors import Fault, ProblemError, did_you_mean, refusal
from mhsolve.spec.reader import Reader, describe
from mhsolve.spec.tables.cells import Line, split
from mhsolve.spec.text import read_bytes, read_with_doubt

T = TypeVar("T")

_WORKBOOK = re.compile(r"(?i)(.*\.xls[xm])(?:#(.+))?")


def is_frame(entry: Any) -> bool:
    """Whether this is a data frame as `plain` leaves it, which is pandas' "split" form."""
    if not isinstance(entry, dict) or not {"columns", "data"} <= entry.keys():
        return False
    is_lists = all(isinstance(value, list) for value in entry.values())
    return is_lists and all(isinstance(row, list) for row in entry["data"])


def read_source(
    reader: Reader,
    entry: Any,
    place: str,
    folder: str,
    read: Callable[[list[Line]], T],
    words_matter: bool = False,
) -> tuple[str, T]:
    """Where the table was found, and what `read` makes of its lines."""
    name = "the data frame"
    try:
        if is_frame(entry):
            return name, read(_frame_lines(entry))
        if not isinstance(entry, str):
            name = "the table"
            raise refusal("", "expected a list of rows, or the name of a CSV or .xlsx file.")
        workbook = _WORKBOOK.fullmatch(entry)
        name = os.path.join(folder, workbook[1] if workbook else entry)
        reader.files.append(name)
        if name.lower().endswith((".xls", ".xlsb", ".ods", ".numbers")):
            raise refusal("", "this kind of workbook is not read. Save it as .xlsx or CSV.")
        if not workbook:
            text, doubt = read_with_doubt(name)
            if doubt and words_matter:
                reader.warn(place, f"{name}, {doubt}")
            return name, read(split(text))
        sheets = _sheets(name, workbook[2])
        try:
            sheet, table = _from_one_sheet(sheets, read, entry)
        except ProblemError as error:
            raise ProblemError([*_uncalculated(name, workbook[2], sheets), *error.faults]) from None
        return f"{name}, sheet '{sheet}'", table
    except ProblemError as error:
        raise ProblemError(
            Fault(place, f"{', '.join(filter(None, [name, f.place]))}: {f.message}")
            for f in error.faults
        ) from None


def _from_one_sheet(
    sheets: dict[str, list[Line]], read: Callable[[list[Line]], T], file: str
) -> tuple[str, T]:
    """Other sheets may hold notes or workings, but not a second table that would do as well."""
    found, faults = {}, []
    for name, lines in sheets.items():
        try:
            found[name] = read(lines)
        except ProblemError as error:
            for fault in error.faults:
                row = fault.place.replace("line", ", row")
                faults.append(Fault(f"sheet '{name}'{row}", fault.message))
    if not found:
        raise ProblemError(faults or [Fault("", "the workbook is empty.")])
    first, *others = found
    # Nor a table with a slip in it, beside an older one without.
    rivals = others + [
        name
        for name in sheets
        if name not in found and _shape(sheets[name]) == _shape(sheets[first])
    ]
    if rivals:
        raise refusal(
            "",
            f"the sheets '{first}' and '{rivals[0]}' both hold such a table. Name one, as in "
            f'table = "{file}#{first}".',
        )
    return first, found[first]


def _shape(lines: list[Line]) -> tuple[int, int]:
    return len(lines), max(len(line.cells) for line in lines)


def _uncalculated(path: str, wanted: str | None, sheets: dict[str, list[Line]]) -> list[Fault]:
    """A script can write a formula but not its value, and the cell then reads as empty."""
    for title, lines in _sheets(path, wanted, values=False).items():
        saved = dict(sheets.get(title, ()))
        for row, cells in lines:
            for j, cell in enumerate(cells):
                if cell.startswith("=") and not any(saved.get(row, [])[j : j + 1]):
                    remedy = "Open the workbook in a spreadsheet program, and save it."
                    place = f"sheet '{title}', row {row}"
                    return [Fault(place, f"{describe(cell)} has no saved value. {remedy}")]
    return []


def _sheets(path: str, wanted: str | None, values: bool = True) -> dict[str, list[Line]]:
    """The sheet that is wanted, or else the visible ones that hold anything.

    Without `values`, a cell that has a formula shows that.
    """
    from openpyxl import load_workbook

    data = read_bytes(path)
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles that it leaves out
            book = load_workbook(io.BytesIO(data), read_only=True, data_only=values)
            titles = [sheet.title for sheet in book.worksheets]
            if wanted and wanted not in titles:
                raise refusal("", f"there is no sheet '{wanted}'. {did_you_mean(wanted, titles)}")
            visible = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
            chosen = [book[wanted]] if wanted else visible
            for sheet in chosen:
                sheet.reset_dimensions()  # some programs record them wrongly
            sheets = {sheet.title: _lines(sheet.iter_rows(values_only=True)) for sheet in chosen}
    except ProblemError:
        raise
    except Exception:  # of many kinds, from the archive, its XML and the library
        raise refusal(
            "",
            "this does not read as a workbook. It may be damaged, locked by a password, or of "
            "another kind than its name says. Save it again as .xlsx or CSV.",
        ) from None
    return {title: lines for title, lines in sheets.items() if lines}


def _lines(rows: Iterable[Sequence[Any]]) -> list[Line]:
    lines, count = [], 0
    for at, row in enumerate(rows, 1):
        if (count := count + len(row)) > limits.SHEET_CELLS:
            raise refusal("", f"the table is past the limit of {limits.SHEET_CELLS:,} cells.")
        cells = ["" if cell is None else str(cell).strip() for cell in row]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            lines.append(Line(at, cells))
    return lines


def _frame_lines(frame: dict[str, list[Any]]) -> list[Line]:
    """The lines that pandas would write for it."""

    def levels(labels: list[Any]) -> list[list[Any]]:
        return [label if isinstance(label, list) else [label] for label in labels]

    index = levels(frame.get("index") or [[]] * len(frame["data"]))
    depth = len(index[0]) if index else 0
    corner = (frame.get("index_names", []) + [""] * depth)[:depth]
    headers = [list(level) for level in zip(*levels(frame["columns"]))]
    names = frame.get("column_names", []) + [""] * len(headers)
    rows = [([""] * depth + [name])[1:] + header for name, header in zip(names, headers)]
    if len(rows) == 1:
        if depth and names[0]:
            corner[-1] = f"{corner[-1]}\\{names[0]}"
        rows = [corner + headers[0]]
    elif any(corner):
        rows.append(corner)
    return _lines(rows + [labels + row for labels, row in zip(index, frame["data"])])
