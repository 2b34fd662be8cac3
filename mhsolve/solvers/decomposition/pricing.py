"""Lazy, best-first pricing: bound every block cheaply, and solve only those that might win.

Each block keeps its incentive multipliers from one set of prices to the next. They bound its value
whatever the prices, for all blocks in one array expression.
"""

from __future__ import annotations

import numpy as np

from mhsolve.arrays import Floats, Ints
from mhsolve.certificate.bound import all_values, block_values, combine, is_impossible
from mhsolve.program.block import Block, Contract
from mhsolve.program.program import Multipliers, Program, Solution
from mhsolve.solvers.blocks.dual import BlockAnswer
from mhsolve.solvers.blocks.subproblem import solve_block, solve_together, suits_frontier
from mhsolve.solvers.decomposition import tighten
from mhsolve.watch import Watch

_FEW = 3  # blocks that are quicker to solve than to tighten
_TOGETHER = 10  # the same, where they can be solved side by side
_BATCH = 150_000  # cells tightened at a time
_COLUMNS_PER_FAMILY = 3
_MOST_ENTERING = 6


class Pricer:
    def __init__(self, program: Program, watch: Watch, tolerance: float) -> None:
        self.program, self.watch, self.tolerance = program, watch, tolerance
        self.multipliers = Multipliers.zero(program)
        self.solves = 0
        # Without incentive rows a block's bound is its value.
        self._simple = np.concatenate(
            [np.full(len(family.action), not family.has_incentives) for family in program.families]
        )
        self._batchable = ~self._simple & np.concatenate(
            [np.full(len(f.action), suits_frontier(program, f)) for f in program.families]
        )
        self._tightened = np.zeros(program.blocks, bool)
        self._suspects: dict[int, None] = {}

    def set_prices(self, prices: Floats) -> None:
        self.multipliers.prices = prices
        self.values = all_values(self.program, self.multipliers, ~self.multipliers.impossible)
        self._solved = np.zeros(self.program.blocks, bool)
        self._searches = 0
        self.missed = False

    @property
    def bound(self) -> float:
        return combine(self.program, self.multipliers.prices, self.values)

    def negligible(self, prices: Floats, level: Floats | float) -> Floats:
        """An improvement on `level` that is not worth having."""
        size = abs(prices) @ self.program.row_units / self.program.capacity.sum()
        rounding = np.where(np.isfinite(level), 2e-15 * np.abs(level), 0)
        return 1e-3 * self.tolerance * size + rounding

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
                if prices[block.rows] @ block.coefficients @ block.totals(contract) > cutoff[top]:
                    return [contract]
            self.missed = True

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
            worth = prices[block.rows] @ block.coefficients @ block.totals(contract)
            floors[block.pool] = max(floors[block.pool], worth)
        while len(found) < _MOST_ENTERING and (more := self.improving(floors)):
            found += more
        solution.multipliers = self.multipliers.copy()
        return found

    def next_block(self, cutoff: Floats, together: bool = False) -> int | None:
        """The unsolved block with the highest bound above its cutoff, once bounds are tight."""
        while len(live := self._live(cutoff)):
            top = int(live[self.values[live].argmax()])
            stale = self.missed and self._searches < 2 + self.solves // 4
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
        lanes = solve_together(
            program, family, blocks - first, weights, *multipliers.among(blocks), level, self.watch
        )
        self.solves += 1
        known = lanes.value < np.inf
        multipliers.store(blocks[known], lanes.to[known], lanes.mu[known])
        self.values[blocks[known]] = lanes.value[known]
        self._tightened[blocks] = self._solved[blocks[known]] = True
        self._batchable[blocks[~known]] = False  # left to the LP, which proves what is impossible
        best = [i for i in np.argsort(-lanes.value) if lanes.solved[i]][:_COLUMNS_PER_FAMILY]
        self.missed = not best
        if best and len(live) > len(blocks):
            self._lend(int(blocks[best[0]]), cutoff)
        return [program.block(blocks[i]).on_hull(lanes.vertex[i], lanes.share[i]) for i in best]

    def _live_beside(self, block: Block, cutoff: Floats) -> Ints:
        """The live blocks of this one's family."""
        live, first = self._live(cutoff), block.number - block.local
        return live[(live >= first) & (live < first + len(block.family.action))]

    def _live(self, cutoff: Floats) -> Ints:
        self.watch.check()
        return np.flatnonzero((self.values > cutoff) & ~self._solved)

    def _best_simple(self, cutoff: Floats) -> Ints:
        """The best few blocks without incentive rows, from each family and pool."""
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
            none = np.zeros((len(local), 0), int)
            response = family.lagrangian(local, weights, none, 0.0 * none).maximise()
            for i, number in enumerate(blocks[which]):
                contracts.append(self.program.block(number).contract(response, i))
        return contracts

    def solve(self, number: int, cutoff: Floats, alone: bool) -> BlockAnswer:
        """Solve one block exactly, unless its bound falls to its cutoff first."""
        program, multipliers = self.program, self.multipliers
        block, prices = program.block(number), multipliers.prices_of(number)
        # The stored bound is for the block at given prices, and not for the block alone.
        comparable = alone == (multipliers.prices.ndim == 2)
        value = float(self.values[number]) if comparable else np.inf
        answer = BlockAnswer(value, prices, *multipliers.of(number))
        level = float(cutoff[number])
        self.solves += 1
        answer = solve_block(program, block, answer, level, alone, self.watch)
        if comparable:
            self.adopt(number, answer, cutoff)
        return answer

    def adopt(self, number: int, answer: BlockAnswer, cutoff: Floats) -> None:
        """Keep a solved block's multipliers, and try them on its family's other live blocks."""
        multipliers = self.multipliers
        multipliers.store(np.array([number]), answer.to[None], answer.mu[None])
        multipliers.impossible[number] = answer.value == -np.inf
        if multipliers.prices.ndim == 2:
            multipliers.prices[number] = answer.prices
        self.values[number] = answer.value
        self._solved[number] = self._tightened[number] = True
        self._lend(number, cutoff)

    def _lend(self, number: int, cutoff: Floats) -> None:
        """Neighbours bind in like ways: near deviations move with the action, and far ones stay."""
        program, lender = self.program, self.program.block(number)
        family, first = lender.family, number - lender.local
        live, own = self._live_beside(lender, cutoff), self.multipliers.prices_of(number)
        to, mu = self.multipliers.of(number)
        near = abs(to - lender.action) <= 2
        self._suspects = dict.fromkeys([*to[~near].tolist(), *self._suspects][:4])
        own_prices = self.multipliers.prices.ndim == 2
        if not len(live) or not (len(to) or own_prices):
            return
        shift = family.action[live - first, None] - lender.action
        moved = np.clip(to + near * shift, 0, len(family.p) - 1)
        lent = np.tile(mu, (len(live), 1))
        if family.allowed is not None:
            lent *= family.allowed[moved, family.setting[live - first, None]]
        prices = np.tile(own, (len(live), 1)) if own_prices else own
        if self.multipliers.impossible[number]:
            values = np.where(is_impossible(program, live, prices, moved, lent), -np.inf, np.inf)
        else:
            values = block_values(program, live, prices, moved, lent)
        better = self._keep_better(live, moved, lent, values)
        if own_prices:
            self.multipliers.prices[better] = own

    def _keep_better(self, blocks: Ints, to: Ints, mu: Floats, values: Floats) -> Ints:
        better = values < self.values[blocks]
        blocks, values = blocks[better], values[better]
        self.multipliers.store(blocks, to[better], mu[better])
        self.multipliers.impossible[blocks] = values == -np.inf
        self.values[blocks] = values
        return blocks

    def _tighten(self, live: Ints, cutoff: Floats) -> None:
        program, multipliers = self.program, self.multipliers
        for family, which, local in program.by_family(live):
            size = max(1, _BATCH // family.p.shape[2])
            suspects = np.array([b for b in self._suspects if b < len(family.p)], int)
            for i in range(0, len(local), size):
                self.watch.check()
                some, blocks = local[i : i + size], live[which][i : i + size]
                prices, (to, mu) = multipliers.prices_of(blocks), multipliers.among(blocks)
                weights, level = family.weights(some, prices), cutoff[blocks]
                if prices.ndim == 2:
                    level = level + prices @ program.target
                if mu.size and self._searches % 2 == 0:
                    mu = tighten.rescale(family, some, weights, to, mu, level)
                to, mu = tighten.price_best_deviation(
                    family, program.units(family), some, weights, to, mu, level, suspects
                )
                self._keep_better(blocks, to, mu, block_values(program, blocks, prices, to, mu))
        self._tightened[live] = True
        self._searches += 1
        self.missed = False
