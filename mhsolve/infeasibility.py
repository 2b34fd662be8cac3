"""Why a problem is infeasible: the user's constraints that conflict, or the model's reason."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from mhsolve.certificate.verdict import Certificate
from mhsolve.errors import ProblemError
from mhsolve.models.base import Model
from mhsolve.planning import Plan
from mhsolve.solvers import solver_of
from mhsolve.solvers.runner import Runner
from mhsolve.spec.problem import Problem

_AMPLE = 1e6  # times the stated wealth, which stands for no resource constraint


def why_infeasible(problem: Problem, chosen: Plan, model: Model, proof: Any, runner: Runner) -> str:
    """Drops each constraint in turn, and keeps those without which the problem can be solved."""

    def solver(program: Any) -> tuple[Any, Certificate[Any]]:
        solver = solver_of(program)
        outcome = solver.solve(program, solver.automatic(program), runner)
        return outcome.solution, outcome.certificate

    def still_infeasible(relaxed: Problem) -> tuple[Model, Any] | None:
        try:
            model = chosen.model(relaxed)
        except ProblemError:  # the constraint was what kept utility finite
            return None
        solution, certificate = solver(model.program)
        return (model, solution) if certificate.status == "infeasible" else None

    # Such a model's reason gives a range, which would be wrong once a constraint is dropped.
    own = model.explain(proof, solver) if getattr(model, "explains_as_stated", False) else ""
    for constraint in problem.constraints:
        others = tuple(c for c in problem.constraints if c is not constraint)
        if found := still_infeasible(replace(problem, constraints=others)):
            problem, (model, proof) = replace(problem, constraints=others), found
    if not problem.constraints:
        return own or model.explain(proof, solver)

    if runner.watch.expired():
        return own or "No contract meets the constraints. There was no time to find which conflict."

    names = [f"{c.kind}.{c.name}" for c in problem.constraints]
    against = ""
    for words, relaxed in _without_level(problem):
        if not still_infeasible(relaxed):
            against = f" together with {words}"
    if len(names) == 1:
        conflict, remedy = f"the constraint {names[0]}", "Relax it"
    else:
        conflict = f"the constraints {', '.join(names[:-1])} and {names[-1]} at once"
        remedy = "Relax one of them"
    if own:
        return f"{own} The obstacle is {conflict}."
    which = "contract" if problem.pay_rule is None else "contract of this form"
    return f"No {which} meets {conflict}{against}. {remedy}, or widen the ranges."


def _without_level(problem: Problem) -> Iterator[tuple[str, Problem]]:
    """The participation or resource constraint in words, and the problem without it."""
    form = problem.formulation
    if form.objective == "agent":
        rich = replace(form, wealth=_AMPLE * (1 + abs(form.wealth)), binding=False)
        yield (
            f"the resource constraint, at wealth = {form.wealth:.10g}",
            replace(problem, formulation=rich),
        )
    elif (
        any(party.reservation_utility is not None for party in problem.types)
        or form.reservation_utility is not None
    ):
        level = "" if form.reservation_utility is None else f" = {form.reservation_utility:.10g}"
        types = tuple(replace(kind, reservation_utility=None) for kind in problem.types)
        free = replace(form, reservation_utility=None, binding=False)
        yield f"reservation_utility{level}", replace(problem, formulation=free, types=types)
