"""`hybrid`: Su and Judd's method. A lottery LP on a coarse grid finds the right hill, and the MPEC
climbs it with continuous choices. The bound then says whether another action should enter.

If one should, the grid is refined, the contracts found so far join the LP, and the stage repeats.
Where lotteries within a cell are forbidden but would help, the problem is not convex. The MPEC then
starts from the sure contracts that `branching` finds, and the bound is the one with lotteries.
"""

from __future__ import annotations

from dataclasses import replace
from time import perf_counter
from typing import Any

import numpy as np

from mhsolve.arrays import Ints
from mhsolve.certificate.audit import audit
from mhsolve.certificate.bound import block_values, dual_bound
from mhsolve.options import SolverOptions
from mhsolve.program.block import Contract
from mhsolve.program.program import Program
from mhsolve.program.solution import Multipliers, Solution
from mhsolve.solvers.decomposition.best_first import BestFirst
from mhsolve.solvers.decomposition.method import DantzigWolfe
from mhsolve.solvers.decomposition.pricing import Pricer
from mhsolve.solvers.hybrid.branching import Branching
from mhsolve.solvers.hybrid.mpec import solve_mpec
from mhsolve.solvers.hybrid.pieces import Pieces, rounding_notes
from mhsolve.solvers.hybrid.scales import measured
from mhsolve.solvers.refinement.merge import collapse, merge_solution
from mhsolve.solvers.refinement.polish import polish
from mhsolve.watch import Stopped, Watch

_COARSE_POINTS = 41  # per range, at most
_FINEST_GRID = 200_000  # points in all
# In the objective's unit: the most and the least that a climb is expected to add to its start.
_GRID_ERROR, _LEAST_ERROR = 5e-3, 1e-6
_MANY_CHOICES = 40
_HAIR = 1e-10  # of a choice: Newton starts this far from a kink, at which slopes mislead
_MIXED_BLOCKS = 6  # among which a lottery over sure contracts is sought


