"""Blocks that share a technology and payoffs, held as arrays so that they are priced together.

A block recommends an action in a setting: the observed inputs, or the types of its members. Its
contract earns an expected amount in each account. Account 0 is the block's mass, which is 1, and
the others are payoffs. The Lagrangian of block (a, k) is

    Σ_s weight_s E[account s]  +  Σ_r μ_r × (the slack of local row r),

which is a sum over cells.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mhsolve.arrays import Flags, Floats, Ints
from mhsolve.program.cells.hull import Hull
from mhsolve.program.measure import Average
from mhsolve.program.part import Part
from mhsolve.program.payoff import middle
from mhsolve.program.rows import LocalRows
from mhsolve.program.rows.kind import RowKind
from mhsolve.program.rows.obedience import Obedience, net_base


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
    variants: list[Ints]

    def maximise(self, rough: bool = False) -> Response:
        best = [p.maximise(w, r, rough) for p, w, r in zip(self.parts, self.weights, self.variants)]
        curves = [values for _, values in best]
        return Response(self.at(curves), [x for x, _ in best], curves)

    def at(self, curves: list[Floats]) -> Floats:
        total = self.constant
        for weights, values in zip(self.weights, curves):
            total = total + np.einsum("nqt,nqt->n", weights, values)
        return total

    def moved(self, direction: Lagrangian, step: Floats) -> Lagrangian:
        weights = [w + step[:, None, None] * d for w, d in zip(self.weights, direction.weights)]
        return Lagrangian(
            self.parts, self.constant + step * direction.constant, weights, self.variants
        )

    def select(self, which: Ints | Flags) -> Lagrangian:
        weights, variants = [w[which] for w in self.weights], [r[which] for r in self.variants]
        return Lagrangian(self.parts, self.constant[which], weights, variants)


@dataclass(frozen=True, eq=False)
class Family:
    p: Floats  # (actions, settings, outputs)
    parts: tuple[Part, ...]
    action: Ints  # (blocks,)
    setting: Ints  # (blocks,)
    kinds: tuple[RowKind, ...]  # of local row
    # The ledger: a block in setting k adds coefficients[k] @ its accounts to the program's rows
    # coupling[k], of which the first is the objective.
    coupling: Ints  # (settings, r)
    coefficients: Floats  # (settings, r, accounts)
    pool: Ints  # (settings,): which of the program's pools its blocks draw mass from
    fixed_mass: bool = True  # whether its pools are always filled
    positions: Floats | None = None  # (actions, dimensions): where each action lies
    averages: tuple[Average, ...] = ()  # the coupling rows that are the user's own constraints
    # (settings, accounts): where masses are not fixed, the levels that the program's `offset` holds
    exempt: Floats | None = None

    @cached_property
    def local(self) -> LocalRows:
        return LocalRows(self.kinds)

    @cached_property
    def obedience(self) -> Obedience | None:
        return self.kinds[0] if self.kinds and isinstance(self.kinds[0], Obedience) else None

    @cached_property
    def has_levels(self) -> bool:
        return any(payoff.has_level for part in self.parts for payoff in part.payoffs)

    @cached_property
    def levels(self) -> Floats:
        """(settings, accounts): the constants that were taken out of the payoffs' formulas."""
        levels = np.zeros((self.p.shape[1], self.coefficients.shape[2]))
        for part in self.parts if self.has_levels else ():
            for payoff, span in zip(part.payoffs, part.spans):
                levels[:, part.accounts[span]] += payoff.level[0, :, 0]
        return levels

    @cached_property
    def common(self) -> Floats:
        """The share of those that is the same in every setting. No sum ever includes it."""
        return _least(self.levels) * self.fixed_mass if self.has_levels else self.levels[0]

    @cached_property
    def lift(self) -> Floats:
        """(settings, accounts): the share of them that the accounts do hold."""
        if not self.has_levels:
            return self.levels
        lift = self.levels - (self.common if self.exempt is None else self.exempt)
        for average in self.averages:  # its earnings hold the whole level of its own formula
            row = self.coefficients[:, average.column]
            own = row[:, average.account]
            lift[:, average.account] = -(row * lift).sum(1) / np.where(own != 0, own, 1)
        return lift

    @cached_property
    def _shifts(self) -> Floats:
        shifts = np.zeros((*self.p.shape[:2], self.coefficients.shape[2]))
        for part in self.parts:
            shifts[..., part.accounts] += net_base(part)
        for average in self.averages:
            shifts[..., average.account] = average.earnings
        return shifts + self.lift if self.has_levels else shifts

    @cached_property
    def least_shift(self) -> Floats:
        return _least(self._shifts.reshape(-1, self._shifts.shape[2])) * self.fixed_mass

    @cached_property
    def level(self) -> Floats:
        """A constant that every block earns in each account.

        Methods leave it out and move the right-hand sides instead, since a constant added to a
        utility would otherwise drown the differences that matter.
        """
        return self.common + self.least_shift

    @cached_property
    def base(self) -> Floats:
        """Each account's sure earnings above its level: (actions, settings, accounts)."""
        base = self._shifts - self.least_shift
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
        units = self.per_account("unit") + [middle(s[s > 0]) if s.any() else 0 for s in spreads]
        for average in self.averages:  # a unit of 0 would be taken for an unknown one
            units[average.account] += np.finfo(float).tiny
        return units

    @cached_property
    def resolution(self) -> Floats:
        return self.per_account("resolution")

    @cached_property
    def strictly_concave(self) -> bool:
        """Whether every cell's best choice is unique, and smooth in the multipliers."""
        return self.local.own_curves and all(part.strictly_concave for part in self.parts)

    @cached_property
    def hull(self) -> Hull | None:
        """Where every cell chooses from a frontier of two curves on a grid, those frontiers."""
        if not self.local.own_curves or any(part.space.free_names for part in self.parts):
            return None
        frontiers = [(f, part.space) for part in self.parts if (f := part.cells.frontier)]
        return Hull(frontiers, self.p.shape[2]) if len(frontiers) == len(self.parts) else None

    def weights(self, blocks: Ints, prices: Floats) -> Floats:
        """What each account is worth to each block (n, accounts), at these prices (rows,)."""
        return (prices[self.coupling][:, None] @ self.coefficients)[self.setting[blocks], 0]

    def own_weights(self, blocks: Ints, prices: Floats) -> Floats:
        """The same, where each block has prices of its own (n, rows)."""
        setting = self.setting[blocks]
        own = np.take_along_axis(prices, self.coupling[setting], axis=1)
        return np.einsum("nr,nrs->ns", own, self.coefficients[setting])

    def lagrangian(
        self,
        blocks: Ints,
        weights: Floats,
        rows: Ints | None = None,
        mu: Floats | None = None,
        gross: bool = False,
    ) -> Lagrangian:
        """With multipliers mu (n, m) on the local `rows` (n, m).

        If `gross`, every product counts by its size, which is what rounding is proportional to.
        """
        a, k, outputs = self.action[blocks], self.setting[blocks], self.p.shape[2]
        size = np.abs if gross else np.asarray
        constant = size(weights * self.base[a, k]).sum(1)
        cells = [size(weights[:, None, part.accounts] * part.weight[a, k]) for part in self.parts]
        variants = [part.variant[a, k] for part in self.parts]
        if rows is None or mu is None or not mu.size or not self.kinds:
            return Lagrangian(self.parts, constant, cells, variants)

        constant += size(mu * self.local.constants(a[:, None], k[:, None], rows)).sum(1)
        terms = self.local.terms(a[:, None], k[:, None], rows)
        if gross:
            terms = [term._replace(weight=abs(term.weight)) for term in terms]
        for term in terms:
            if term.variant is None:
                cells[term.part][..., term.curve] += term.summed(mu, outputs)
        for term in terms:
            if term.variant is not None:  # each row brings a further curve to the cell
                i, _, weight, _, variant = term.spread(outputs)
                assert variant is not None
                cells[i] = np.dstack([cells[i], (mu[..., None] * weight).swapaxes(1, 2)])
                variants[i] = np.dstack([variants[i], variant.swapaxes(1, 2)])
        return Lagrangian(self.parts, constant, cells, variants)


def _least(rows: Floats) -> Floats:
    """Each column's entry of the least size."""
    return rows[abs(rows).argmin(0), np.arange(rows.shape[1])]
