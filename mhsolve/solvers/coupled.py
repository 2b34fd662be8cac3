"""The coupling rows and the pools, as the master, the whole LP and a lone block's hold them."""

from __future__ import annotations

import numpy as np

from mhsolve.arrays import Flags, Floats, Ints
from mhsolve.certificate.bound import perturbed
from mhsolve.program.program import Program
from mhsolve.solvers.backends.elastic import ElasticLP, Phase
from mhsolve.tolerances import PERTURBATION
from mhsolve.watch import Watch


class CoupledLP:
    def __init__(
        self, program: Program, watch: Watch, phase: Phase, algorithm: str = "simplex"
    ) -> None:
        self.program = program
        self.lp = ElasticLP(watch, program.row_units[0], phase, algorithm)
        # Masses are measured as shares of their pool's capacity.
        self.pool_rows = self.lp.add_balances(np.ones(len(program.capacity) * program.filled))
        self.position = np.full(len(program.rhs), -1)  # of each program row in the LP, if there

    def add_coupling(self, rows: Ints, columns: Ints, values: Floats) -> Flags:
        """Bring in these program rows. Returns which of the columns were retired."""
        program = self.program
        self.position[rows], retired = self.lp.add_rows(
            program.target[rows], program.equal[rows], program.row_units[rows], columns, values
        )
        return retired

    def add_all_coupling(self) -> None:
        """Before there is any column."""
        rows = np.arange(1, len(self.program.rhs))
        self.add_coupling(rows, rows[:0], np.zeros((len(rows), 0)))

    def retarget(self, program: Program) -> None:
        """Move to a program that differs only in its right-hand sides, keeping the basis."""
        for row in np.flatnonzero((program.rhs != self.program.rhs) & (self.position >= 0)):
            self.lp.set_rhs(self.position[row], program.target[row])
        self.program = program

    def prices(self) -> Floats:
        prices = np.where(self.position >= 0, self.lp.duals.take(self.position, mode="clip"), 0)
        prices[0] = self.lp.phase is not Phase.ONE
        return perturbed(self.program, prices, PERTURBATION) if self.program.steep else prices