class Hybrid:
    def __init__(self, program: Program, options: SolverOptions, watch: Watch) -> None:
        self.options, self.watch = options, watch

    def solve(self, program: Program) -> Solution:
        self.program, self.stages = program, list[dict[str, Any]]()
        self.best, self.value = Solution.empty(), -np.inf
        self.witness, self.bound = Multipliers.zero(program), np.inf
        self._gains: list[float] = []  # what each climb has added to a start without lotteries
        self._clock, self._searched = perf_counter(), False
        stopped = False
        try:
            self._best_block(program) if program.one_block else self._best_lottery()
        except Stopped:
            stopped = True
        solution = replace(self.best, multipliers=self.witness, stopped=stopped)
        solution.iterations, solution.details = len(self.stages), {"stages": self.stages}
        if self._searched and solution.contracts:
            solution.shadow = _in_use(program, self.best)
        solution.notes = rounding_notes(program, solution)
        solution.final = program.sure_choice and bool(solution.contracts)
        solution.gave_up = program.sure_choice and not solution.contracts and not stopped
        return solution

    def _record(self, stage: str, size: str, program: Program, solution: Solution) -> None:
        now = perf_counter()
        value = _value(program, solution) if solution.contracts else None
        self.stages.append(
            {"stage": stage, "detail": size, "objective": value, "seconds": now - self._clock}
        )
        self._clock = now
        self.watch.check(f"hybrid: stage {len(self.stages) + 1}, best {self.value:.9g}")

    def _offer(self, solution: Solution, slack: float = 0.0) -> None:
        """Keep the solution if it is the best so far in the class that was asked for."""
        if solution.contracts:
            report = audit(self.program, solution.contracts, solution.masses)
            allowed = slack * self.options.tolerance * report.scales[0]
            # A value above the bound was bought with a violation, and gives way to an honest one.
            bought = self.value > self.bound + self.options.tolerance * report.scales[0]
            if report.passes(self.options.tolerance) and (
                bought or report.objective > self.value - allowed
            ):
                self.best, self.value = solution, report.objective

    def _coarse(self, program: Program, refinements: int, seeds: list[Contract]) -> Solution:
        ranges = max(len(part.space.free_names) for part in program.parts)
        points = min(_COARSE_POINTS, int(_FINEST_GRID ** (1 / ranges)))
        room = max(0, int(np.log2(_FINEST_GRID ** (1 / ranges) / points)))
        grid = program.gridded(points, min(refinements, room))
        solution = DantzigWolfe(grid, self.options, self.watch).solve(grid, seeds)
        self._offer(solution)
        self._record("LP", f"{grid.parts[0].space.size:,} points", program, solution)
        if solution.stopped:
            raise Stopped
        return solution

    def _climb(self, program: Program, start: Solution) -> Solution:
        """SQP from the start, then Newton's polish. The start itself if they fail to beat it.

        SQP's work grows as the cube of the number of choices, so with many Newton goes first.
        """
        tolerance, ends = self.options.tolerance, list[Solution]()
        if sum(len(contract.cell) for contract in start.contracts) > _MANY_CHOICES:
            least = _value(program, start) - _GRID_ERROR * program.row_units[0]
            ends = [end for end in self._polished(program, start) if _value(program, end) > least]
        if not ends and (ends := solve_mpec(program, start, self.watch)):
            ends = [*self._polished(program, ends[0]), *ends]
        best, value = Solution.empty(start.multipliers), -np.inf
        for end in [*ends, start]:
            report = audit(program, end.contracts, end.masses)
            if report.passes(tolerance) and report.objective > value + tolerance * report.scales[0]:
                best, value = end, report.objective
        return best

    def _polished(self, program: Program, start: Solution) -> list[Solution]:
        start, limits = merge_solution(program, start), []
        assert start.multipliers is not None
        if len(program.parts) == 1 and all(contract.is_sure for contract in start.contracts):
            (part,), inside = program.parts, []
            for contract in start.contracts:
                block, rows = program.block(contract.block), start.multipliers.of(contract.block)[0]
                limits.append(box := Pieces(block, part, rows).box(contract.cell, contract.x))
                whole = block.box(part, contract.cell)
                hair = np.minimum(_HAIR * abs(contract.x), (box.high - box.low) / 2)
                low, high = (
                    box.low + hair * (box.low > whole.low),
                    box.high - hair * (box.high < whole.high),
                )
                inside.append(contract._replace(x=np.clip(contract.x, low, high)))
            start = replace(start, contracts=inside)
        end = polish(program, start, self.options.tolerance, self.watch, limits)
        return [end] if end else []

    def _mpec(self, program: Program, start: Solution) -> Solution:
        """The MPEC with lotteries allowed within cells."""
        relaxed = replace(program, sure_choice=False)
        end = self._climb(relaxed, merge_solution(program, start))
        least = _value(program, start) - 1e-10 * program.row_units[0]
        if not end.contracts or _value(program, end) < least:
            end = start
        self._offer(end, slack=0.1)
        self._record("MPEC", _described(end), program, end)
        return end

    def _best_lottery(self) -> None:
        program, seeds = self.program, list[Contract]()
        pricer = Pricer(program, self.watch, self.options.tolerance)
        for stage in range(self.options.hybrid.max_stages):
            found = self._coarse(program, stage, seeds)
            if found.contracts:
                found = self._mpec(program, found)
            if program.sure_choice and not all(contract.is_sure for contract in found.contracts):
                break  # lotteries help, so their optimum is wanted only as a bound and a start
            entering = pricer.sharpen(found)
            if self._closes(found) or not entering:
                break
            seeds += [*found.contracts, *entering]
        if not self._closes(found):
            found = DantzigWolfe(program, self.options, self.watch).solve(program, seeds)
            self._closes(found)
            self._offer(found, slack=0.1)
            self._record("dw", "to close the gap that the stages left", program, found)
        if program.sure_choice and not all(contract.is_sure for contract in found.contracts):
            centres = [collapse(program.block(c.block), c) for c in found.contracts]
            self._offer(replace(found, contracts=centres))
            if self.best.contracts and self._closes(self.best):
                return  # where utility is linear, the lotteries were worth nothing
            witness = self.witness
            try:  # one action is a lottery over actions too
                self._best_block(replace(program, one_block=True))
            finally:
                self.witness = witness
            if len(blocks := self._worth_mixing(found)) > 1:
                self._without_lotteries(program, found, blocks)

    def _worth_mixing(self, relaxed: Solution) -> Ints:
        """The blocks in use, with lotteries or without, and those that come nearest to entering."""
        assert relaxed.multipliers is not None
        used = np.unique([c.block for c in (*relaxed.contracts, *self.best.contracts)])
        values = block_values(self.program, np.arange(self.program.blocks), relaxed.multipliers)
        values[relaxed.multipliers.impossible] = -np.inf
        values[used] = np.inf
        nearest = np.argsort(-values, kind="stable")[: max(len(used), _MIXED_BLOCKS)]
        return np.sort(nearest[values[nearest] > -np.inf])

    def _closes(self, found: Solution) -> bool:
        """Keep the solution's multipliers if they bound best. True if nothing can beat it."""
        program = self.program
        if (bound := dual_bound(program, found.multipliers)) < self.bound and found.multipliers:
            self.bound, self.witness = bound, found.multipliers
        if not found.contracts:
            return bound == -np.inf
        report = audit(program, found.contracts, found.masses)
        allowed = self.options.tolerance * report.scales[0]
        return bool(-allowed <= self.bound - report.objective <= 0.1 * allowed)

    def _best_block(self, program: Program) -> None:
        """The coarse LP's action first, then each action whose bound beats the best so far."""
        multipliers = self.witness = Multipliers.alone(program, program.starting_prices)
        if (start := self._coarse(program, 0, [])).contracts:
            self._one_action(program, start)
            assert start.multipliers is not None and start.multipliers.own_prices is not None
            start.multipliers.own_prices[:, 0] = 1
            multipliers = self.witness = start.multipliers.copy()
            multipliers.impossible[:] = False  # it may be so only on the grid
        search = BestFirst(program, self.watch, self.options.tolerance, multipliers)
        margin = 0.1 * self.options.tolerance * program.row_units[0]
        while contender := search.next_above(self.value + margin):
            self._one_action(program, contender)

    def _one_action(self, program: Program, start: Solution) -> None:
        found = merge_solution(program, start)
        if not program.sure_choice or found.contracts[0].is_sure:
            found = self._mpec(program, start)
        if program.sure_choice and not found.contracts[0].is_sure:
            self._without_lotteries(program, found, np.array([found.contracts[0].block]))

    def _without_lotteries(self, program: Program, relaxed: Solution, blocks: Ints) -> None:
        """Climb from each start that may beat the best so far, by what climbs have added."""
        self._searched = True
        program = measured(program, relaxed.contracts[int(relaxed.masses.argmax())]).program
        most, unit = self.options.hybrid.starts, program.row_units[0]
        starts, climbs = Branching(program, relaxed, blocks, most, self.watch), 0
        while climbs < most:
            error = 2 * max(self._gains, default=_GRID_ERROR * unit) + _LEAST_ERROR * unit
            if (start := starts.next_above(self.value - error)) is None:
                break
            before, climbs = self.value, climbs + 1
            if (end := self._climb(program, start.solution)).contracts:
                gain = _value(program, end) - start.value
                self._gains.append(min(max(gain, 0), _GRID_ERROR * unit))
                self._offer(end, slack=0.1)
                if self.value <= before + self.options.tolerance * unit:
                    climbs += most // 3  # the starts that follow are no more likely
        if climbs:
            self._record("MPEC", "without random choices", program, self.best)


def _value(program: Program, solution: Solution) -> float:
    return float(program.slack(solution.contracts, solution.masses)[0])


def _in_use(program: Program, solution: Solution) -> Multipliers:
    """The multipliers of the rows that the solution's own contracts face."""
    assert solution.multipliers is not None
    found = Multipliers.zero(program, solution.multipliers.prices_of(solution.contracts[0].block))
    for contract in solution.contracts:
        found.store_one(contract.block, *solution.multipliers.of(contract.block))
    return found


def _described(solution: Solution) -> str:
    actions, atoms = len(solution.contracts), sum(len(c.cell) for c in solution.contracts)
    return f"{atoms:,} choices under {actions} recommendation{'s' * (actions > 1)}"
