"""`[parameters]`, and each type's own: numbers, or formulas of one another in any order."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping

from mhsolve import limits
from mhsolve.errors import refusal
from mhsolve.formula.expression import as_expr
from mhsolve.spec.problem import Formula
from mhsolve.spec.reader import PARAMETER, TYPE_PARAMETER, Reader, Section, evaluate

Definitions = Mapping[str, Formula | None]  # None where the definition could not be read


def declare_parameters(common: Section, by_type: Iterable[Section]) -> None:
    reader = common.reader
    declared: set[str] = set()
    for section in (common, *by_type):
        for name in section.entries:
            if name not in declared:
                declared.add(name)
                reader.declare(name, PARAMETER, section.at(name))
    if len(declared) > limits.PARAMETERS:
        raise refusal(
            "parameters", f"{len(declared):,} of them are past the limit of {limits.PARAMETERS:,}."
        )


def read_parameters(
    common: Section, by_type: Mapping[str, Section]
) -> tuple[dict[str, float], dict[str, dict[str, float]]]:
    """The values of `[parameters]`, and each type's values of those that differ by type.

    The ones that are common to all types are also left in the reader, for later formulas.
    """
    reader = common.reader
    shared = _definitions(common)
    own = {name: _definitions(section) for name, section in by_type.items()}
    set_by_types = dict.fromkeys(name for definitions in own.values() for name in definitions)
    varying = _with_dependants(set_by_types, shared)
    reader.kinds.update({n: TYPE_PARAMETER for n in varying if reader.kinds[n] == PARAMETER})
    reader.parameters = _resolve(reader, {n: d for n, d in shared.items() if n not in varying}, {})

    fallbacks = {name: shared[name] for name in varying if name in shared}
    for name in fallbacks:
        if all(name in definitions for definitions in own.values()):
            reader.warn(common.at(name), "not used, since every type sets its own.")
    of_type = {}
    for type_name, section in by_type.items():
        definitions = {**fallbacks, **own[type_name]}
        missing = [name for name in varying if name not in definitions]
        if missing and not section.broken:
            reader.fail(
                section.place,
                f"no value for {', '.join(missing)}, which another type sets. Give one here, or "
                "a default in [parameters].",
            )
        values = _resolve(reader, definitions, reader.parameters)
        of_type[type_name] = {name: values[name] for name in varying if name in values}

    # A default need not have a value apart from the types, so its faults are not recorded.
    values = _resolve(Reader(), fallbacks, reader.parameters)
    return {name: values[name] for name in shared if name in values}, of_type


def _definitions(section: Section) -> Definitions:
    reader = section.reader

    def define(name: str) -> Formula:
        value, place = section.entries[name], section.at(name)
        expr = as_expr(value) if type(value) in (int, float) else reader.parse(value, place)
        reader.check_names(expr, place, (), "a parameter may use only other parameters")
        return Formula(place, str(value), expr)

    return {name: reader.attempt(define, name) for name in section.entries}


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


def _resolve(
    reader: Reader, definitions: Definitions, known: Mapping[str, float]
) -> dict[str, float]:
    """`known`, and each definition evaluated after those that it uses."""
    values, users = dict(known), _users(definitions)
    waiting = {
        name: {used for used in definition.expr.names if used in definitions}
        if definition
        else set()
        for name, definition in definitions.items()
    }
    ready = [name for name in waiting if not waiting[name]]
    for name in ready:
        if formula := definitions[name]:
            value = reader.attempt(evaluate, formula.expr, values, formula.text, formula.place)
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


def _circle(waiting: Mapping[str, set[str]]) -> list[str]:
    name = next(name for name in waiting if waiting[name])
    path: dict[str, int] = {}
    while name not in path:
        path[name] = len(path)
        name = min(waiting[name])
    return [*list(path)[path[name] :], name]
