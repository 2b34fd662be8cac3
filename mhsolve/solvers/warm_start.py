"""A neighbouring program's optimum, carried over without a pivot.

An optimum on grids is a basis: the atoms that it uses, and the rows that bind. Near the program
that it solved, the same basis is usually optimal, and two small linear systems give its masses and
its multipliers. Whether it is, only the certificate says.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mhsolve.certificate.bound import perturbed
from mhsolve.program.block import Contract
from mhsolve.program.program import Program
from mhsolve.program.solution import Solution
from mhsolve.solvers.decomposition.pricing import Pricer
from mhsolve.tolerances import NEGLIGIBLE_PRICE, PERTURBATION
from mhsolve.watch import Watch

_MOST_ATOMS = 300  # past this, dense linear algebra is no short cut
_ROOM = 0.02  # of the objective's unit, by which unused blocks' bounds are pushed below the optimum


def suits(program: object) -> bool:
    """A lottery over the blocks of one family, on grids."""
    if not isinstance(program, Program) or not program.single_lottery or program.continuous:
        return False
    return not (program.one_block or program.sure_choice or program.schedule)


class Basis:
    """Its columns are each block's mass and atoms. Its rows are the coupling rows that bind, the
    sum of the masses, and each block's cells and binding local rows."""

    def __init__(self, program: Program, solution: Solution) -> None:
        assert solution.multipliers is not None
        self.contracts, self.multipliers = solution.contracts, solution.multipliers
        priced = abs(self.multipliers.prices) > NEGLIGIBLE_PRICE * program.natural_prices
        self.binding = np.flatnonzero(priced | program.equal)[1:]
        self.local_rows = [self.multipliers.of(c.block)[0] for c in self.contracts]
        self._source, self._families, self._loosened = program, (), False

    def fits(self, program: Program) -> bool:
        """Whether the program has the same blocks, rows and grids."""
        (new,), (old,) = program.families, self._source.families
        return (
            sum(len(contract.cell) for contract in self.contracts) <= _MOST_ATOMS
            and (new.p.shape, new.local.starts, new.local.count)
            == (old.p.shape, old.local.starts, old.local.count)
            and program.rhs.shape == self._source.rhs.shape
            and program.blocks == self._source.blocks
        )

    def solution(self, program: Program, watch: Watch, tolerance: float) -> Solution | None:
        """None if the basis is singular, or gives a negative mass."""
        if program.families is not self._source.families and not self._loosened:
            self._make_room(watch, tolerance)
        if program.families is not self._families and not self._factorise(program):
            return None
        y = self._inverse[:, : len(self.binding) + 1] @ np.append(program.target[self.binding], 1)
        if not y.min() > 0:
            return None
        contracts, masses, start = [], [], 0
        for block, cell, x, _ in self.contracts:
            atoms = y[start + 1 : start + 1 + len(cell)]
            contracts.append(Contract(block, cell, x, atoms / np.bincount(cell, atoms)[cell]))
            masses.append(y[start])
            start += 1 + len(cell)
        watch.work["basis"] += 1
        return Solution(contracts, np.array(masses), self.multipliers)

    def _make_room(self, watch: Watch, tolerance: float) -> None:
        """A method leaves unused blocks' bounds just low enough, so any change would lift them."""
        program, pricer = self._source, Pricer(self._source, watch, tolerance)
        pricer.restart(self.multipliers.copy())
        floors = np.array([pricer.values.max() - _ROOM * program.row_units[0]])
        while pricer.improving(floors):
            pass
        self.multipliers, self._loosened = pricer.multipliers, True

    def _factorise(self, program: Program) -> bool:
        shared = len(self.binding) + 1
        size = sum(1 + len(contract.cell) for contract in self.contracts)
        matrix, objective = np.zeros((size, size)), np.empty(size)
        row, column, spans = shared, 0, []
        for (number, cell, x, _), rows in zip(self.contracts, self.local_rows):
            block, columns = program.block(number), slice(column, column + 1 + len(cell))
            if row + block.cells + len(rows) > size:
                return False
            entries = np.vstack([block.constants(rows), block.entries(cell, x, rows)]).T
            coupling = block.coefficients @ entries[: block.accounts]
            objective[columns], matrix[: shared - 1, columns] = coupling[0], coupling[self.binding]
            matrix[shared - 1, column], matrix[row : row + block.cells, column] = 1, -1
            matrix[row + cell, column + 1 + np.arange(len(cell))] = 1
            spans.append(slice(row + block.cells, row + block.cells + len(rows)))
            matrix[spans[-1], columns] = entries[block.accounts :]
            row, column = spans[-1].stop, columns.stop
        try:
            self._inverse = np.linalg.inv(matrix)
        except np.linalg.LinAlgError:
            return False
        duals, prices = -objective @ self._inverse, program.objective_only
        prices[self.binding] = duals[: shared - 1]
        if program.steep:
            prices, duals = perturbed(program, prices, PERTURBATION), duals * (1 - PERTURBATION)
        self.multipliers = replace(self.multipliers.copy(), prices=prices)
        for contract, rows, span in zip(self.contracts, self.local_rows, spans):
            self.multipliers.store_one(contract.block, rows, duals[span])
        self._families = program.families
        return True
