"""Moral hazard has three forms: the plain one, one with types, and one with a continuous action."""

from __future__ import annotations

from mhsolve.models import base
from mhsolve.models.moral_hazard.plain import MoralHazard
from mhsolve.program.space import Space
from mhsolve.spec.problem import Problem


def build(problem: Problem, space: Space) -> base.Model:
    if any(grid.continuous for grid in problem.action.grids):
        from mhsolve.models.moral_hazard.effort import ContinuousEffort

        return ContinuousEffort(problem, space)
    if problem.types:
        from mhsolve.models.moral_hazard.with_types import WithTypes

        return WithTypes(problem, space)
    return MoralHazard(problem, space)


def on_points(problem: Problem) -> Problem:
    """The problem with a grid in place of each continuous action."""
    from mhsolve.models.moral_hazard import effort

    return effort.on_points(problem)


def obstacle(problem: Problem, method: str) -> str | None:
    if problem.types:
        from mhsolve.models.moral_hazard import with_types

        return with_types.obstacle(problem, method)
    if any(grid.continuous for grid in problem.action.grids) and method == "lagrangian":
        return "it needs the action on a grid, with points, and here it is continuous"
    return None


def neighbours(model: base.Model) -> base.Neighbours | None:
    from mhsolve.models.moral_hazard.stack import Neighbours

    return Neighbours(model) if type(model) is MoralHazard and Neighbours.suit(model) else None
