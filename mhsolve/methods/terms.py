"""The best terms for a pay formula, by SQP from many starts for each action that might win.

The problem is not convex, so this is a search and not a proof. The unrestricted optimum bounds it,
and also rules out every action whose own unrestricted value is below the best terms so far.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mhsolve.arrays import Floats
from mhsolve.methods import sqp
from mhsolve.methods.dantzig_wolfe import DantzigWolfe
from mhsolve.methods.lottery_lp import margin_unit
from mhsolve.methods.pricing import Pricer
from mhsolve.methods.watch import Stopped, Watch
from mhsolve.options import SolverOptions
from mhsolve.program.audit import audit
from mhsolve.program.block import Block, Contract
from mhsolve.program.program import Program, Solution
from mhsolve.program.schedule import Schedule
from mhsolve.program.term_boxes import terms_are_infeasible

_SAMPLES = 1024
_CARRIED_DEVIATIONS = 150
_EDGE = 1e-12  # of the pay range: slopes are taken this far inside it


class _Action:
    """The smooth program in the terms for one block. Terms are scaled to the unit cube."""

    def __init__(self, program: Program, schedule: Schedule, block: Block, watch: Watch) -> None:
        self.program, self.schedule, self.block, self.watch = program, schedule, block, watch
        self.space = block.family.parts[0].space
        self.cell, self.width = np.arange(block.cells), schedule.high - schedule.low
        others = block.deviations()
        near = np.argsort(abs(others - block.action), kind="stable")[: _CARRIED_DEVIATIONS // 2]
        self.to = np.union1d(others[near], others[:: 1 + 2 * len(others) // _CARRIED_DEVIATIONS])
        low, high = schedule.ranges(block.setting, schedule.low, schedule.high)
        # Only pay that the terms could push out of its range needs a row.
        self.floors, self.caps = ~(low >= self.space.low), ~(high <= self.space.high)

    def terms(self, z: Floats) -> Floats:
        return np.clip(self.schedule.low + z * self.width, self.schedule.low, self.schedule.high)

    def pay(self, z: Floats) -> Floats:
        return self.schedule.choices(self.block.setting, self.terms(z))

    def _lift(self) -> tuple[Floats, Floats]:
        """From the block's columns to scaled rows: a matrix and an offset."""
        block, program = self.block, self.program
        lift = np.zeros((block.accounts + len(self.to), len(program.rhs) + len(self.to)))
        lift[: block.accounts, block.rows] = block.coefficients.T / program.row_units[block.rows]
        units = block.margin_units(margin_unit(program, block), self.to)
        lift[block.accounts :, len(program.rhs) :] = np.diag(1 / units)
        offset = block.constants(self.to) @ lift
        offset[: len(program.rhs)] -= program.rhs / program.row_units
        offset[0] -= program.centre(block.family, block.setting)[0] / program.row_units[0]
        return lift, offset

    def climb(self, start: Floats, moving: np.ndarray | None = None, steps: int = 60) -> Floats:
        block, space, (lift, offset) = self.block, self.space, self._lift()
        edge = _EDGE * space.width

        def evaluate(z: Floats) -> tuple[Floats, Floats]:
            pay = self.pay(z)
            chain = self.schedule.slopes(block.setting, self.terms(z)) * self.width
            held = np.clip(pay, space.low, space.high)
            values = block.entries(self.cell, held, self.to).sum(0) @ lift + offset
            inner = np.clip(pay, space.low + edge, space.high - edge)
            slopes = block.entries(self.cell, inner, self.to, 1) * (held == pay)[:, None]
            jacobian = lift.T @ np.tensordot(slopes, chain, ((0, 2), (0, 1)))
            room = [(pay - space.low) / space.width, (space.high - pay) / space.width]
            chain = chain / space.width[:, None]
            return (
                np.concatenate([values, room[0][self.floors], room[1][self.caps]]),
                np.concatenate([jacobian, chain[self.floors], -chain[self.caps]]),
            )

        equal = np.zeros(len(offset) + self.floors.sum() + self.caps.sum(), bool)
        equal[: len(self.program.rhs)] = self.program.equal
        free = self.width > 0 if moving is None else moving & (self.width > 0)
        smooth = sqp.SmoothProgram(evaluate, equal, start * ~free, np.where(free, 1, start))
        return sqp.maximise(smooth, start, self.watch, steps)[0]

    def fitted(self, wanted: Contract, sample: Floats) -> Floats:
        """Terms whose pay is closest to an unrestricted contract's, where output is likely."""
        block, space = self.block, self.space
        target = np.zeros((block.cells, len(space.axes)))
        np.add.at(target, wanted.cell, wanted.share[:, None] * wanted.x)
        chance = block.family.p[block.action, block.setting][:, None]
        weight = chance / ((chance * (target - space.low) ** 2).sum(0) + (1e-6 * space.width) ** 2)

        def evaluate(z: Floats) -> tuple[Floats, Floats]:
            miss = self.pay(z) - target
            chain = self.schedule.slopes(block.setting, self.terms(z)) * self.width
            slope = -2 * np.tensordot(weight * miss, chain, 2)
            return -(weight * miss**2).sum(keepdims=True)[0], slope[None]

        errors = np.nan_to_num((weight * (self.pay(sample) - target) ** 2).sum((1, 2)), nan=np.inf)
        smooth = sqp.SmoothProgram(
            evaluate, np.zeros(1, bool), 0 * self.width, 1.0 * (self.width > 0)
        )
        return sqp.maximise(smooth, sample[errors.argmin()], self.watch, 40)[0]

    def promising(self, sample: Floats, count: int) -> Floats:
        """The points of the sample that do best once their violations are charged for."""
        (lift, offset), merits = self._lift(), []
        for chunk in np.array_split(
            sample, 1 + len(sample) * self.block.cells * len(lift) // 10**6
        ):
            pay = self.pay(chunk)
            held = np.clip(pay, self.space.low, self.space.high)
            cells = np.tile(self.cell, len(chunk))
            entries = self.block.entries(cells, held.reshape(len(cells), -1), self.to)
            rows = entries.reshape(len(chunk), self.block.cells, -1).sum(1) @ lift + offset
            outside = (abs(pay - held) / self.space.width).max((1, 2))
            merits.append(rows[:, 0] + 10 * (rows[:, 1:].min(1, initial=0) - outside))
        return sample[np.argsort(-np.nan_to_num(np.concatenate(merits), nan=-np.inf))[:count]]

    def contract(self, z: Floats) -> Contract | None:
        pay = self.pay(z)
        held = np.clip(pay, self.space.low, self.space.high)
        if not (abs(pay - held) <= 1e-10 * np.maximum(abs(pay), 1e-3 * self.space.width)).all():
            return None
        return Contract(self.block.number, self.cell, held, np.ones(len(pay)))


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
        pricer = Pricer(program, self.watch, self.options.tolerance)
        pricer.set_prices(np.tile(program.natural_prices, (program.blocks, 1)))
        cutoff = np.full(program.blocks, -np.inf)
        waiting: dict[int, Contract] = {}
        while True:
            top = pricer.next_block(cutoff)
            ready = max(waiting, key=lambda block: pricer.values[block], default=None)
            if top is not None and (ready is None or pricer.values[top] > pricer.values[ready]):
                answer = pricer.solve(top, cutoff, alone=True)
                pricer.missed = True
                if answer.contract is not None:
                    waiting[top] = answer.contract
            elif ready is None or pricer.values[ready] <= cutoff[0]:
                return
            else:
                self.watch.check(f"hybrid: choosing terms, best {self.value:.9g}")
                self._search(program.block(ready), waiting.pop(ready))
                cutoff[:] = self.value + self.options.tolerance * program.row_units[0]

    def _search(self, block: Block, unrestricted: Contract) -> None:
        action, count = (
            _Action(self.program, self.schedule, block, self.watch),
            self.options.hybrid.starts,
        )
        starts = [action.fitted(unrestricted, self.sample), *self.leaders[-2:]]
        starts += [*action.promising(self.sample, count // 2), *self.sample[: count // 3]]
        before = self.value
        ends = [self._try(action, start) for start in starts]
        value, z = max(ends, key=lambda end: end[0])
        if value > -np.inf:
            value, z = self._hop(action, value, z)
            self.leaders.insert(len(self.leaders) if value > before else 0, z)

    def _hop(self, action: _Action, value: float, z: Floats) -> tuple[float, Floats]:
        """SQP cannot carry a strike or a threshold past an output, so move those by hand."""
        stride, gain = 0.25, 1e-8 * self.program.row_units[0]
        while stride > 0.25 / action.block.cells:
            moves = [
                sign * stride * move
                for move in np.eye(len(z))[self.schedule.kinked]
                for sign in (1, -1)
            ]
            starts = [np.clip(z + move, 0, 1) for move in moves]
            ends = [self._try(action, start) for start in starts if (start != z).any()]
            reached, point = max(ends, key=lambda end: end[0], default=(value, z))
            if reached <= value + gain:
                stride /= 2
            if reached > value:
                value, z = reached, point
        return value, z

    def _try(self, action: _Action, start: Floats) -> tuple[float, Floats]:
        """Climb from a start. Stuck on a kink, SQP may end infeasible: then hold the kinks still."""
        self.climbs += 1
        z = action.climb(start)
        value = self._offer(action, z)
        if value == -np.inf and self.schedule.kinked.any():
            z = action.climb(z, ~self.schedule.kinked, steps=30)
            value = self._offer(action, z)
        return value, z

    def _offer(self, action: _Action, z: Floats) -> float:
        if (contract := action.contract(z)) is None:
            return -np.inf
        report = audit(self.program, [contract], np.ones(1))
        if not report.passes(self.options.tolerance / 2):
            if (worst := report.violations[0]).kind == "deviation":
                action.to = np.union1d(action.to, worst.where[1:])
            return -np.inf
        if report.objective > self.value:
            self.best = Solution([contract], np.ones(1), None, terms=action.terms(z))
            self.value = report.objective
        return report.objective


def best_terms(program: Program, options: SolverOptions, watch: Watch) -> Solution:
    free = replace(program, schedule=None, sure_choice=False)
    unrestricted = DantzigWolfe(free, options, watch).solve(free)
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
    return solution
