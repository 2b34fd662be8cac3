"""Which search finds a cell's best choice: along a hull, by its first-order condition, or a scan.

A cell maximises Σ weight × curve. Weights and the curves' variants are (cells, t), with one column
for each payoff, and any further columns for further variants of the last.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from mhsolve.arrays import Flags, Floats, Ints
from mhsolve.program.cells.climb import Terms, climb, heights
from mhsolve.program.cells.frontier import FirstOrderFrontier, GridFrontier
from mhsolve.program.cells.scan import Scan
from mhsolve.program.payoff import Payoff
from mhsolve.program.region import Region
from mhsolve.program.space import Box
from mhsolve.watch import Watch

_MOST_HULLS = 1_000
_MOST_HULL_POINTS = 5_000_000  # over all of a part's hulls, if it has several
_MOST_RATE_TABLES = 5_000
_PEAKS = 6


class CellBounds(NamedTuple):
    upper: Floats  # (cells,): no allowed choice is worth more
    x: Floats  # (cells, d): the best choice found
    curves: Floats  # (cells, t): the curves there
    proved: Flags  # (cells,): false where `upper` rests on the points that were tried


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

    @property
    def proved(self) -> bool:
        """Whether `best` is exact for a cell that weighs only its own curves.

        Otherwise it trusts a scan to show every peak.
        """
        return not self.space.free_names or self._first_order is not None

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
            x = self._best_peak(weights, variants)
            return x, self.curves(variants, x)
        if weights.shape[1] == 2 and self.frontier is not None:
            index = self.frontier.best(weights, variants)
        else:
            index = self._scan.best(weights, self._stacked(variants))
        values = np.empty(weights.shape)
        for payoff, span in zip(self.payoffs, self.spans):
            values[:, span] = payoff.table[variants[:, span], index[:, None]]
        return self.space.points(index), values

    def bound(
        self, weights: Floats, variants: Ints, x: Floats, accuracy: Floats, watch: Watch
    ) -> CellBounds:
        """`x` holds the choices that `best` gave."""
        curves, exact = self.curves(variants, x), self.is_exact(weights.shape[1])
        return CellBounds((weights * curves).sum(1), x, curves, np.full(len(x), exact))

    def _best_peak(self, weights: Floats, variants: Ints) -> Floats:
        # At an optimum with random pay several peaks tie, so the scan's best alone will not do.
        peaks = self._scan.peaks(weights, self._stacked(variants), self.space.continuous, _PEAKS)
        cell = peaks[:, 0]
        terms = self.terms(weights[cell], variants[cell])
        start = self.space.points(peaks[:, 1])
        x = climb(terms, start)
        if self.region is not None:
            x = np.clip(x, *self.box(variants[cell]))
            level = heights(terms, np.stack([x, start], axis=1))
            kept = self.admits(variants[cell], x) & (level[:, 0] >= level[:, 1])
            x = np.where(kept[:, None], x, start)
        order = np.lexsort((-heights(terms, x[:, None])[:, 0], cell))
        return x[order[cell.searchsorted(np.arange(len(weights)))]]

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
