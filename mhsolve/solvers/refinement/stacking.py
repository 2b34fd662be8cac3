"""The rows of a few blocks as one scaled system, for the methods that take derivatives."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from mhsolve.arrays import Floats, Ints
from mhsolve.program.block import Block
from mhsolve.program.program import Multipliers, Program


class Stack:
    """Rows in their own units: the program's `rows` (the objective first), `pools`, then each
    block's deviations. Block i adds its mass × (its columns @ lifts[i]) to them.
    """

    def __init__(
        self, program: Program, blocks: Sequence[tuple[Block, Ints]], rows: Ints, pools: Ints
    ) -> None:
        self.program, self.blocks, self.rows = program, blocks, rows
        self.shared = len(rows) + len(pools)
        ends = np.cumsum([self.shared] + [len(to) for _, to in blocks])
        self.spans = [slice(start, end) for start, end in pairwise(ends)]
        margins = [block.margin_units(program.margin_unit(block), to) for block, to in blocks]
        self.units = np.concatenate([program.row_units[rows], program.capacity[pools], *margins])
        self.target, self.equal = np.zeros(ends[-1]), np.zeros(ends[-1], bool)
        self.target[1 : len(rows)] = (program.target / program.row_units)[rows[1:]]
        self.equal[: len(rows)] = program.equal[rows]
        self.target[len(rows) : self.shared] = self.equal[len(rows) : self.shared] = 1

        position = np.full(len(program.rhs), -1)
        position[rows] = np.arange(len(rows))
        self.lifts = []
        for (block, to), span in zip(blocks, self.spans):
            lift, here = np.zeros((block.accounts + len(to), ends[-1])), position[block.rows]
            lift[: block.accounts, here[here >= 0]] = block.coefficients[here >= 0].T
            lift[0, len(rows) : self.shared] = pools == block.pool
            lift[block.accounts :, span] = np.eye(len(to))
            self.lifts.append(lift / self.units)

    def scaled(self, prices: Floats, mus: Sequence[Floats]) -> Floats:
        """Multipliers in the user's units as those of the stacked rows."""
        pools = np.zeros(self.shared - len(self.rows))
        return np.concatenate([prices[self.rows], pools, *mus]) * self.units / self.units[0]

    def unscaled(self, nu: Floats) -> tuple[Floats, list[Floats]]:
        """The reverse: the prices of all the program's rows, and each block's μ."""
        actual, prices = nu * self.units[0] / self.units, np.zeros(len(self.program.rhs))
        prices[self.rows] = actual[: len(self.rows)]
        return prices, [actual[span] for span in self.spans]

    def multipliers(self, nu: Floats, template: Multipliers) -> Multipliers:
        """The template, with the prices and these blocks' μ taken from ν."""
        multipliers = template.copy()
        prices, mus = self.unscaled(np.where(self.equal, nu, np.maximum(nu, 0)))
        multipliers.set_prices(self.blocks[0][0].number, np.append(1.0, prices[1:]))
        for (block, to), mu in zip(self.blocks, mus):
            multipliers.store(np.array([block.number]), to[None], mu[None])
        return multipliers
