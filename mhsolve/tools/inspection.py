"""What was read, how large the program is, and which textbook conditions hold."""

from __future__ import annotations

import json
from typing import Any

import numpy as np

from mhsolve.arrays import Floats
from mhsolve.errors import NotApplicableError, about
from mhsolve.formula.separation import separate
from mhsolve.planning import plan
from mhsolve.program.program import Program
from mhsolve.solvers.lp.method import check_size
from mhsolve.solvers.methods import METHODS
from mhsolve.spec.problem import ROLE_FIELDS, Problem, Role
from mhsolve.spec.rows import Rows
from mhsolve.spec.schema import keys_of
from mhsolve.spec.technology import settings
from mhsolve.version import FORMAT, __version__

_ROUNDING = 1e-10  # of a log likelihood ratio
_UNDERFLOW = 1e-290  # a probability below this has lost its digits, or is about to


def inspect(problem: Problem) -> dict[str, Any]:
    """A condition's `holds` is None where the question has no meaning for the problem."""
    with about(problem.source), np.errstate(all="ignore"):
        chosen = plan(problem, "auto")
        model = chosen.model(problem)
        program, method = model.program, chosen.method_for(model)
        conditions = _conditions(problem)
        size, on_grid = dict(program.size), None
        if isinstance(program, Program):
            on_grid = program.gridded(10**9, 0) if program.continuous else program
            size |= {"variables": on_grid.variables, "nonzeros": on_grid.nonzeros}
    return {
        "format": FORMAT,
        "version": __version__,
        "title": problem.title,
        "model": problem.model,
        "parameters": json.loads(json.dumps(problem.parameters)),  # lists as plain lists
        "grids": _grids(problem),
        "types": len(problem.types),
        "constraints": [
            {"kind": each.kind, "name": each.name, "formula": each.formula.text}
            for each in problem.constraints
        ],
        "table": _table(problem),
        "size": size,
        "auto": method,
        "methods": {name: _obstacle(problem, on_grid, name) for name in METHODS},
        "conditions": conditions,
        "warnings": list(problem.warnings),
        "problem": problem.to_dict(),
    }


def _grids(problem: Problem) -> list[dict[str, Any]]:
    found = []
    for role in keys_of(problem.model).roles:
        for grid in getattr(problem, ROLE_FIELDS.get(role, "choice")).grids:
            low, high = grid.ends if grid.continuous else (grid.points.min(), grid.points.max())
            found.append(
                {"role": role, "name": grid.name, "points": len(grid.points)}
                | {"min": float(low), "max": float(high)}
                | {"continuous": grid.continuous, "labels": list(grid.labels)}
            )
    return found


def _table(problem: Problem) -> dict[str, Any] | None:
    """The technology as it was read, if it is given as a table."""
    if "table" not in problem.document.get("technology", ()):
        return None
    rows = Rows.of(Role(problem.action.grids + settings(problem).grids))
    columns, source = Rows.of(problem.output), problem.table
    numbers = problem.technology.reshape(rows.size, columns.size).tolist()
    return {
        "file": source.name if source else "",
        "columns": [columns.describe(j) for j in range(columns.size)],
        "rows": [{"label": rows.describe(i), "probabilities": p} for i, p in enumerate(numbers)],
        "notes": list(source.notes) if source else [],
    }


def _obstacle(problem: Problem, on_grid: Program | None, method: str) -> str | None:
    try:
        plan(problem, method)
        if method == "lp" and on_grid is not None:
            check_size(on_grid, problem.solver)
    except NotApplicableError as error:
        return error.faults[0].message
    return None


def _conditions(problem: Problem) -> dict[str, dict[str, Any]]:
    likelihood = convexity = separability = _answer(None, "no action is taken")
    if problem.action.grids:
        separability = _separability(problem)
        likelihood = convexity = _answer(
            None, "it needs one action variable and one output variable"
        )
    if len(problem.action.grids) == len(problem.output.grids) == 1:
        actions, outputs = problem.action.grids[0], problem.output.grids[0]
        p = problem.technology[actions.points.argsort()][..., outputs.points.argsort()]
        a = np.sort(actions.points)
        at = [f"{actions.name} = {word}" for word in actions.labels or map("{:.10g}".format, a)]
        likelihood = _verdict(
            _ratios_fall(p), at[1:], "higher output always signals a higher action"
        )
        convexity = _answer(None, "it needs an action that is a number")
        if not actions.labels:
            meaning = "P(output ≤ q) is convex in the action"
            convexity = _verdict(_distribution_bends(p, a), at[1:-1], meaning)
    return {
        "monotone_likelihood_ratio": likelihood,
        "convex_distribution": convexity,
        "separable_utility": separability,
    }


def _separability(problem: Problem) -> dict[str, Any]:
    """Of the agent's utility, or of that of each club's job that takes a hidden action."""
    hidden = [kind for kind in problem.clubs if kind.information == "hidden"]
    first_jobs = [next(iter(kind.jobs.values())) for kind in hidden or problem.clubs]
    utilities = [problem.agent] if problem.agent else first_jobs
    pieces = [separate(utility.expr, problem.choice.names) for utility in utilities]
    actions = set(problem.action.names)
    if any(actions & piece.curve.names for piece in pieces):
        return _answer(False, "the action changes the shape of utility in pay")
    if any(actions & piece.scale.names for piece in pieces):
        return _answer(True, "u = m(action) v(pay) + d(action)")
    return _answer(True, "u = v(pay) + d(action)")


def _answer(holds: bool | None, detail: str) -> dict[str, Any]:
    return {"holds": holds, "detail": detail}


def _verdict(fails: np.ndarray, at: list[str], meaning: str) -> dict[str, Any]:
    if fails.any():
        return _answer(False, f"it first fails at {at[fails.argmax()]}")
    return _answer(True, meaning)


def _ratios_fall(p: Floats) -> np.ndarray:
    """For each action but the first, whether p(q | it) / p(q | the one before) ever falls in q."""
    least, most = np.log(np.maximum(p - _UNDERFLOW, 0)), np.log(p + _UNDERFLOW)
    reached = np.maximum.accumulate(least[1:] - most[:-1], axis=2)
    return np.any(most[1:] - least[:-1] < reached - _ROUNDING, axis=(1, 2))


def _distribution_bends(p: Floats, a: Floats) -> np.ndarray:
    """For each inner action, whether the distribution function lies above its neighbours' chord."""
    below = p.cumsum(2)
    share = ((a[1:-1] - a[:-2]) / (a[2:] - a[:-2]))[:, None, None]
    chord = (1 - share) * below[:-2] + share * below[2:]
    return (below[1:-1] > chord + 1e-14).any((1, 2))
