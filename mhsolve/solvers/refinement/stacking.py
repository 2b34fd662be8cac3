"""The rows of a few blocks as one scaled system, for the methods that take derivatives."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from mhsolve.arrays import Floats, Ints
from mhsolve.program.block import Block
from mhsolve.program.program import Program
from mhsolve.program.solution import Multipliers


class Stack:
    """Rows in their own units: the program's `coupling` rows (the objective first), `pools`,
    then each block's local rows.

    Block i adds its mass × (its columns @ lifts[i]) to them.
    """

    def __init__(
        self, program: Program, blocks: Sequence[tuple[Block, Ints]], coupling: Ints, pools: Ints
    ) -> None:
        self.program, self.blocks, self.coupling = program, blocks, coupling
        self.shared = len(coupling) + len(pools)
        ends = np.cumsum([self.shared] + [len(rows) for _, rows in blocks])
        self.spans = [slice(start, end) for start, end in pairwise(ends)]
        local = [program.local_units(block, rows) for block, rows in blocks]
        self.units = np.concatenate([program.row_units[coupling], program.capacity[pools], *local])
        self.target, self.equal = np.zeros(ends[-1]), np.zeros(ends[-1], bool)
        self.target[1 : len(coupling)] = (program.target / program.row_units)[coupling[1:]]
        self.equal[: len(coupling)] = program.equal[coupling]
        self.target[len(coupling) : self.shared] = self.equal[len(coupling) : self.shared] = 1

        position = np.full(len(program.rhs), -1)
        position[coupling] = np.arange(len(coupling))
        self.lifts = []
        for (block, rows), span in zip(blocks, self.spans):
            lift, here = np.zeros((block.accounts + len(rows), ends[-1])), position[block.coupling]
            lift[: block.accounts, here[here >= 0]] = block.coefficients[here >= 0].T
            lift[0, len(coupling) : self.shared] = pools == block.pool
            lift[block.accounts :, span] = np.eye(len(rows))
            self.lifts.append(lift / self.units)

    def scaled(self, prices: Floats, mus: Sequence[Floats]) -> Floats:
        """Multipliers in the user's units as those of the stacked rows."""
        pools = np.zeros(self.shared - len(self.coupling))
        return np.concatenate([prices[self.coupling], pools, *mus]) * self.units / self.units[0]

    def unscaled(self, nu: Floats) -> tuple[Floats, list[Floats]]:
        """The reverse: the prices of all the program's rows, and each block's μ."""
        actual, prices = nu * self.units[0] / self.units, np.zeros(len(self.program.rhs))
        prices[self.coupling] = actual[: len(self.coupling)]
        return prices, [actual[span] for span in self.spans]

    def multipliers(self, nu: Floats, template: Multipliers) -> Multipliers:
        """The template, with the prices and these blocks' μ taken from ν."""
        multipliers = template.copy()
        prices, mus = self.unscaled(np.where(self.equal, nu, np.maximum(nu, 0)))
        multipliers.set_prices(self.blocks[0][0].number, np.append(1.0, prices[1:]))
        for (block, rows), mu in zip(self.blocks, mus):
            multipliers.store_one(block.number, rows, mu)
        return multipliers
