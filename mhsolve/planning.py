"""Which method takes a problem, and exactly which problem it then solves."""

from __future__ import annotations

from dataclasses import dataclass

from mhsolve.errors import Fault, NotApplicableError, did_you_mean, refusal
from mhsolve.models import module_of
from mhsolve.models.base import Choices, Model, choice_space
from mhsolve.solvers import solver_of
from mhsolve.solvers.methods import METHODS
from mhsolve.spec.problem import Problem


@dataclass(frozen=True)
class Plan:
    method: str  # may be "auto"
    choices: Choices
    notes: tuple[str, ...] = ()

    def model(self, problem: Problem) -> Model:
        return build_model(problem, self.choices)

    def continuous_actions(self, problem: Problem) -> list[str]:
        return [g.name for g in problem.action.grids if g.continuous and self.choices != "grid"]

    def method_for(self, model: Model) -> str:
        if self.method != "auto":
            return self.method
        return solver_of(model.program).automatic(model.program)


def build_model(problem: Problem, choices: Choices) -> Model:
    module = module_of(problem.model, "model")
    if choices == "grid" and any(grid.continuous for grid in problem.action.grids):
        problem = module.on_points(problem)
    return module.build(problem, choice_space(problem, choices))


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
    sure = problem.formulation.lotteries in ("action", "none")

    notes = []
    if choices == "grid" and stated:
        allowed = ", and with lotteries over them allowed" if sure else ""
        notes.append(
            f"lp solved for {', '.join(stated)} on the grid points only{allowed}. "
            "The problem states a continuous range."
        )
    if choices == "grid" and (hidden := [g.name for g in problem.action.grids if g.continuous]):
        notes.append(
            f"lp solved for {', '.join(hidden)} on the grid points only, so the agent may gain "
            "between them. The problem states a continuous range."
        )
    if choices == "ranges" and (freed := [name for name in ranges if name not in stated]):
        notes.append(f"hybrid took {', '.join(freed)} as continuous. The problem states a grid.")
    return Plan(method, choices, tuple(notes))


def obstacle(problem: Problem, method: str) -> str | None:
    """Why the method cannot take this problem, if it cannot."""
    if problem.pay_rule is not None and method not in ("auto", "hybrid"):
        return "choosing the terms of a [contract] is not a lottery program"
    if reason := module_of(problem.model, "model").obstacle(problem, method):
        return reason
    has_range = any(grid.is_range for grid in problem.choice.grids)
    if method == "hybrid" and not has_range:
        return "no variable is given as a range, so nothing can be continuous"
    return None
