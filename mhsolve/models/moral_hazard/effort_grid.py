"""Say when a range of actions has shaped the answer, by its points or by its end."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from mhsolve.arrays import Floats
from mhsolve.certificate.audit import Statement
from mhsolve.errors import ProblemError
from mhsolve.program.block import Block, Contract
from mhsolve.spec.problem import Problem
from mhsolve.spec.technology import probabilities_at

_STEPS = np.delete(np.arange(-7, 8), 7) / 8  # of the grid's step, on either side of a point
_RIVALS = 3  # of the agent's best points, beside which to look
_MOST_WORK = 20_000  # utilities; with more outputs than that allows, look beside fewer points
_MOST_CONTRACTS = 2
_NOTICED = 1e-7  # of what is at stake for him
_ROUNDING = 1e-12  # of his utility
_RARE = 1e-6  # a recommendation's probability

Told = tuple[Block, Contract, float, Statement]  # with its probability


def top_warnings(problem: Problem, recommended: Sequence[Told]) -> list[str]:
    """A range of two or three points is a list by another name, such as work or shirk."""
    warnings = []
    for grid in problem.action.grids:
        is_wide = grid.continuous or (grid.is_range and len(grid.points) > 3)
        if not is_wide or grid.name in problem.formulation.implement:
            continue
        top = grid.ends[1] if grid.continuous and grid.ends else grid.points.max()
        column = problem.action.columns()[grid.name]
        if sum(mass for block, _, mass, _ in recommended if column[block.action] == top) > _RARE:
            warnings.append(
                f"The recommended {grid.name} is at the top of its range, {top:.10g}. Unless that "
                "is a real limit, raise it: the answer may change."
            )
    return warnings


def between_points(problem: Problem, recommended: Sequence[Told]) -> list[str]:
    """A note of what the agent would gain, if he could choose between the points of a range."""
    grids, hidden = problem.action.grids, problem.formulation.hidden
    ranges = [i for i, grid in enumerate(grids) if grid.is_range and not grid.continuous]
    technology = problem.probabilities or (problem.density,)
    if not ranges or "action" not in hidden or "output" in hidden or technology[0] is None:
        return []
    if any(grid.continuous for grid in grids):
        return []
    best = (0.0, 0, 0.0)
    for told in sorted(recommended, key=lambda told: -told[2])[:_MOST_CONTRACTS]:
        try:
            best = max(best, _best_between(problem, ranges, told))
        except ProblemError:  # the technology has no meaning there
            return []
    gain, axis, value = best
    formulas = (problem.agent, problem.principal, *technology)
    has_list = any(node.op == "lookup" for f in formulas if f for node in f.expr.nodes)
    if not gain or has_list:
        return []
    name = grids[axis].name
    return [
        f"Between the points of {name}'s grid, the agent would gain about {gain:.2g} by taking "
        f"{name} = {value:.4g}. If he can, solve with --set {name}.continuous=true."
    ]


def _best_between(problem: Problem, ranges: list[int], told: Told) -> tuple[float, int, float]:
    """His gain, the variable that he moves, and its value."""
    assert problem.agent is not None
    (block, (_, q, x, share), _, own), grids = told, problem.action.grids
    count = min(_RIVALS, _MOST_WORK // (len(_STEPS) * len(ranges) * len(q)))
    rivals = [block.action, *(-own.utilities).argsort()[:count].tolist()]
    places = np.array(np.unravel_index(rivals, [len(grid.points) for grid in grids]), float).T
    moves = (np.eye(len(grids))[ranges, None] * _STEPS[:, None]).reshape(-1, len(grids))
    places = np.vstack([places[0], (places[:, None] + moves).reshape(-1, len(grids))])
    points: Floats = np.column_stack(
        [np.interp(at, np.arange(len(g.points)), g.points) for at, g in zip(places.T, grids)]
    )
    known: dict[str, Any] = {name: column[q] for name, column in problem.output.columns().items()}
    known |= problem.input.at(block.setting) if problem.input.grids else {}
    known |= dict(zip(problem.choice.names, x.T)) | dict(
        zip(problem.action.names, points.T[..., None])
    )
    p = probabilities_at(problem, points)[:, block.setting, q]
    utilities = (p * problem.agent.expr(known)) @ share
    gains = np.where(np.isfinite(utilities), utilities - utilities[0], 0.0)
    best = int(gains.argmax())
    if not gains[best] > _NOTICED * own.scales[
        block.family.parts[0].accounts[-1]
    ] + _ROUNDING * abs(utilities[0]):
        return 0.0, 0, 0.0
    axis = ranges[(best - 1) % len(moves) // len(_STEPS)]
    return float(gains[best]), axis, float(points[best, axis])
