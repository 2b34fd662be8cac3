"""Why a problem is infeasible: the user's constraints that conflict, or the model's reason."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from mhsolve.certificate.verdict import Certificate
from mhsolve.errors import ProblemError
from mhsolve.models.base import Model
from mhsolve.planning import Plan
from mhsolve.solvers import solver_of
from mhsolve.solvers.runner import Runner
from mhsolve.spec.problem import Problem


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

    for constraint in problem.constraints:
        others = tuple(c for c in problem.constraints if c is not constraint)
        if found := still_infeasible(replace(problem, constraints=others)):
            problem, (model, proof) = replace(problem, constraints=others), found
    if not problem.constraints:
        return model.explain(proof, solver)

    names = [f"{c.kind}.{c.name}" for c in problem.constraints]
    form, against = problem.formulation, ""
    if form.reservation_utility is not None and not problem.types:
        free = replace(problem, formulation=replace(form, reservation_utility=None))
        if not still_infeasible(free):
            against = f" together with reservation_utility = {form.reservation_utility:.10g}"
    if len(names) == 1:
        conflict, remedy = f"the constraint {names[0]}", "Relax it"
    else:
        conflict = f"the constraints {', '.join(names[:-1])} and {names[-1]} at once"
        remedy = "Relax one of them"
    return f"No contract meets {conflict}{against}. {remedy}, or widen the ranges."
