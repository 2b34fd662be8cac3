"""The frontiers of a family's parts, laid end to end so that one array serves every cell."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache

import numpy as np

from mhsolve.arrays import Floats, Ints
from mhsolve.program.frontier import GridFrontier, exchange_rates
from mhsolve.program.space import Space


class Hull:
    """Segment j runs from vertex j to j + 1. A part's last vertex has a NaN rate instead."""

    def __init__(self, frontiers: Sequence[tuple[GridFrontier, Space]], outputs: int) -> None:
        self.frontiers, self.outputs = [frontier for frontier, _ in frontiers], outputs
        self.v = np.concatenate([f.v[f.upper] for f in self.frontiers])
        self.h = np.concatenate([f.h[f.upper] for f in self.frontiers])
        self.x = np.concatenate([space.points(f.upper) for f, space in frontiers])
        self.rate = np.concatenate([np.append(f.upper_rates, np.nan) for f in self.frontiers])
        self.length = np.append(self.v[1:] - self.v[:-1], 0)
        ends = np.cumsum([0] + [len(f.upper) for f in self.frontiers])
        self.first, self.last = ends[:-1].repeat(outputs), ends[1:].repeat(outputs) - 1  # per cell

    def locate(self, beta: Floats, alpha: Floats) -> Ints:
        """The best vertex of each cell, for β ≥ 0."""
        rates = exchange_rates(beta, alpha).reshape(-1, self.outputs)
        found = [f.upper_rates.searchsorted(rate) for f, rate in zip(self.frontiers, rates)]
        return self.first + np.concatenate(found)

    @staticmethod
    @cache
    def window(width: int) -> tuple[Ints, Ints]:
        """Columns of the segments' offsets from a vertex, 0, −1, 1, −2, …, and of their sides."""
        ring, down = np.divmod(np.arange(2 * width)[:, None], 2)
        return np.where(down, -1 - ring, ring), 1 - 2 * down
