"""What a changed problem can keep from the one that it is made from, as in a sweep."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from math import isfinite
from typing import Any, TypeVar

from mhsolve.spec.problem import Parameters, Problem
from mhsolve.spec.reader import mentions

T = TypeVar("T")

# The right-hand side of each objective's constraint.
_LEVELS = {"principal": "reservation_utility", "agent": "wealth"}
_DECLARE_NOTHING = ("parameters", "formulation", "solver", "title", "constraints")


def with_new_numbers(problem: Problem, overrides: Mapping[str, Any]) -> dict[str, Any] | None:
    """The fields that change, if the overrides are numbers that reach only the utilities and the
    level of participation or wealth. Nothing else need then be read again."""
    document, key = problem.document, _LEVELS[problem.formulation.objective]
    level_place, form = f"formulation.{key}", document.get("formulation", {})
    given = {name: _number(value) for name, value in overrides.items()}
    if None in given.values() or problem.own:  # which may follow from anything
        return None
    fields: dict[str, Any] = {}
    level = given.pop(level_place, None)
    if level is not None:
        if key not in form or problem.types:
            return None
        document = {**document, "formulation": {**form, key: level}}
    if given:
        stated = document.get("parameters", {})
        if any(type(stated.get(name)) not in (int, float) for name in given):
            return None
        numbers = {name: float(x) for name, x in given.items() if x is not None}
        places = {place for place, names in problem.uses.items() if not names.isdisjoint(given)}
        if problem.types and not given.keys().isdisjoint(problem.types[0].parameters):
            return None
        if not places <= {"utility.agent", "utility.principal", level_place}:
            return None
        fields["parameters"] = parameters = Parameters(problem.parameters | numbers)
        fields["agent"] = problem.agent and problem.agent.with_numbers(numbers)
        fields["principal"] = problem.principal and problem.principal.with_numbers(numbers)
        document = {**document, "parameters": stated | given}
        if level_place in places and level is None:
            if problem.types or form.get(key) not in problem.parsed:
                return None
            level = float(problem.parsed[form[key]](parameters))
    if level is not None:
        if not isfinite(level):
            return None
        fields["formulation"] = changed(problem.formulation, **{key: float(level)})
    return fields | {"document": document}


def _number(value: Any) -> int | float | None:
    """As a document holds it, if it is a number that needs no more checks."""
    if isinstance(value, float):
        return float(value) if isfinite(value) else None
    return value if type(value) is int and abs(value) < 2**53 else None


def changed(frozen: T, **fields: Any) -> T:
    """As `dataclasses.replace`, in a tenth of the time."""
    new = object.__new__(type(frozen))
    vars(new).update(vars(frozen), **fields)
    return new


@dataclass(frozen=True)
class Earlier:
    """A problem with the same names and tables as the one being read, but for some numbers."""

    problem: Problem
    stale: list[str]  # the parameters that may have other values now

    @staticmethod
    def of(problem: Problem, document: Mapping[str, Any]) -> Earlier | None:
        before = problem.document
        if before.keys() != document.keys() or any(
            before[key] is not document[key] for key in document if key not in _DECLARE_NOTHING
        ):
            return None
        old, new = before.get("parameters", {}), document.get("parameters", {})
        if not isinstance(new, dict) or old.keys() != new.keys():
            return None
        stale = [name for name in new if new[name] is not old[name]]
        if any(type(table[name]) not in (int, float) for name in stale for table in (old, new)):
            return None
        formulas = {name: text for name, text in new.items() if type(text) not in (int, float)}
        for name in stale:
            stale += [n for n, text in formulas.items() if n not in stale and mentions(text, name)]
        return Earlier(problem, stale)

    def holds(self, entry: Any) -> bool:
        """Whether this part of the document means what it did."""
        return not any(mentions(entry, name) for name in self.stale)

    def warnings(self, place: str) -> list[str]:
        return [warning for warning in self.problem.warnings if warning.startswith(place)]
