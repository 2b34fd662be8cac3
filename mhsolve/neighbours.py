"""What one solve passes to the next in a run of neighbouring problems, as in a sweep."""

from __future__ import annotations

from dataclasses import fields
from typing import Any

from mhsolve.errors import SolverError
from mhsolve.models.base import Model
from mhsolve.planning import Plan
from mhsolve.program.solution import Solution
from mhsolve.solvers import Outcome, solver_of, warm_start
from mhsolve.solvers.runner import Runner
from mhsolve.spec.problem import Problem
from mhsolve.watch import Stopped

_LEVELS = {"reservation_utility": None, "wealth": None}
# A problem's parameters are numbers in its formulas, and the rest of these only record its source.
_RECORDS = ("parameters", "document", "files", "load_seconds", "parsed", "warnings", "formulation")
_STATED = [field.name for field in fields(Problem) if field.name not in _RECORDS]


class Neighbour:
    def __init__(self) -> None:
        self._built: tuple[Problem, Model] | None = None
        self._basis: warm_start.Basis | None = None
        self._proof: tuple[Any, Solution] | None = None  # of infeasibility, with its families

    def model(self, problem: Problem, chosen: Plan) -> Model:
        """The last model again, if only participation or wealth has moved and it can follow."""
        before, model = self._built or (None, None)
        at_level = getattr(model, "at_level", None)
        if before is not None and at_level and _same_but_for_level(before, problem):
            model = at_level(problem)
        else:
            model = chosen.model(problem)
        self._built = problem, model
        return model

    def solve(self, program: Any, method: str, runner: Runner) -> Outcome[Any]:
        """The last answer carried over, if the certificate accepts it. Otherwise a full solve."""
        warm = method in ("lp", "dw") and warm_start.suits(program)
        if warm and (carried := self._carried(program, runner)):
            outcome = runner.certify(method, program, carried)
            if outcome.certificate.status in ("optimal", "infeasible"):
                return outcome
        outcome = solver_of(program).solve(program, method, runner)
        self._basis = self._proof = None
        if warm and outcome.certificate.status == "optimal":
            self._basis = warm_start.Basis(program, outcome.solution)
        elif warm and outcome.certificate.status == "infeasible":
            self._proof = program.families, outcome.solution
        return outcome

    def _carried(self, program: Any, runner: Runner) -> Solution | None:
        if self._proof is not None and self._proof[0] is program.families:
            return self._proof[1]
        if self._basis is not None and self._basis.fits(program):
            try:
                return self._basis.solution(program, runner.watch, runner.options.tolerance)
            except (SolverError, Stopped):
                return None
        return None


def _same_but_for_level(before: Problem, after: Problem) -> bool:
    old, new = before.formulation, after.formulation
    if (old.reservation_utility is None) != (new.reservation_utility is None):
        return False
    if vars(old) | _LEVELS != vars(new) | _LEVELS or before.technology is not after.technology:
        return False
    pairs = ((getattr(before, name), getattr(after, name)) for name in _STATED)
    return all(x is y or x == y for x, y in pairs)
