"""Branch and bound over blocks, where one block must satisfy the coupling rows alone."""

from __future__ import annotations

import numpy as np

from mhsolve.program.block import Contract
from mhsolve.program.program import Program
from mhsolve.program.solution import Multipliers, Solution
from mhsolve.solvers.decomposition.pricing import Pricer
from mhsolve.watch import Watch


class BestFirst:
    """Hands out the blocks' best contracts in order of value, solving as few as it can.

    `dw` wants the first. A search within a narrower class goes on until the next is no better than
    what it has found.
    """

    def __init__(
        self, program: Program, watch: Watch, tolerance: float, start: Multipliers | None = None
    ) -> None:
        self.program, self.pricer = program, Pricer(program, watch, tolerance)
        self.pricer.restart(start or Multipliers.alone(program, program.starting_prices))
        self._solved: list[tuple[float, Contract]] = []  # not yet handed out, the best last

    @property
    def leader(self) -> Solution:
        """The best that is solved and not yet handed out, with multipliers that bound them all."""
        contracts = [contract for _, contract in self._solved[-1:]]
        return Solution(contracts, np.ones(len(contracts)), self.pricer.multipliers)

    def step(self, floor: float = -np.inf) -> bool:
        """Solve one block that might beat both the leader and `floor`. False if there is none."""
        program, pricer = self.program, self.pricer
        level = max([floor, *(value for value, _ in self._solved[-1:])])
        cutoff = np.full(program.blocks, level + pricer.negligible(program.objective_only, level))
        if (top := pricer.next_block(cutoff)) is None:
            return False
        if (contract := pricer.solve(top, cutoff, alone=True).contract) is not None:
            self._solved.append((program.slack([contract], np.ones(1))[0], contract))
            self._solved.sort(key=lambda pair: pair[0])
        return True

    def next_above(self, floor: float) -> Solution | None:
        """The best block not yet handed out, if it beats `floor`."""
        while self.step(floor):
            pass
        if not self._solved or self._solved[-1][0] <= floor:
            return None
        leader = self.leader
        self._solved.pop()
        return leader
