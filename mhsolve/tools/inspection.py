"""What was read, how large the program is, and which textbook conditions hold."""

from __future__ import annotations

from typing import Any

import numpy as np

from mhsolve.arrays import Floats
from mhsolve.errors import NotApplicableError, about
from mhsolve.models.base import choice_space
from mhsolve.planning import plan
from mhsolve.program.program import Program
from mhsolve.solvers.lp.method import check_size
from mhsolve.solvers.methods import METHODS
from mhsolve.spec.problem import Problem
from mhsolve.version import FORMAT, __version__

_ROUNDING = 1e-10


def inspect(problem: Problem) -> dict[str, Any]:
    """A condition's `holds` is None where the question has no meaning for the problem."""
    with about(problem.source), np.errstate(all="ignore"):
        chosen = plan(problem, "auto")
        space = choice_space(problem, chosen.choices)
        if problem.model == "repeated":
            from mhsolve.models.repeated.model import Repeated
            from mhsolve.solvers.dynamic.answer import automatic

            program = Repeated(problem, space).first_guess()
            method = automatic(program)
        else:
            model = chosen.model(problem)
            program, method = model.program, chosen.method_for(model)
        conditions = _conditions(problem, program)
    choice = "allocation" if problem.model == "screening" else "compensation"
    roles = {choice: problem.choice, "output": problem.output, "action": problem.action}
    roles |= {"input": problem.input, "promise": problem.promise}
    on_grid = program.gridded(10**9, 0) if program.continuous else program
    return {
        "format": FORMAT,
        "version": __version__,
        "title": problem.title,
        "model": problem.model,
        "parameters": dict(problem.parameters),
        "grids": [
            {"role": name, "name": grid.name, "points": len(grid.points)}
            | {"min": float(grid.points.min()), "max": float(grid.points.max())}
            | {"continuous": grid.continuous}
            for name, role in roles.items()
            for grid in role.grids
        ],
        "size": {
            "blocks": program.blocks,
            "variables": on_grid.variables,
            "nonzeros": on_grid.nonzeros,
        },
        "auto": method,
        "methods": {name: _obstacle(problem, on_grid, name) for name in METHODS},
        "conditions": conditions,
        "warnings": list(problem.warnings),
        "problem": problem.to_dict(),
    }


def _obstacle(problem: Problem, on_grid: Program, method: str) -> str | None:
    try:
        plan(problem, method)
        if method == "lp":
            check_size(on_grid, problem.solver)
    except NotApplicableError as error:
        return error.faults[0].message
    return None


def _conditions(problem: Problem, program: Program) -> dict[str, dict[str, Any]]:
    likelihood = convexity = separability = _answer(None, "no action is taken")
    if acting := [part for part in program.parts if part.motivates]:
        separability = _answer(True, "u = v(pay) + d(action)")
        if not all(part.separable for part in acting):
            separability = _answer(False, "the action changes the shape of utility in pay")
        elif any(np.ptp(part.payoffs[-1].scale, axis=0).any() for part in acting):
            separability = _answer(True, "u = m(action) v(pay) + d(action)")
        likelihood = convexity = _answer(
            None, "it needs one action variable and one output variable"
        )
    if len(problem.action.grids) == len(problem.output.grids) == 1:
        actions, outputs = problem.action.grids[0], problem.output.grids[0]
        p = problem.technology[actions.points.argsort()][..., outputs.points.argsort()]
        a, name = np.sort(actions.points), actions.name
        likelihood = _verdict(
            _ratios_fall(p), name, a[1:], "higher output always signals a higher action"
        )
        convexity = _verdict(
            _distribution_bends(p, a), name, a[1:-1], "P(output ≤ q) is convex in the action"
        )
    return {
        "monotone_likelihood_ratio": likelihood,
        "convex_distribution": convexity,
        "separable_utility": separability,
    }


def _answer(holds: bool | None, detail: str) -> dict[str, Any]:
    return {"holds": holds, "detail": detail}


def _verdict(fails: np.ndarray, name: str, at: Floats, meaning: str) -> dict[str, Any]:
    if fails.any():
        return _answer(False, f"it first fails at {name} = {at[fails.argmax()]:.10g}")
    return _answer(True, meaning)


def _ratios_fall(p: Floats) -> np.ndarray:
    """For each action but the first, whether p(q | it) / p(q | the one before) ever falls in q."""
    odds = np.log(p[1:]) - np.log(p[:-1])  # NaN where neither action gives the output
    return np.any(odds < np.fmax.accumulate(odds, axis=2) - _ROUNDING, axis=(1, 2))


def _distribution_bends(p: Floats, a: Floats) -> np.ndarray:
    """For each inner action, whether the distribution function lies above its neighbours' chord."""
    below = p.cumsum(2)
    share = ((a[1:-1] - a[:-2]) / (a[2:] - a[:-2]))[:, None, None]
    chord = (1 - share) * below[:-2] + share * below[2:]
    return (below[1:-1] > chord + 1e-14).any((1, 2))
