"""`[parameters]`, and each type's own: numbers, lists, or formulas of one another in any order."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mhsolve import limits
from mhsolve.arrays import Floats
from mhsolve.errors import refusal
from mhsolve.formula.expression import as_expr
from mhsolve.spec.labels import Entries
from mhsolve.spec.problem import Formula, Parameters
from mhsolve.spec.reader import LIST, PARAMETER, TYPE_PARAMETER, Reader, Section, evaluate, reported

Definitions = Mapping[str, Formula | None]  # None where the definition could not be read


def declare_parameters(common: Section, by_type: Iterable[Section]) -> None:
    reader = common.reader
    declared: set[str] = set()
    for section in (common, *by_type):
        for name in section.entries:
            if name not in declared:
                declared.add(name)
                is_list = section is common and isinstance(section.entries[name], list | dict)
                reader.declare(name, LIST if is_list else PARAMETER, section.at(name))
                if is_list:
                    reader.lists[name] = None
            elif name in reader.lists:
                reader.fail(section.at(name), "a list is common to all types. Rename this one.")
    if len(declared) > limits.PARAMETERS:
        raise refusal(
            "parameters", f"{len(declared):,} of them are past the limit of {limits.PARAMETERS:,}."
        )


@dataclass(frozen=True)
class ByType:
    """The parameters that differ by type. They are evaluated once the types are known."""

    reader: Reader
    names: list[str]
    defaults: Definitions  # from [parameters]
    own: Mapping[str, Definitions]  # of each type in [types]

    def listed(self) -> dict[str, Floats]:
        """Each parameter's value for the types in [types]."""
        known = self.reader.parameters
        each = [_resolve(self.reader, {**self.defaults, **own}, known) for own in self.own.values()]
        return self._columns({name: [values.get(name) for values in each] for name in self.names})

    def with_columns(self, columns: Mapping[str, Floats]) -> dict[str, Floats]:
        """The parameters that type grids or a table give, and those that follow from them."""
        following = {name: d for name, d in self.defaults.items() if name not in columns}
        values = _resolve(self.reader, following, {**self.reader.parameters, **columns})
        return self._columns({name: values.get(name) for name in self.names})

    @staticmethod
    def _columns(values: Mapping[str, Any]) -> dict[str, Floats]:
        columns = np.broadcast_arrays(*(np.array(column, float) for column in values.values()))
        if any(np.isnan(column).any() for column in columns):  # a value is missing
            raise reported()
        return dict(zip(values, columns))


def read_parameters(
    common: Section, by_type: Mapping[str, Section], columns: Iterable[str]
) -> tuple[dict[str, Any], ByType]:
    """The values of `[parameters]`, and those that differ by type. `columns` names the parameters
    that type grids or a table give.

    The ones that are common to all types are also left in the reader, for later formulas.
    """
    reader = common.reader
    shared = _definitions(common)
    own = {name: _definitions(section) for name, section in by_type.items()}
    set_by_types = [*columns, *(name for definitions in own.values() for name in definitions)]
    varying = _with_dependants(set_by_types, shared) if set_by_types else {}
    reader.kinds.update({n: TYPE_PARAMETER for n in varying if reader.kinds[n] == PARAMETER})
    reader.parameters = _resolve(reader, {n: d for n, d in shared.items() if n not in varying}, {})
    for name in reader.lists:
        reader.lists[name] = reader.attempt(_list, common, name)

    defaults = {name: shared[name] for name in varying if name in shared}
    for name in defaults:
        if name in columns or (own and all(name in definitions for definitions in own.values())):
            reader.warn(common.at(name), "not used, since every type sets its own.")
    for type_name, section in by_type.items():
        missing = [name for name in varying if name not in defaults and name not in own[type_name]]
        if missing and not section.broken:
            reader.fail(
                section.place,
                f"no value for {', '.join(missing)}, which another type sets. Give one here, or "
                "a default in [parameters].",
            )

    # A default need not have a value apart from the types, so its faults are not recorded.
    values = _resolve(Reader(), defaults, reader.parameters) | reader.lists
    stated = {name: values[name] for name in common.entries if name in values}
    return stated, ByType(reader, list(varying), defaults, own)


def _list(section: Section, name: str) -> Entries:
    """A list's numbers in order, or by label if it is written as a table."""
    entry, place = section.entries[name], section.at(name)
    if not entry:
        raise refusal(place, "the list is empty. Give at least one value.")
    if isinstance(entry, dict):
        return Parameters({key: section.section(name).number(key) for key in entry})
    return tuple(section.reader.numbers(entry, place).tolist())


def _definitions(section: Section) -> Definitions:
    reader = section.reader
    rule = "a parameter may use only other parameters"

    def define(name: str) -> Formula:
        value, place = section.entries[name], section.at(name)
        if type(value) in (int, float):
            return Formula(place, "", as_expr(value))
        expr = reader.parse(value, place)
        traits = [name for name in expr.names if reader.kinds.get(name) == TYPE_PARAMETER]
        reader.check_names(expr, place, traits, rule)
        return Formula(place, str(value), expr)

    names = [name for name in section.entries if name not in reader.lists]
    return {name: reader.attempt(define, name) for name in names}


def _users(definitions: Definitions) -> dict[str, list[str]]:
    """For each name, the parameters whose formulas mention it."""
    users = defaultdict(list)
    for name, definition in definitions.items():
        for used in definition.expr.names if definition else ():
            users[used].append(name)
    return users


def _with_dependants(names: Iterable[str], definitions: Definitions) -> dict[str, None]:
    users, found = _users(definitions), dict.fromkeys(names)
    queue = list(found)
    for name in queue:
        fresh = [user for user in users[name] if user not in found]
        found.update(dict.fromkeys(fresh))
        queue += fresh
    return found


def _resolve(reader: Reader, definitions: Definitions, known: Mapping[str, Any]) -> dict[str, Any]:
    """`known`, and each definition evaluated after those that it uses."""
    numbers = {n: d.expr.value for n, d in definitions.items() if d and not d.text}
    values = {**known, **numbers}
    if len(numbers) == len(definitions):
        return values
    definitions = {name: d for name, d in definitions.items() if name not in numbers}
    users = _users(definitions)
    waiting = {
        name: {used for used in definition.expr.names if used in definitions}
        if definition
        else set()
        for name, definition in definitions.items()
    }
    ready = [name for name in waiting if not waiting[name]]
    for name in ready:
        if formula := definitions[name]:
            value = reader.attempt(_value, reader, formula, values)
            if value is not None:
                values[name] = value
        for user in users[name]:
            waiting[user].remove(name)
            if not waiting[user]:
                ready.append(user)
    if len(ready) < len(definitions):
        circle = _circle(waiting)
        first = definitions[circle[0]]
        reader.fail(
            first.place if first else "parameters",
            f"the definition is circular: {' -> '.join(circle)}. Give one of them a number.",
        )
    return values


def _value(reader: Reader, formula: Formula, values: Mapping[str, Any]) -> Any:
    return evaluate(
        reader.with_entries(formula.expr, formula.place), values, formula.text, formula.place
    )


def _circle(waiting: Mapping[str, set[str]]) -> list[str]:
    name = next(name for name in waiting if waiting[name])
    path: dict[str, int] = {}
    while name not in path:
        path[name] = len(path)
        name = min(waiting[name])
    return [*list(path)[path[name] :], name]
