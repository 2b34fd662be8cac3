"""`[solver]`, checked against the fields of the classes in `mhsolve.options`."""

from __future__ import annotations

import operator
from collections.abc import Hashable
from dataclasses import Field, fields, is_dataclass
from functools import cache
from typing import Any, Literal, TypeVar, cast, get_args, get_origin, get_type_hints

from mhsolve.errors import refusal
from mhsolve.spec.reader import Section

Options = TypeVar("Options")

_BOUNDS = {
    "least": (operator.ge, "at least"),
    "above": (operator.gt, "above"),
    "most": (operator.le, "at most"),
}


def read_options(section: Section, options: type[Options]) -> Options:
    if not section.entries:
        return options()
    known = _fields(cast(Hashable, options))
    section.allow(known)
    values = {
        key: section.reader.attempt(_value, section, *known[key])
        for key in section.entries
        if key in known
    }
    return options(**{key: value for key, value in values.items() if value is not None})


@cache
def _fields(options: Any) -> dict[str, tuple[Field[Any], Any]]:
    hints = get_type_hints(options)
    return {field.name: (field, hints[field.name]) for field in fields(options)}


def _value(section: Section, field: Field[Any], hint: Any) -> Any:
    key = field.name
    if isinstance(hint, type) and is_dataclass(hint):
        return read_options(section.section(key), hint)
    if get_origin(hint) is Literal:
        return section.option(key, get_args(hint))
    kinds = get_args(hint) or (hint,)
    if bool in kinds:
        return section.flag(key)
    value = section.integer(key) if int in kinds else section.number(key)
    for name, (holds, words) in _BOUNDS.items():
        if name in field.metadata and not holds(value, bound := field.metadata[name]):
            raise refusal(section.at(key), f"must be {words} {bound:,}, but is {value:.10g}.")
    return value
