"""The best terms for a pay formula, by SQP from many starts for each action that might win.

The problem is not convex, so this is a search and not a proof. The unrestricted optimum bounds it,
and also rules out every action whose own unrestricted value is below the best terms so far.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mhsolve.arrays import Floats
from mhsolve.certificate.audit import audit
from mhsolve.certificate.term_boxes import terms_are_infeasible
from mhsolve.options import SolverOptions
from mhsolve.program.block import Block, Contract
from mhsolve.program.program import Program
from mhsolve.program.solution import Solution
from mhsolve.solvers.backends import sqp
from mhsolve.solvers.decomposition.best_first import BestFirst
from mhsolve.solvers.pay_rules.term_program import TermProgram
from mhsolve.solvers.runner import Runner
from mhsolve.watch import Stopped, Watch

_SAMPLES = 256
_ON_BOUND = 1e-12  # of a term's range: SQP leaves a term this far off a bound that it has reached
_HOP = sqp.ROUGH._replace(steps=15)

Point = tuple[float, Floats]  # a merit, and terms in the unit cube


class _Search:
    def __init__(self, program: Program, options: SolverOptions, watch: Watch) -> None:
        assert program.schedule is not None
        self.program, self.schedule = program, program.schedule
        self.options, self.watch = options, watch
        self.best, self.value = Solution.empty(), -np.inf
        self.leaders: list[Floats] = []  # the best point for each action searched, best last
        self.climbs = 0
        random, size = np.random.default_rng(options.hybrid.seed), len(self.schedule.names)
        # Good terms are often far smaller than their limits, or zero.
        sample = random.random((_SAMPLES, size)) ** random.choice([1, 1, 3, 6], (_SAMPLES, size))
        self.sample = sample * (random.random(sample.shape) > 0.2)

    def run(self) -> None:
        program = replace(self.program, one_block=True, sure_choice=False)
        actions = BestFirst(program, self.watch, self.options.tolerance)
        margin = self.options.tolerance * program.row_units[0]
        while contender := actions.next_above(self.value + margin):
            self.watch.check(f"hybrid: choosing terms, best {self.value:.9g}")
            (unrestricted,) = contender.contracts
            self._search(program.block(unrestricted.block), unrestricted)

    def _search(self, block: Block, unrestricted: Contract) -> None:
        action, count = TermProgram(self.program, self.schedule, block), self.options.hybrid.starts
        fitted, _ = sqp.maximise(*action.fitting(unrestricted, self.sample), self.watch, sqp.ROUGH)
        starts = [fitted, *self.leaders[-2:], *action.promising(self.sample, count // 2)]
        starts += list(self.sample[: count // 3])
        ends = sorted((self._rough(action, start) for start in starts), key=lambda end: -end[0])
        before = self.value
        for _, start in [self._hop(action, ends[0]), *ends]:
            if (z := self._finish(action, start)) is not None:
                self.leaders.insert(len(self.leaders) if self.value > before else 0, z)
                break
            if sqp.merit(action.smooth(start), start) < ends[0][0] - 0.01:
                break

    def _rough(self, action: TermProgram, start: Floats, effort: sqp.Effort = sqp.ROUGH) -> Point:
        self.climbs += 1
        smooth = action.smooth(start)
        z, _ = sqp.maximise(smooth, start, self.watch, effort)
        return sqp.merit(smooth, z), z

    def _hop(self, action: TermProgram, best: Point) -> Point:
        """SQP cannot carry a strike or a threshold past an output, so move those by steps."""
        stride, directions = 0.25, np.eye(len(best[1]))[self.schedule.kinked & (action.width > 0)]
        while stride > 0.25 / action.block.cells:
            starts = np.clip(best[1] + stride * np.concatenate([directions, -directions]), 0, 1)
            ends = [
                self._rough(action, start, _HOP) for start in starts if (start != best[1]).any()
            ]
            reached = max([best, *ends], key=lambda end: end[0])
            stride, best = stride / (1 if reached[0] > best[0] + 1e-6 else 2), reached
        return best

    def _finish(self, action: TermProgram, start: Floats) -> Floats | None:
        """Solve exactly from a rough end. On a kink SQP may stall, and then the kinks stay put."""
        for moving in (True, ~self.schedule.kinked):
            for _ in range(8):
                z, _nu = sqp.maximise(action.smooth(start, moving), start, self.watch)
                z = np.where(abs(z - z.round()) < _ON_BOUND, z.round(), z)
                if (contract := action.contract(z)) is None:
                    break
                report = audit(self.program, [contract], np.ones(1))
                if report.passes(self.options.tolerance / 2):
                    if report.objective > self.value:
                        self.best = Solution([contract], np.ones(1), None, terms=action.terms(z))
                        self.value = report.objective
                    return z
                more = self.program.most_violated(action.block, contract, action.rows)
                if not len(more):
                    break
                action.carry(more)
        return None


def best_terms(program: Program, options: SolverOptions, watch: Watch) -> Solution:
    free = replace(program, schedule=None, sure_choice=False)
    outcome = Runner(options, watch).run("dw", free)
    unrestricted = outcome.solution
    if not unrestricted.contracts or unrestricted.stopped:
        return Solution.empty(unrestricted.multipliers, unrestricted.stopped)
    search, stopped = _Search(program, options, watch), False
    try:
        if not terms_are_infeasible(program, search.schedule, quick=True):
            search.run()
    except Stopped:
        stopped = True
    solution = replace(search.best, multipliers=unrestricted.multipliers, final=True)
    solution.stopped, solution.iterations = stopped, search.climbs
    solution.gave_up = not solution.contracts and not stopped
    if outcome.certificate.status != "optimal":
        solution.notes = [
            "The unrestricted optimum was not settled, so the loss may be overstated."
        ]
    return solution
