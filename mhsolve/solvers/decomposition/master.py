"""Dantzig-Wolfe's master: the best lottery over the contracts found so far.

Each column keeps its contract, which already satisfies its block's incentive rows. Where coupling
rows are many, as truth-telling rows are, they join only once they are violated.
"""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from mhsolve.arrays import Floats, Ints
from mhsolve.program.block import Contract, blend
from mhsolve.program.program import Program
from mhsolve.solvers.backends.elastic import Phase
from mhsolve.solvers.backends.highs import TOLERANCE
from mhsolve.solvers.coupled import CoupledLP
from mhsolve.watch import Watch

_EAGER_ROWS = 60


class Master(CoupledLP):
    def __init__(self, program: Program, watch: Watch) -> None:
        super().__init__(program, watch, Phase.ONE)
        self.contracts: list[Contract] = []
        self._known: set[tuple[int, bytes, bytes]] = set()
        width = program.families[0].coupling.shape[1]
        self._rows = np.zeros((0, width), int)  # (columns, r): the program rows that each enters
        self._amounts = np.zeros((0, width))  # if it took its pool's whole capacity
        self._pool, self._columns = np.zeros(0, int), np.zeros(0, int)
        rows = np.arange(1, len(program.rhs))
        self._activate(rows if len(rows) <= _EAGER_ROWS else rows[program.equal[1:]])

    def add(self, offered: list[Contract]) -> bool:
        """False if none is new. Rounding in the prices can make an old column look better."""
        fresh = {(c.block, c.x.tobytes(), c.share.tobytes()): c for c in offered}
        contracts = [contract for key, contract in fresh.items() if key not in self._known]
        self._known.update(fresh)
        if not contracts:
            return False
        program, first = self.program, len(self.contracts)
        blocks = [program.block(contract.block) for contract in contracts]
        amounts = np.array([b.coefficients @ b.totals(c) for b, c in zip(blocks, contracts)])
        pool = np.array([block.pool for block in blocks])
        self.contracts += contracts
        self._rows = np.concatenate([self._rows, [block.coupling for block in blocks]])
        self._amounts = np.concatenate([self._amounts, amounts * program.capacity[pool, None]])
        self._pool = np.append(self._pool, pool)
        self._columns = np.append(self._columns, self._place(np.arange(first, len(self.contracts))))
        return True

    def _place(self, which: Ints) -> Ints:
        """Put these columns in the LP."""
        rows = self.position[self._rows[which]]
        values = self._amounts[which] * (rows >= 0)
        if self.program.filled:
            rows[:, 0], values[:, 0] = self.pool_rows[self._pool[which]], 1
        return self.lp.add_columns(self._amounts[which, 0], rows, values)

    def _activate(self, rows: Ints) -> None:
        slot = np.full(len(self.program.rhs), -1)
        slot[rows] = np.arange(len(rows))
        column, entry = np.nonzero(slot[self._rows] >= 0)
        values = np.zeros((len(rows), len(self.contracts)))
        values[slot[self._rows[column, entry]], column] = self._amounts[column, entry]
        if len(retired := np.flatnonzero(self.add_coupling(rows, self._columns, values))):
            self._columns[retired] = self._place(retired)

    def solve(self) -> None:
        program = self.program
        while True:
            self.lp.solve()
            self.shares = self.lp.values[self._columns]
            if (self.position[1:] >= 0).all():
                return
            used = np.flatnonzero(self.shares)
            amounts = self.shares[used, None] * self._amounts[used]
            levels = np.bincount(self._rows[used].ravel(), amounts.ravel(), len(program.rhs))
            short = (program.target - levels) / program.row_units
            short[0] = 0
            missed = np.flatnonzero(
                (short > self.lp.shortfall + TOLERANCE / 10) & (self.position < 0)
            )
            if not len(missed):
                return
            self._activate(missed[np.argsort(-short[missed])[: 2 * len(program.capacity)]])

    def floors(self, prices: Floats) -> Floats:
        """The most that any of its columns is worth at these prices, in each pool."""
        floors = np.full(len(self.program.capacity), -np.inf if self.program.filled else 0.0)
        np.maximum.at(floors, self._pool, np.einsum("nr,nr->n", prices[self._rows], self._amounts))
        return floors / self.program.capacity

    @property
    def objective(self) -> float:
        return float(self.shares @ self._amounts[: len(self.shares), 0] - self.program.target[0])

    def support(self) -> list[Contract]:
        return [self.contracts[i] for i in np.flatnonzero(self.shares)]

    def mixture(self, shares: Floats) -> tuple[list[Contract], Floats]:
        """One contract for each block that has mass at these shares, and the masses."""
        drawn: dict[int, list[int]] = defaultdict(list)
        for i in np.flatnonzero(shares):
            drawn[self.contracts[i].block].append(int(i))
        masses = shares * self.program.capacity[self._pool[: len(shares)]]
        groups = [drawn[block] for block in sorted(drawn)]
        contracts = [blend([self.contracts[i] for i in g], masses[g].tolist()) for g in groups]
        return contracts, np.array([masses[group].sum() for group in groups])
