"""The same economy with nothing hidden."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from mhsolve.errors import ProblemError, SolverError, refusal
from mhsolve.spec.loader import load, reload
from mhsolve.spec.problem import Problem
from mhsolve.spec.schema import keys_of

if TYPE_CHECKING:
    from mhsolve.result import Result

_FIGURE_SECONDS = 5  # a figure is not worth a longer wait


def first_best(problem: Problem) -> Problem:
    """Its other constraints stay, but pay need follow no `[contract]`."""
    if not problem.clubs and "information" not in keys_of(problem.model).formulation:
        raise refusal("model", f'"{problem.model}" defines no first best.')
    places = [f"clubs.{kind.name}" for kind in problem.clubs] or ["formulation"]
    settings: dict[str, Any] = {f"{place}.information": "full" for place in places}
    if problem.pay_rule is not None:  # whose pay was continuous
        ranges = [grid.name for grid in problem.choice.grids if grid.is_range]
        settings |= {"contract": None} | {f"{name}.continuous": True for name in ranges}
    return reload(problem, settings | {"solver.method": "auto"})


def for_figure(result: Result, solve: Callable[..., Result]) -> Result | None:
    """Over the same choices. None if nothing was hidden, or if it cannot be had in a moment."""
    problem = load(result.problem, {f"{name}.continuous": True for name in result.continuous})
    if not problem.formulation.hidden:
        return None
    try:
        best = solve(first_best(problem), "auto", time_limit=_FIGURE_SECONDS)
    except (ProblemError, SolverError):
        return None
    return best if best.status in ("optimal", "feasible") else None
