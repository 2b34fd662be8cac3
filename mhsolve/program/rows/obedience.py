"""Obedience: told to take action a, the agent gains nothing by taking b. Row b is U_a − U_b ≥ 0."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mhsolve.arrays import Flags, Floats, Ints
from mhsolve.program.part import Part
from mhsolve.program.rows.kind import Delivery, RowKind, Term

_ROWS_PER_ROUND = 4
_LEAST_DISTANCE = 1e-3  # between two actions' distributions, so that twins get a usable unit


def net_base(part: Part) -> Floats:
    """`part.base` without the payoffs' levels, to its last digit: (actions, settings, terms)."""
    if not any(payoff.has_level for payoff in part.payoffs):
        return part.base
    base = np.empty(part.base.shape)
    for payoff, span in zip(part.payoffs, part.spans):
        shift = payoff.net_shift
        base[..., span] = (
            (part.p[..., None] * shift).sum(2) if shift.shape[2] > 1 else shift[:, :, 0]
        )
    return base


class Obedience(RowKind):
    """It comes first among a family's kinds, so that a row's number is its deviation's."""

    def __init__(self, parts: Sequence[Part], allowed: Flags | None = None) -> None:
        """`allowed` (actions, settings) marks the deviations that are open, if not all are."""
        self.p, self.allowed = parts[0].p, allowed
        super().__init__(parts, len(self.p))
        self.motivating = [(i, part) for i, part in enumerate(parts) if part.motivates]
        self.account = int(self.motivating[0][1].accounts[-1])
        self.own_curves = all(part.separable for part in parts)
        # (actions, settings): the agent's utility apart from what the contract chooses.
        self.effort = np.sum([net_base(part)[..., -1] for _, part in self.motivating], axis=0)

    def constants(self, a: Ints, k: Ints, rows: Ints) -> Floats:
        return self.effort[a, k] - self.effort[rows, k]

    def terms(self, a: Ints, k: Ints, rows: Ints) -> list[Term]:
        terms = []
        for i, part in self.motivating:
            own, other = part.weight[a, k, :, -1], part.weight[rows, k, :, -1]
            if part.separable:
                terms.append(Term(i, -1, own - other))
            else:
                terms.append(Term(i, -1, np.broadcast_to(own, other.shape)))
                terms.append(Term(i, -1, -other, variant=part.variant[rows, k, :, -1]))
        return terms

    def audit(self, delivery: Delivery) -> tuple[Floats, float]:
        utilities = delivery.utilities
        return utilities[delivery.action] - utilities, delivery.scales[self.account]

    def holds_in(self, a: Ints, k: Ints, rows: Ints) -> Flags:
        return rows != a if self.allowed is None else (rows != a) & self.allowed[rows, k]

    def slack(self, a: Ints, k: Ints, means: list[Floats]) -> Floats:
        utility: Floats = np.zeros(1)
        for i, part in self.motivating:
            v, weight = means[i][..., -1], part.weight[..., -1]
            if weight.shape[1] == 1:
                utility = utility + v @ weight[:, 0].T
            else:
                utility = utility + np.einsum("bnq,nq->nb", weight[:, k], v)
        each, effort = np.arange(len(a)), self.effort[:, k].T
        return (utility[each, a, None] - utility) + (effort[each, a, None] - effort)

    def units(self, accounts: Floats, a: Ints, k: Ints, rows: Ints) -> Floats:
        """Small where the two actions are nearly alike."""
        distance = abs(self.p[rows, k] - self.p[a, k]) @ np.ones(self.outputs)
        spread = accounts[self.account] * np.maximum(distance, _LEAST_DISTANCE)
        return abs(self.constants(a, k, rows)) + spread

    def worth_adding(self, rows: Ints, shortfall: Floats) -> Ints:
        """Neighbouring deviations make nearly the same row, so one from each hill will do."""
        hills = np.zeros(self.count + 2)
        hills[1:][rows] = shortfall
        peaks = (shortfall >= hills[rows]) & (shortfall > hills[2:][rows])
        return rows[peaks][(-shortfall[peaks]).argsort()[:_ROWS_PER_ROUND]]
