"""Hidden type and hidden action together (Myerson 1982), on top of a lottery program.

The lottery program is the problem in which the type is seen: a pool is a type, and a block is a
type with an input and a recommendation. A type s who claims to be t may go on to disobey and to
misreport output. Following Prescott (2003), his strategies are bounded block by block:

    claim (s, t):   U_s  ≥  Σ_{blocks b of t} [ u_s(b, obeying) + temptation(b, s) ]
    strategy:       temptation(b, s)  ≥  u_s(b, the strategy) − u_s(b, obeying)

Every utility here is weighted by the block's mass. A temptation is not negative, and is 0 for the
block's own type.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from mhsolve.arrays import Floats, Ints
from mhsolve.program.block import Contract
from mhsolve.program.family import Family
from mhsolve.program.part import Part
from mhsolve.program.program import Program
from mhsolve.program.rows.obedience import net_base
from mhsolve.program.solution import Multipliers
from mhsolve.program.sparse import (
    NO_ENTRIES,
    CurveWeights,
    Entries,
    Rows,
    curve_weights,
    joined,
    points_of,
)

# A strategy is a line of whole numbers: these three, then the report after each true output.
BLOCK, TYPE, ACTION, REPORTS = 0, 1, 2, slice(3, None)


class TypeSeen(Program):
    """A lottery program in which each pool has levels of its own: its family's `exempt`."""

    @cached_property
    def carried(self) -> Floats:
        (family,) = self.families
        assert family.exempt is not None
        first = family.pool.searchsorted(np.arange(len(self.capacity)))
        amounts = np.einsum("trs,ts->tr", family.coefficients[first], family.exempt[first])
        amounts[:, [average.column for average in family.averages]] = 0
        return np.bincount(family.coupling[first].ravel(), amounts.ravel(), len(self.rhs))


