"""JSON and CSV, at full precision."""

from __future__ import annotations

import json
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

# A spreadsheet runs a cell that starts with one of these as a formula.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_NEEDS_QUOTES = re.compile(r'[",\r\n]')


def json_text(data: Mapping[str, Any]) -> str:
    """A field to a line, and a row to a line: easy to read and to diff, and quick to write."""
    compact = json.JSONEncoder(allow_nan=False).encode

    def spread(value: Any) -> str:
        if isinstance(value, list) and value and isinstance(value[0], dict):
            return "[\n    " + ",\n    ".join(map(compact, value)) + "\n  ]"
        return compact(value)

    fields = ",\n".join(f"  {compact(name)}: {spread(value)}" for name, value in data.items())
    return f"{{\n{fields}\n}}\n"


def _csv_cell(value: Any) -> str:
    if isinstance(value, str):
        text = f"'{value}" if value.lstrip(" ").startswith(_FORMULA_STARTS) else value
    elif isinstance(value, (bool, list, dict)):
        text = json.dumps(value)
    else:
        return "" if value is None else str(value)
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def csv_line(values: Iterable[Any]) -> str:
    """A sweep writes one for each point, so most cells, which are floats, go the shortest way."""
    return ",".join([repr(x) if type(x) is float else _csv_cell(x) for x in values]) + "\n"


def csv_text(rows: Sequence[Mapping[str, Any]]) -> str:
    columns = list(dict.fromkeys(name for row in rows for name in row))
    lines: list[list[Any]] = [columns, *([row.get(name) for name in columns] for row in rows)]
    return "".join(map(csv_line, lines)) if rows else ""
