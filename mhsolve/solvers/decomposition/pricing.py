"""Lazy, best-first pricing: bound every block cheaply, and solve only those that might win.

Each block keeps its local multipliers from one set of prices to the next. They bound its value
whatever the prices, for all blocks in one array expression.
"""

from __future__ import annotations

import numpy as np

from mhsolve.arrays import Floats, Ints
from mhsolve.certificate.bound import all_values, block_values, combine, is_impossible
from mhsolve.program.block import Block, Contract
from mhsolve.program.program import Program
from mhsolve.program.solution import Multipliers, Solution
from mhsolve.solvers.blocks import frontier, solve_block
from mhsolve.solvers.blocks.task import BlockAnswer, BlockTask
from mhsolve.solvers.decomposition import tighten
from mhsolve.tolerances import NEGLIGIBLE_GAIN
from mhsolve.watch import Watch

_FEW = 3  # blocks that are quicker to solve than to tighten
_TOGETHER = 10  # the same, where they can be solved side by side
_BATCH = 150_000  # cells tightened at a time
_COLUMNS_PER_FAMILY = 3
_MOST_ENTERING = 6
_NEAR = 2  # steps of the action grid, within which a deviation is a local one


class Pricer:
    def __init__(self, program: Program, watch: Watch, tolerance: float) -> None:
        self.program, self.watch, self.tolerance = program, watch, tolerance
        self.multipliers = Multipliers.zero(program)
        self.solves = 0
        # Without local rows a block's bound is its value.
        self._simple = np.concatenate(
            [np.full(len(family.action), not family.local.count) for family in program.families]
        )
        self._batchable = ~self._simple & np.concatenate(
            [np.full(len(f.action), frontier.suits(program, f)) for f in program.families]
        )
        self._tightened = np.zeros(program.blocks, bool)
        self._suspects: dict[int, None] = {}

    def set_prices(self, prices: Floats) -> None:
        self.multipliers.prices = prices
        self.restart(self.multipliers)

    def restart(self, multipliers: Multipliers) -> None:
        """Bound every block by these multipliers, which the pricer goes on to improve."""
        self.multipliers = multipliers
        self.values = all_values(self.program, self.multipliers, ~self.multipliers.impossible)
        self._solved = np.zeros(self.program.blocks, bool)
        self._searches = 0
        self._missed = False  # whether a block was solved in vain since bounds were tightened

    @property
    def bound(self) -> float:
        return combine(self.program, self.multipliers, self.values)

    def negligible(self, prices: Floats, level: Floats | float) -> Floats:
        """An improvement on `level` that is not worth having."""
        size = abs(prices) @ self.program.row_units / self.program.capacity.sum()
        rounding = np.where(np.isfinite(level), 2e-15 * np.abs(level), 0)
        return NEGLIGIBLE_GAIN * self.tolerance * size + rounding

    def improving(self, floors: Floats) -> list[Contract]:
        """Contracts worth more than their pool's floor. If there are none, the bounds show it."""
        program, prices = self.program, self.multipliers.prices
        cutoff = (floors + self.negligible(prices, floors))[program.pool]
        while True:
            if self._simple.any() and len(simple := self._best_simple(cutoff)):
                return self._responses(simple)
            top = self.next_block(cutoff, together=True)
            if top is None:
                return []
            if self._batchable[top]:
                if contracts := self._solve_leaders(top, cutoff):
                    return contracts
                continue
            contract = self.solve(top, cutoff, alone=False).contract
            if contract is not None:
                block = program.block(top)
                if block.worth(contract, prices) > cutoff[top]:
                    return [contract]

    def sharpen(self, solution: Solution) -> list[Contract]:
        """Give a solution the best bound that its prices allow. Returns contracts that beat it."""
        assert solution.multipliers is not None
        program, self.multipliers = self.program, solution.multipliers.copy()
        prices, found = self.multipliers.prices, list[Contract]()
        self.set_prices(prices)
        # With no contracts these are phase one's prices, and a column helps if it closes the rows.
        level = -np.inf if solution.contracts else prices @ program.target / program.capacity.sum()
        floors = np.full(len(program.capacity), level if program.filled else 0.0)
        for contract in solution.contracts:
            block = program.block(contract.block)
            worth = block.worth(contract, prices)
            floors[block.pool] = max(floors[block.pool], worth)
        while len(found) < _MOST_ENTERING and (more := self.improving(floors)):
            found += more
        solution.multipliers = self.multipliers.copy()
        return found

    def next_block(self, cutoff: Floats, together: bool = False) -> int | None:
        """The unsolved block with the highest bound above its cutoff, once bounds are tight."""
        while len(live := self._live(cutoff)):
            top = int(live[self.values[live].argmax()])
            stale = self._missed and self._searches < 2 + self.solves // 4
            few = _TOGETHER if together and self._batchable[top] else _FEW
            if len(live) <= few or self._simple[top] or (self._tightened[top] and not stale):
                return top
            self._tighten(live[~self._simple[live]], cutoff)
        return None

    def _solve_leaders(self, top: int, cutoff: Floats) -> list[Contract]:
        """Solve the top block side by side with the next few of its family. Returns the best."""
        program, multipliers, leader = self.program, self.multipliers, self.program.block(top)
        family, first = leader.family, top - leader.local
        live = self._live_beside(leader, cutoff)
        live = live[self._batchable[live]]
        blocks = live[np.argsort(-self.values[live])[: max(1, min(_TOGETHER, 400 // leader.cells))]]
        weights, level = family.weights(blocks - first, multipliers.prices), cutoff[blocks]
        ends = frontier.solve_together(
            program, family, blocks - first, weights, multipliers.among(blocks), level, self.watch
        )
        self.solves += 1
        known = ends.value < np.inf
        multipliers.store(blocks[known], ends.rows[known], ends.mu[known])
        self.values[blocks[known]] = ends.value[known]
        self._tightened[blocks] = self._solved[blocks[known]] = True
        self._batchable[blocks[~known]] = False  # left to the LP, which proves what is impossible
        best = [i for i in np.argsort(-ends.value) if ends.solved[i]][:_COLUMNS_PER_FAMILY]
        self._missed = not best
        if best and len(live) > len(blocks):
            self._share_multipliers(int(blocks[best[0]]), cutoff)
        return [program.block(blocks[i]).on_hull(ends.vertex[i], ends.share[i]) for i in best]

    def _live_beside(self, block: Block, cutoff: Floats) -> Ints:
        """The live blocks of this one's family."""
        live, first = self._live(cutoff), block.number - block.local
        return live[(live >= first) & (live < first + len(block.family.action))]

    def _live(self, cutoff: Floats) -> Ints:
        self.watch.check()
        return np.flatnonzero((self.values > cutoff) & ~self._solved)

    def _best_simple(self, cutoff: Floats) -> Ints:
        """The best few blocks without local rows, from each family and pool."""
        live = np.flatnonzero(self._simple & (self.values > cutoff) & ~self._solved)
        family = self.program.starts.searchsorted(live, "right")
        group = family * len(self.program.capacity) + self.program.pool[live]
        order = np.lexsort((-self.values[live], group))
        rank = np.arange(len(live)) - group[order].searchsorted(group[order])
        return np.sort(live[order[rank < _COLUMNS_PER_FAMILY]])

    def _responses(self, blocks: Ints) -> list[Contract]:
        contracts = []
        self._solved[blocks] = True
        for family, which, local in self.program.by_family(blocks):
            weights = family.weights(local, self.multipliers.prices)
            response = family.lagrangian(local, weights).maximise()
            for i, number in enumerate(blocks[which]):
                contracts.append(self.program.block(number).contract(response, i))
        return contracts

    def solve(self, number: int, cutoff: Floats, alone: bool) -> BlockAnswer:
        """Solve one block exactly, unless its bound falls to its cutoff first."""
        program, multipliers = self.program, self.multipliers
        task = BlockTask(program, program.block(number), alone, float(cutoff[number]), self.watch)
        # A bound at given prices is not a bound for the block alone, nor the other way round.
        comparable = alone == (multipliers.own_prices is not None)
        value = float(self.values[number]) if comparable else np.inf
        start = BlockAnswer(value, multipliers.prices_of(number), *multipliers.of(number))
        answer = solve_block(task, start)
        self.solves += 1
        if comparable:
            multipliers.store_one(number, answer.rows, answer.mu)
            multipliers.impossible[number] = answer.value == -np.inf
            if alone:
                multipliers.set_prices(number, answer.prices)
            self.values[number] = answer.value
            # One that stopped at its cutoff may be wanted again, should the cutoff fall.
            self._solved[number] = answer.contract is not None or answer.value > task.cutoff
            self._tightened[number] = self._missed = True
            self._share_multipliers(number, cutoff)
        return answer

    def _share_multipliers(self, number: int, cutoff: Floats) -> None:
        """Try a solved block's multipliers on its family's live blocks, which bind in like ways.

        Near deviations move with the action. Far ones, and rows of other kinds, stay as they are.
        """
        program, solved = self.program, self.program.block(number)
        family, live = solved.family, self._live_beside(solved, cutoff)
        rows, mu = self.multipliers.of(number)
        deviation = rows < (family.obedience.count if family.obedience else 0)
        near = deviation & (abs(rows - solved.action) <= _NEAR)
        self._suspects = dict.fromkeys([*rows[deviation & ~near].tolist(), *self._suspects][:4])
        if not len(live) or (not len(rows) and self.multipliers.own_prices is None):
            return
        local = live - (number - solved.local)
        a, k = family.action[local, None], family.setting[local, None]
        trial = self.multipliers.among(np.full(len(live), number))
        trial.rows = np.where(near, np.clip(rows + a - solved.action, 0, len(family.p) - 1), rows)
        trial.mu = np.where(family.local.holds_in(a, k, trial.rows), mu, 0.0)
        if self.multipliers.impossible[number]:
            values = np.where(is_impossible(program, live, trial), -np.inf, np.inf)
        else:
            values = block_values(program, live, trial)
        self._keep_better(live, trial, values)

    def _keep_better(self, blocks: Ints, trial: Multipliers, values: Floats) -> None:
        better = values < self.values[blocks]
        blocks, values = blocks[better], values[better]
        self.multipliers.store(blocks, trial.rows[better], trial.mu[better])
        if self.multipliers.own_prices is not None and trial.own_prices is not None:
            self.multipliers.own_prices[blocks] = trial.own_prices[better]
        self.multipliers.impossible[blocks] = values == -np.inf
        self.values[blocks] = values

    def _tighten(self, live: Ints, cutoff: Floats) -> None:
        program = self.program
        self.watch.work["tighten"] += 1
        for family, which, local in program.by_family(live):
            size = max(1, _BATCH // family.p.shape[2])
            suspects = np.array([b for b in self._suspects if b < len(family.p)], int)
            for i in range(0, len(local), size):
                self.watch.check()
                some, blocks = local[i : i + size], live[which][i : i + size]
                trial = self.multipliers.among(blocks)
                weights, level = trial.weights(family, some), cutoff[blocks]
                if trial.own_prices is not None:
                    level = level + trial.own_prices @ program.target
                if trial.mu.size and self._searches % 2 == 0:
                    trial.mu = tighten.rescale(family, some, weights, trial.rows, trial.mu, level)
                if family.obedience is not None:
                    units, start = program.units(family), (trial.rows, trial.mu)
                    trial.rows, trial.mu = tighten.price_best_deviation(
                        family, units, some, weights, *start, level, suspects
                    )
                self._keep_better(blocks, trial, block_values(program, blocks, trial))
        self._tightened[live] = True
        self._searches += 1
        self._missed = False
