"""The lottery program of Shen et al., section 2, which every model builds and every method solves.

Choose a mass and a contract for each block to maximise row 0, subject to

    coupling rows:  Σ_blocks mass × (the row's share of the contract's accounts)  ≥ or =  rhs,
    pools:          the masses in each pool sum to its capacity,
    local rows:     in a block whose action is hidden, no deviation pays.
"""

from __future__ import annotations

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from mhsolve.arrays import Flags, Floats, Ints
from mhsolve.program.block import Block, Contract
from mhsolve.program.family import Family
from mhsolve.program.part import Part
from mhsolve.program.schedule import Schedule


@dataclass(frozen=True, eq=False)
class Program:
    kind: ClassVar[str] = "lottery"  # names its modules in `solvers` and in `certificate`

    families: tuple[Family, ...]
    rhs: Floats  # (rows,), and 0 for the objective
    equal: Flags  # (rows,)
    capacity: Floats  # (pools,)
    one_block: bool = False  # no lottery over blocks
    sure_choice: bool = False  # no lottery within a cell
    schedule: Schedule | None = None  # choices must follow a formula with a few free terms
    measured_units: tuple[Floats, ...] | None = None  # per family, replacing its own guess

    @cached_property
    def starts(self) -> Ints:
        """Blocks are numbered through the families. This is where each family's numbers start."""
        return np.cumsum([0] + [len(family.action) for family in self.families])

    @property
    def blocks(self) -> int:
        return int(self.starts[-1])

    @cached_property
    def pool(self) -> Ints:
        return np.concatenate([family.pool[family.setting] for family in self.families])

    @cached_property
    def parts(self) -> list[Part]:
        return [part for family in self.families for part in family.parts]

    @cached_property
    def continuous(self) -> bool:
        return any(part.space.free_names for part in self.parts)

    @property
    def variables(self) -> int:
        """How many probabilities the program has when it is written out on its grids."""
        return sum(
            len(family.action) * family.p.shape[2] * part.space.size
            for family in self.families
            for part in family.parts
        )

    @property
    def size(self) -> dict[str, int]:
        return {"blocks": self.blocks, "variables": self.variables}

    @property
    def nonzeros(self) -> int:
        """At most this many entries are in the program when it is written out."""
        return sum(
            len(family.action)
            * family.p.shape[2]
            * part.space.size
            * (family.rows.shape[1] + (len(family.p) - 1) * (family.hidden and part.motivates))
            for family in self.families
            for part in family.parts
        )

    @cached_property
    def single_lottery(self) -> bool:
        """Whether the masses are one lottery over blocks, so that a block can stand alone."""
        return self.filled and len(self.families) == 1 and self.capacity.tolist() == [1]

    @cached_property
    def natural_prices(self) -> Floats:
        """Prices that put every row on the objective's scale."""
        return self.row_units[0] / self.row_units

    def with_rhs(self, rhs: Floats) -> Program:
        """The same program, in the same units, with other right-hand sides."""
        twin = copy(self)
        vars(twin).update(rhs=rhs, target=rhs - self._constants)
        return twin

    def turned(self, level: float) -> Program:
        """The program that maximises row 1, while the objective becomes the row, at `level`."""
        families = []
        for family in self.families:
            swapped = [1, 0, *range(2, family.rows.shape[1])]
            families.append(replace(family, coefficients=family.coefficients[:, swapped]))
        return replace(self, families=tuple(families), rhs=np.array([0, level, *self.rhs[2:]]))

    def gridded(self, most: int, refinements: int) -> Program:
        """The program with a grid in place of each range, as in `Space.gridded`."""
        families = [
            replace(f, parts=tuple(p.on(p.space.gridded(most, refinements)) for p in f.parts))
            for f in self.families
        ]
        return replace(self, families=tuple(families), sure_choice=False)

    def block(self, number: int) -> Block:
        index = int(self.starts.searchsorted(number, "right")) - 1
        return Block(self.families[index], int(number - self.starts[index]), int(number))

    def by_family(self, blocks: Ints) -> Iterator[tuple[Family, Ints | slice, Ints]]:
        """Each family, which of these blocks belong to it, and their numbers within it."""
        if len(self.families) == 1:
            yield self.families[0], slice(None), blocks
            return
        for family, start, end in zip(self.families, self.starts, self.starts[1:]):
            if len(which := np.flatnonzero((blocks >= start) & (blocks < end))):
                yield family, which, blocks[which] - start

    def slack(self, contracts: list[Contract], masses: Floats) -> Floats:
        """The objective, then each row's slack. Methods steer by this; the audit does its own."""
        slack = -self.target
        for contract, mass in zip(contracts, masses):
            block = self.block(contract.block)
            slack[block.rows] += mass * block.coefficients @ block.totals(contract)
        return slack

    def units(self, family: Family) -> Floats:
        """The size in which to measure each account, so that LPs are well scaled."""
        return self._units[self.families.index(family)]

    def margin_unit(self, block: Block) -> float:
        """The unit of the utility of the agent who acts in this block."""
        family = block.family
        return float(self.units(family)[family.motive]) if family.has_incentives else 1.0

    @cached_property
    def _units(self) -> list[Floats]:
        chosen = self.measured_units or [np.maximum(f.units, self._depths()) for f in self.families]
        return [np.append(0.0, np.where(units[1:] > 0, units[1:], 1.0)) for units in chosen]

    def _depths(self) -> Floats | float:
        """How far below its top each account lies, under the best flat pay that meets the row.

        CARA utility may vary by 1e-17 near the top of a wide range, and by 1 where it counts.
        """
        if not (self.steep and self.single_lottery and len(self.rhs) == 2 and len(self.parts) == 1):
            return 0.0
        block, part = self.block(self.blocks // 2), self.parts[0]
        a, k, points = block.action, block.setting, slice(None, None, 1 + part.space.size // 2000)
        flat = np.tile(block.constants(), (len(range(part.space.size)[points]), 1))
        for t, payoff in enumerate(part.payoffs):
            flat[:, part.accounts[t]] += (
                part.reach[a, k, :, t] @ payoff.table[:, points][part.row[a, k, :, t]]
            )
        objective, slack = (flat @ block.coefficients.T - self.target).T
        if not slack.min() < 0 <= slack.max():
            return 0.0
        return flat.max(0) - flat[np.where(slack >= 0, objective, -np.inf).argmax()]

    @cached_property
    def filled(self) -> bool:
        """Whether the pools must be full. If not, a capacity is a limit that the rows imply."""
        return all(family.fixed_mass for family in self.families)

    @cached_property
    def _constants(self) -> Floats:
        """What the accounts' levels add to each row."""
        family = self.families[0]
        if not self.filled:
            return np.zeros(len(self.rhs))
        settings = family.pool.searchsorted(np.arange(len(self.capacity)))
        amounts = family.coefficients[settings] @ family.level * self.capacity[:, None]
        return np.bincount(family.rows[settings].ravel(), amounts.ravel(), len(self.rhs))

    @cached_property
    def target(self) -> Floats:
        """The right-hand sides net of the accounts' levels, which is how methods see them."""
        return self.rhs - self._constants

    @cached_property
    def row_units(self) -> Floats:
        units = np.zeros(len(self.rhs))
        for family in self.families:
            sizes = abs(family.coefficients) @ self.units(family)
            if not self.filled:
                sizes += abs(family.coefficients[..., 0])
            np.maximum.at(units, family.rows, sizes * self.capacity[family.pool, None])
        if self.measured_units is None:
            units[1:] += abs(self.target[1:])
        return np.where(units > 0, units, 1.0)

    @cached_property
    def rewarding(self) -> Flags:
        """The coupling rows that no payoff enters negatively, as it does a truth-telling row."""
        rewarding = np.arange(len(self.rhs)) > 0
        for family in self.families:
            rewarding[family.rows[(family.coefficients[..., 1:] < 0).any(2)]] = False
        return rewarding

    @cached_property
    def steep(self) -> bool:
        """Whether some choice is so bad that rounding in its weight could spoil a bound."""
        return any(
            -payoff.table[:, part.space.sample].min() > 1e3 * payoff.unit
            for part in self.parts
            for payoff in part.payoffs
        )


@dataclass
class Multipliers:
    """Prices of the rows, and each block's few multipliers on deviations.

    prices[0] is the weight on the objective: 1, or 0 to prove that nothing is feasible. Under
    `Program.one_block` each block has prices of its own. A block marked `impossible` has
    multipliers meant to prove that no contract satisfies its rows.
    """

    prices: Floats  # (rows,) or (blocks, rows)
    to: Ints  # (blocks, m)
    mu: Floats  # (blocks, m), the nonzero ones first
    impossible: Flags  # (blocks,)

    @classmethod
    def zero(cls, program: Program, prices: Floats | None = None) -> Multipliers:
        prices = np.eye(1, len(program.rhs))[0] if prices is None else prices
        return cls.unpriced(program.blocks, prices)

    @classmethod
    def unpriced(cls, blocks: int, prices: Floats) -> Multipliers:
        return cls(
            prices, np.zeros((blocks, 0), int), np.zeros((blocks, 0)), np.zeros(blocks, bool)
        )

    def copy(self) -> Multipliers:
        return Multipliers(*(a.copy() for a in (self.prices, self.to, self.mu, self.impossible)))

    def prices_of(self, blocks: Ints | int) -> Floats:
        return self.prices if self.prices.ndim == 1 else self.prices[blocks]

    def set_prices(self, block: int, prices: Floats) -> None:
        """Set the prices that this block faces: its own if it has any, and otherwise everyone's."""
        if self.prices.ndim == 2:
            self.prices[block] = prices
        else:
            self.prices = prices

    def of(self, block: int) -> tuple[Ints, Floats]:
        """The deviations that are priced in one block, and their multipliers."""
        priced = self.mu[block] > 0
        return self.to[block, priced], self.mu[block, priced]

    def among(self, blocks: Ints) -> tuple[Ints, Floats]:
        """The same for many blocks, padded with zeros."""
        mu = self.mu[blocks]
        width = np.count_nonzero(mu.any(0))
        return self.to[blocks, :width], mu[:, :width]

    def store(self, blocks: Ints, to: Ints, mu: Floats) -> None:
        order = np.argsort(mu <= 0, axis=1, kind="stable")
        order = order[:, : np.count_nonzero(mu > 0, axis=1).max(initial=0)]
        width, each = order.shape[1], np.arange(len(blocks))[:, None]
        if (extra := width - self.mu.shape[1]) > 0:
            self.to = np.hstack([self.to, np.zeros((len(self.to), extra), int)])
            self.mu = np.hstack([self.mu, np.zeros((len(self.mu), extra))])
        self.mu[blocks] = 0
        self.to[blocks, :width] = to[each, order]
        self.mu[blocks, :width] = np.maximum(mu[each, order], 0)


@dataclass
class Solution:
    """What a method hands to the audit. With no contracts, the multipliers may prove why."""

    contracts: list[Contract]
    masses: Floats
    multipliers: Multipliers | None
    stopped: bool = False
    iterations: int = 0
    terms: Floats | None = None  # of the program's schedule, if it has one
    final: bool = False  # any gap that remains is the method's own, and no retry would close it
    gave_up: bool = False  # a search of a problem that is not convex ended with no contract
    notes: list[str] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict)  # further fields for the result

    @classmethod
    def empty(cls, multipliers: Multipliers | None = None, stopped: bool = False) -> Solution:
        return cls([], np.zeros(0), multipliers, stopped)
