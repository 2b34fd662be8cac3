"""The user's constraints on what is expected after each output."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mhsolve.arrays import Floats, Ints
from mhsolve.program.measure import Measure
from mhsolve.program.part import Part
from mhsolve.program.rows.kind import Atoms, Delivery, RowKind, Term


def _shift(measure: Measure, a: Ints, k: Ints, q: Ints) -> Floats:
    return np.sum([piece.shift[a, k, q] for piece in measure.pieces], axis=0)


def _terms(measure: Measure, sign: int, a: Ints, k: Ints, q: Ints) -> list[Term]:
    return [
        Term(piece.part, piece.curve, sign * piece.factor[a, k, q], q)
        for piece in measure.pieces
        if piece.curve is not None
    ]


class GivenOutput(RowKind):
    """Row q is E[formula | output q] ≥ 0."""

    def __init__(self, parts: Sequence[Part], measure: Measure) -> None:
        super().__init__(parts, parts[0].p.shape[2])
        self.name, self.measure = measure.name, measure

    def constants(self, a: Ints, k: Ints, rows: Ints) -> Floats:
        return _shift(self.measure, a, k, rows)

    def terms(self, a: Ints, k: Ints, rows: Ints) -> list[Term]:
        return _terms(self.measure, 1, a, k, rows)

    def audit(self, delivery: Delivery) -> tuple[Floats, Floats]:
        values, sizes = self.measure.by_output(delivery)
        return values, sizes + self.parts[0].p[delivery.action, delivery.setting] @ sizes

    def outputs_of(self, row: int) -> dict[str, int]:
        return {"at": row}


class Increasing(RowKind):
    """Row r is E[formula | higher[r]] − E[formula | lower[r]] ≥ 0, for two adjacent outputs.

    Where choices are not random, any `ordering` that rises with the formula says the same. The
    agent's utility is the one to take, since rows in it keep the problem convex.
    """

    def __init__(
        self,
        parts: Sequence[Part],
        measure: Measure,
        lower: Ints,
        higher: Ints,
        ordering: Measure | None = None,
    ) -> None:
        super().__init__(parts, len(lower))
        self.name, self.measure, self.ordering = measure.name, measure, ordering or measure
        self.lower, self.higher = lower, higher

    def constants(self, a: Ints, k: Ints, rows: Ints) -> Floats:
        rise = np.zeros(np.broadcast(a, k, rows).shape)
        for piece in self.measure.pieces if self.ordering is self.measure else ():
            shift = np.broadcast_to(piece.payoff.net_shift[..., 0], piece.shift.shape)
            rise += shift[a, k, self.higher[rows]] - shift[a, k, self.lower[rows]]
        return rise

    def terms(self, a: Ints, k: Ints, rows: Ints) -> list[Term]:
        high = _terms(self.ordering, 1, a, k, self.higher[rows])
        return high + _terms(self.ordering, -1, a, k, self.lower[rows])

    def audit(self, delivery: Delivery) -> tuple[Floats, Floats]:
        values, sizes = self.measure.by_output(delivery, net=True)
        usual = self.parts[0].p[delivery.action, delivery.setting] @ sizes
        return values[self.higher] - values[self.lower], usual + sizes[self.lower]

    def outputs_of(self, row: int) -> dict[str, int]:
        return {"at": int(self.lower[row]), "to": int(self.higher[row])}

    def per_stated_unit(self, a: int, k: int, row: int, atoms: list[Atoms]) -> float:
        if self.ordering is self.measure:
            return 1.0
        slopes, q = [], self.lower[row]
        for (piece,) in (self.ordering.pieces, self.measure.pieces):
            part, (output, x, _) = self.parts[piece.part], atoms[piece.part]
            slope = part.curves(part.variant[a, k, q], x[output == q][0], 1)[piece.curve]
            slopes.append(piece.factor[a, k, q] * slope.sum())
        return float(slopes[0] / slopes[1])
