"""What a sweep's row says about its point. A dotted column is that path in the result's JSON."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from mhsolve.models import module_of
from mhsolve.report.document import point
from mhsolve.result import Result
from mhsolve.spec.problem import Problem

Path = tuple[str, ...]

# The columns that hold words. Every other figure is a number.
WORDS = {"status", "recommended", "formed", "numeraire", "method", "message", "warnings"}
_COMMON = ("status", "objective", "gap", "agent_utility", "principal_utility")
_DIGITS = 10  # of a recommended action
_FORMS = 1e-9  # a kind of club with a smaller share of all clubs is rounding


def figure_paths(problem: Problem) -> list[Path]:
    roles = (problem.action, problem.input, problem.choice, problem.output)
    numeric = [grid.name for role in roles for grid in role.grids if not grid.labels]
    averages = [line.name for line in problem.constraints if line.kind == "on_average"]
    return [
        *((name,) for name in _COMMON),
        *(("expected", name) for name in numeric),
        *module_of(problem.model, "report").sweep_columns(problem),
        *(("multipliers", "constraints", name) for name in averages),
        *((name,) for name in ("bound", "max_violation", "method", "message", "warnings")),
    ]


def figures(result: Result, paths: list[Path]) -> list[Any]:
    """The figure at each path, or None where the result has none."""
    found = []
    for path in paths:
        head = path[0]
        value: Any = _DERIVED[head](result) if head in _DERIVED else getattr(result, head, None)
        for key in path[1:]:
            value = value.get(key) if isinstance(value, dict) else None
        found.append(value)
    return found


def _formed(result: Result) -> str:
    masses = getattr(result, "masses", {})
    least = _FORMS * sum(masses.values())
    return " + ".join(kind for kind, mass in masses.items() if mass > least)


def _recommended(result: Result) -> str:
    return "; ".join(
        [point(told["at"], _DIGITS) for told in getattr(result, "recommendations", ())]
    )


_DERIVED: dict[str, Callable[[Result], str]] = {
    "formed": _formed,
    "recommended": _recommended,
    "warnings": lambda result: " ".join(result.warnings),
}
