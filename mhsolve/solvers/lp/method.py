"""`lp`: the whole program on its grids, in one call to HiGHS.

It is the plain reference. Where the action may not be random, it is one call for each block.
"""

from __future__ import annotations

import numpy as np

from mhsolve.arrays import Ints
from mhsolve.certificate.audit import audit
from mhsolve.errors import Fault, NotApplicableError
from mhsolve.options import SolverOptions
from mhsolve.program.program import Program
from mhsolve.program.solution import Multipliers, Solution
from mhsolve.solvers.lp.whole import WholeLP
from mhsolve.watch import Stopped, Watch

_NONZEROS_PER_VARIABLE = 20  # what a column costs HiGHS in memory, apart from its entries


def check_size(program: Program, options: SolverOptions) -> None:
    most = options.lp.max_nonzeros
    if max(program.nonzeros, _NONZEROS_PER_VARIABLE * program.variables) > most:
        message = (
            f"the whole LP has {program.variables:,} variables and {program.nonzeros:,} nonzeros, "
            f"past the limit of {most // _NONZEROS_PER_VARIABLE:,} and {most:,}. Use --method dw, "
            "which solves the same program without writing it out, or raise solver.lp.max_nonzeros."
        )
        raise NotApplicableError([Fault("method lp", message)])


def whole(program: Program, blocks: Ints, options: SolverOptions, watch: Watch) -> WholeLP:
    watch.work["whole lp"] += 1
    return WholeLP(program, blocks, watch, options.lp.algorithm)


class LinearProgram:
    def __init__(self, program: Program, options: SolverOptions, watch: Watch) -> None:
        check_size(program, options)
        self.options, self.watch = options, watch
        self._lp: WholeLP | None = None

    def solve(self, program: Program) -> Solution:
        if program.one_block:
            return self._best_block(program)
        try:
            self._lp = self._lp or whole(
                program, np.arange(program.blocks), self.options, self.watch
            )
        except Stopped:
            return Solution.empty(Multipliers.zero(program), stopped=True)
        self._lp.retarget(program)
        return self._run(self._lp)

    def _run(self, lp: WholeLP) -> Solution:
        self.watch.activity = f"lp: {lp.lp.columns:,} variables, {lp.lp.rows:,} rows"
        try:
            lp.lp.solve()
        except Stopped:
            if not lp.lp.read():
                return Solution.empty(Multipliers.zero(lp.program), stopped=True)
            contracts, masses = lp.mixture()
            if contracts and audit(lp.program, contracts, masses).passes(self.options.tolerance):
                return Solution(contracts, masses, lp.multipliers(), stopped=True)
            return Solution.empty(lp.multipliers(), stopped=True)
        if not lp.lp.feasible:
            return Solution.empty(lp.multipliers())
        return Solution(*lp.mixture(), lp.multipliers(), iterations=1)

    def _best_block(self, program: Program) -> Solution:
        multipliers = Multipliers.alone(program, program.objective_only)
        best, value = Solution.empty(multipliers), -np.inf
        for number in range(program.blocks):
            try:
                alone = self._run(whole(program, np.array([number]), self.options, self.watch))
            except Stopped:
                alone = Solution.empty(stopped=True)
            if alone.stopped or alone.multipliers is None:
                best.stopped = True
                break
            multipliers.store_one(number, *alone.multipliers.of(number))
            multipliers.set_prices(number, alone.multipliers.prices)
            multipliers.impossible[number] = not alone.contracts
            best.iterations += 1
            if alone.contracts:
                objective = audit(program, alone.contracts, alone.masses).objective
                if objective > value:
                    best.contracts, best.masses, value = alone.contracts, alone.masses, objective
        return best
