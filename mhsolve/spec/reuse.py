"""What a changed problem can keep from the one that it is made from, as in a sweep."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from math import isfinite
from typing import Any, TypeVar

from mhsolve.spec.problem import Problem
from mhsolve.spec.reader import mentions

T = TypeVar("T")

# The right-hand side of each objective's constraint.
_LEVELS = {"principal": "reservation_utility", "agent": "wealth"}
_DECLARE_NOTHING = ("parameters", "formulation", "solver", "title", "constraints")


def with_new_level(problem: Problem, overrides: Mapping[str, Any]) -> Problem | None:
    """The changed problem, if all that changes is one number that nothing else depends on."""
    key = _LEVELS[problem.formulation.objective]
    level, table = overrides.get(f"formulation.{key}"), problem.document.get("formulation", {})
    is_number = isinstance(level, float) and isfinite(level)
    is_number = is_number or (type(level) is int and abs(level) < 2**53)
    if len(overrides) > 1 or level is None or not is_number or key not in table or problem.types:
        return None
    return changed(
        problem,
        formulation=changed(problem.formulation, **{key: float(level)}),
        document={
            **problem.document,
            "formulation": {**table, key: level if type(level) is int else float(level)},
        },
    )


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
