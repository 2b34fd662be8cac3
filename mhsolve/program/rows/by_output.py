"""The user's constraints on what is expected after each output.

With f the user's formula, each row is  Σ_i coefficient_i × E[f | output_i]  ≥  0.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np

from mhsolve.arrays import Floats, Ints
from mhsolve.formula.calculus import enclose
from mhsolve.program.measure import Measure, Piece
from mhsolve.program.part import Part
from mhsolve.program.rows.kind import Atoms, Delivery, RowKind, Term
from mhsolve.tolerances import SAME_NUMBER

# Each summand's coefficient, one for all rows or one for each, and its output in every row (rows,).
# Results name a row by the outputs of its first and last summands.
Summands = list[tuple[float | Floats, Ints]]


class ByOutput(RowKind):
    """A kind of `[constraints]` gives its `summands`, and the rest follows."""

    def __init__(
        self, parts: Sequence[Part], measure: Measure, grids: Sequence[Floats], sure: bool
    ) -> None:
        """`grids` are the output variables' points. `sure` says that choices are not random."""
        self.name, self.measure = measure.name, measure
        self.held = measure  # the formula in which solvers hold the rows
        self.sums = [(coefficient + np.zeros(len(q)), q) for coefficient, q in self.summands(grids)]
        # A constant in the formula drops out of a difference, and must then not blur it.
        coefficients = np.array([coefficient for coefficient, _ in self.sums])
        self.differences = bool(
            (abs(coefficients.sum(0)) <= SAME_NUMBER * abs(coefficients[0])).all()
        )
        super().__init__(parts, len(self.sums[0][1]))

    @abstractmethod
    def summands(self, grids: Sequence[Floats]) -> Summands: ...

    def constants(self, a: Ints, k: Ints, rows: Ints) -> Floats:
        total = np.zeros(np.broadcast(a, k, rows).shape)
        for piece in self.measure.pieces if self.held is self.measure else ():
            shift = piece.shift
            if self.differences:
                shift = np.broadcast_to(piece.payoff.net_shift[..., 0], shift.shape)
            total += sum(weight[rows] * shift[a, k, q[rows]] for weight, q in self.sums)
        return total

    def terms(self, a: Ints, k: Ints, rows: Ints) -> list[Term]:
        return [
            Term(piece.part, piece.curve, weight[rows] * piece.factor[a, k, q[rows]], q[rows])
            for weight, q in self.sums
            for piece in self.held.pieces
            if piece.curve is not None
        ]

    def audit(self, delivery: Delivery) -> tuple[Floats, Floats]:
        values, sizes = self.measure.by_output(delivery, net=self.differences)
        usual = self.parts[0].p[delivery.action, delivery.setting] @ sizes
        slack = np.sum([weight * values[q] for weight, q in self.sums], axis=0)
        weight, q = self.sums[0]
        return slack, abs(weight) * (usual + sizes[q])

    def outputs_of(self, row: int) -> dict[str, int]:
        first, *others = (int(q[row]) for _, q in self.sums)
        return {"at": first, "to": others[-1]} if others else {"at": first}


def runs(grids: Sequence[Floats], length: int) -> Ints:
    """The runs of this many outputs along which one variable rises, and the rest stay as they are.

    The result is (length, runs).
    """
    numbers = np.arange(np.prod([len(grid) for grid in grids])).reshape([len(g) for g in grids])
    found = []
    for axis, grid in enumerate(grids):
        ordered = np.moveaxis(numbers.take(grid.argsort(), axis), axis, 0)
        count = max(len(grid) - length + 1, 0)
        found.append([ordered[i : i + count].ravel() for i in range(length)])
    return np.concatenate(found, axis=1)


class GivenOutput(ByOutput):
    def summands(self, grids: Sequence[Floats]) -> Summands:
        return [(1, np.arange(np.prod([len(grid) for grid in grids])))]


class Increasing(ByOutput):
    """Where choices are not random, any formula that rises with the user's says the same.

    The agent's utility is then the one to hold the rows in, since it keeps the problem convex.
    """

    def __init__(
        self, parts: Sequence[Part], measure: Measure, grids: Sequence[Floats], sure: bool
    ) -> None:
        super().__init__(parts, measure, grids, sure)
        self.held = (self._in_utility() if sure else None) or measure

    def summands(self, grids: Sequence[Floats]) -> Summands:
        lower, higher = runs(grids, 2)
        return [(-1, lower), (1, higher)]

    def _in_utility(self) -> Measure | None:
        """The agent's curve, signed to rise with the formula, if it provably orders pay alike."""
        piece, *others = self.measure.pieces
        part = self.parts[piece.part]
        utility, value = part.payoffs[-1], piece.payoff
        by_output = utility.variant.shape[2] > 1 or value.context
        if others or by_output or not utility.concave_trend or not value.smooth:
            return None
        space, (slope,) = value.space, value.slopes.values()
        least, most = enclose(slope, dict(zip(space.names, zip(space.low, space.high))))
        if not (least > 0 or most < 0):
            return None
        sign = np.sign(least + most) * utility.concave_trend
        factor, shift = (np.broadcast_to(x, part.p.shape) for x in (sign, 0.0))
        return Measure(self.name, (Piece(piece.part, -1, factor, shift, utility),))

    def per_stated_unit(self, a: int, k: int, row: int, atoms: list[Atoms]) -> float:
        if self.held is self.measure:
            return 1.0
        slopes, q = [], self.outputs_of(row)["at"]
        for (piece,) in (self.held.pieces, self.measure.pieces):
            part, (output, x, _) = self.parts[piece.part], atoms[piece.part]
            slope = part.curves(part.variant[a, k, q], x[output == q][0], 1)[piece.curve]
            slopes.append(piece.factor[a, k, q] * slope.sum())
        return float(slopes[0] / slopes[1])
