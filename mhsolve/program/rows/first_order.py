"""The first-order condition: the agent gains nothing by a small step from the recommendation.

Each range has two rows. Row 2i says that his utility does not rise as variable i falls, and row
2i + 1 that it does not rise as the variable rises. Together they set the slope to 0. At an end of
the range only one holds, and at a kink they are about different slopes.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from mhsolve.arrays import Flags, Floats, Ints
from mhsolve.formula.calculus import derivative
from mhsolve.program.effort.agent import Agent, Offer
from mhsolve.program.part import Part
from mhsolve.program.rows.kind import Delivery, RowKind, Term

_JUMP = 1e-9  # a relative change this large beside a corner is a jump, or an infinite slope
_STEP = (1e-7, 1e-5)  # of a range: the least and most for a difference in the utility's curve


class Sides:
    """Where each row of n recommendations takes its slope, and the technology's slope there."""

    def __init__(self, agent: Agent, told: Floats, pay: Floats) -> None:
        """`pay` (n, d) is a few choices at which to look for a jump in utility."""
        actions = agent.actions
        self.axis = actions.ranges.repeat(2)  # (rows,)
        self.direction = np.tile([-1.0, 1.0], len(actions.ranges))
        self.moves = self.direction[:, None] * np.eye(told.shape[1])[self.axis]  # (rows, dims)
        self.at = np.repeat(told[:, None], len(self.axis), axis=1)  # (n, rows, dims)
        ends = np.where(self.direction < 0, actions.low[self.axis], actions.high[self.axis])
        self.is_open = told[:, self.axis] != ends  # (n, rows): whether he can step that way
        self.is_smooth = np.ones(self.is_open.shape, bool)
        changes = []
        for row, axis in enumerate(self.axis.tolist()):
            if self.direction[row] < 0:
                self.p, slope = agent.technology.with_slope(told, axis)
            changes.append(slope)
            (kinks,) = (actions.on_kink(told, axis) & self.is_open[:, row]).nonzero()
            if len(kinks):
                self.at[kinks, row] += self.moves[row] * actions.beside(axis)
                beside, changes[row] = self.at[kinks, row], slope.copy()
                p, changes[row][kinks] = agent.technology.with_slope(beside, axis)
                self.is_smooth[kinks, row] = abs(p - self.p[kinks]).max((1, 2)) <= _JUMP
                self.is_smooth[kinks, row] &= ~_jumps(agent, told[kinks], beside, pay)
        self.change = np.stack(changes, axis=1)  # (n, rows, settings, outputs)
        self.is_smooth &= np.isfinite(self.change).all((2, 3))

    def brackets(self, agent: Agent) -> Floats:
        """Two points (n, rows, 2, dims) between which to take a difference for each row."""
        actions, own = agent.actions, self.at[:, np.arange(len(self.axis)), self.axis]
        step = np.empty(own.shape)
        for row, axis in enumerate(self.axis.tolist()):
            stops = np.append(actions.axes[axis], actions.corners[axis])
            room = abs(own[:, row, None] - stops).min(1)
            step[:, row] = np.clip(room / 100, *(actions.width[axis] * x for x in _STEP))
        ahead = self.at + step[..., None] * self.moves
        behind = self.at - (step * self.two_sided.repeat(2, axis=1))[..., None] * self.moves
        return np.stack([behind, ahead], axis=2).clip(actions.low, actions.high)

    @property
    def two_sided(self) -> Flags:
        """(n, ranges): where the two rows say that one slope is 0."""
        holds = self.is_open & self.is_smooth
        return holds[:, ::2] & holds[:, 1::2] & (self.at[:, ::2] == self.at[:, 1::2]).all(2)


def _jumps(agent: Agent, here: Floats, beside: Floats, pay: Floats) -> Flags:
    known = {name: values[..., :1] for name, values in agent.context.items()}
    known |= dict(zip(agent.choices, pay.T))
    u, v = (agent.utility(known | agent.actions.columns(x, 3)) for x in (here, beside))
    jumped = abs(u - v) > _JUMP * np.maximum(abs(u), abs(v)).clip(1e-3)
    return np.asarray((jumped | np.zeros((len(here), 1, 1, 1), bool)).any((1, 2, 3)))


