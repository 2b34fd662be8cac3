"""Python values to plain data: what both strict JSON and TOML can hold."""

from __future__ import annotations

import math
import numbers
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from mhsolve import limits
from mhsolve.errors import refusal

_DEPTH = 12  # deeper than any problem goes; it also stops a table that contains itself


def plain(value: Any, place: str = "", depth: int = 0) -> Any:
    """A copy made of dicts, lists, strings, booleans and finite numbers. None means absent."""
    kind = type(value)
    if (kind is str and value.isascii()) or (kind is float and math.isfinite(value)):
        return value
    if kind is int and abs(value) < 2**63:
        return value
    if depth > _DEPTH:
        raise refusal(place, f"tables and lists are nested past the limit of {_DEPTH} levels.")
    if kind is dict or isinstance(value, Mapping):
        return {
            _key(key, place): plain(entry, f"{place}.{key}" if place else key, depth + 1)
            for key, entry in value.items()
            if entry is not None
        }
    if kind is list:
        return _list(value, place, depth)
    if isinstance(value, str | os.PathLike):
        return _text(os.fsdecode(value), place)
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, float | int | numbers.Number):
        return _number(value, place)
    if isinstance(value, range):
        _check_size(len(value[: limits.GRID_POINTS + 1]), limits.GRID_POINTS, place)
    elif hasattr(value, "columns") and hasattr(value, "__array__"):
        return plain(_frame(value, place), place, depth + 1)
    elif _has_labels(value) and not place.startswith(("grids.", "population.")):
        if not place.startswith("parameters.") or not value.index.is_unique:
            raise refusal(
                place,
                "this series has labels, which cannot be used here. Put it in the order of the "
                "grid, and pass its .tolist().",
            )
        return plain({str(label): entry for label, entry in value.items()}, place, depth + 1)
    elif hasattr(value, "__array__"):
        array = np.asarray(value)
        limit = limits.TABLE_ENTRIES if array.ndim > 1 else limits.GRID_POINTS
        _check_size(array.size, limit, place)
        return plain(array.tolist(), place, depth + 1)
    elif not isinstance(value, list | tuple):
        found = "nothing" if value is None else f"a {kind.__name__}"
        raise refusal(place, f"found {found}. Give a number, a formula in quotes, or a list.")
    return _list(value, place, depth)


def _list(value: Any, place: str, depth: int) -> list[Any]:
    if set(map(type, value)) == {float} and math.isfinite(sum(value)):
        return list(value)
    return [plain(entry, f"{place}[{i}]", depth + 1) for i, entry in enumerate(value, 1)]


def _has_labels(value: Any) -> bool:
    """Whether this is a pandas series whose index is more than 0, 1, 2, ..."""
    is_series = hasattr(value, "__array__") and hasattr(value, "index")
    return is_series and list(value.index) != list(range(len(value)))


def _frame(frame: Any, place: str) -> dict[str, Any]:
    """A data frame in pandas' "split" form, with the names of its axes."""

    def labels(axis: Any) -> list[Any]:
        return [[*map(str, at)] if isinstance(at, tuple) else str(at) for at in axis]

    def names(axis: Any) -> list[str]:
        return ["" if name is None else str(name) for name in getattr(axis, "names", ())]

    _check_size(math.prod(frame.shape), limits.SHEET_CELLS, place)
    index = getattr(frame, "index", ())
    columns = frame.items() if hasattr(frame, "items") else ((c, frame[c]) for c in frame.columns)
    data = [[str(cell) for cell in row] for row in zip(*(column for _, column in columns))]
    return {"columns": labels(frame.columns), "column_names": names(frame.columns)} | {
        "index": labels(index),
        "index_names": names(index),
        "data": data,
    }


def _check_size(size: int, limit: int, place: str) -> None:
    if size > limit:
        raise refusal(place, f"the list is longer than the limit of {limit:,} numbers.")


def _key(key: Any, place: str) -> str:
    if not isinstance(key, str):
        raise refusal(place, f"the key {key!r} should be a string.")
    return key if type(key) is str and key.isascii() else _text(key, place)


def _text(text: str, place: str) -> str:
    try:
        return text.encode().decode()
    except UnicodeError:
        raise refusal(place, f"{text!a} is not valid Unicode. Type it again.") from None


def _number(value: Any, place: str) -> int | float:
    if isinstance(value, int | np.integer) and abs(int(value)) < 2**63:
        return int(value)
    if isinstance(value, complex | np.complexfloating):
        raise refusal(place, f"{value} is complex. Give a real number.")
    try:
        number = float(value)
    except (OverflowError, ValueError, TypeError):
        raise refusal(place, "this number is past the limit of about 1.8e308.") from None
    if not math.isfinite(number):
        raise refusal(place, f"{number} is not allowed. Give a finite number.")
    return number
