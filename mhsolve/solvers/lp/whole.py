"""Every variable and every row of some blocks, in HiGHS."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mhsolve.arrays import Floats, Ints
from mhsolve.program.block import Contract, from_masses
from mhsolve.program.family import Family
from mhsolve.program.program import Program
from mhsolve.program.solution import Multipliers
from mhsolve.program.written_out import WrittenOut
from mhsolve.solvers.backends.elastic import Phase
from mhsolve.solvers.coupled import CoupledLP
from mhsolve.tolerances import PERTURBATION
from mhsolve.watch import Watch


class _Placed(NamedTuple):
    """Where one family's blocks are in the LP, which holds y / capacity."""

    numbers: Ints  # (blocks,), in the program
    written: WrittenOut
    capacity: Floats  # (blocks,)
    cell_rows: Ints  # (blocks, cells)
    local_rows: Ints  # (blocks, local rows)


class WholeLP(CoupledLP):
    def __init__(self, program: Program, blocks: Ints, watch: Watch, algorithm: str) -> None:
        super().__init__(program, watch, Phase.TWO, algorithm)
        self.add_all_coupling()
        # Rows first: HiGHS stores by column, and appends columns cheaply.
        self._placed = [
            self._add_rows(family, blocks[which], local)
            for family, which, local in program.by_family(blocks)
        ]
        self._mass = np.zeros(program.blocks, int)  # each block's column
        atoms = [self._add_columns(placed, watch) for placed in self._placed]
        self._column, self._block, self._cell, self._point = np.concatenate(atoms, axis=1)

    def _add_rows(self, family: Family, numbers: Ints, local: Ints) -> _Placed:
        written, lp, n = WrittenOut(family, local), self.lp, len(local)
        cell_rows = lp.add_balances(np.zeros(n * family.p.shape[2] * len(family.parts)))
        block, rows = written.holds.nonzero()
        local_rows = np.zeros(written.holds.shape, int)
        if len(rows):
            sizes = self.program.units(family)
            units = family.local.units(sizes, written.a[block], written.k[block], rows)
            zeros, none = np.zeros(len(rows)), np.zeros((len(rows), 0))
            local_rows[block, rows], _ = lp.add_rows(zeros, zeros > 0, units, rows[:0], none)
        capacity = self.program.capacity[family.pool[written.k]]
        return _Placed(numbers, written, capacity, cell_rows.reshape(n, -1), local_rows)

    def _add_columns(self, placed: _Placed, watch: Watch) -> Ints:
        """Returns each atom's column, block, cell and point."""
        numbers, written, capacity, cell_rows, local_rows = placed
        family, lp = written.family, self.lp
        shared = family.coupling.shape[1]
        rows = np.hstack([self.position[family.coupling[written.k]], local_rows]).astype(np.int32)

        entries = written.masses()
        entries[:, :shared] *= capacity[:, None]
        pools = self.pool_rows[family.pool[written.k], None] if self.program.filled else rows[:, :0]
        values = np.hstack([entries[:, 1:], np.full(cell_rows.shape, -1), np.ones(pools.shape)])
        where = np.hstack([rows[:, 1:], cell_rows, pools])
        self._mass[numbers] = lp.add_columns(entries[:, 0], where, values)

        atoms = []
        for block, cell, point, entries in written.atoms():
            watch.check("lp: building")
            entries[:, :shared] *= capacity[block, None]
            objective, where = entries[:, 0].copy(), rows[block]
            entries[:, 0], where[:, 0] = 1, cell_rows[block, cell]  # in the objective's place
            atoms.append((lp.add_columns(objective, where, entries), numbers[block], cell, point))
        return np.concatenate(atoms, axis=1)

    def mixture(self) -> tuple[list[Contract], Floats]:
        y, contracts, masses = self.lp.values[self._column], [], []
        (used,) = y.nonzero()
        for number in sorted(set(self._block[used].tolist())):
            block, own = self.program.block(number), used[self._block[used] == number]
            cell, point = self._cell[own], self._point[own]
            points = [part.space.points(point[atoms]) for part, atoms, _ in block.by_part(cell)]
            contract, mass = from_masses(block, cell, np.concatenate(points), y[own])
            contracts.append(contract)
            masses.append(
                (self.lp.values[self._mass[number]] or mass) * self.program.capacity[block.pool]
            )
        return contracts, np.array(masses)

    def multipliers(self) -> Multipliers:
        multipliers = Multipliers.zero(self.program, self.prices())
        shrink = PERTURBATION if self.program.steep else 0.0
        for numbers, written, capacity, _, local_rows in self._placed:
            mu = np.where(written.holds, self.lp.duals[local_rows], 0.0)
            multipliers.store(numbers, written.rows, mu * (1 - shrink) / capacity[:, None])
        return multipliers
