"""What a sweep's row says about its point. A dotted column is that path in the result's JSON."""

from __future__ import annotations

from typing import Any

from mhsolve.models import module_of
from mhsolve.models.base import spelt
from mhsolve.result import Result
from mhsolve.spec.problem import Problem

Path = tuple[str, ...]

# The columns that hold words. Every other figure is a number.
WORDS = ("status", "recommended", "formed", "numeraire", "method", "message", "warnings")
_COMMON = ("status", "objective", "gap", "agent_utility", "principal_utility")
_FORMS = 1e-9  # a kind of club with a smaller share of all clubs is rounding


def figure_paths(problem: Problem) -> list[Path]:
    roles = (problem.action, problem.input, problem.choice, problem.output)
    return [
        *((name,) for name in _COMMON),
        *(("expected", name) for role in roles for name in role.names),
        *module_of(problem.model, "report").sweep_columns(problem),
        *((name,) for name in ("bound", "max_violation", "method", "message", "warnings")),
    ]


def figures(result: Result, paths: list[Path]) -> dict[str, Any]:
    """The figure at each path, or None where the result has none."""
    masses = getattr(result, "masses", {})
    least = _FORMS * sum(masses.values())
    derived = {
        "formed": " + ".join(kind for kind, mass in masses.items() if mass > least),
        "recommended": "; ".join(spelt(r["at"]) for r in getattr(result, "recommendations", ())),
        "warnings": " ".join(result.warnings),
    }
    found = {}
    for head, *keys in paths:
        value: Any = derived[head] if head in derived else getattr(result, head, None)
        for key in keys:
            value = value.get(key) if isinstance(value, dict) else None
        found[".".join((head, *keys))] = value
    return found
