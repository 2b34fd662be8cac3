"""Which search finds a cell's best choice: along a hull, by its first-order condition, or a scan.

The first two are exact. A scan bounds nothing, so `bound` follows it with branch and bound.

A cell maximises Σ weight × curve. Weights and the curves' variants are (cells, t), with one column
for each payoff, and any further columns for further variants of the last.
"""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mhsolve.arrays import Flags, Floats, Ints
from mhsolve.program.cells.batch import Cells, Terms
from mhsolve.program.cells.climb import climb
from mhsolve.program.cells.frontier import FirstOrderFrontier, GridFrontier
from mhsolve.program.cells.scan import Scan
from mhsolve.program.payoff import Payoff
from mhsolve.program.region import Region
from mhsolve.program.space import Box
from mhsolve.tolerances import SUM_ROUNDING
from mhsolve.watch import Watch, current_watch

if TYPE_CHECKING:
    from mhsolve.program.cells.graph import Graph
    from mhsolve.program.cells.ridges import Seams

_MOST_HULLS = 1_000
_MOST_HULL_POINTS = 5_000_000  # over all of a part's hulls, if it has several
_MOST_RATE_TABLES = 5_000
_PEAKS = 6
_CHUNK = 3_000_000  # cells × points of the scan, searched between two looks at the time
# In steps of a formula × boxes, of which ten million take about a second.
_PROOF_WORK = 15e6
_SEARCH_WORK = 3e5
_SEARCH_ACCURACY = 1e-12  # relative to the size of a cell's terms


class CellBounds(NamedTuple):
    upper: Floats  # (cells,): no allowed choice is worth more
    x: Floats  # (cells, d): the best choice found
    curves: Floats  # (cells, t): the curves there


def spans(payoffs: int) -> list[slice]:
    """Each payoff's columns. Only the last may have more than one."""
    return [*(slice(t, t + 1) for t in range(payoffs - 1)), slice(payoffs - 1, None)]


