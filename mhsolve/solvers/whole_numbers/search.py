"""The best sure pay on a grid, by HiGHS's branch and bound.

The multipliers of the problem with lotteries say what each atom costs beside the best in its cell.
Once a contract is known, most atoms cost too much to be in a better one, and are left out.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from mhsolve.arrays import Floats, Ints
from mhsolve.certificate import certifier
from mhsolve.certificate.verdict import verdict
from mhsolve.program.block import Contract
from mhsolve.program.family import Lagrangian
from mhsolve.program.program import Program
from mhsolve.program.sparse import Points, Rows, contracts_of, grid_points
from mhsolve.solvers import Outcome
from mhsolve.solvers.backends.integer import solve_integer
from mhsolve.solvers.runner import Runner
from mhsolve.solvers.whole_numbers.written import written

_MOST_NODES = 2_000  # of one search, unless the user has set a time limit
_MOST_WORK = 20_000_000  # nodes × nonzeros, likewise
_FEWEST_NODES = 300  # a search that could not afford these would not close the gap, and is left out
_MOST_ENTRIES = 3_000_000  # atoms × the rows that each enters; past it the cheapest atoms are kept
_OBJECTIVE = 1e3  # the objective's unit as HiGHS sees it, which tightens its tolerances
_LEAST_MASS = 1e-9  # HiGHS's tolerance: a smaller mass is rounding
_ROUNDING = 1e-10  # in an atom's cost, as a share of the objective's unit


class SureSearch:
    """Keeps the best contract that passes the audit, and a bound on all that has been searched."""

    def __init__(
        self, program: Program, runner: Runner, audit: Callable[[list[Contract], Floats], Any]
    ) -> None:
        self.program, self.runner, self.audit = program, runner, audit
        self.contracts, self.masses = list[Contract](), np.zeros(0)
        self.value, self.scale = -np.inf, 0.0
        self.bound = -np.inf

    def atoms(
        self, blocks: Ints, lagrangian: Lagrangian, room: Floats, few: int | None = None
    ) -> tuple[Points, Floats]:
        """The atoms that could be in a better contract, and the most mass that each could have.

        `room` (blocks,) is the bound on a contract that gives all its pool's mass to the block.
        With `few`, each cell keeps only so many of its cheapest, and the search bounds nothing.
        """
        program, (part,) = self.program, self.program.parts
        points, outputs = grid_points(program, blocks), part.p.shape[2]
        i, q = blocks.searchsorted(points.cell // outputs), points.cell % outputs
        curves = part.curves(lagrangian.variants[0][i, q], points.x)
        worth = (lagrangian.weights[0][i, q] * curves).sum(1)
        best = np.full((len(blocks), outputs), -np.inf)
        np.maximum.at(best, (i, q), worth)
        cost = np.maximum(room.max() - room[i] + best[i, q] - worth, 0)
        gap = room.max() - self.value + _ROUNDING * program.row_units[0]
        most = np.where(cost > gap, gap / cost, 1.0)
        kept = most >= (1 if program.one_block else _LEAST_MASS)
        if few is not None:
            order = np.lexsort((cost, points.cell))
            kept[order[np.arange(len(order)) - points.cell.searchsorted(points.cell) >= few]] = (
                False
            )
        width = program.nonzeros // program.variables
        if kept.sum() * width > _MOST_ENTRIES:
            kept &= cost <= np.sort(cost)[_MOST_ENTRIES // width]
            self.bound = np.inf
        return points.take(kept), most[kept]

    def search(
        self, rows: Rows, points: Points, most: Floats, thorough: bool = True
    ) -> tuple[list[Contract], Floats, float]:
        """The best contracts of these atoms, which are kept if they pass; their masses; a bound.

        Only a `thorough` search goes on until the user's time limit.
        """
        program, watch = self.program, self.runner.watch
        watch.check("integer program")
        watch.work["integer"] += 1
        if not len(points.cell):
            return [], np.zeros(0), -np.inf
        matrices, blocks, _, faithful = written(program, rows, points, most)
        unit = rows.unit[0] / _OBJECTIVE
        gap = 0.1 * self.runner.options.tolerance * (self.scale or 1e-3 * rows.unit[0])
        nodes = None
        if watch.deadline == np.inf or not thorough:
            nodes = min(_MOST_NODES, 1 + _MOST_WORK // matrices.matrix.nnz)
            if thorough and nodes < _FEWEST_NODES and self.contracts:
                return [], np.zeros(0), np.inf
        scaled = matrices._replace(gain=matrices.gain / unit)
        answer = solve_integer(scaled, watch, gap / unit, most_nodes=nodes)
        bound = answer.bound * unit - rows.rhs[0] if faithful else np.inf
        if answer.x is None:
            return [], np.zeros(0), bound
        y = answer.x[len(blocks) :][: len(points.cell)]
        if not program.one_block:
            y = y * answer.x[-len(y) :]
        outputs = program.families[0].p.shape[2]
        contracts, masses = contracts_of(outputs, points, np.where(y > _LEAST_MASS, y, 0))
        if contracts:
            pool = program.pool[[contract.block for contract in contracts]]
            masses /= np.bincount(pool, masses)[pool]
            self.offer(contracts, masses)
        return contracts, masses, bound

    def offer(self, contracts: list[Contract], masses: Floats) -> None:
        report = self.audit(contracts, masses)
        passes = report.violations[0].relative <= self.runner.options.tolerance
        if passes and report.objective > self.value:
            self.contracts, self.masses = contracts, masses
            self.value, self.scale = report.objective, report.scale

    def outcome(self, method: str, judged: Any, solution: Any) -> Outcome[Any]:
        """Judge the best contract, by HiGHS's bound where the multipliers leave a gap.

        `solution` has the multipliers of the problem with lotteries, and `judged` is its program.
        """
        stopped, tolerance = solution.stopped, self.runner.options.tolerance
        solution = replace(solution, contracts=self.contracts, masses=self.masses, gave_up=True)
        solution.details, solution.notes = {}, [_HANDED.format(method=method)]
        ours = certifier(judged).certify(judged, solution, tolerance)
        bound = max(self.bound, self.value)
        if ours.status in ("optimal", "infeasible") or not bound < ours.bound or stopped:
            certificate = ours
        else:
            certificate = verdict(ours.audit, bound, True, tolerance, stopped=not self.contracts)
            solution.details = {"bound_kind": "solver"}
            solution.notes.append(_NOT_CHECKED)
        if certificate.status == "feasible":
            solution.notes.append(_UNFINISHED)
        solution.gave_up = not self.contracts and not stopped
        return Outcome(method, solution, certificate)


_HANDED = (
    "The optimum that {method} found needs a lottery, so HiGHS solved the integer program. Sure "
    "pay moves in steps of its grid, so only a random action gives a constraint a price."
)
_NOT_CHECKED = (
    "The bound is from HiGHS's branch and bound, which mhsolve does not check. The saved "
    "certificate gives only the bound with lotteries."
)
_UNFINISHED = (
    "The search ended with the gap open. With a time limit it goes on until then. Continuous pay "
    "is quicker to solve for."
)
