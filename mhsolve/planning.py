"""Which method takes a problem, and exactly which problem it then solves."""

from __future__ import annotations

from dataclasses import dataclass, replace

from mhsolve.errors import Fault, NotApplicableError, did_you_mean, refusal
from mhsolve.methods import METHODS
from mhsolve.models.base import Choices
from mhsolve.program.program import Program
from mhsolve.spec.problem import Problem

# Below this many nonzeros, writing the whole LP out is quicker than decomposing it.
_SMALL_LP = 5_000
_SMALL_REPEATED_LP = 2_000_000  # where one LP serves every promise, by warm starts


@dataclass(frozen=True)
class Plan:
    method: str  # may be "auto"
    choices: Choices
    repeated: bool = False
    notes: tuple[str, ...] = ()

    def adapted(self, program: Program) -> Program:
        """On a grid, forbidding random pay would make an integer program, so `lp` allows it."""
        return replace(program, sure_choice=False) if self.choices == "grid" else program

    def method_for(self, program: Program) -> str:
        if self.method != "auto":
            return self.method
        concave = all(part.strictly_concave for part in program.parts)
        if program.schedule is not None or (program.sure_choice and not concave):
            return "hybrid"
        if program.continuous or program.one_block:
            return "dw"
        if self.repeated:
            traced = program.families[0].has_hull and not program.steep
            return "dw" if traced or program.nonzeros > _SMALL_REPEATED_LP else "lp"
        return "lp" if program.nonzeros <= _SMALL_LP else "dw"


def known_method(name: str) -> str:
    method, known = name.strip().lower(), ["auto", *METHODS]
    if method not in known:
        raise refusal("method", f"unknown method '{name}'. {did_you_mean(method, known)}")
    return method


def plan(problem: Problem, method: str | None) -> Plan:
    method = known_method(method or problem.solver.method)
    if reason := obstacle(problem, method):
        others = [name for name in METHODS if not obstacle(problem, name)]
        message = f"it does not apply, since {reason}. Use {' or '.join(others)}."
        raise NotApplicableError([Fault(f"method {method}", message)])

    choices: Choices = "stated" if method == "auto" else METHODS[method].choices
    if problem.pay_rule is not None:
        return Plan(method, "ranges")
    stated = [grid.name for grid in problem.choice.grids if grid.continuous]
    ranges = [grid.name for grid in problem.choice.grids if grid.is_range]
    lotteries = problem.formulation.lotteries
    sure = lotteries in ("action", "none")
    if sure and not (ranges if choices == "ranges" else stated):
        name = (ranges or problem.choice.names)[0]
        remedy = f"Add continuous = true to its grid, or pass --set {name}.continuous=true."
        if not ranges:
            remedy = "Give it as a range, { min = ..., max = ..., continuous = true }."
        message = f'"{lotteries}" needs {name} to be continuous, and it is on a grid. {remedy}'
        raise NotApplicableError([Fault("formulation.lotteries", message)])

    notes = []
    if choices == "grid" and stated:
        allowed = ", and with lotteries over them allowed" * sure
        notes.append(
            f"lp solved for {', '.join(stated)} on the grid points only{allowed}. "
            "The problem states a continuous range."
        )
    if choices == "ranges" and (freed := [name for name in ranges if name not in stated]):
        notes.append(f"hybrid took {', '.join(freed)} as continuous. The problem states a grid.")
    return Plan(method, choices, problem.model == "repeated", tuple(notes))


def obstacle(problem: Problem, method: str) -> str | None:
    """Why the method cannot take this problem, if it cannot."""
    if problem.pay_rule is not None and method not in ("auto", "hybrid"):
        return "choosing the terms of a [contract] is not a lottery program"
    if problem.model == "repeated" and method in ("hybrid", "lagrangian"):
        return "the repeated model traces a whole frontier by warm starts"
    has_range = any(grid.is_range for grid in problem.choice.grids)
    if method == "hybrid" and not has_range:
        return "no variable is given as a range, so nothing can be continuous"
    return None
