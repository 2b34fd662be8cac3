"""The technology at any action: its chances, their slopes, and bounds on them over an interval.

Chances are heights divided by their sum. That sum changes with the action wherever a density is
sampled or cut off, so it enters every derivative.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from mhsolve.arrays import Floats, Ints
from mhsolve.formula import taylor
from mhsolve.formula.calculus import Interval, breaks, derivative
from mhsolve.formula.expression import Expr, apply
from mhsolve.program.effort.actions import Actions, product
from mhsolve.spec.integrals import over_outputs
from mhsolve.spec.problem import Problem
from mhsolve.spec.technology import probabilities_at

_SUMS_TO_ONE = 1e-9  # further off, the reader of the technology decides what to make of it
_STEP = 1e-5  # of a range, for a difference where the support moves with the action
_KINKS = ("abs", "min", "max")
_LOOKS = 1025  # points along a range at which to look for corners
_MOST_LOOKS = 3_000_000  # evaluations of one test
_MOST_CORNERS = 600
_HALVINGS = 60


class Technology:
    def __init__(self, problem: Problem, actions: Actions) -> None:
        self.problem, self.actions, self.names = problem, actions, actions.names
        self.formulas = [f.expr for f in problem.probabilities or (problem.density,) if f]
        self.inputs = problem.input.columns()
        self._slopes: dict[int, list[Expr]] = {}
        # The integral of a density's slope misses the mass that an edge of its support carries.
        self.has_expansion = not any(
            _is_edge(problem, node) for node in breaks(self.formulas[0], self.names)
        )

    def _heights(self, formulas: Sequence[Expr], points: Floats) -> Floats:
        problem, n, settings = self.problem, len(points), self.problem.input.size
        columns = dict(zip(self.names, points.T if settings == 1 else points.T.repeat(settings, 1)))
        columns |= {name: np.tile(values, n) for name, values in self.inputs.items()}
        if problem.density is not None:
            heights = over_outputs(formulas[0], columns, n * settings, problem.output)
        else:
            heights = np.empty((n * settings, len(formulas)))
            for j, formula in enumerate(formulas):
                heights[:, j] = formula(columns)
        return heights.reshape(n, settings, problem.output.size)

    def _chances(self, points: Floats) -> tuple[Floats, Floats]:
        """p, and the sums of the heights."""
        heights = self._heights(self.formulas, points)
        total = heights.sum(2, keepdims=True)
        sound = heights.min() >= 0 and 0 < total.min() <= total.max() < np.inf
        if sound and (self.problem.density or abs(total - 1).max() <= _SUMS_TO_ONE):
            return np.divide(heights, total, out=heights), total
        return probabilities_at(self.problem, points), total

    def __call__(self, points: Floats) -> Floats:
        return self._chances(points)[0]

    def with_slope(self, points: Floats, axis: int) -> tuple[Floats, Floats]:
        p, total = self._chances(points)
        if not self.has_expansion:
            return p, self._difference(points, axis)
        if axis not in self._slopes:
            self._slopes[axis] = [derivative(f, self.names[axis]) for f in self.formulas]
        change = self._heights(self._slopes[axis], points)
        return p, (change - p * change.sum(2, keepdims=True)) / total

    def _difference(self, points: Floats, axis: int) -> Floats:
        """The slope of a parabola through three points between the nearest kinks."""
        stops, own = np.union1d(self.actions.axes[axis], self.actions.kinks[axis]), points[:, axis]
        above = stops.searchsorted(own).clip(1, len(stops) - 1)
        low, high = stops[above - 1], stops[above]
        step = np.minimum(_STEP * self.actions.width[axis], (high - low) / 2)
        centre, three = own.clip(low + step, high - step), np.tile(points, (3, 1))
        three[:, axis] = np.concatenate([centre - step, centre, centre + step]).clip(
            *stops[[0, -1]]
        )
        before, here, after = np.split(self(three), 3)
        offset, step = ((own - centre) / step)[:, None, None], step[:, None, None]
        return ((after - before) / 2 + offset * (after - 2 * here + before)) / step

    def expansion(
        self, low: Floats, high: Floats, setting: Ints, axis: int, order: int
    ) -> taylor.Expansion:
        output, name = self.problem.output, self.names[axis]
        boxes: dict[str, Interval] = {
            key: taylor.exactly(low[:, i, None]) for i, key in enumerate(self.names)
        }
        boxes[name] = low[:, axis, None], high[:, axis, None]
        boxes |= {key: taylor.exactly(x[setting, None]) for key, x in self.inputs.items()}
        volume: Any = 1.0
        for grid, column in zip(output.grids, output.columns().values()):
            boxes[grid.name] = taylor.exactly(column)
            if grid.edges is not None:  # an integral is its interval's length times some height
                place = grid.points.searchsorted(column)
                boxes[grid.name] = grid.edges[place], grid.edges[place + 1]
                volume = volume * np.diff(grid.edges)[place]
        each = [taylor.expand(formula, boxes, name, order) for formula in self.formulas]
        heights = np.empty((order + 1, 2, len(low), output.size))
        for n in range(order + 1):
            for j, expansion in enumerate(each):
                columns = slice(None) if self.problem.density else slice(j, j + 1)
                for end, values in enumerate(taylor.term(expansion, n)):
                    heights[n, end, :, columns] = values
        heights *= volume
        found = [(least, most) for least, most in heights]
        if self.problem.density is not None or not self._sums_to_one:
            totals = [(least, most) for least, most in heights.sum(3, keepdims=True)]
            found = taylor.scaled(found, taylor.power(totals, -1.0, order), order)
        return [(np.fmax(found[0][0], 0), np.fmin(found[0][1], 1)), *found[1:]]

    @cached_property
    def _sums_to_one(self) -> bool:
        """Whether the probabilities need no scaling, as they do if they were typed rounded."""
        points = np.column_stack(list(self.problem.action.columns().values()))
        return bool(abs(self._heights(self.formulas, points).sum(2) - 1).max() <= 1e-14)


def _switch(node: Expr) -> Expr:
    """A formula whose value changes just where this operation has its kink or its jump."""
    if node.op in ("floor", "sign", "lookup"):
        return node
    if node.op in ("abs", "where"):
        return apply("sign", node.args[0])
    return apply("sign", node.args[0] - node.args[1])


def _spans(problem: Problem) -> set[str]:
    return {grid.name for grid in problem.output.grids if grid.continuous}


def _is_edge(problem: Problem, node: Expr) -> bool:
    """Whether this break is a jump that moves along a continuous output."""
    return node.op not in _KINKS and bool(_switch(node).names & _spans(problem))


def corners(problem: Problem, actions: Actions, formulas: Iterable[Expr]) -> tuple[Floats, ...]:
    """For each range, the values at which a formula has a kink or a jump.

    Those that move with another range, of an action or of pay, are left to the searches.
    """
    known = {name: x[:, None] for name, x in problem.input.columns().items()}
    known |= {
        g.name: x
        for g, x in zip(problem.output.grids, problem.output.columns().values())
        if not g.continuous
    }
    for i, grid in enumerate(problem.choice.grids):  # a test may admit one pay level after another
        if not grid.continuous:
            known[grid.name] = grid.points.reshape(-1, 1, 1, 1, *[1] * i)
    nodes = [node for formula in formulas for node in breaks(formula, actions.names)]
    if edges := [node for node in nodes if _is_edge(problem, node)]:
        # The chances have a kink wherever such a jump passes from one interval to the next.
        nodes = [
            node for node in nodes if node in edges or not _switch(node).names & _spans(problem)
        ]
        for i, grid in enumerate(problem.output.grids):
            if grid.edges is not None:
                known[grid.name] = grid.edges.reshape(-1, *[1] * (8 + i))
    found = [np.zeros(0) for _ in actions.names]
    for axis in actions.ranges.tolist():
        name = actions.names[axis]
        usable = {*known, name, *(n for n, c in zip(actions.names, actions.continuous) if not c)}
        switches = [s for s in map(_switch, nodes) if name in s.names and s.names <= usable]
        for _ in range(2 if switches else 0):  # a narrow notch shows only once its middle is known
            more = [_changes(s, actions, axis, known, found[axis]) for s in switches]
            found[axis] = np.unique(np.concatenate(more))[:_MOST_CORNERS]
        apart = np.diff(found[axis], prepend=-np.inf) > 4 * actions.beside(axis)
        found[axis] = found[axis][apart]
    return tuple(found)


def _changes(
    switch: Expr, actions: Actions, axis: int, known: dict[str, Floats], also: Floats
) -> Floats:
    """Where the switch changes along one range, found by bisection in every context."""
    name, (start, end) = actions.names[axis], actions.axes[axis]
    grids = [i for i, n in enumerate(actions.names) if n in switch.names and i != axis]
    context = {key: x for key, x in known.items() if key in switch.names}
    if grids:
        columns = product([actions.axes[i] for i in grids]).T
        context |= {actions.names[i]: x[:, None, None] for i, x in zip(grids, columns)}
    flat = {key: x.ravel() for key, x in zip(context, np.broadcast_arrays(*context.values()))}
    size = max([1, *map(len, flat.values())])
    count = min(_LOOKS, max(_MOST_LOOKS // size, 17))
    looks = np.union1d(np.linspace(start, end, count), also)
    states = np.nan_to_num(switch(flat | {name: looks[:, None]}), nan=np.inf)
    where, which = (states[1:] != states[:-1]).nonzero()
    low, high, first = looks[where], looks[where + 1], states[where, which]
    flat = {key: x[which] for key, x in flat.items()}
    for _ in range(_HALVINGS if len(where) else 0):
        middle = (low + high) / 2
        same = np.nan_to_num(switch(flat | {name: middle}), nan=np.inf) == first
        low, high = np.where(same, middle, low), np.where(same, high, middle)
    # The number that the user wrote is the shortest one between the two.
    short = np.array([float(f"{x:.14g}") for x in high.tolist()])
    found = np.where(abs(short - high) <= actions.beside(axis) / 8, short, high)
    for stop in (start, end, 0.0):
        found = np.where(abs(found - stop) <= actions.beside(axis) / 8, stop, found)
    return found
