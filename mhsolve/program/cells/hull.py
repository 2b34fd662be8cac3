"""The frontiers of a family's parts, laid end to end so that one array serves every cell."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from mhsolve.arrays import Floats, Ints
from mhsolve.program.cells.frontier import GridFrontier, exchange_rates
from mhsolve.program.space import Space

_WINDOW = 400  # segments that a line search looks at first, over all its cells
_WIDEST = 100_000
_RUNGS = np.arange(17)


class Line(NamedTuple):
    """Cell weights (α, β) + t × (dα, dβ), each (n, cells), for t from 0 to `limit`, (n,)."""

    alpha: Floats
    beta: Floats
    d_alpha: Floats
    d_beta: Floats
    limit: Floats


class Hull:
    """Segment j runs from vertex j to j + 1. A part's last vertex has a NaN rate instead."""

    def __init__(self, frontiers: Sequence[tuple[GridFrontier, Space]], outputs: int) -> None:
        self.frontiers, self.outputs = [frontier for frontier, _ in frontiers], outputs
        self.v = np.concatenate([f.v[f.upper] for f in self.frontiers])
        self.h = np.concatenate([f.h[f.upper] for f in self.frontiers])
        self.point = np.concatenate([f.upper for f in self.frontiers])  # in its part's space
        self.x = np.concatenate([space.points(f.upper) for f, space in frontiers])
        self.rate = np.concatenate([np.append(f.upper_rates, np.nan) for f in self.frontiers])
        self.length = np.append(self.v[1:] - self.v[:-1], 0)
        ends = np.cumsum([0] + [len(f.upper) for f in self.frontiers])
        self.first, self.last = ends[:-1].repeat(outputs), ends[1:].repeat(outputs) - 1  # per cell

    def locate(self, beta: Floats, alpha: Floats) -> Ints:
        """The best vertex of each cell (..., cells), for β ≥ 0."""
        rates, q = exchange_rates(beta, alpha), self.outputs
        found = [
            f.upper_rates.searchsorted(rates[..., i * q : (i + 1) * q])
            for i, f in enumerate(self.frontiers)
        ]
        return self.first + (found[0] if len(found) == 1 else np.concatenate(found, axis=-1))

    def search(self, line: Line, vertex: Ints, descent: Floats) -> tuple[Floats, Ints]:
        """Minimise n duals along their lines, where each starts to fall at the rate `descent`.

        Segments are passed in the order in which they tie, each taking its share of the descent.
        Moves `vertex`, and returns each step with the cell whose segment ended it, or −1 if the
        limit did. That cell is left at the segment's start.
        """
        step, entering = line.limit.copy(), np.full(len(vertex), -1)
        todo, left, width = np.arange(len(vertex)), descent * (1 - 1e-12), _WINDOW
        at, beyond = vertex, np.full(len(vertex), np.inf)
        while True:
            width = min(width, 2 * len(self.v) * at.size)
            reached, cell, left = self._pass(line, at, left, max(width // (2 * at.size), 3))
            vertex[todo], entering[todo] = at, cell
            step[todo] = np.minimum(reached, line.limit)
            (short,) = ((cell < 0) & (reached <= line.limit) & (reached < np.inf)).nonzero()
            if not len(short):
                return step, entering
            if len(short) < len(todo):
                line, todo = Line(*(array[short] for array in line)), todo[short]
                at, left, reached, beyond = at[short], left[short], reached[short], beyond[short]
            at, left, beyond = self._leap(line, at, left, reached, beyond)
            width = min(3 * width, _WIDEST)

    def _pass(
        self, line: Line, vertex: Ints, left: Floats, width: int
    ) -> tuple[Floats, Ints, Floats]:
        """Go through the nearest segments either side of each cell, as far as they are complete."""
        (offsets, signs), (n, cells) = _window(width), vertex.shape
        segment = np.minimum(np.maximum(vertex[:, None] + offsets, self.first - 1), self.last)
        rate, each = self.rate[segment], np.arange(n)
        closing = signs * (line.d_alpha[:, None] - rate * line.d_beta[:, None])
        apart = np.maximum(signs * (rate * line.beta[:, None] - line.alpha[:, None]), 0)
        ties = np.where(closing > 0, apart / closing, np.inf)
        horizon, ties = ties[:, -2:].min((1, 2)), ties.reshape(n, -1)
        within = (ties <= np.minimum(horizon, line.limit)[:, None]) & (ties < np.inf)
        most = int(within.sum(1).max()) + 1
        order = ties.argsort(1, kind="stable")[:, :most]
        lanes, falls = each[:, None], (closing * self.length[segment]).reshape(n, -1)
        within = within[lanes, order]
        taken = np.where(within, falls[lanes, order], 0).cumsum(1)
        ring, cell = np.divmod(order, cells)
        passed, stop = within & (taken < left[:, None]), (taken >= left[:, None]).argmax(1)
        moves = np.bincount((lanes * cells + cell)[passed], signs[ring[passed], 0], vertex.size)
        vertex += moves.reshape(n, cells).astype(int)
        ended, last = taken[:, -1] >= left, cell[each, stop]
        vertex[each, last] -= ended * (ring[each, stop] % 2)
        reached = np.where(ended, ties[each, order[each, stop]], horizon)
        return reached, np.where(ended, last, -1), left - taken[:, -1]

    def _leap(
        self, line: Line, vertex: Ints, left: Floats, low: Floats, high: Floats
    ) -> tuple[Ints, Floats, Floats]:
        """Skip ahead on a ladder of steps to the last at which the dual still falls."""
        each = np.arange(len(vertex))
        alpha, beta, d_alpha, d_beta = (array[:, None] for array in line[:4])
        for _ in range(2):
            rising = np.maximum(low, 1e-12)[:, None] * 2.0**_RUNGS
            even = low[:, None] + (high - low)[:, None] * (_RUNGS / _RUNGS[-1])
            t = np.minimum(np.where(high[:, None] < np.inf, even, rising), line.limit[:, None])
            at = self.locate(
                np.maximum(beta + t[..., None] * d_beta, 0), alpha + t[..., None] * d_alpha
            )
            now = vertex[:, None]
            gains = d_alpha * (self.v[at] - self.v[now]) + d_beta * (self.h[at] - self.h[now])
            gains[:, 0] = 0
            # A cell that would seem to move back is tied, and keeps its place.
            at, taken = np.where(gains > 0, at, now), np.maximum(gains, 0).sum(2)
            rung = np.logical_and.accumulate(taken < left[:, None], axis=1).sum(1) - 1
            high = np.where(rung < _RUNGS[-1], t[each, np.minimum(rung + 1, _RUNGS[-1])], high)
            vertex, left, low = at[each, rung], left - taken[each, rung], t[each, rung]
        return vertex, left, high


@cache
def _window(width: int) -> tuple[Ints, Ints]:
    """Columns of the segments' offsets from a vertex, 0, −1, 1, −2, …, and of their sides."""
    ring, down = np.divmod(np.arange(2 * width)[:, None], 2)
    return np.where(down, -1 - ring, ring), 1 - 2 * down
