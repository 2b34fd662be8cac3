"""The same economy with nothing hidden."""

from __future__ import annotations

from typing import Any

from mhsolve.spec.loader import reload
from mhsolve.spec.problem import Problem


def first_best(problem: Problem) -> Problem:
    """Its other constraints stay, but pay need follow no `[contract]`."""
    places = [f"clubs.{kind.name}" for kind in problem.clubs] or ["formulation"]
    settings: dict[str, Any] = {f"{place}.information": "full" for place in places}
    if problem.pay_rule is not None:  # whose pay was continuous
        ranges = [grid.name for grid in problem.choice.grids if grid.is_range]
        settings |= {"contract": None} | {f"{name}.continuous": True for name in ranges}
    return reload(problem, settings | {"solver.method": "auto"})
