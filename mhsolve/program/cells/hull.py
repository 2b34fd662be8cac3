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
    first: Ints  # (n, cells): the ends of each cell's hull
    last: Ints


class Hull:
    """Its vertices, segments and rates are those of each part's `GridFrontier` in turn."""

    def __init__(self, frontiers: Sequence[tuple[GridFrontier, Space]], outputs: int) -> None:
        self.frontiers, self.outputs = [frontier for frontier, _ in frontiers], outputs
        self.v = np.concatenate([f.v for f in self.frontiers])
        self.h = np.concatenate([f.h for f in self.frontiers])
        self.rate = np.concatenate([f.rate for f in self.frontiers])
        self.point = np.concatenate([f.point for f in self.frontiers])  # in its part's space
        self.x = np.concatenate([space.points(f.point) for f, space in frontiers])
        self.length = np.append(self.v[1:] - self.v[:-1], 0)
        self.starts = np.cumsum([0] + [len(f.point) for f in self.frontiers[:-1]]).tolist()

    def ends(self, variants: Sequence[Ints]) -> tuple[Ints, Ints]:
        """Each cell's first and last vertex (n, cells), from each part's (n, outputs, 2)."""
        ends = [np.add(f.ends(v), s) for f, v, s in zip(self.frontiers, variants, self.starts)]
        first, last = np.concatenate(ends, axis=2)
        return first, last

    def locate(self, beta: Floats, alpha: Floats, first: Ints) -> Ints:
        """The best vertex of each cell (..., cells), for β ≥ 0."""
        rates, found = exchange_rates(beta, alpha), []
        if len(self.frontiers) == 1:
            return self.frontiers[0].locate(rates, first)
        for i, (frontier, start) in enumerate(zip(self.frontiers, self.starts)):
            own = slice(i * self.outputs, (i + 1) * self.outputs)
            found.append(start + frontier.locate(rates[..., own], first[..., own] - start))
        return np.concatenate(found, axis=-1)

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
        segment = np.maximum(vertex[:, None] + offsets, line.first[:, None] - 1)
        segment = np.minimum(segment, line.last[:, None])
        rate, each = self.rate[segment], np.arange(n)
        closing = signs * (line.d_alpha[:, None] - rate * line.d_beta[:, None])
        apart = np.maximum(signs * (rate * line.beta[:, None] - line.alpha[:, None]), 0)
        ties = np.where(closing > 0, apart / closing, np.inf)
        horizon, ties = ties[:, -2:].min((1, 2)), ties.reshape(n, -1)
        within = (ties <= np.minimum(horizon, line.limit)[:, None]) & (ties < np.inf)
        most = int(within.sum(1).max()) + 1
        order = ties.argsort(1, kind="stable")[:, :most]
        lines, falls = each[:, None], (closing * self.length[segment]).reshape(n, -1)
        within = within[lines, order]
        taken = np.where(within, falls[lines, order], 0).cumsum(1)
        ring, cell = np.divmod(order, cells)
        passed, stop = within & (taken < left[:, None]), (taken >= left[:, None]).argmax(1)
        moves = np.bincount((lines * cells + cell)[passed], signs[ring[passed], 0], vertex.size)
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
            on_h, on_v = np.maximum(beta + t[..., None] * d_beta, 0), alpha + t[..., None] * d_alpha
            at = self.locate(on_h, on_v, line.first[:, None])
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
