"""One block's linear program, over whichever atoms and local rows it has been given so far."""

from __future__ import annotations

import numpy as np

from mhsolve.arrays import Floats, Ints
from mhsolve.program.block import Contract, from_masses
from mhsolve.solvers.backends.elastic import ElasticLP, Phase
from mhsolve.solvers.blocks.task import BlockTask
from mhsolve.solvers.coupled import CoupledLP


class BlockLP:
    """The block at unit mass. It satisfies the coupling rows `alone`, or else pays their prices."""

    def __init__(self, task: BlockTask, prices: Floats) -> None:
        program, block, none = task.program, task.block, np.zeros(0, int)
        self.program, self.block, self._given = program, block, prices
        # `ledger` is (accounts, 1 + shared): the objective, then the LP's coupling rows.
        if task.alone:
            self._coupled = CoupledLP(program, task.watch, Phase.PENALTY)
            self._coupled.add_all_coupling()
            self.lp, self._unit_mass = self._coupled.lp, self._coupled.pool_rows
            self.shared, self.ledger = (
                self._coupled.position[block.coupling[1:]],
                block.coefficients.T,
            )
        else:
            self.lp = ElasticLP(task.watch, program.block_unit(block, prices), Phase.PENALTY)
            self._unit_mass = self.lp.add_balances(np.ones(1))
            self.shared, self.ledger = none, (prices[block.coupling] @ block.coefficients)[:, None]
        self.alone, self.cell_rows = task.alone, self.lp.add_balances(np.zeros(block.cells))
        self.rows = self.positions = none  # the local rows that are in the LP, and where
        self.cell = self.columns = none  # of the atoms
        self.x = np.zeros((0, len(block.family.parts[0].space.axes)))
        self._seen: set[bytes] = set()
        self._add_mass()

    def _add_mass(self) -> None:
        constants, accounts = self.block.constants(self.rows), self.block.accounts
        shared = constants[:accounts] @ self.ledger
        rows = np.concatenate([self.shared, self.positions, self.cell_rows, self._unit_mass])
        values = np.concatenate(
            [shared[1:], constants[accounts:], np.full(self.block.cells, -1), [1]]
        )
        self.mass = self.lp.add_columns(
            shared[:1] if self.alone else np.zeros(1), rows, values[None]
        )

    def add_atoms(self, cell: Ints, x: Floats) -> None:
        entries = self.block.entries(cell, x, self.rows)
        shared = entries[:, : self.block.accounts] @ self.ledger
        values = np.concatenate(
            [np.ones((len(cell), 1)), shared[:, 1:], entries[:, self.block.accounts :]], axis=1
        )
        rows = np.empty(values.shape, np.int32)
        rows[:, 0], rows[:, 1:] = self.cell_rows[cell], np.append(self.shared, self.positions)
        self.columns = np.append(self.columns, self.lp.add_columns(shared[:, 0], rows, values))
        self.cell, self.x = np.append(self.cell, cell), np.concatenate([self.x, x])

    def offer(self, cell: Ints, x: Floats) -> bool:
        """Add those of the atoms that are new, and say whether any was."""
        atoms = np.column_stack([cell, x])
        keys = atoms.view(f"V{atoms.shape[1] * 8}").ravel().tolist()
        new = {key: i for i, key in enumerate(keys) if key not in self._seen}
        if new:
            self._seen.update(new)
            chosen = np.fromiter(new.values(), int)
            self.add_atoms(cell[chosen], x[chosen])
        return bool(new)

    def offer_around(self, cell: Ints, x: Floats, strides: Ints) -> bool:
        """The same for the atoms and the points that many grid steps from them."""
        near = np.empty((len(cell), x.shape[1] * len(strides), x.shape[1]))
        for part, atoms, q in self.block.by_part(cell):
            near[atoms] = part.space.neighbours(x[atoms], strides)
            if part.region is not None:
                variants = self.block.variants(part, q)[:, None]
                inside = np.clip(near[atoms], *part.cells.box(variants))
                held = np.where(part.space.free, inside, near[atoms])
                near[atoms] = np.where(
                    part.cells.admits(variants, held)[..., None], held, x[atoms, None]
                )
        points = np.concatenate([x[:, None], near], axis=1)
        return self.offer(np.repeat(cell, points.shape[1]), points.reshape(-1, x.shape[1]))

    def add_rows(self, rows: Ints) -> None:
        if not len(rows):
            return
        block, zeros = self.block, np.zeros(len(rows))
        values = block.constants(rows)[None]
        if len(self.cell):
            values = np.concatenate([values, block.entries(self.cell, self.x, rows)])
        positions, retired = self.lp.add_rows(
            zeros,
            zeros > 0,
            self.program.local_units(block, rows),
            np.append(self.mass, self.columns),
            values[:, block.accounts :].T,
        )
        self.rows, self.positions = np.append(self.rows, rows), np.append(self.positions, positions)
        if retired[0]:
            self._add_mass()
        if retired[1:].any():
            self.add_atoms(self.cell[retired[1:]], self.x[retired[1:]])

    def enforce(self, contract: Contract) -> bool:
        """Add the local rows that this contract violates most, and say whether it violates any."""
        rows = self.program.most_violated(self.block, contract, self.rows)
        self.add_rows(rows)
        return len(rows) > 0

    def contract(self) -> Contract | None:
        y = self.lp.values[self.columns]
        if not len(used := np.flatnonzero(y)):
            return None
        return from_masses(self.block, self.cell[used], self.x[used], y[used])[0]

    def prices(self) -> Floats:
        if self.alone:
            return self._coupled.prices()
        return 0 * self._given if self.lp.phase is Phase.ONE else self._given

    def multipliers(self, shrink: float) -> Floats:
        return self.lp.duals[self.positions] * (1 - shrink)

    def cell_values(self) -> Floats:
        """The most that any atom in the LP is worth in each cell."""
        return -self.lp.duals[self.cell_rows]
