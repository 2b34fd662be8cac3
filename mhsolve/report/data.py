"""JSON and CSV, at full precision."""

from __future__ import annotations

import io
import json
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

# A spreadsheet runs a cell that starts with one of these as a formula.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def json_text(data: Mapping[str, Any]) -> str:
    """A field to a line, and a row to a line: easy to read and to diff, and quick to write."""
    compact = json.JSONEncoder(allow_nan=False).encode

    def spread(value: Any) -> str:
        if isinstance(value, list) and value and isinstance(value[0], dict):
            return "[\n    " + ",\n    ".join(map(compact, value)) + "\n  ]"
        return compact(value)

    fields = ",\n".join(f"  {compact(name)}: {spread(value)}" for name, value in data.items())
    return f"{{\n{fields}\n}}\n"


def csv_cell(value: Any) -> str:
    if isinstance(value, str):
        return f"'{value}" if value.lstrip(" ").startswith(_FORMULA_STARTS) else value
    if isinstance(value, bool | list | dict):
        return json.dumps(value)
    return "" if value is None else str(value)


def csv_line(values: Iterable[Any]) -> str:
    import csv

    line = io.StringIO()
    csv.writer(line).writerow(map(csv_cell, values))
    return line.getvalue().removesuffix("\r\n") + "\n"


def csv_text(rows: Sequence[Mapping[str, Any]]) -> str:
    columns = list(dict.fromkeys(name for row in rows for name in row))
    lines: list[list[Any]] = [columns, *([row.get(name) for name in columns] for row in rows)]
    return "".join(map(csv_line, lines)) if rows else ""


def flat_row(row: dict[str, Any]) -> dict[str, Any]:
    """A contract row with its variables as columns. One named like a field gets `at.` before it."""
    flat: dict[str, Any] = {}
    for key, value in row.items():
        if key == "at":
            flat |= {f"at.{name}" if name in row else name: x for name, x in value.items()}
        else:
            flat[key] = value
    return flat
