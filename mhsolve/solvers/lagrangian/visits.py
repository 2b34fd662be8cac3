"""The points that the Lagrangian iteration visits, and their average."""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from mhsolve.arrays import Floats
from mhsolve.program.block import Contract
from mhsolve.program.program import Program

_BUFFER = 200  # visits to a block that wait before they are merged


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
