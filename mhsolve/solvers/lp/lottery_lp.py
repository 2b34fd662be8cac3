"""The lottery program as a linear program, over whichever blocks, atoms and local rows it is given.

Its variables are each block's mass and each atom's y = mass × share. A cell's atoms sum to the
mass, and the incentive rows contain no likelihood ratio, so zero probabilities do no harm.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from mhsolve.arrays import Floats, Ints
from mhsolve.program.block import Block, Contract
from mhsolve.program.program import Program
from mhsolve.program.solution import Multipliers
from mhsolve.solvers.backends.elastic import ElasticLP, Phase
from mhsolve.solvers.lp.coupled import CoupledLP
from mhsolve.tolerances import PERTURBATION
from mhsolve.watch import Watch


def _none() -> Ints:
    return np.zeros(0, int)


@dataclass
class BlockLP:
    """One block's rows and columns in an LP, which holds y / capacity."""

    program: Program
    lp: ElasticLP
    block: Block
    shared: Ints  # the LP's rows that the block shares with others
    ledger: Floats  # (accounts, 1 + shared rows): the objective, then those rows
    rows: Ints = field(default_factory=_none)  # the block's local rows that are in the LP
    positions: Ints = field(default_factory=_none)  # of those rows in the LP
    cell: Ints = field(default_factory=_none)
    columns: Ints = field(default_factory=_none)
    capacity: float = 1.0
    _seen: set[bytes] = field(default_factory=set)

    def __post_init__(self) -> None:
        self.cell_rows = self.lp.add_balances(np.zeros(self.block.cells))
        self.x = np.zeros((0, len(self.block.family.parts[0].space.axes)))

    def add_mass(self, constants: Floats, pool_row: Ints) -> None:
        """Add the column of the block's mass, with these entries in the shared rows."""
        self._mass_entries = constants, pool_row
        local = self.block.constants(self.rows)[self.block.accounts :]
        rows = np.concatenate([self.shared, self.positions, self.cell_rows, pool_row])
        values = [constants[1:], local, np.full(self.block.cells, -1), np.ones(len(pool_row))]
        self.mass = self.lp.add_columns(constants[:1], rows, np.concatenate(values)[None])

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
            self.add_mass(*self._mass_entries)
        if retired[1:].any():
            self.add_atoms(self.cell[retired[1:]], self.x[retired[1:]])

    def enforce(self, contract: Contract) -> bool:
        """Add the local rows that this contract violates most, and say whether it violates any."""
        rows = self.program.most_violated(self.block, contract, self.rows)
        self.add_rows(rows)
        return len(rows) > 0

    def solution(self) -> tuple[Contract, float] | None:
        """The block's contract and mass, if it has any."""
        y = self.lp.values[self.columns]
        used = np.flatnonzero(y)
        if not len(used):
            return None
        cell, x, y = self.cell[used], self.x[used], y[used]
        sums = np.bincount(cell, y, self.block.cells)
        if not sums.all():
            # A mass below the LP's tolerance can leave a cell empty. The audit judges the filling.
            empty = np.flatnonzero(sums == 0)
            filling = self.x[(self.cell == empty[:, None]).argmax(1)]
            cell, x = np.append(cell, empty), np.concatenate([x, filling])
            y = np.append(y, np.ones(len(empty)))
        mass = self.lp.values[self.mass[0]] or sums.max()
        return Contract(self.block.number, cell, x, y).tidied(), float(mass * self.capacity)

    def multipliers(self, shrink: float = 0.0) -> Floats:
        return self.lp.duals[self.positions] * ((1 - shrink) / self.capacity)

    def cell_values(self) -> Floats:
        """The most that any atom in the LP is worth in each cell."""
        return -self.lp.duals[self.cell_rows] / self.capacity


def priced_block(program: Program, block: Block, prices: Floats, watch: Watch) -> BlockLP:
    """A block by itself at unit mass, paying `prices` for the coupling rows."""
    weights = prices[block.coupling] @ block.coefficients
    lp = ElasticLP(watch, program.block_unit(block, prices), Phase.PENALTY)
    held = BlockLP(program, lp, block, _none(), weights[:, None])
    held.add_mass(np.zeros(1), lp.add_balances(np.ones(1)))
    return held


class LotteryLP(CoupledLP):
    def __init__(
        self, program: Program, watch: Watch, phase: Phase, algorithm: str = "simplex"
    ) -> None:
        super().__init__(program, watch, phase, algorithm)
        rows = np.arange(1, len(program.rhs))
        self.add_coupling(rows, _none(), np.zeros((len(rows), 0)))
        self.held: dict[int, BlockLP] = {}

    def hold(self, number: int) -> BlockLP:
        """The block's place in the LP, made if it has none."""
        if number not in self.held:
            program, block = self.program, self.program.block(number)
            capacity = float(program.capacity[block.pool])
            ledger = capacity * block.coefficients.T
            rows = self.position[block.coupling[1:]]
            held = self.held[number] = BlockLP(
                program, self.lp, block, rows, ledger, capacity=capacity
            )
            constants = block.constants() @ ledger
            held.add_mass(constants, self.pool_rows[block.pool : block.pool + 1])
        return self.held[number]

    def mixture(self) -> tuple[list[Contract], Floats]:
        found = [pair for held in self.held.values() if (pair := held.solution())]
        return [contract for contract, _ in found], np.array([mass for _, mass in found])

    def multipliers(self) -> Multipliers:
        multipliers = Multipliers.zero(self.program, self.prices())
        width = max(len(held.rows) for held in self.held.values())
        rows, mu = np.zeros((len(self.held), width), int), np.zeros((len(self.held), width))
        for i, held in enumerate(self.held.values()):
            rows[i, : len(held.rows)] = held.rows
            mu[i, : len(held.rows)] = held.multipliers(PERTURBATION if self.program.steep else 0.0)
        multipliers.store(np.array(list(self.held)), rows, mu)
        return multipliers
