"""The best terms for a pay formula, by climbs from many starts for each action that might win.

The problem is not convex, so this is a search and not a proof. The unrestricted optimum bounds it,
and also rules out every action whose own unrestricted value is below the best terms so far.

The first climbs start from random terms. Then each action tries its neighbours' best terms, and
the leading actions move their kinks and jumps to other outputs, until nothing improves.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mhsolve.arrays import Floats, Ints
from mhsolve.certificate.audit import audit
from mhsolve.certificate.term_boxes import terms_are_infeasible
from mhsolve.options import SolverOptions
from mhsolve.program.block import Contract
from mhsolve.program.program import Program
from mhsolve.program.solution import Solution
from mhsolve.solvers.decomposition.pricing import Pricer
from mhsolve.solvers.hybrid.pieces import rounding_notes
from mhsolve.solvers.hybrid.scales import measured
from mhsolve.solvers.pay_rules.climb import FEASIBLE, Ends, climb, multipliers
from mhsolve.solvers.pay_rules.starts import Sampler, hops, plainest, strides
from mhsolve.solvers.pay_rules.term_program import TermProgram
from mhsolve.solvers.runner import Runner
from mhsolve.watch import Stopped, Watch

_SAMPLED_BLOCKS = 12  # that get random starts; more if `starts` is raised
_SMALL = 1_500  # outputs × climbs: fewer take hardly less time, so a small problem has more
_BATCH = 1_000_000  # numbers in the largest array of one batch of climbs
_LEADERS = 3  # blocks whose kinks are moved
_HOPS = 4  # for each term and direction
_IMPROVED = 1e-7  # in the objective's unit: a gain that is worth passing on
_MOST_ROUNDS = 30
_MOST_AUDITS = 5  # for one batch

Starts = list[tuple[int, Floats, bool]]  # a block, terms, and whether the climb may roam


class _Search:
    def __init__(self, program: Program, options: SolverOptions, watch: Watch) -> None:
        self.program, self.options, self.watch = program, options, watch
        self.best, self.value, self.climbs = Solution.empty(), -np.inf, 0
        # The best that each block has reached, feasible or not.
        self.merits, self.terms = np.full(program.blocks, -np.inf), dict[int, Floats]()
        self.implemented = np.zeros(program.blocks, bool)  # whether any terms were feasible

    def run(self, unrestricted: Solution) -> None:
        assert unrestricted.multipliers is not None
        alone, start = replace(self.program, one_block=True), unrestricted.multipliers.copy()
        if start.own_prices is None:  # a lottery's prices bound each of its blocks too
            start.own_prices = np.tile(start.prices, (alone.blocks, 1))
        self.pricer = Pricer(replace(alone, sure_choice=False), self.watch, self.options.tolerance)
        self.pricer.restart(start)
        likeliest = unrestricted.contracts[int(unrestricted.masses.argmax())]
        self._set_scales(likeliest)
        per_block, small = self.options.hybrid.starts, _SMALL // self.smooth.outputs
        sampled = np.array([likeliest.block])
        self._sample(sampled, max(2 * per_block, small))
        others = np.setdiff1d(self._contenders(), sampled)
        others = others[:: 1 + len(others) // max(_SAMPLED_BLOCKS, per_block)]
        if len(others):
            self._sample(others, max(per_block, small // len(others)))
        if not self.best.contracts and terms_are_infeasible(self.program, self.smooth.schedule):
            return

        passed_on, hopped = np.full((2, self.program.blocks), -np.inf)  # the merits when last done
        for _ in range(_MOST_ROUNDS):
            live, starts = self._contenders(), Starts()
            ranked = live[np.argsort(-self.merits[live], kind="stable")]
            # An action that no terms implement yet ranks last, however good it would be.
            unmet = ranked[~self.implemented[ranked]][:_LEADERS].tolist()
            for rank, block in enumerate(ranked.tolist()):
                merit = self.merits[block]
                leads = rank < max(_LEADERS, small // 20) or block in unmet
                if leads and merit > hopped[block] + _IMPROVED:
                    moved = hops(self.smooth, block, self.terms[block], max(_HOPS, small // 10))
                    starts += [(block, terms, False) for terms in moved]
                    hopped[block] = merit
                if merit > passed_on[block] + max(_IMPROVED, 0.2 * (self.merits.max() - merit)):
                    near = _neighbours(live, block, self.merits, far=rank == 0)
                    starts += [(other, self.terms[block], True) for other in near.tolist()]
                    passed_on[block] = merit
            if not starts:
                break
            self._climb(starts)

    def _set_scales(self, unrestricted: Contract) -> None:
        """Measure pay and the rows by the best unrestricted contract, and not by the ranges."""
        program, centre, scale = measured(self.program, unrestricted)
        block, seed = program.block(unrestricted.block), self.options.hybrid.seed
        assert program.schedule is not None
        p = block.family.p[block.action, block.setting]
        self.sampler = Sampler(program.schedule, block.setting, p, centre, scale, seed)
        self.smooth = TermProgram(program, scale, self.sampler.spans)

    def _contenders(self) -> Ints:
        """The blocks whose unrestricted value may reach the best so far."""
        pricer = self.pricer
        floor = self.value - self.options.tolerance * self.program.row_units[0]
        pricer.next_block(np.full(self.program.blocks, floor))  # which tightens their bounds
        return np.flatnonzero(pricer.values > floor)

    def _sample(self, blocks: Ints, count: int) -> None:
        drawn = (enumerate(self.sampler.draw(count)) for _ in blocks)
        self._climb([(b, x, i % 4 > 0) for b, own in zip(blocks.tolist(), drawn) for i, x in own])

    def _climb(self, starts: Starts) -> None:
        smooth, starts = self.smooth, sorted(starts, key=lambda start: start[0])
        size = (smooth.count + smooth.outputs) * (len(smooth.spans) + 1)
        if not smooth.family.local.own_curves:
            size += smooth.stated * smooth.outputs
        batch = max(1, _BATCH // size)
        for first in range(0, len(starts), batch):
            self.watch.check(f"hybrid: choosing terms, best {self.value:.9g}")
            blocks, terms, roams = map(np.array, zip(*starts[first : first + batch]))
            level = self.value / smooth.program.row_units[0]
            ends = climb(smooth, blocks, terms, roams, level, self.watch)
            self.climbs += len(blocks)
            self._keep(ends, level)
        self.watch.check()

    def _keep(self, ends: Ends, level: float) -> None:
        merits, program = ends.merit, self.program
        self.implemented[ends.blocks[ends.violation <= FEASIBLE]] = True
        order = np.argsort(-merits, kind="stable")
        for i in order[np.unique(ends.blocks[order], return_index=True)[1]]:
            if merits[i] > self.merits[block := int(ends.blocks[i])]:
                self.merits[block], self.terms[block] = merits[i], ends.terms[i]
        promising = (ends.violation < 100 * FEASIBLE) & (merits > level + 0.1 * FEASIBLE)
        for i in order[promising[order]][:_MOST_AUDITS]:
            own = program.block(ends.blocks[i])
            terms = plainest(self.smooth.schedule, own.setting, ends.terms[i])
            contracts, masses = [self.smooth.contract(own, terms)], np.ones(1)
            if audit(program, contracts, masses, terms).passes(self.options.tolerance / 2):
                self.best = Solution(contracts, masses, None, terms=terms)
                self.value = program.slack(contracts, masses)[0]
                break


def _neighbours(live: Ints, block: int, merits: Floats, far: bool) -> Ints:
    """The live blocks next to this one, those between it and the next that has been tried, and if
    `far` some more distant ones."""
    own, most = int(live.searchsorted(block)), 6 if far else 1
    places = np.append(own - strides(own, most), own + strides(len(live) - 1 - own, most))
    tried = np.flatnonzero(merits[live] > -np.inf)
    nearest = tried[abs(np.arange(len(live))[:, None] - tried).argmin(1)]
    return live[np.union1d(places, np.flatnonzero((nearest == own) & (merits[live] == -np.inf)))]


def best_terms(program: Program, options: SolverOptions, watch: Watch) -> Solution:
    """The program has one family of one part, and local rows of any kind."""
    free = replace(program, schedule=None, sure_choice=False)
    outcome = Runner(options, watch).run("dw", free)
    unrestricted = outcome.solution
    if not unrestricted.contracts or unrestricted.stopped:
        return Solution.empty(unrestricted.multipliers, unrestricted.stopped)
    search, stopped = _Search(program.centred, options, watch), False
    try:
        search.run(unrestricted)
    except Stopped:
        stopped = True
    solution = replace(search.best, multipliers=unrestricted.multipliers, final=True)
    if solution.terms is not None:
        block = solution.contracts[0].block
        solution.shadow = search.smooth.prices(
            block, multipliers(search.smooth, block, solution.terms)
        )
    solution.stopped, solution.iterations = stopped, search.climbs
    solution.gave_up = not solution.contracts and not stopped
    solution.notes = rounding_notes(program, solution)
    if outcome.certificate.status != "optimal":
        solution.notes += [
            "The unrestricted optimum was not settled, so the loss may be overstated."
        ]
    return solution
