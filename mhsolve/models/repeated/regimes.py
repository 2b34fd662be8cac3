"""The regimes that `compare --regimes` puts side by side, as in Karaivanov and Townsend (2014)."""

from __future__ import annotations

from typing import Any

from mhsolve.spec.problem import Problem

_COMMITMENT = "limited commitment"


def commitments(problem: Problem) -> list[str]:
    """The paths of the constraints that involve the next promise."""
    promise = set(problem.promise.names)
    binding = [c for c in problem.constraints if promise & c.formula.expr.names]
    return [f"constraints.{c.kind}.{c.name}" for c in binding]


def frictions(problem: Problem) -> list[str]:
    """What keeps the contract from the first best."""
    choices = {"action": problem.action.size, "output": problem.output.size}
    hidden = problem.formulation.hidden
    found = [f"hidden {what}" for what, count in choices.items() if what in hidden and count > 1]
    return [*found, _COMMITMENT] if commitments(problem) else found


def regimes(problem: Problem) -> dict[str, dict[str, Any]]:
    """The overrides that give the first best, each friction alone, and the problem as stated."""

    def only(friction: str) -> dict[str, Any]:
        hidden = [what for what in ("action", "output") if friction == f"hidden {what}"]
        dropped = [] if friction == _COMMITMENT else commitments(problem)
        return {"formulation.hidden": hidden} | dict.fromkeys(dropped)

    stated = frictions(problem)
    found = {"first best": only("")} | {friction: only(friction) for friction in stated}
    return found if len(stated) == 1 else found | {"as stated": {}}
