"""Branch and bound: a true upper bound on each cell's maximum, and the best choice found.

A box is put aside once its bound is within the accuracy of the cell's best point. Any other is cut
along the variables that make its bound loose, or into the two outcomes of a switch. If work or time
runs out, the bounds of the boxes that are left still hold.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mhsolve.arrays import Flags, Floats, Ints
from mhsolve.program.cells.batch import Cells
from mhsolve.program.cells.enclosure import Enclosure
from mhsolve.program.cells.graph import Graph
from mhsolve.program.cells.planes import Plane
from mhsolve.program.space import Box, Space
from mhsolve.tolerances import SUM_ROUNDING
from mhsolve.watch import Watch

Climber = Callable[[Cells, Floats, Ints], Floats]

_MOST_ROUNDS = 150
_BOXES_PER_CELL = 400  # that each cell adds to the allowance of work
_CHUNK = 200_000  # steps of the graph × boxes, bounded at a time
_FEW_BOXES = 600  # so many cost little more to bound than one
_CLIMB_EVERY = 4  # rounds
_FEW_SWITCHES = 4  # with more of them open, a box is cut in space first
_GEOMETRIC = 1e-3  # cuts are geometric down to this share of a box's distance from zero
_SPECK = 1e-6  # of a range: so narrow a box that still has no bound is cut down to single doubles
_MOST_NOISE = 1e-11  # of a cell's terms. More rounding than that comes from the box being wide


class Boxes(NamedTuple):
    task: Ints  # (boxes,)
    low: Floats  # (boxes, d)
    high: Floats
    upper: Floats  # (boxes,)
    assumed: Floats  # (boxes, rows of all the switches): an outcome, or NaN

    def among(self, which: Ints | Flags | slice) -> Boxes:
        return Boxes._make(array[which] for array in self)

    @staticmethod
    def joined(pieces: list[Boxes]) -> Boxes:
        return Boxes._make(np.concatenate(arrays) for arrays in zip(*pieces))


class BranchAndBound:
    """A *task* is one cell's choice of one group of variables. The others stay at the start."""

    def __init__(
        self, graph: Graph, cells: Cells, start: Floats, accuracy: Floats, climb: Climber
    ) -> None:
        self.graph, self.space, self._climb = graph, graph.space, climb
        self._start = start
        self._first = cells.heights(start[:, None])[:, 0]
        self.groups = graph.groups
        if not len(self.groups) or not np.isfinite(self._first).all():
            self.groups = np.ones((1, start.shape[1]), bool)
        cell, group = np.divmod(np.arange(len(start) * len(self.groups)), len(self.groups))
        self.cells, self.moving = cells.among(cell), self.groups[group]
        self.x, self.best = start[cell], self._first[cell]
        self.accuracy = accuracy[cell] / len(self.groups)
        self.upper = np.full(len(cell), -np.inf)  # over the boxes that were put aside
        self._size = cells.size(start)[cell]
        self._rough = np.zeros(len(cell), bool)  # whether x has yet to be climbed from

        rows = [1] * len(graph.steps)
        for i, (op, args, value, _) in enumerate(graph.steps):
            if op == "table" and value[0] < len(cells.terms):
                rows[i] = cells.terms[value[0]][1].shape[1]
            rows[i] = max([rows[i], *(rows[arg] for arg in args)])
        self._cost = sum(rows)
        ends = np.cumsum([0, *(rows[i] for i in graph.switches)])
        self._columns = {i: slice(a, b) for i, a, b in zip(graph.switches, ends, ends[1:])}
        low, high = (np.where(self.moving, end, self.x) for end in self.cells.box)
        assumed = np.full((len(cell), ends[-1]), np.nan)
        self._whole = Boxes(np.arange(len(cell)), low, high, np.full(len(cell), np.inf), assumed)

    def run(self, work: float, watch: Watch) -> tuple[Floats, Floats]:
        """Each cell's bound and best choice. `work` counts steps of the graph × boxes."""
        boxes, size = self._whole, max(1, _CHUNK // self._cost)
        allowance = work / self._cost + _BOXES_PER_CELL * len(self.x)
        for round_ in range(_MOST_ROUNDS):
            allowance -= len(boxes.task)
            if not len(boxes.task) or (round_ and watch.expired()):
                break
            watch.work["boxes"] += len(boxes.task)
            pieces, crowd = [], len(boxes.task)
            for i in range(0, crowd, size):
                some = boxes.among(slice(i, i + size))
                pieces.append(some if round_ and watch.expired() else self._divide(some, crowd))
            boxes = Boxes.joined(pieces)
            if round_ % _CLIMB_EVERY == _CLIMB_EVERY - 1:
                boxes = self._climb_from(boxes)
            boxes = self._put_aside(boxes, boxes.upper <= (self.best + self.accuracy)[boxes.task])
            if len(boxes.task) > allowance / 2:  # give up on the tasks that take the most
                counts = np.bincount(boxes.task)
                order = counts.argsort()
                greedy = order[counts[order].cumsum() > allowance / 2]
                boxes = self._put_aside(boxes, np.isin(boxes.task, greedy))
        self._put_aside(boxes, np.ones(len(boxes.task), bool))
        self._climb_on(np.flatnonzero(self._rough))
        return self._by_cell()

    def _by_cell(self) -> tuple[Floats, Floats]:
        shape = (len(self._start), len(self.groups))
        upper, x = np.maximum(self.upper, self.best).reshape(shape), self._start.copy()
        for g, group in enumerate(self.groups):
            x[:, group] = self.x.reshape(*shape, -1)[:, g, group]
        others = (upper[:, 1:] - self._first[:, None]).sum(1)
        return upper[:, 0] + others, x

    def _put_aside(self, boxes: Boxes, done: Flags) -> Boxes:
        np.maximum.at(self.upper, boxes.task[done], boxes.upper[done])
        return boxes.among(~done)

    def _plane(self, boxes: Boxes, anchor: Floats) -> Plane:
        cells = self.cells.among(boxes.task)
        assumed = {i: boxes.assumed[:, columns] for i, columns in self._columns.items()}
        at = Enclosure(self.graph, cells, (boxes.low, boxes.high), anchor, assumed)
        return Plane(at, cells, boxes.low - anchor, boxes.high - anchor)

    def _divide(self, boxes: Boxes, crowd: int) -> Boxes:
        """Bound these boxes, and return the pieces of those that are still in doubt."""
        task, low, high = boxes[:3]
        best = self.x[task]
        # Near the best point, a tangent there is the lowest. Elsewhere the middle serves better.
        middle = _snapped(self.space, _between(low, high, 0.5), "left")
        nearest = np.clip(best, low, high)
        anchor = np.where(
            (abs(best - nearest) <= high - low).all(1, keepdims=True), nearest, middle
        )
        plane = self._plane(boxes, anchor)
        boxes = boxes._replace(upper=np.minimum(boxes.upper, plane.upper))

        if len(live := np.flatnonzero(boxes.upper > (self.best + self.accuracy)[task])):
            corner = np.where(plane.corner > 0, high, np.where(plane.corner < 0, low, anchor))
            self._offer(np.tile(task[live], 2), np.concatenate([middle[live], corner[live]]))
        goal = (self.best + self.accuracy)[task]
        # No cut can remove the rounding at a point that is as good as the best.
        noise = np.fmin(4 * plane.rounding, (_MOST_NOISE * self._size + self.accuracy)[task])
        tied = plane.height + noise >= (self.best - self.accuracy)[task]
        done = boxes.upper <= goal + np.where(tied, noise, 0.0)
        single = (low == high).all(1)  # its one point has been tried
        boxes = boxes._replace(upper=np.where(single & ~done, -np.inf, boxes.upper))
        done |= single
        if done.all():
            return self._put_aside(boxes, done)

        wide = high > low
        outcomes: list[Boxes] = []
        if self._columns or (self.moving.sum(1) > 1).any():
            blame, on_switches = plane.blame()
            blame = np.where(wide, blame, 0.0)
            explained = blame.sum(1) > (boxes.upper - self.best[task]).clip(max=1e90) / 8
            wide &= (blame >= blame.max(1, keepdims=True) / 4) | ~explained[:, None]
            if on_switches:
                outcomes, switched = self._switch(boxes, plane.at, on_switches, ~done)
                boxes, done, wide = boxes.among(~switched), done[~switched], wide[~switched]
        boxes, wide = self._put_aside(boxes, done), wide[~done]
        most = int(wide.sum(1).max(initial=1))
        pieces = max(
            2 if most > 1 else 4, min(32, int((4 * _FEW_BOXES / crowd) ** (1 / most) / 1.5))
        )
        return Boxes.joined(
            [_cut(self.space, boxes, wide, pieces if most == 1 else min(pieces, 4)), *outcomes]
        )

    def _switch(
        self, boxes: Boxes, at: Enclosure, blame: dict[int, Floats], live: Flags
    ) -> tuple[list[Boxes], Flags]:
        """The two outcomes of the first open switch, for the boxes that are best cut that way."""
        is_open, lower = np.zeros(boxes.assumed.shape, bool), np.zeros(boxes.assumed.shape)
        for i, due in blame.items():
            is_open[:, self._columns[i]] = ((due > 0) & (at.high[i] - at.low[i] == 1)).T
            lower[:, self._columns[i]] = at.low[i].T
        small = (boxes.high - boxes.low <= _GEOMETRIC * (abs(boxes.low) + _GEOMETRIC)).all(1)
        switched = live & is_open.any(1) & (small | (is_open.sum(1) <= _FEW_SWITCHES))
        column, outcomes = is_open[switched].argmax(1), []
        for step in (0, 1):
            outcomes.append(twin := boxes.among(switched))
            twin.assumed[np.arange(len(column)), column] = lower[switched, column] + step
        return outcomes, switched

    def _offer(self, task: Ints, x: Floats, ties: bool = False) -> None:
        """Keep any of these points that is better than its task's best."""
        x = np.where(self.moving[task], x, self.x[task])
        cells = self.cells.among(task)
        level = cells.heights(x[:, None])[:, 0]
        size = cells.size(x)
        noise = SUM_ROUNDING * size
        better = np.flatnonzero(level > self.best[task] + (-noise if ties else noise))
        better = better[level[better].argsort()]  # so that the highest is written last
        self.x[task[better]], self.best[task[better]] = x[better], level[better]
        self._size[task[better]], self._rough[task[better]] = size[better], True

    def _climb_from(self, boxes: Boxes) -> Boxes:
        """Climb from each new best point, and from the most promising box that is far from it.

        Returns the boxes, with any lower bounds that this shows.
        """
        several = self.moving.sum(1) > 1  # with one variable, cutting soon finds every peak
        self._climb_on(np.flatnonzero(self._rough & several))
        best, width = self.x[boxes.task], boxes.high - boxes.low
        far = (abs(best - np.clip(best, boxes.low, boxes.high)) > 8 * width).any(1)
        some = boxes.among((far & several[boxes.task]) | (self.best[boxes.task] == -np.inf))
        if not len(some.task):
            return boxes
        order = np.lexsort((-some.upper, some.task))
        some = some.among(order[np.unique(some.task[order], return_index=True)[1]])
        cells, best = self.cells.among(some.task), self.x[some.task]
        middle = _snapped(self.space, _between(some.low, some.high, 0.5), "left")
        # A fence halfway, across the axis on which they lie furthest apart, stops it sliding back.
        away = (middle - best) * self.space.free / self.space.width
        across = np.arange(away.shape[1]) == abs(away).argmax(1, keepdims=True)
        low = np.where(across & (away > 0), (best + middle) / 2, cells.box.low)
        high = np.where(across & (away < 0), (best + middle) / 2, cells.box.high)
        cells = cells._replace(box=Box(low, high))
        self._offer(some.task, peak := self._climb(cells, middle, some.task))
        # Under constant returns a whole ray can tie with the corner, which has no tangent. One
        # tangent on the ray then does the work of a million boxes.
        upper = np.full(len(self.x), np.inf)
        upper[some.task] = self._plane(self._whole.among(some.task), peak).upper
        return boxes._replace(upper=np.minimum(boxes.upper, upper[boxes.task]))

    def _climb_on(self, task: Ints) -> None:
        if len(task):
            self._offer(task, self._climb(self.cells.among(task), self.x[task], task), ties=True)
            self._rough[task] = False


def _between(low: Floats, high: Floats, share: Floats | float) -> Floats:
    """The point a share of the way across: geometrically, if the box spans many magnitudes."""
    near, far = abs(np.clip(0.0, low, high)), np.maximum(abs(low), abs(high))
    scale = np.maximum(near, _GEOMETRIC * far) + 1e-300
    start, end = np.arcsinh(low / scale), np.arcsinh(high / scale)
    geometric = scale * np.sinh(start + share * (end - start))
    return np.clip(np.where(far > 4 * near, geometric, low + share * (high - low)), low, high)


def _among_doubles(low: Floats, high: Floats, pieces: int) -> Floats:
    """Cuts (n, pieces − 1) that leave equally many doubles in each piece."""
    first, last = (np.sign(x).astype(np.int64) * abs(x).view(np.int64) for x in (low, high))
    rank = np.minimum(first + (last // pieces - first // pieces) * np.arange(1, pieces), last)
    return np.sign(rank) * abs(rank).view(float)


def _snapped(space: Space, x: Floats, side: str) -> Floats:
    """On each grid, the first point from x up ("left") or the last from x down ("right")."""
    for i in np.flatnonzero(~space.free):
        axis = space.axes[i]
        index = (
            axis.searchsorted(x[:, i])
            if side == "left"
            else axis.searchsorted(x[:, i], "right") - 1
        )
        x[:, i] = axis.take(index, mode="clip")
    return x


def _cut(space: Space, boxes: Boxes, along: Flags, pieces: int) -> Boxes:
    """Cut each box into this many pieces along each of its marked axes. No two share a point."""
    for i in np.flatnonzero(along.any(0)):
        marked = along[:, i]
        low, high = boxes.low[marked, i, None], boxes.high[marked, i, None]
        cuts = _between(low, high, np.arange(1, pieces) / pieces)
        # Intervals say nothing of c log c on [0, ε], but they do once 0 is a box by itself.
        blind = (boxes.upper[marked, None] == np.inf) & (high - low <= _SPECK * space.width[i])
        if blind.any():
            cuts = np.where(blind, _among_doubles(low, high, pieces), cuts)
        cuts = np.maximum(np.maximum.accumulate(cuts, axis=1), np.nextafter(low, np.inf))
        copies = np.where(marked, pieces, 1)
        parent = np.arange(len(marked)).repeat(copies)
        boxes, along, marked = boxes.among(parent), along[parent], marked[parent]
        boxes.low[marked, i] = np.hstack([low, cuts]).ravel()
        boxes.high[marked, i] = np.hstack([np.nextafter(cuts, -np.inf), high]).ravel()
    low, high = _snapped(space, boxes.low, "left"), _snapped(space, boxes.high, "right")
    return boxes.among(np.flatnonzero((low <= high).all(1)))
