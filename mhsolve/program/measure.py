"""A user's formula, as weights on the curves that a family's cells already have where it can be.

A cell that weighs α v(c) − β c is the same quick search whichever rows made α and β. So a formula
in c or in v(c) brings no new curve.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mhsolve.arrays import Floats, pick
from mhsolve.program.payoff import Payoff
from mhsolve.program.rows.kind import Delivery
from mhsolve.program.stakes import scale, with_movement
from mhsolve.tolerances import LEAST_STAKE


class Piece(NamedTuple):
    """What one part's choice adds to the formula: factor × one of its curves + shift."""

    part: int
    curve: int | None  # None if the choice does not matter
    factor: Floats  # (actions, settings, outputs)
    shift: Floats  # (actions, settings, outputs)
    payoff: Payoff  # as written


class Measure(NamedTuple):
    """The sum of its pieces."""

    name: str
    pieces: tuple[Piece, ...]

    def by_output(self, delivery: Delivery, net: bool = False) -> tuple[Floats, Floats]:
        """Its expectation after each output, with or without its level; and what is at stake."""
        a, k, outputs = delivery.action, delivery.setting, self.pieces[0].factor.shape[2]
        values, sizes = np.zeros((2, outputs))
        for piece in self.pieces:
            q, x, share = delivery.atoms[piece.part]
            payoff = piece.payoff
            drawn, moved = (value[:, 0] for value in with_movement(payoff, a, k, q, x))
            shift = pick(payoff.net_shift, (a, k, q))[..., 0]
            level = 0.0 if net else pick(payoff.level, (0, k, 0, 0))
            values += np.bincount(q, share * (drawn + level), outputs)
            curve, slack = abs(drawn - shift), 0.0 if net else abs(drawn + level)
            size = curve + abs(shift + level) + payoff.grain
            judged = scale(curve + slack, moved + slack, size)
            sizes += np.bincount(q, share * judged, outputs) + LEAST_STAKE * payoff.resolution
        return values, sizes


class Average(NamedTuple):
    """A coupling row that holds the expectation of a measure at or above zero."""

    measure: Measure
    column: int  # of the family's ledger
    account: int  # holds what the other accounts in that row leave out
    earnings: Floats  # (actions, settings): that account's amount, if the others are net of levels
