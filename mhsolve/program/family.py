"""Blocks that share a technology and payoffs, held as arrays so that they are priced together.

A block recommends an action in a setting: the observed inputs, or the types of its members. Its
contract earns an expected amount in each account. Account 0 is the block's mass, which is 1, and
the others are payoffs. The Lagrangian of block (a, k) is

    Σ_s weight_s E[account s]  +  Σ_b μ_b (U_a − U_b),

where U_b is the agent's expected utility if he takes action b. It is a sum over cells.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mhsolve.arrays import Flags, Floats, Ints
from mhsolve.program.cells.hull import Hull
from mhsolve.program.part import Part
from mhsolve.program.payoff import middle


class Response(NamedTuple):
    """What maximises the Lagrangians of n blocks."""

    value: Floats  # (n,)
    choices: list[Floats]  # per part: (n, outputs, d)
    curves: list[Floats]  # per part: (n, outputs, t)


class Lagrangian(NamedTuple):
    """The Lagrangians of n blocks: a constant, and in each cell a weighted sum of curves."""

    parts: tuple[Part, ...]
    constant: Floats  # (n,)
    weights: list[Floats]  # per part: (n, outputs, t)
    rows: list[Ints]

    def maximise(self, rough: bool = False) -> Response:
        best = [p.maximise(w, r, rough) for p, w, r in zip(self.parts, self.weights, self.rows)]
        curves = [values for _, values in best]
        return Response(self.at(curves), [x for x, _ in best], curves)

    def at(self, curves: list[Floats]) -> Floats:
        total = self.constant
        for weights, values in zip(self.weights, curves):
            total = total + np.einsum("nqt,nqt->n", weights, values)
        return total

    def moved(self, direction: Lagrangian, step: Floats) -> Lagrangian:
        weights = [w + step[:, None, None] * d for w, d in zip(self.weights, direction.weights)]
        return Lagrangian(self.parts, self.constant + step * direction.constant, weights, self.rows)

    def select(self, which: Ints | Flags) -> Lagrangian:
        weights, rows = [w[which] for w in self.weights], [r[which] for r in self.rows]
        return Lagrangian(self.parts, self.constant[which], weights, rows)


@dataclass(frozen=True, eq=False)
class Family:
    p: Floats  # (actions, settings, outputs)
    parts: tuple[Part, ...]
    action: Ints  # (blocks,)
    setting: Ints  # (blocks,)
    hidden: bool
    # The ledger: a block in setting k adds coefficients[k] @ its accounts to program rows[k],
    # of which the first is the objective.
    rows: Ints  # (settings, r)
    coefficients: Floats  # (settings, r, accounts)
    pool: Ints  # (settings,): which of the program's pools its blocks draw mass from
    allowed: Flags | None = None  # (actions, settings): the deviations that are open, if not all
    fixed_mass: bool = True  # whether its pools are always filled
    positions: Floats | None = None  # (actions, dimensions): where each action lies

    @cached_property
    def has_incentives(self) -> bool:
        return self.hidden and len(self.p) > 1

    @cached_property
    def motive(self) -> int:
        """The account that holds the utility of the agent who acts."""
        return next(int(part.accounts[-1]) for part in self.parts if part.motivates)

    @cached_property
    def _shifts(self) -> Floats:
        shifts = np.zeros((*self.p.shape[:2], self.coefficients.shape[2]))
        for part in self.parts:
            shifts[..., part.accounts] += part.base
        return shifts

    @cached_property
    def level(self) -> Floats:
        """A constant that every block earns in each account.

        Methods leave it out and move the right-hand sides instead, since a constant added to a
        utility would otherwise drown the differences that matter.
        """
        shifts = self._shifts.reshape(-1, self._shifts.shape[2])
        return shifts[abs(shifts).argmin(0), np.arange(shifts.shape[1])] * self.fixed_mass

    @cached_property
    def base(self) -> Floats:
        """Each account's sure earnings above its level: (actions, settings, accounts)."""
        base = self._shifts - self.level
        base[..., 0] = 1
        return base

    def per_account(self, measure: str) -> Floats:
        """A property of the payoffs' curves, summed into their accounts."""
        total = np.zeros(len(self.level))
        for part in self.parts:
            for payoff, span in zip(part.payoffs, part.spans):
                total[part.accounts[span]] += getattr(payoff, measure)
        return total

    @cached_property
    def units(self) -> Floats:
        """How much each account is likely to vary between sensible contracts."""
        spreads = abs(self.base).reshape(-1, len(self.level)).T
        return self.per_account("unit") + [middle(s[s > 0]) if s.any() else 0 for s in spreads]

    @cached_property
    def grain(self) -> Floats:
        return self.per_account("grain")

    @cached_property
    def has_hull(self) -> bool:
        """Whether in each part every cell chooses from one and the same frontier, on a grid."""
        return all(not part.space.free_names and len(part.frontiers) == 1 for part in self.parts)

    @cached_property
    def hull(self) -> Hull:
        return Hull([(part.frontiers[0], part.space) for part in self.parts], self.p.shape[2])

    def margin_units(self, unit: float, a: Any, k: Any, to: Any) -> Floats:
        """The natural size of U_a − U_b for b in `to`: small where actions are nearly alike."""
        distance = abs(self.p[to, k] - self.p[a, k]) @ np.ones(self.p.shape[2])
        effort = self.base[..., self.motive]
        return abs(effort[a, k] - effort[to, k]) + unit * np.maximum(distance, 1e-3)

    def gains(self, a: Ints, k: Ints, curves: Floats) -> Floats:
        """U_b − U_a (n, actions) under separable utility, from its curve's mean in each cell.

        It is zero where b is not open to the agent.
        """
        outputs, each = self.p.shape[2], np.arange(len(a))
        utility = np.zeros((len(a), len(self.p)))
        for i, part in enumerate(self.parts):
            if part.motivates:
                v, reach = curves[:, i * outputs : (i + 1) * outputs], part.reach[..., -1]
                one_setting = self.p.shape[1] == 1
                utility += (
                    v @ reach[:, 0].T if one_setting else np.einsum("bnq,nq->nb", reach[:, k], v)
                )
        effort = self.base[:, k, self.motive].T
        gains = (utility - utility[each, a, None]) + (effort - effort[each, a, None])
        return gains if self.allowed is None else gains * self.allowed[:, k].T

    def weights(self, blocks: Ints, prices: Floats) -> Floats:
        """What each account is worth (n, accounts), at prices (rows,) or (n, rows)."""
        setting = self.setting[blocks]
        if prices.ndim == 1:
            return (prices[self.rows][:, None] @ self.coefficients)[setting, 0]
        own = np.take_along_axis(prices, self.rows[setting], axis=1)
        return np.einsum("nr,nrs->ns", own, self.coefficients[setting])

    def lagrangian(
        self, blocks: Ints, weights: Floats, to: Ints, mu: Floats, gross: bool = False
    ) -> Lagrangian:
        """With multipliers mu (n, m) on the deviations `to` (n, m).

        If `gross`, every product counts by its size, which is what rounding is proportional to.
        """
        a, k = self.action[blocks], self.setting[blocks]
        base, size = self.base[a, k], np.abs if gross else np.asarray
        constant = size(weights * base).sum(1)
        tempted = mu.shape[1] > 0 and self.has_incentives
        if tempted:
            effort = base[:, self.motive, None] - self.base[to, k[:, None], self.motive]
            constant += size(mu * effort).sum(1)
        all_weights, all_rows = [], []
        for part in self.parts:
            reach, rows = part.reach[a, k], part.row[a, k]
            cell = size(weights[:, None, part.accounts] * reach)
            if tempted and part.motivates:
                own, other = reach[:, None, :, -1], part.reach[to, k[:, None], :, -1]
                if part.separable:
                    cell[..., -1] += (mu[:, None] @ size(own - other))[:, 0]
                else:
                    cell[..., -1] += mu.sum(1, keepdims=True) * size(own[:, 0])
                    cell = np.dstack([cell, size(-mu[..., None] * other).swapaxes(1, 2)])
                    rows = np.dstack([rows, part.row[to, k[:, None], :, -1].swapaxes(1, 2)])
            all_weights.append(cell)
            all_rows.append(rows)
        return Lagrangian(self.parts, constant, all_weights, all_rows)
