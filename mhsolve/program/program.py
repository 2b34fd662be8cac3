"""The lottery program of Shen et al., section 2, which every model builds and every method solves.

Choose a mass and a contract for each block to maximise row 0, subject to

    coupling rows:  Σ_blocks mass × (the row's share of the contract's accounts)  ≥ or =  rhs,
    pools:          the masses in each pool sum to its capacity,
    local rows:     within each block, obedience and the like (see `rows`).
"""

from __future__ import annotations

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from mhsolve.arrays import Flags, Floats, Ints
from mhsolve.program.block import Block, Contract
from mhsolve.program.family import Family
from mhsolve.program.part import Part
from mhsolve.program.schedule import Schedule
from mhsolve.tolerances import ROW_SLACK, STEEP


@dataclass(frozen=True, eq=False)
class Program:
    kind: ClassVar[str] = "lottery"  # names its modules in `solvers` and in `certificate`

    families: tuple[Family, ...]
    rhs: Floats  # (rows,). The objective is row 0 less its entry, which is 0 unless `centred`
    equal: Flags  # (rows,)
    capacity: Floats  # (pools,)
    one_block: bool = False  # no lottery over blocks
    sure_choice: bool = False  # no lottery within a cell
    schedule: Schedule | None = None  # choices must follow a formula with a few free terms
    measured_units: tuple[Floats, ...] | None = None  # per family, replacing its own guess
    constant: float = 0.0  # added to the objective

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
            * (family.coupling.shape[1] + _local_entries(family, part))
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

    @cached_property
    def starting_prices(self) -> Floats:
        """The natural ones, but 0 for the user's own rows, which cost no time unless they bind."""
        prices = self.natural_prices.copy()
        for family in self.families:
            for average in family.averages:
                prices[family.coupling[:, average.column]] = 0
        return prices

    @property
    def objective_only(self) -> Floats:
        """The prices that weigh the objective and nothing else."""
        return np.eye(1, len(self.rhs))[0]

    def with_rhs(self, rhs: Floats) -> Program:
        """The same program, in the same units, with other right-hand sides."""
        twin = copy(self)
        vars(twin).update(rhs=rhs, target=rhs - self.carried - self._constants)
        return twin

    @property
    def offset(self) -> float:
        """The level of the objective, which would drown the differences between contracts."""
        return float(self.carried[0] - self.rhs[0])

    @property
    def centred(self) -> Program:
        """The same program, without that."""
        return self.with_rhs(np.append(self.carried[0], self.rhs[1:])) if self.offset else self

    def turned(self, level: float) -> Program:
        """The program that maximises row 1, while the objective becomes the row, at `level`."""
        families = []
        for family in self.families:
            swapped = [1, 0, *range(2, family.coupling.shape[1])]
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
            slack[block.coupling] += mass * block.coefficients @ block.totals(contract)
        return slack

    def units(self, family: Family) -> Floats:
        """The size in which to measure each account, so that LPs are well scaled."""
        return self._units[self.families.index(family)]

    def local_units(self, block: Block, rows: Ints) -> Floats:
        """The same for these of the block's local rows."""
        family = block.family
        return family.local.units(self.units(family), block.action, block.setting, rows)

    def most_violated(self, block: Block, contract: Contract, known: Ints) -> Ints:
        """Some of the local rows that the contract violates, beyond those known."""
        slack = block.slack(contract)
        slack[known] = np.inf
        (rows,) = (slack < 0).nonzero()
        if not len(rows):
            return rows
        shortfall = -slack[rows] / self.local_units(block, rows)
        serious = shortfall > ROW_SLACK
        return block.family.local.worth_adding(rows[serious], shortfall[serious])

    def block_unit(self, block: Block, prices: Floats) -> float:
        """The same for the block's worth at these prices."""
        weights = prices[block.coupling] @ block.coefficients
        return float(abs(weights) @ self.units(block.family)) or 1.0

    @cached_property
    def _units(self) -> list[Floats]:
        chosen = self.measured_units or [np.maximum(f.units, self._depths()) for f in self.families]
        return [np.append(0.0, np.where(units[1:] > 0, units[1:], 1.0)) for units in chosen]

    def _depths(self) -> Floats | float:
        """How far below its top each account lies, under the best flat pay that meets the row.

        CARA utility may vary by 1e-17 near the top of a wide range, and by 1 where it counts.
        """
        if not (self.steep and self.single_lottery and len(self.parts) == 1):
            return 0.0
        if len(self.rhs) - len(self.families[0].averages) != 2:
            return 0.0
        block, part = self.block(self.blocks // 2), self.parts[0]
        a, k, points = block.action, block.setting, slice(None, None, 1 + part.space.size // 2000)
        flat = np.tile(block.constants(), (len(range(part.space.size)[points]), 1))
        for t, payoff in enumerate(part.payoffs):
            flat[:, part.accounts[t]] += (
                part.weight[a, k, :, t] @ payoff.table[:, points][part.variant[a, k, :, t]]
            )
        objective, slack = (flat @ block.coefficients.T - self.target).T[:2]
        if not slack.min() < 0 <= slack.max():
            return 0.0
        return flat.max(0) - flat[np.where(slack >= 0, objective, -np.inf).argmax()]

    @cached_property
    def filled(self) -> bool:
        """Whether the pools must be full. If not, a capacity is a limit that the rows imply."""
        return all(family.fixed_mass for family in self.families)

    @cached_property
    def carried(self) -> Floats:
        """What the levels that no account holds add to each row."""
        family, carried = self.families[0], np.zeros(len(self.rhs))
        if family.has_levels:
            carried = self._sure(family.common)
            for average in family.averages:  # these rows are written in net amounts
                carried[family.coupling[:, average.column]] = 0
        carried[0] += self.constant
        return carried

    @cached_property
    def _constants(self) -> Floats:
        return self._sure(self.families[0].least_shift)

    def _sure(self, earnings: Floats) -> Floats:
        """What it adds to each row that every block earns this much in each account."""
        family = self.families[0]
        if not self.filled:
            return np.zeros(len(self.rhs))
        settings = family.pool.searchsorted(np.arange(len(self.capacity)))
        amounts = family.coefficients[settings] @ earnings * self.capacity[:, None]
        return np.bincount(family.coupling[settings].ravel(), amounts.ravel(), len(self.rhs))

    @cached_property
    def target(self) -> Floats:
        """The right-hand sides net of the accounts' levels, which is how methods see them."""
        return self.rhs - self.carried - self._constants

    @cached_property
    def row_units(self) -> Floats:
        units = np.zeros(len(self.rhs))
        for family in self.families:
            sizes = abs(family.coefficients) @ self.units(family)
            if not self.filled:
                sizes += abs(family.coefficients[..., 0])
            np.maximum.at(units, family.coupling, sizes * self.capacity[family.pool, None])
        if self.measured_units is None:
            units[1:] += abs(self.target[1:])
        return np.where(units > 0, units, 1.0)

    @cached_property
    def rewarding(self) -> Flags:
        """The coupling rows that no payoff enters negatively, as it does a truth-telling row."""
        rewarding = np.arange(len(self.rhs)) > 0
        for family in self.families:
            rewarding[family.coupling[(family.coefficients[..., 1:] < 0).any(2)]] = False
        return rewarding

    @cached_property
    def steep(self) -> bool:
        """Whether some choice is so bad that rounding in its weight could spoil a bound."""
        # A range far wider than the answer shows itself only beside what a contract delivers.
        if self.measured_units is not None and any(
            (f.per_account("extent") > STEEP * self.units(f))[1:].any() for f in self.families
        ):
            return True
        return any(
            -payoff.table[:, part.space.sample].min() > STEEP * payoff.unit
            for part in self.parts
            for payoff in part.payoffs
        )


def _local_entries(family: Family, part: Part) -> int:
    """About how many local rows an atom enters: every deviation, and two of each other kind."""
    if family.obedience is None:
        return 2 * len(family.local.kinds)
    deviations = family.obedience.count - 1 if part.motivates else 0
    return deviations + 2 * (len(family.kinds) - 1)
