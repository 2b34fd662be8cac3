"""From the optimum with lotteries to the best menu in the class that was asked for.

Where each type gets one action, branch and bound splits a type's actions in two until that is so.
Where continuous pay may not be random, SQP starts from the centres of the lotteries.
"""

from __future__ import annotations

import heapq
from dataclasses import dataclass
from itertools import count
from typing import Any

import numpy as np

from mhsolve.arrays import Flags, Floats
from mhsolve.certificate.mechanism import audit
from mhsolve.options import SolverOptions
from mhsolve.program.block import Contract
from mhsolve.program.mechanism import Mechanism, Menu, Prices, Proofs, halves
from mhsolve.solvers.mechanism.flat import best_flat
from mhsolve.solvers.mechanism.master import Master, Relaxation
from mhsolve.solvers.refinement.merge import collapse, narrowed
from mhsolve.watch import Stopped, Watch

_MOST_WORK = 200_000  # nodes × the LP's rows, unless the user has set a time limit
_MOST_POLISHED = 150  # choices: SQP is dense
_CLIMB, _POLISH = 60, 25  # steps of SQP: from afar, and from within 1e-6 of the optimum
_NEAR = 2e-3  # of a range's width: a lottery over points so near stands for one between them
_UNFINISHED = (
    "The search over each type's action ended before it had ruled out every better menu. With a "
    "time limit it goes on until then."
)


@dataclass
class _Node:
    relaxation: Relaxation
    cut: int | None = None
    children: tuple[_Node, ...] = ()

    def proofs(self) -> Proofs:
        if self.cut is None:
            return [self.relaxation.prices]
        return [self.cut, *(step for child in self.children for step in child.proofs())]