@dataclass(frozen=True, eq=False)
class Mechanism:
    kind: ClassVar[str] = "mechanism"

    program: Program  # of one family and one part, whose settings are type × inputs + input
    hidden: frozenset[str]  # any of "type", "action" and "output"
    # Whether a deviator may gain by misreporting output, though the program's own rows hold.
    misreports: bool = False

    @property
    def size(self) -> dict[str, int]:
        return self.program.size

    @property
    def family(self) -> Family:
        return self.program.families[0]

    @property
    def part(self) -> Part:
        return self.program.parts[0]

    @property
    def types(self) -> int:
        return len(self.program.capacity)

    @property
    def outputs(self) -> int:
        return self.family.p.shape[2]

    @property
    def agent(self) -> int:
        """The account of his utility."""
        return int(self.part.accounts[-1])

    @property
    def unit(self) -> float:
        return float(self.program.units(self.family)[self.agent])

    @cached_property
    def effort(self) -> Floats:
        """(actions, settings): utility apart from pay, less a constant for each type."""
        base = net_base(self.part)[..., -1] + self.family.lift[:, self.agent]
        inputs = base.shape[1] // self.types
        return base - base[0, ::inputs].repeat(inputs)

    def changed(self, **fields: Any) -> Mechanism:
        """With these fields of its lottery program replaced."""
        return replace(self, program=replace(self.program, **fields))

    def turned(self, level: float) -> Mechanism:
        """As `Program.turned`, with the level as a floor."""
        program = self.program.turned(level)
        return replace(self, program=replace(program, equal=np.zeros(len(program.rhs), bool)))

    def every_claim(self) -> Ints:
        """(claims, 2): each true type, with each other that he might claim to be."""
        return np.argwhere(~np.eye(self.types, dtype=bool) & ("type" in self.hidden))

    def setting(self, block: Ints | int, true: Ints) -> Ints:
        """The setting in which a true type finds himself, once he has this block's input."""
        inputs = self.family.p.shape[1] // self.types
        return true * inputs + self.family.setting[block] % inputs

    def honest(self, block: Ints, true: Ints, action: Ints | None = None) -> Ints:
        """The strategies that report output as it is, and by default obey."""
        action = self.family.action[block] if action is None else action
        reports = np.tile(np.arange(self.outputs), (len(block), 1))
        return np.column_stack([block, true, action, reports])

    def blocks_of(self, types: Ints) -> tuple[Ints, Ints]:
        """Each of these types' blocks in turn: the type's place in the list, and the block."""
        first, end = (self.program.pool.searchsorted(types, side) for side in ("left", "right"))
        place = np.repeat(np.arange(len(types)), end - first)
        return place, np.arange(len(place)) + (end - (end - first).cumsum())[place]

    def utility(self, strategies: Ints, row: Ints, sign: Any) -> tuple[Entries, CurveWeights]:
        """Put sign × each strategy's utility in its row."""
        block, a = strategies[:, BLOCK], strategies[:, ACTION]
        k, part = self.setting(block, strategies[:, TYPE]), self.part
        curves = curve_weights(
            row[:, None],
            block[:, None] * self.outputs + strategies[:, REPORTS],
            len(part.payoffs) - 1,
            part.variant[a, k, :, -1],
            np.asarray(sign)[..., None] * part.weight[a, k, :, -1],
        )
        return Entries(row, block, sign * self.effort[a, k]), curves

    def claim_rows(self, claims: Ints) -> Rows:
        (own_row, own), (row, block) = (self.blocks_of(types) for types in claims.T)
        true = claims[row, 0]
        truthful = self.utility(self.honest(own, claims[own_row, 0]), own_row, 1.0)
        lying = self.utility(self.honest(block, true), row, -1.0)
        tempted = NO_ENTRIES
        if "action" in self.hidden or self.misreports:
            tempted = Entries(row, block * self.types + true, -np.ones(len(row)))
        return self._rows(len(claims), truthful, lying, tempted)

    def strategy_rows(self, strategies: Ints) -> Rows:
        block, true, row = strategies[:, BLOCK], strategies[:, TYPE], np.arange(len(strategies))
        obeying = self.utility(self.honest(block, true), row, 1.0)
        liar = np.flatnonzero(self.program.pool[block] != true)
        tempted = Entries(liar, (block * self.types + true)[liar], np.ones(len(liar)))
        return self._rows(len(row), obeying, self.utility(strategies, row, -1.0), tempted)

    def _rows(self, count: int, more: Any, less: Any, temptations: Entries) -> Rows:
        zeros, masses = np.zeros(count), Entries(*map(np.concatenate, zip(more[0], less[0])))
        curves = joined([more[1], less[1]])
        return Rows(zeros, zeros > 0, zeros + self.unit, masses, curves, temptations)

    def best_strategies(self, contracts: list[Contract]) -> tuple[Floats, Floats, Ints]:
        """Each type's utility from obeying each contract, his best, and the strategy that gives it.

        Their shapes are (contracts, types, ...). Methods steer by this; the audit does its own.
        """
        part, payoff, n = self.part, self.part.payoffs[-1], len(contracts)
        (_, x), share = points_of(self.outputs, contracts)
        cell = np.concatenate([i * self.outputs + c.cell for i, c in enumerate(contracts)])
        means: Floats = np.zeros((n * self.outputs, len(payoff.table)))
        np.add.at(means, cell, share[:, None] * payoff.evaluate(np.arange(len(payoff.table)), x))
        means = means.reshape(n, self.outputs, -1)

        block, true = np.array([c.block for c in contracts])[:, None], np.arange(self.types)
        told, k = self.family.action[block, None], self.setting(block, true)[..., None]
        a = told  # the obedient action comes first, so that it wins a tie
        if "action" in self.hidden:
            a = (told + np.arange(len(part.p))) % len(part.p)
        weight, variant = part.weight[a, k, :, -1], part.variant[a, k, :, -1]
        each, q = np.arange(n)[:, None, None, None], np.arange(self.outputs)
        worth = weight * means[each, q, variant]  # (contracts, types, actions, outputs)
        obeying = worth[:, :, 0].sum(2) + self.effort[a, k][..., 0]
        reports = np.broadcast_to(q, worth.shape)
        for report in q if self.misreports else ():
            other = weight * means[each, report, variant]
            reports, worth = np.where(other > worth, report, reports), np.maximum(other, worth)
        utility = worth.sum(3) + self.effort[a, k]
        best = each[..., 0, 0], true, utility.argmax(2)
        head = np.broadcast_arrays(block, true, np.broadcast_to(a, utility.shape)[best])
        return obeying, utility[best], np.dstack([*head, reports[best]])


class Prices(NamedTuple):
    """The lottery program's multipliers, and those of some claims and some strategies."""

    multipliers: Multipliers
    claims: Ints  # (n, 2)
    claim_prices: Floats  # (n,)
    strategies: Ints  # (m, 3 + outputs)
    strategy_prices: Floats  # (m,)

    @classmethod
    def zero(cls, mechanism: Mechanism) -> Prices:
        claims, strategies = np.zeros((0, 2), int), np.zeros((0, 3 + mechanism.outputs), int)
        return cls(
            Multipliers.zero(mechanism.program), claims, np.zeros(0), strategies, np.zeros(0)
        )


# Prices that bound every contract; or a cut c, and the proofs for the two halves that it makes.
# Where each type gets one block, that of block c's type is either numbered up to c, or above it.
Proofs = list[Prices | int]  # in the order: the cut, the lower half's proofs, the upper half's


@dataclass
class Menu:
    """What a method hands to the audit: contracts, their masses within each type, and prices."""

    contracts: list[Contract]
    masses: Floats
    proofs: Proofs = field(default_factory=list)
    shadow: Prices | None = None  # of the contracts shown
    stopped: bool = False
    gave_up: bool = False
    iterations: int = 0
    notes: list[str] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict)


def halves(program: Program, allowed: Any, cut: int) -> tuple[Any, Any]:
    """The blocks that remain allowed on each side of a cut."""
    others, lower = program.pool != program.pool[cut], np.arange(program.blocks) <= cut
    return allowed & (others | lower), allowed & (others | ~lower)
