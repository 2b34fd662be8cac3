"""A problem's document as TOML, with every key in its place.

The order of a role's variables decides which row of a table is whose. tomli-w moves the keys
that hold tables after the others, and would so write another problem. It is given one at a time.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import tomli_w


def toml_text(document: Mapping[str, Any]) -> str:
    tables = {name: entry for name, entry in document.items() if isinstance(entry, dict)}
    parts = [list(_lines({name: x for name, x in document.items() if name not in tables}))]
    parts += [[f"[{_key(name)}]", *_lines(table)] for name, table in tables.items()]
    return "\n\n".join("\n".join(lines) for lines in parts if lines) + "\n"


def _lines(table: Mapping[str, Any]) -> Iterator[str]:
    for name, entry in table.items():
        if entry and isinstance(entry, dict):
            yield from (f"{_key(name)}.{_key(key)} = {_value(x)}" for key, x in entry.items())
        elif entry and isinstance(entry, list) and isinstance(entry[0], list):
            yield from [f"{_key(name)} = [", *(f"    {_value(row)}," for row in entry), "]"]
        else:
            yield f"{_key(name)} = {_value(entry)}"


def _key(name: str) -> str:
    return tomli_w.dumps({name: 0}).removesuffix(" = 0\n")


def _value(value: Any) -> str:
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{_key(key)} = {_value(x)}' for key, x in value.items())} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(_value, value))}]"
    return tomli_w.dumps({"x": value}).removeprefix("x = ").removesuffix("\n")