class Search:
    def __init__(self, mechanism: Mechanism, options: SolverOptions, watch: Watch) -> None:
        self.mechanism, self.options, self.watch = mechanism, options, watch
        self.master = Master(mechanism, options, watch)
        everywhere = np.ones(mechanism.program.blocks, bool)
        self.root = _Node(Relaxation(everywhere, Prices.zero(mechanism)))
        self.best, self.value, self.margin = Menu([], np.zeros(0)), -np.inf, 0.0
        self.climbed = False  # whether the best came from SQP, in place of a lottery
        self.notes: list[str] = []
        # The sets of blocks for which SQP ran, each with the value that it found.
        self._open: dict[frozenset[int], tuple[float, Relaxation]] = {}

    @property
    def gap_is_real(self) -> bool:
        """Whether a gap would be for want of lotteries or of work, and not from scaling."""
        return bool(self._open or self.notes)

    def run(self, whole: bool, patience: float = np.inf) -> Menu:
        """With `whole`, the master starts with every atom and row. `patience` is in nodes."""
        stopped, self._whole, self._last = False, whole, self.root.relaxation
        try:
            self.master.write_out() if whole else self.master.start()
            self._branch(patience)
            self._finish()
        except Stopped:
            stopped = True
            self._offer(self._last.contracts, self._last.masses, self._last.prices)
            if not self.best.contracts:
                self._flat()
        menu, program = self.best, self.mechanism.program
        if not (menu.contracts or stopped or program.one_block or program.sure_choice):
            menu = Menu(self._last.contracts, self._last.masses)  # for the audit to fail
        menu.proofs, menu.stopped, menu.iterations = self.root.proofs(), stopped, self.master.rounds
        menu.notes = self.notes
        menu.gave_up = not stopped and (program.one_block or program.sure_choice)
        return menu

    def _branch(self, patience: float) -> None:
        """It dives until it has a menu, and then takes the highest bound first."""
        program, order, tried = self.mechanism.program, count(), set[bytes]()
        waiting, diving = list[tuple[float, int, _Node]](), [self.root]
        for visited in count():
            if not (diving or waiting) or (visited > patience and self.best.contracts):
                return
            long = visited * self.master.lp.rows > _MOST_WORK * (1 if self.best.contracts else 10)
            if long and self.watch.deadline == np.inf:
                self.notes.append(_UNFINISHED)
                return
            node = diving.pop() if diving else heapq.heappop(waiting)[2]
            own = self._last = node.relaxation
            if self._may_gain(own):
                self.watch.work["node"] += 1
                self.master.solve(own, self.value + self.margin, new_atoms=not self._whole)
            if not (self._may_gain(own) and own.contracts):
                continue
            if not program.one_block or (found := self._cut(own)) is None:
                for allowed in self._settle(own):
                    if (key := allowed.tobytes()) not in tried:
                        tried.add(key)
                        other = _Node(Relaxation(allowed, own.prices, own.bound))
                        heapq.heappush(waiting, (-own.bound, next(order), other))
                continue
            node.cut, likelier = found
            sides = halves(program, own.allowed, node.cut)
            node.children = tuple(_Node(Relaxation(s, own.prices, own.bound)) for s in sides)
            diving.append(node.children[likelier])
            heapq.heappush(waiting, (-own.bound, next(order), node.children[1 - likelier]))

    def _cut(self, own: Relaxation) -> tuple[int, int] | None:
        """The cut that divides a type's mass most evenly, and the half that has more of it."""
        blocks = np.array([contract.block for contract in own.contracts])
        pool = self.mechanism.program.pool[blocks]
        below = ((pool == pool[:, None]) & (blocks <= blocks[:, None])) @ own.masses
        above = np.where((pool == pool[:, None]) & (blocks > blocks[:, None]), blocks, np.inf).min(
            1
        )
        if np.isinf(above).all():
            return None
        i = np.where(above < np.inf, below * (1 - below) * (above - blocks), -np.inf).argmax()
        halfway = (blocks[i] + int(above[i]) - 1) // 2
        mates = np.flatnonzero(self.mechanism.program.pool[: halfway + 1] == pool[i])
        return int(mates[-1]), int(below[i] < 0.5)

    def _offer(self, contracts: list[Contract], masses: Floats, prices: Prices | None) -> bool:
        """Keep them if they pass the audit and lose only rounding: later ones are plainer."""
        if not contracts:
            return False
        report = audit(self.mechanism, contracts, masses)
        margin = 0.1 * self.options.tolerance * report.scale
        if not report.passes(self.options.tolerance) or report.objective < self.value - margin:
            return False
        self.best, self.climbed = Menu(contracts, masses, shadow=prices), False
        self.value, self.margin = max(report.objective, self.value), margin
        return True

    def _settle(self, own: Relaxation) -> list[Flags]:
        """Offer the LP's contracts, and then plainer ones that are as good.

        Where sure pay falls short, other recommendations may do better. It returns sets of blocks
        to try, which are no part of the proof.
        """
        program, contracts = self.mechanism.program, own.contracts
        self._offer(contracts, own.masses, own.prices)
        if not program.continuous:
            for axis in range(len(self.mechanism.part.space.axes)):
                plainer = [narrowed(program.block(c.block), c, axis) for c in contracts]
                changed = any(new is not old for new, old in zip(plainer, contracts))
                if changed and self._offer(plainer, own.masses, own.prices):
                    contracts = plainer
            return []
        centres = [collapse(program.block(c.block), c) for c in contracts]
        for trial in (centres, [self._merged(c) for c in contracts]):
            if self._offer(trial, own.masses, own.prices):
                return []
        support = frozenset(contract.block for contract in contracts)
        if not program.sure_choice or len(self._open) >= 2 * self.options.hybrid.starts:
            return []
        if support not in self._open:
            self._open[support] = self._climb(centres, own.masses, own.prices), own
        without = (own.allowed & (np.arange(program.blocks) != block) for block in support)
        return [
            allowed
            for allowed in without
            if len(set(program.pool[allowed])) == self.mechanism.types
        ]

    def _finish(self) -> None:
        """More starts where sure pay fell short, and then the last digits of the best pay."""
        program, options = self.mechanism.program, self.options.hybrid
        random = np.random.default_rng(options.seed)
        if short := [pair for pair in self._open.values() if self._may_gain(pair[1])]:
            if flat := self._flat():
                self._climb(flat, np.ones(len(flat)), self.root.relaxation.prices)
            hopeful = max(short, key=lambda pair: pair[1].bound), max(short, key=lambda p: p[0])
            for start in range(options.starts - 1):
                if self._may_gain(own := hopeful[start % 2][1]):
                    self._climb(self._drawn(own.contracts, start, random), own.masses, own.prices)
        contracts, masses, prices = self.best.contracts, self.best.masses, self.best.shadow
        few = sum(len(contract.cell) for contract in contracts) <= _MOST_POLISHED
        if program.continuous and prices is not None and few and not self.climbed:
            from mhsolve.solvers.mechanism.smooth import climb

            found = climb(self.mechanism, contracts, masses, prices, self.watch, _POLISH)
            self._offer(*found[:2], prices)

    def _may_gain(self, own: Relaxation) -> bool:
        return own.bound > self.value + self.margin

    def _drawn(self, lotteries: list[Contract], start: int, random: Any) -> list[Contract]:
        """In turn: one contract's pay for everyone, and points between each lottery's atoms."""
        program = self.mechanism.program
        if start % 4 < 2:
            source = lotteries[-1 - start // 4 % len(lotteries)]
            drawn = [source._replace(block=contract.block) for contract in lotteries]
        else:
            drawn = [c._replace(share=random.exponential(size=len(c.x)) ** 2) for c in lotteries]
        return [collapse(program.block(c.block), c) for c in drawn]

    def _flat(self) -> list[Contract]:
        flat = best_flat(self.mechanism)
        self._offer(flat, np.ones(len(flat)), None)
        return flat

    def _climb(self, start: list[Contract], masses: Floats, prices: Prices) -> float:
        """Offer the local optimum, and return its value: −∞ if it is not feasible."""
        from mhsolve.solvers.mechanism.smooth import climb

        contracts, masses, prices = climb(self.mechanism, start, masses, prices, self.watch, _CLIMB)
        self.climbed |= self._offer(contracts, masses, prices)
        report = audit(self.mechanism, contracts, masses) if contracts else None
        return report.objective if report and report.passes(self.options.tolerance) else -np.inf

    def _merged(self, contract: Contract) -> Contract:
        """With one point for each run of atoms that lie close together."""
        space, (_, cell, x, share) = self.mechanism.part.space, contract
        apart = (abs(np.diff(x, axis=0)) > _NEAR * space.width * space.free).any(1)
        run = np.append(0, (apart | (np.diff(cell) != 0)).cumsum())
        weight = share / np.bincount(run, share)[run]
        means = np.column_stack([np.bincount(run, weight * column)[run] for column in x.T])
        inside = np.clip(
            means, *self.mechanism.program.block(contract.block).box(self.mechanism.part, cell)
        )
        return contract._replace(x=np.where(space.free, inside, x)).tidied()
