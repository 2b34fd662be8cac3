"""Ranges written as in Matlab: `0:0.1:1` and `linspace(0, 1, 11)`."""

from __future__ import annotations

import math
import re
from typing import Any

GRID_FORMS = (
    "A grid is a list such as [0, 1], or a range such as { min = 0, max = 1, points = 11 }, "
    '"linspace(0, 1, 11)" or "0:0.1:1".'
)
_LINSPACE = re.compile(r"(?:np\.|numpy\.)?linspace\s*\((.*)\)")


def range_table(entry: Any) -> dict[str, Any] | None:
    """The keys of the range that a grid's entry spells, if it does. `min` is its first point."""
    text = entry[0] if isinstance(entry, list) and len(entry) == 1 else entry
    if not isinstance(text, str):
        return None
    text = text.strip().removesuffix(";")
    if text.startswith("[") and text.endswith("]"):
        text = text[1:-1].strip()
    if call := _LINSPACE.fullmatch(text):
        parts, keys = _split(call[1], ","), ("min", "max", "points")
    else:
        parts, keys = _split(text, ":"), ("min", "step", "max")
        if len(parts) == 2:
            parts.insert(1, "1")
    return dict(zip(keys, map(_value, parts))) if len(parts) == 3 and all(parts) else None


def _split(text: str, separator: str) -> list[str]:
    """At the separators that are in no bracket."""
    parts, depth = [""], 0
    for character in text:
        depth += (character == "(") - (character == ")")
        if character == separator and not depth:
            parts.append("")
        else:
            parts[-1] += character
    return [part.strip() for part in parts]


def _value(text: str) -> float | str:
    """A number, or else a formula."""
    is_number = re.fullmatch(r"[-+]?[0-9]*\.?[0-9]+(?:[eE][-+]?[0-9]+)?", text)
    return float(text) if is_number and math.isfinite(float(text)) else text