class CellSearch:
    def __init__(
        self,
        payoffs: tuple[Payoff, ...],
        variants: Ints,
        separable: bool,
        region: Region | None = None,
        numbers: Ints | None = None,
    ) -> None:
        """`variants` (..., t) are those that the part's cells weigh when no local row is priced.

        With a region, `numbers` gives its number for each variant of the first payoff.
        """
        self.region, self._numbers = region, np.zeros(0, int) if numbers is None else numbers
        self._allowed = None if region is None else region.allowed[self._numbers]
        self.payoffs, self.space, self.spans = payoffs, payoffs[0].space, spans(len(payoffs))
        self._variants, self._two_curves = variants, separable and variants.shape[-1] == 2
        # Set once a proof finds a point that the scan missed. From then on the search branches too.
        self.misled = False

    def curves(self, variants: Ints, x: Floats, order: int = 0) -> Floats:
        result = np.empty(variants.shape + x.shape[-1:] * order)
        point = self.space.inside(x) if order else x
        for payoff, span in zip(self.payoffs, self.spans):
            where = (..., span) + (slice(None),) * order
            result[where] = payoff.evaluate(variants[..., span], point, order)
        return result

    def box(self, variants: Ints) -> Box:
        """The limits of the cells that have these variants (..., t)."""
        if self.region is None:
            return Box(self.space.low, self.space.high)
        number = self._numbers[variants[..., 0]]
        return Box(self.region.low[number], self.region.high[number])

    def admits(self, variants: Ints, x: Floats) -> Flags:
        """Whether those cells allow the choices x (..., d), which are in the space."""
        if self.region is None:
            return np.ones(x.shape[:-1], bool)
        return self.region.admits(self._numbers[variants[..., 0]], x)

    def grid_points(self, variants: Ints) -> Ints:
        """The points of the space that one cell allows, given its variants (t,)."""
        if self._allowed is None:
            return np.arange(self.space.size)
        return np.flatnonzero(self._allowed[variants[0]])

    def terms(self, weights: Floats, variants: Ints) -> Terms:
        return [(p, weights[:, s], variants[:, s]) for p, s in zip(self.payoffs, self.spans)]

    def is_exact(self, terms: int) -> bool:
        """Whether `best` needs no further proof, for a cell that weighs this many curves."""
        return not self.space.free_names or (terms == 2 and self._first_order is not None)

    @property
    def strictly_concave(self) -> bool:
        """Whether the best choice is unique, and smooth in the weights where it is interior."""
        return self._first_order is not None and self._first_order.strict

    def best(self, weights: Floats, variants: Ints, rough: bool) -> tuple[Floats, Floats]:
        """Each cell's best choice (cells, d), and the curves there (cells, t)."""
        if weights.shape[1] == 2 and self._first_order is not None:
            x = self._first_order.best(weights, variants, self.box(variants), rough)
            return x, self.curves(variants, x)
        if self.space.free_names and not rough:
            x = self._search(weights, variants)
            return x, self.curves(variants, x)
        index, values = self._best_point(weights, variants), np.empty(weights.shape)
        for payoff, span in zip(self.payoffs, self.spans):
            values[:, span] = payoff.table[variants[:, span], index[:, None]]
        return self.space.points(index), values

    def _best_point(self, weights: Floats, variants: Ints) -> Ints:
        if weights.shape[1] == 2 and self.frontier is not None:
            return self.frontier.best(weights, variants)
        return self._scan.best(weights, self._stacked(variants))

    def _search(self, weights: Floats, variants: Ints) -> Floats:
        """Once time is up, the cells that are left get the scan's best. `bound` allows for that."""
        x, watch = np.empty((len(weights), len(self.space.axes))), current_watch()
        size = max(1, _CHUNK // self.space.size)
        for i in range(0, len(x), size):
            if i and watch.expired():
                x[i:] = self.space.points(self._best_point(weights[i:], variants[i:]))
                break
            some = slice(i, i + size)
            x[some] = self._best_peak(weights[some], variants[some])
        return x

    def bound(
        self, weights: Floats, variants: Ints, x: Floats, accuracy: Floats, watch: Watch
    ) -> CellBounds:
        """`x` holds the choices that `best` gave."""
        if self.is_exact(weights.shape[1]):
            curves = self.curves(variants, x)
            upper = (weights * curves + SUM_ROUNDING * abs(weights * curves)).sum(1)
            return CellBounds(upper, x, curves)
        cells = self.batch(_merged(weights, variants, self.spans[-1]), variants)
        upper, better = self._branch(cells, x, accuracy, _PROOF_WORK, watch)
        level = cells.heights(np.stack([x, better], axis=1))
        noise = _SEARCH_ACCURACY * cells.size(better)
        self.misled |= bool((level[:, 1] > level[:, 0] + np.maximum(accuracy, noise)).any())
        return CellBounds(upper, better, self.curves(variants, better))

    def batch(self, weights: Floats, variants: Ints) -> Cells:
        number = variants[:, 0] if self.region is None else self._numbers[variants[:, 0]]
        box = Box._make(end + np.zeros((len(number), 1)) for end in self.box(variants))
        return Cells(self.terms(weights, variants), self.region, number, box)

    def _branch(
        self, cells: Cells, x: Floats, accuracy: Floats, work: float, watch: Watch
    ) -> tuple[Floats, Floats]:
        from mhsolve.program.cells.branching import BranchAndBound

        with np.errstate(all="ignore"):
            return BranchAndBound(self._graph, cells, x, accuracy, self._climb).run(work, watch)

    def _climb(self, cells: Cells, start: Floats, race: Ints) -> Floats:
        if self._seams is None:
            return climb(cells, start)
        from mhsolve.program.cells.ridges import follow

        with np.errstate(all="ignore"):
            return follow(self._seams, cells, start, race)

    def _best_peak(self, weights: Floats, variants: Ints) -> Floats:
        # At an optimum with random pay several peaks tie, so the scan's best alone will not do.
        peaks = self._scan.peaks(weights, self._stacked(variants), self.space.continuous, _PEAKS)
        cell, cells = peaks[:, 0], self.batch(weights, variants)
        start = self.space.points(peaks[:, 1])
        if len(self.space.free_names) > 1 and self._seams and not self._seams.jumps:
            apart = _on_other_hills(cells.among(cell), start, cell.searchsorted(cell))
            cell, start = cell[apart], start[apart]
        current_watch().work["climbs"] += len(cell)
        climbers = cells.among(cell)
        x = self._climb(climbers, start, cell)
        order = np.lexsort((-climbers.heights(x[:, None])[:, 0], cell))
        best = cells.box.low.copy()  # for a cell that allows nothing
        best[cell[order[::-1]]] = x[order[::-1]]
        if not self.misled:
            return best
        cells = self.batch(_merged(weights, variants, self.spans[-1]), variants)
        accuracy = _SEARCH_ACCURACY * cells.size(best)
        return self._branch(cells, best, accuracy, _SEARCH_WORK, current_watch())[1]

    @cached_property
    def _graph(self) -> Graph:
        from mhsolve.program.cells.graph import Graph

        return Graph(self.payoffs, self.region)

    @cached_property
    def _seams(self) -> Seams | None:
        """None for one smooth variable between limits, which needs only a bracketed root."""
        smooth = all(p.smooth for p in self.payoffs) and (self.region is None or self.region.is_box)
        if smooth and len(self.space.free_names) == 1:
            return None
        from mhsolve.program.cells.ridges import Seams

        return Seams(self.payoffs, self.region)

    def _stacked(self, variants: Ints) -> Ints:
        """Variants of each payoff's own table, as curves of the scan's."""
        starts = np.cumsum([0] + [len(payoff.table) for payoff in self.payoffs[:-1]])
        return variants + starts.take(np.arange(variants.shape[1]), mode="clip")

    @cached_property
    def _scan(self) -> Scan:
        table = np.concatenate([payoff.table for payoff in self.payoffs])
        return Scan(table, self.space.shape, self._allowed)

    @cached_property
    def frontier(self) -> GridFrontier | None:
        """The hulls of the pairs of curves that cells weigh, if those are not too many."""
        if not self._two_curves:
            return None
        h, v = (payoff.table for payoff in self.payoffs)
        pairs = np.zeros(1, int)
        if len(h) * len(v) > 1:
            pairs = np.unique(self._variants.astype(int) @ [len(v), 1])
            if len(pairs) > _MOST_HULLS or len(pairs) * self.space.size > _MOST_HULL_POINTS:
                return None
        return GridFrontier(h, v, pairs, self._allowed)

    @cached_property
    def _first_order(self) -> FirstOrderFrontier | None:
        if not self.space.free_names or not self._two_curves:
            return None
        if self.region is not None and not self.region.is_box:
            return None
        first, second = self.payoffs
        few = len(first.table) * len(second.table) <= _MOST_RATE_TABLES
        opposed = few and first.concave_trend * second.concave_trend < 0
        return FirstOrderFrontier(self.payoffs) if opposed else None


def _on_other_hills(cells: Cells, x: Floats, top: Ints) -> Flags:
    """Each cell's `top` point, and those from which the function is not concave all the way to it.

    A scan shows a diagonal ridge as a row of peaks, of which one is enough to climb.
    """
    shares = np.array([0, 0.1, 0.5, 0.9, 1])
    level = cells.heights(x[:, None] + shares[:, None] * (x[top] - x)[:, None])
    concave = (np.diff(np.diff(level) / np.diff(shares)) <= 0).all(1)
    same_grids = ((x == x[top]) | cells.space.free).all(1)
    return (top == np.arange(len(x))) | ~(concave & same_grids)


def _merged(weights: Floats, variants: Ints, span: slice) -> Floats:
    """The weights, with all those on one variant of the last payoff moved to its first column."""
    last = variants[:, span]
    if last.shape[1] == 1:
        return weights
    keys = last + (last.max() + 1) * np.arange(len(last))[:, None]
    _, first, same = np.unique(keys.ravel(), return_index=True, return_inverse=True)
    total = np.bincount(first[same], weights[:, span].ravel(), last.size)
    return np.hstack([weights[:, : span.start], total.reshape(last.shape)])
