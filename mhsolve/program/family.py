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
from mhsolve.program.rows.obedience import Obedience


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

    @cached_property
    def local(self) -> LocalRows:
        return LocalRows(self.kinds or ())

    @cached_property
    def obedience(self) -> Obedience | None:
        return self.kinds[0] if self.kinds and isinstance(self.kinds[0], Obedience) else None

    @cached_property
    def _shifts(self) -> Floats:
        shifts = np.zeros((*self.p.shape[:2], self.coefficients.shape[2]))
        for part in self.parts:
            shifts[..., part.accounts] += part.base
        for average in self.averages:
            shifts[..., average.account] = average.earnings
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
        units = self.per_account("unit") + [middle(s[s > 0]) if s.any() else 0 for s in spreads]
        for average in self.averages:  # a unit of 0 would be taken for an unknown one
            units[average.account] += np.finfo(float).tiny
        return units

    @cached_property
    def resolution(self) -> Floats:
        return self.per_account("resolution")

    @property
    def proved(self) -> bool:
        """Whether its cells are maximised exactly, and not by trusting a scan."""
        if not self.local.own_curves and any(part.space.free_names for part in self.parts):
            return False
        return all(part.proved for part in self.parts)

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
