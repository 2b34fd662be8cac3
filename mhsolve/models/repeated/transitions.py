"""`[transition]` and `[endings]`, worked out at every point on which they depend."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from mhsolve import limits
from mhsolve.arrays import Floats, Ints
from mhsolve.errors import refusal
from mhsolve.formula.calculus import ZERO
from mhsolve.formula.expression import Expr, apply
from mhsolve.program.dynamic.routes import NOWHERE, Routes
from mhsolve.program.region import Region, Requirement
from mhsolve.program.space import Space
from mhsolve.spec.problem import Constraint, Ending, Formula, Grid, Problem, Role

_ON_GRID = 1e-9  # of the distance between a state's points: nearer than this, it has landed


def after_ending(endings: Sequence[Ending], values: Sequence[Expr]) -> Expr:
    """The value that goes with the first ending whose test holds, and 0 if none does."""
    found = ZERO
    for ending, value in zip(endings[::-1], values[::-1]):
        found = apply("where", ending.when.expr, value, found)
    return found


def routes_of(problem: Problem, names: tuple[str, ...]) -> Routes:
    formulas = [*problem.transition.values(), *(ending.when for ending in problem.endings)]
    links = Role(tuple(g for g in problem.choice.grids if _is_link(g, formulas)))
    roles = (Role(problem.state.grids + problem.input.grids), problem.output, links)
    shape = tuple(role.size for role in roles)
    if np.prod(shape, dtype=float) > limits.TABLE_ENTRIES:
        message = f"it would be worked out at more than {limits.TABLE_ENTRIES:,} points."
        raise refusal(formulas[0].place, f"{message} Use coarser grids.")
    values = {
        name: column.reshape([-1 if axis == i else 1 for axis in range(3)])
        for i, role in enumerate(roles)
        for name, column in role.columns().items()
    }
    destination, lost = np.zeros(shape, int), np.zeros(shape, bool)
    for grid in problem.state.grids:
        place = _landing(grid, problem.transition[grid.name].expr(values))
        destination, lost = destination * len(grid.points) + place, lost | (place == NOWHERE)
    destination[lost] = NOWHERE
    going = np.ones(shape, bool)
    for number, ending in enumerate(problem.endings):
        holds = np.broadcast_to(ending.when.expr(values), shape)
        if (undefined := going & np.isnan(holds)).any():
            where = np.unravel_index(undefined.argmax(), shape)
            point = {name: x for role, i in zip(roles, where) for name, x in role.at(i).items()}
            message = (
                f"it is undefined{_at(ending.when, point)}. Give it a value there with where()."
            )
            raise refusal(ending.when.place, message)
        destination[going & (holds != 0)] = problem.state.size + number
        going &= holds == 0
    rows, route = np.unique(destination.reshape(-1, links.size), axis=0, return_inverse=True)
    grids = {grid.name: grid.points for grid in links.grids}
    states, endings = problem.state.size, len(problem.endings)
    return Routes(states, endings, route.reshape(shape[:2]), rows, grids, names)


def _is_link(grid: Grid, formulas: Sequence[Formula]) -> bool:
    using = [formula for formula in formulas if grid.name in formula.expr.names]
    if using and grid.continuous:
        raise refusal(
            using[0].place,
            f"this cannot depend on '{grid.name}', which is continuous. Give {grid.name} a grid "
            "of points, or add a compensation variable on a grid and use that here.",
        )
    return bool(using)


def _landing(grid: Grid, values: Floats) -> Ints:
    """The place of each value in a state's grid, or NOWHERE."""
    order = grid.points.argsort()
    points = grid.points[order]
    nearest = ((points[1:] + points[:-1]) / 2).searchsorted(values)
    spacing = np.diff(points).min() if len(points) > 1 else abs(points[0])
    return np.where(abs(points[nearest] - values) <= _ON_GRID * spacing, order[nearest], NOWHERE)


def _at(formula: Formula, point: Mapping[str, float]) -> str:
    used = [f"{name} = {x:.10g}" for name, x in point.items() if name in formula.expr.names]
    return f" at {', '.join(used)}" if used else ""


def check_landing(
    problem: Problem,
    routes: Routes,
    constraints: Sequence[Constraint],
    context: Mapping[str, Floats],
    space: Space,
) -> None:
    """Refuse a transition that leaves its grid, at any choice that the constraints allow."""
    promises = space.axes[-1]
    lost = routes.table(promises, np.zeros((routes.states, len(promises))), nowhere=1.0)
    tests = [Requirement("transition", "transition", apply("==", lost, 1))]
    tests += [
        Requirement(c.name, c.formula.place, c.formula.expr)
        for c in constraints
        if c.kind == "always"
    ]
    region = Region(tests, context, space)
    straying = ~region.is_empty[region.number]
    if not straying.any():
        return
    where = np.unravel_index(straying.argmax(), straying.shape)
    x = region.space.points(region.allowed[region.number[where]].argmax())
    point = Role(problem.state.grids + problem.input.grids).at(int(where[1]))
    point |= problem.output.at(int(where[2])) | dict(zip(space.names, x.tolist()))
    for grid in problem.state.grids:
        formula = problem.transition[grid.name]
        if _landing(grid, value := formula.expr(point)) == NOWHERE:
            nearest = grid.points[np.nan_to_num(abs(grid.points - value)).argmin()]
            raise refusal(
                formula.place,
                f"it gives {value:.10g}{_at(formula, point)}, which is not on the grid of "
                f"{grid.name}; the nearest point is {nearest:.10g}. Add that value to the grid, "
                "keep the formula on it with min, max or floor, or rule the case out with "
                "constraints.always.",
            )
