"""Every row is Σ weight × E[formula | cell]: its value at a contract, and its greatest value.

An objective, a constraint and a Lagrangian all have that form.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mhsolve.arrays import Flags, Floats
from mhsolve.certificate.exact.formulas import (
    Axis,
    Formulas,
    Interval,
    Scope,
    above,
    below,
    cannot,
    products,
)
from mhsolve.certificate.verdict import Violation
from mhsolve.formula.calculus import ONE
from mhsolve.formula.expression import Expr
from mhsolve.program.space import Space


class Term(NamedTuple):
    cell: Hashable
    weight: Interval
    formula: Expr
    context: Mapping[str, float]  # the formula's names, other than the choice


class Grid(NamedTuple):
    """What a cell may choose of some variables, whatever it chooses of the others."""

    space: Space
    allowed: Flags | None  # (points,), unless all are


# For each cell, its choices with their probabilities.
Lotteries = Mapping[Any, Sequence[tuple[dict[str, float], Interval]]]


def times(weight: Interval, terms: Iterable[Term]) -> list[Term]:
    return [Term(cell, weight * own, formula, context) for cell, own, formula, context in terms]


def need_grids(space: Space) -> None:
    if space.free_names:
        raise cannot(
            f"{space.free_names[0]} may take any value in its range, and intervals can only be "
            "summed over grids"
        )


def missed(shortfall: Interval, stake: float, kind: str, *where: int) -> list[Violation]:
    """The most by which a row may be violated, if it may be."""
    if (amount := above(shortfall)) <= 0:
        return []
    return [Violation(float(amount / stake) if stake > 0 else math.inf, amount, kind, where)]


class Sums(Formulas):
    def __init__(self, bits: int, accuracy: float) -> None:
        """A cell's bound may exceed its maximum by `accuracy`."""
        super().__init__(bits)
        self.accuracy, self.zero, self.one = accuracy, self.iv.mpf(0), self.iv.mpf(1)
        self._products: dict[Expr, list[tuple[Expr, Expr]]] = {}
        self._axes: dict[Space, dict[str, Axis]] = {}
        self._ends: dict[tuple[Any, ...], tuple[Floats, Floats]] = {}

    def shares(self, amounts: Floats) -> list[Interval]:
        """Probabilities, scaled to sum to exactly 1."""
        each = [self.iv.mpf(amount) for amount in amounts.tolist()]
        total = sum(each, self.zero)
        return [amount / total for amount in each]

    def lotteries(self, names: Sequence[str], cell: Any, x: Floats, share: Floats) -> Lotteries:
        found = {}
        for number in np.unique(cell).tolist():
            own = (cell == number) & (share > 0)
            choices = [dict(zip(names, point)) for point in x[own].tolist()]
            found[number] = list(zip(choices, self.shares(share[own])))
        return found

    def greatest(self, values: Iterable[Interval]) -> Interval:
        """The top of the highest of them, and −∞ if there is none."""
        return max((value.b for value in values), default=-self.iv.inf)

    def at(self, terms: Sequence[Term], lotteries: Lotteries, sure: bool = False) -> Interval:
        """If choices are `sure`, a deviation to an undefined utility is worth −∞."""
        self.spend(len(terms))
        total = self.zero
        for cell, weight, formula, context in terms:
            for choice, share in lotteries[cell]:
                double, value = self.value(formula, {**context, **choice})
                if sure and not double > -math.inf:
                    return -weight * self.iv.inf
                total += weight * share * value
        return total

    def maximum(self, terms: Sequence[Term], grids: Callable[[Any], Sequence[Grid]]) -> Interval:
        """Its top is no less than the sum, whatever each cell chooses from its grids."""
        cells: dict[Hashable, list[Term]] = defaultdict(list)
        for term in terms:
            cells[term.cell].append(term)
        return sum((self._cell(own, grids(cell)) for cell, own in cells.items()), self.zero)

    def _cell(self, terms: Sequence[Term], grids: Sequence[Grid]) -> Interval:
        self.spend(len(terms))
        axes = {name: axis for grid in grids for name, axis in self._mesh(grid.space).items()}
        total, weights, scopes = self.zero, dict[Any, Interval](), dict[Any, Scope]()
        for _, weight, formula, context in terms:
            if formula not in self._products:
                self._products[formula] = products(formula, axes)
            scope: Scope = {**context, **axes}
            for factor, curve in self._products[formula]:
                own = weight if factor is ONE else weight * self.value(factor, scope).interval
                if curve is ONE:
                    total += own
                elif (key := self.key(curve, scope)) in weights:
                    weights[key] += own
                else:
                    weights[key], scopes[key] = own, scope
        for grid in grids:
            keys = [key for key in weights if key[0].names & {*grid.space.names}]
            if any(key[0].names & axes.keys() - {*grid.space.names} for key in keys):
                raise cannot("a utility ties variables that were chosen apart")
            total += self._best(grid, [(weights[key], key[0], scopes[key]) for key in keys])
        return total

    def _mesh(self, space: Space) -> dict[str, Axis]:
        if space not in self._axes:
            self._axes[space] = {name: Axis(points) for name, points in space.mesh().items()}
        return self._axes[space]

    def _best(self, grid: Grid, curves: Sequence[tuple[Interval, Expr, Scope]]) -> Interval:
        """Doubles, rounded upward, rule out most points. The rest are summed in full precision."""
        shape, tops = grid.space.shape, np.zeros(grid.space.shape)
        for weight, curve, scope in curves:
            low, high = self._outer_doubles(curve, scope)
            w, v = below(weight), above(weight)
            top = np.maximum(np.maximum(w * low, w * high), np.maximum(v * low, v * high))
            tops = np.nextafter(tops + np.nextafter(top, np.inf), np.inf)
        tops = np.where(np.isnan(tops), np.inf, tops).ravel()
        if grid.allowed is not None:
            tops[~grid.allowed] = -np.inf
        tables = [np.broadcast_to(self.value(*curve[1:]).interval, shape) for curve in curves]
        best, enough = -self.iv.inf, -math.inf
        while (top := tops[point := int(tops.argmax())]) > enough:
            self.spend(len(curves))
            value = sum((c[0] * table.flat[point] for c, table in zip(curves, tables)), self.zero)
            best, tops[point] = max(best, value.b), -np.inf
            enough = below(best) + self.accuracy if curves else math.inf
        return max(best, self.iv.mpf(float(top))) if curves else best

    def _outer_doubles(self, curve: Expr, scope: Scope) -> tuple[Floats, Floats]:
        if (key := self.key(curve, scope)) not in self._ends:
            table = self.value(curve, scope).interval
            low, high = (np.frompyfunc(end, 1, 1)(table).astype(float) for end in (below, above))
            self._ends[key] = low, high
        return self._ends[key]
