"""The points that the Lagrangian iteration visits: their average, and the best lottery on them."""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from mhsolve.arrays import Floats
from mhsolve.certificate.bound import all_values
from mhsolve.program.block import Contract
from mhsolve.program.program import Program, Solution
from mhsolve.solvers.backends.elastic import Phase
from mhsolve.solvers.lp.lottery_lp import LotteryLP
from mhsolve.solvers.refinement.polish import merged
from mhsolve.watch import Watch

_BUFFER = 200  # visits to a block that wait before they are merged
_STRIDES = np.array([sign * 3**power for power in range(7) for sign in (-1, 1)])
_CONTENDERS = 12
_MOST_ROUNDS = 60
_MOST_NONZEROS = 80_000  # past this the LP is no longer small, and dw finishes far sooner


class Visits:
    """Weighted visits, merged by grid cell so that memory does not grow with their number."""

    def __init__(self, program: Program) -> None:
        self.program, self.total = program, 0.0
        self._merged: dict[int, Contract] = {}  # their shares are sums of weights
        self._waiting: dict[int, list[tuple[Floats, float]]] = defaultdict(list)

    def add(self, chosen: list[tuple[int, Floats]], weight: float) -> None:
        self.total += weight
        for number, x in chosen:
            self._waiting[number].append((x, weight))
            if len(self._waiting[number]) >= _BUFFER:
                self._merge(number)

    def _merge(self, number: int) -> None:
        block, (points, weights) = self.program.block(number), zip(*self._waiting.pop(number))
        cell = np.tile(np.arange(block.cells), len(points))
        x, weight = np.concatenate(points), np.repeat(weights, block.cells)
        if old := self._merged.get(number):
            cell, weight = np.append(cell, old.cell), np.append(weight, old.share)
            x = np.concatenate([x, old.x])
        key = np.empty(len(cell), int)
        for part, atoms, _ in block.by_part(cell):
            key[atoms] = part.space.index(x[atoms]) * block.cells + cell[atoms]
        _, first, group = np.unique(key, return_index=True, return_inverse=True)
        total = np.bincount(group, weight)
        spread = [np.bincount(group, weight * d) / total for d in (x - x[first][group]).T]
        self._merged[number] = Contract(number, cell[first], x[first] + np.transpose(spread), total)

    def average(self) -> tuple[list[Contract], Floats]:
        for number in list(self._waiting):
            self._merge(number)
        visited = [self._merged[number] for number in sorted(self._merged)]
        program, shares = self.program, [c.share[c.cell == 0].sum() / self.total for c in visited]
        capacities = program.capacity[program.pool[[contract.block for contract in visited]]]
        return [contract.tidied() for contract in visited], capacities * shares


def best_among(program: Program, average: Solution, tolerance: float, watch: Watch) -> Solution:
    """The LP over the points visited, widened to the neighbours of those that it comes to use.

    The blocks whose Lagrangian nearly won join those that were visited.
    """
    assert average.multipliers is not None
    lp, multipliers = LotteryLP(program, watch, Phase.PENALTY), average.multipliers
    values = all_values(program, multipliers, ~multipliers.impossible)
    starts = list(average.contracts)
    for number in np.argsort(-values)[:_CONTENDERS]:
        block = program.block(number)
        lagrangian = block.lagrangian(multipliers.prices, *multipliers.of(number))
        starts.append(block.contract(lagrangian.maximise(rough=True)))
    for contract in starts:
        lp.hold(contract.block).offer(contract.cell, contract.x)
    for held in lp.held.values():
        first = held.cell.argsort()[np.sort(held.cell).searchsorted(np.arange(held.block.cells))]
        held.offer_around(held.cell[first], held.x[first], _STRIDES)

    for _ in range(_MOST_ROUNDS):
        if lp.lp.highs.nonzeros > _MOST_NONZEROS:
            return Solution.empty()
        lp.lp.solve()
        contracts, masses = lp.mixture()
        changed = [lp.hold(c.block).enforce(c) for c in contracts]
        changed += [lp.hold(c.block).offer_around(c.cell, c.x, _STRIDES) for c in contracts]
        if not any(changed) and not lp.lp.drop_penalty():
            break
    else:
        return Solution.empty()
    if not lp.lp.feasible:
        return Solution.empty()
    found = Solution(contracts, masses, lp.multipliers())
    return merged(program, found, tolerance, watch) if program.continuous else found
