"""`population.table`: a row for each type, and a column for each parameter."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any

from mhsolve import limits
from mhsolve.errors import refusal
from mhsolve.spec.reader import Section, describe
from mhsolve.spec.tables.cells import number, split
from mhsolve.spec.text import read_text


def read_type_table(section: Section, keys: Sequence[str], folder: str) -> dict[str, list[Any]]:
    """The table by column. `keys` are the columns that are not parameters, besides `name`."""
    entry, place = section.entries["table"], section.at("table")
    if isinstance(entry, str):
        path = os.path.join(folder, entry)
        section.reader.files.append(path)
        header, *rows = (line.cells for line in split(read_text(path)))
        if len(set(header)) < len(header) or any(len(row) != len(header) for row in rows):
            raise refusal(place, "each column needs its own heading, and a value in every row.")
        entry = {
            name: [
                cell if name == "name" or number(cell) is None else number(cell) for cell in cells
            ]
            for name, cells in zip(header, zip(*rows))
        }
    if not isinstance(entry, dict) or len(next(iter(entry.values()))) > limits.TYPES:
        raise refusal(place, f"expected the name of a CSV file, but found {describe(entry)}.")
    return entry