slope_of = lru_cache(maxsize=64)(derivative)


class FirstOrder(RowKind):
    """The family's first n actions are the recommendations.

    Where the action changes the curve of utility, `brackets` (n, rows, 2) are further actions, and
    the curve's slope is their difference.
    """

    def __init__(
        self,
        parts: Sequence[Part],
        agent: Agent,
        sides: Sides,
        points: Floats,
        brackets: Ints | None,
    ) -> None:
        super().__init__(parts, len(sides.axis))
        (self.part,), self.agent, self.sides, self.points = parts, agent, sides, points
        self.brackets, self.own_curves = brackets, brackets is None
        payoff, n = self.part.payoffs[-1], len(sides.at)
        scale, shift = (x[:n, None, ..., 0] for x in (payoff.scale, payoff.net_shift))
        p, actions = sides.p[:, None], agent.actions
        rising, extra = np.zeros((2, *sides.change.shape))
        known = {key: x[..., 0] for key, x in agent.context.items()}
        for row, axis in enumerate(sides.axis.tolist()):
            name, here = actions.names[axis], known | actions.columns(sides.at[:, row], 2)
            rising[:, row] = slope_of(payoff.factors.scale, name)(here)
            extra[:, row] = slope_of(payoff.factors.shift, name)(here)
        against = -sides.direction[:, None, None]
        # (n, rows, settings, outputs), and (n, rows, settings)
        self.weight = against * (sides.change * scale + p * rising)
        mean = (p * shift).sum(3, keepdims=True)  # the changes in p sum to 0, and would round it
        self.constant = (against * (sides.change * (shift - mean) + p * extra)).sum(3)
        sides.is_smooth &= np.isfinite(self.weight).all((2, 3)) & np.isfinite(self.constant).all(2)
        self.holds = sides.is_open & sides.is_smooth
        self.weight[~self.holds], self.constant[~self.holds] = 0.0, 0.0

    def constants(self, a: Ints, k: Ints, rows: Ints) -> Floats:
        return self.constant[a, rows, k]

    def terms(self, a: Ints, k: Ints, rows: Ints) -> list[Term]:
        terms = [Term(0, -1, self.weight[a, rows, k])]
        if self.brackets is not None:
            behind, ahead = self.brackets[a, rows, 0], self.brackets[a, rows, 1]
            distance = abs(self.points[ahead] - self.points[behind]).max(-1)
            per_step = np.where(self.holds[a, rows], 1 / distance, 0.0)[..., None]
            weight = self.part.weight[a, k, :, -1] * per_step
            for sign, action in ((1, behind), (-1, ahead)):
                terms.append(Term(0, -1, sign * weight, None, self.part.variant[action, k, :, -1]))
        return terms

    def slack(self, a: Ints, k: Ints, means: list[Floats]) -> Floats:
        return self.constant[a, :, k] + (self.weight[a, :, k] @ means[0][..., -1:])[..., 0]

    def holds_in(self, a: Ints, k: Ints, rows: Ints) -> Flags:
        return self.holds[a, rows]

    def units(self, accounts: Floats, a: Ints, k: Ints, rows: Ints) -> Floats:
        width = self.agent.actions.width[self.sides.axis[rows]]
        spread = abs(self.weight[a, rows, k]).sum(-1) + 1e-3 / width
        return abs(self.constants(a, k, rows)) + spread * accounts[self.part.accounts[-1]]

    def audit(self, delivery: Delivery) -> tuple[Floats, Floats]:
        a, sides = delivery.action, self.sides
        offer = Offer(self.points[a], delivery.setting, delivery.atoms[0])
        stake, two_sided = delivery.scales[self.part.accounts[-1]], sides.two_sided[a]
        slopes, stakes = np.zeros(self.count), np.ones(self.count)
        for row in np.flatnonzero(self.holds[a]).tolist():
            if row % 2 and two_sided[row // 2]:
                slopes[row], stakes[row] = slopes[row - 1], stakes[row - 1]
            else:
                point, axis = sides.at[a, row], int(sides.axis[row])
                slopes[row], stakes[row] = self.agent.slope(offer, point, axis, stake)
        return -sides.direction * slopes, stakes
