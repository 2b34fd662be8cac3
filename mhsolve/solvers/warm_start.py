"""One program's optimum, carried to a stack of its neighbours without a pivot.

An optimum on grids is a basis: the atoms that it uses, and the rows that bind. Near the program
that it solved, the same basis is usually optimal, and two small linear systems give its masses and
its multipliers. Whether it is, only the certificate says.
"""

from __future__ import annotations

import numpy as np

from mhsolve.arrays import Floats, Ints
from mhsolve.program.program import Program
from mhsolve.program.solution import Solution
from mhsolve.program.stack import Drawn, Stack, StackSolution, at_atoms
from mhsolve.solvers.decomposition.pricing import Pricer
from mhsolve.tolerances import NEGLIGIBLE_PRICE
from mhsolve.watch import Watch

_ROOM = 0.02  # of the objective's unit, by which unused blocks' bounds are pushed below the optimum
_LEAST_ROW = 1e-300  # so that an empty row can be scaled


class Basis:
    """Its columns are each block's mass and atoms. Its rows are the coupling rows that bind, the
    sum of the masses, and each block's cells and binding deviations."""

    def __init__(self, program: Program, solution: Solution) -> None:
        assert solution.multipliers is not None
        self.program, self.multipliers = program, solution.multipliers
        priced = abs(self.multipliers.prices) > NEGLIGIBLE_PRICE * program.natural_prices
        self.binding = np.flatnonzero(priced | program.equal)[1:]
        self.deviations = [self.multipliers.of(c.block)[0] for c in solution.contracts]
        space = program.parts[0].space
        self.contracts = [
            Drawn.of(contract, _choice_numbers(space.given, contract.x), mass[None])
            for contract, mass in zip(solution.contracts, solution.masses)
        ]
        self._has_room = False

    def make_room(self, watch: Watch, tolerance: float) -> None:
        """A method leaves unused blocks' bounds just low enough, so new payoffs would lift them."""
        if self._has_room:
            return
        pricer, old = Pricer(self.program, watch, tolerance), self.multipliers
        pricer.restart(old.copy())
        floors = np.array([pricer.values.max() - _ROOM * self.program.row_units[0]])
        while pricer.improving(floors):
            pass
        for drawn in self.contracts:
            pricer.multipliers.store_one(drawn.block, *old.of(drawn.block))
        self.multipliers, self._has_room = pricer.multipliers, True

    def carried(self, stack: Stack) -> StackSolution:
        """The least change to the masses and multipliers that fits each program's own numbers.

        That is their one solution, unless the basis is degenerate.
        """
        matrix, objective, spans = self._matrix(stack)
        matrix[~np.isfinite(matrix)] = 0  # the certificate will not pass such a program
        sizes = abs(matrix).max(2, keepdims=True, initial=_LEAST_ROW)
        inverse = np.linalg.pinv(matrix / sizes) / sizes.swapaxes(1, 2)  # (n, columns, rows)
        shared = len(self.binding)

        wanted = np.zeros((len(stack.rhs), matrix.shape[1], 1))
        wanted[:, :shared, 0], wanted[:, shared] = stack.rhs[:, self.binding], 1
        y = np.concatenate([c.mass * np.append(1, c.share) for c in self.contracts])[:, None]
        y = (y + inverse @ (wanted - matrix @ y))[..., 0]

        duals = np.zeros(matrix.shape[1])
        duals[:shared] = self.multipliers.prices[self.binding]
        for drawn, span in zip(self.contracts, spans):
            duals[span] = self.multipliers.of(drawn.block)[1]
        duals = duals - ((objective + duals @ matrix)[:, None] @ inverse)[:, 0]
        prices = np.tile(self.program.objective_only, (len(matrix), 1))
        prices[:, self.binding] = duals[:, :shared]
        mu = np.tile(self.multipliers.mu, (len(matrix), 1, 1))

        contracts, start = [], 0
        for drawn, span in zip(self.contracts, spans):
            mu[:, drawn.block, : span.stop - span.start] = duals[:, span]
            atoms = y[:, start + 1 : start + 1 + len(drawn.output)]
            in_cell = atoms @ (drawn.output[:, None] == drawn.output)
            contracts.append(drawn._replace(share=atoms / in_cell, mass=y[:, start]))
            start += 1 + len(drawn.output)
        rows, impossible = self.multipliers.rows, self.multipliers.impossible
        return StackSolution(contracts, prices, rows, mu, impossible)

    def _matrix(self, stack: Stack) -> tuple[Floats, Floats, list[slice]]:
        """The basis (n, rows, columns), its objective (n, columns), and each block's deviations."""
        n, outputs, shared = len(stack.p), stack.p.shape[3], len(self.binding) + 1
        height = shared + sum(outputs + len(rivals) for rivals in self.deviations)
        width = sum(1 + len(drawn.output) for drawn in self.contracts)
        matrix, objective = np.zeros((n, height, width)), np.zeros((n, width))
        row, column, spans = shared, 0, []
        for drawn, rivals in zip(self.contracts, self.deviations):
            a, k = stack.action[drawn.block], stack.setting[drawn.block]
            atoms = slice(column + 1, column + 1 + len(drawn.output))
            p = stack.p[:, :, k][..., drawn.output]
            amounts = p[:, None, a] * at_atoms(stack.payoffs, a, k, drawn)
            objective[:, atoms] = amounts[:, 0]
            matrix[:, : shared - 1, atoms] = amounts[:, self.binding]
            matrix[:, shared - 1, column], matrix[:, row : row + outputs, column] = 1, -1
            matrix[:, row + drawn.output, np.arange(atoms.start, atoms.stop)] = 1
            spans.append(slice(row + outputs, row + outputs + len(rivals)))
            utility = p * at_atoms(stack.utility, slice(None), k, drawn)
            matrix[:, spans[-1], atoms] = utility[:, None, a] - utility[:, rivals]
            row, column = spans[-1].stop, atoms.stop
        return matrix, objective, spans


def _choice_numbers(axes: tuple[Floats, ...], x: Floats) -> Ints:
    places = [axis.searchsorted(column) for axis, column in zip(axes, x.T)]
    return np.asarray(np.ravel_multi_index(places, [len(axis) for axis in axes]))
