"""One thing to choose after each output, and how a cell makes that choice."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from mhsolve.arrays import Floats, Ints
from mhsolve.program.cells.climb import Terms, climb, heights
from mhsolve.program.cells.frontier import FirstOrderFrontier, GridFrontier
from mhsolve.program.cells.scan import Scan
from mhsolve.program.payoff import Payoff
from mhsolve.program.space import Space

_MOST_HULLS = 16
_MOST_RATE_TABLES = 5_000
_PEAKS = 6


class Part:
    """A job's pay, a type's bundle or next period's promise. A cell is a part at one output.

    The part feeds `accounts`, one term each, from its payoffs in order. If it `motivates`, its last
    term is in the utility of the agent who takes the hidden action.

    Methods take weights and curve rows as (..., t). Terms past the part's own are further rows of
    the last payoff: the agent's utility under other actions, where it is not separable.
    """

    def __init__(
        self, p: Floats, payoffs: Sequence[Payoff], accounts: Sequence[int], motivates: bool
    ) -> None:
        self.payoffs, self.accounts, self.motivates = tuple(payoffs), np.array(accounts), motivates
        self.p, self.space = p, payoffs[0].space
        # Only the last payoff may feed more than one account.
        self.spans = [slice(t, t + 1) for t in range(len(payoffs) - 1)]
        self.spans.append(slice(len(payoffs) - 1, None))
        self.separable = not motivates or payoffs[-1].row.shape[0] == 1

        shape = (*p.shape, len(accounts))  # (actions, settings, outputs, terms)
        self.reach = np.empty(shape)  # probability × scale
        self.row = np.empty(shape, np.int32)
        self.base = np.empty((*p.shape[:2], len(accounts)))  # the expected shift
        for payoff, span in zip(payoffs, self.spans):
            self.reach[..., span] = p[..., None] * payoff.scale
            self.row[..., span] = payoff.row
            by_output = payoff.shift.shape[2] > 1
            shift = (p[..., None] * payoff.shift).sum(2) if by_output else payoff.shift[:, :, 0]
            self.base[..., span] = shift

    def on(self, space: Space) -> Part:
        """The same part, choosing from another space."""
        payoffs = [Payoff(p.formula, p.context, space, p.place) for p in self.payoffs]
        return Part(self.p, payoffs, self.accounts.tolist(), self.motivates)

    def curves(self, rows: Ints, x: Floats, order: int = 0) -> Floats:
        """The terms' curves at x (..., d), or their first or second derivatives."""
        result = np.empty(rows.shape + x.shape[-1:] * order)
        point = self.space.inside(x) if order else x
        for payoff, span in zip(self.payoffs, self.spans):
            where = (..., span) + (slice(None),) * order
            result[where] = payoff.evaluate(rows[..., span], point, order)
        return result

    @property
    def proved(self) -> bool:
        """Whether `maximise` is exact. Otherwise it trusts a scan to show every peak."""
        return not self.space.free_names or self._first_order is not None

    @property
    def strictly_concave(self) -> bool:
        """Whether the best choice is unique, and smooth in the weights where it is interior."""
        return self._first_order is not None and self._first_order.strict

    def maximise(self, weights: Floats, rows: Ints, rough: bool = False) -> tuple[Floats, Floats]:
        """Each cell's best choice (..., d), and the curves there (..., t).

        A rough answer may fall a little short on a continuous range, so it bounds nothing.
        """
        cells, terms = weights.shape[:-1], weights.shape[-1]
        weights, rows = weights.reshape(-1, terms), rows.reshape(-1, terms)
        if self._first_order is not None:
            x = self._first_order.best(weights, rows, rough)
            values = self.curves(rows, x)
        elif self.space.free_names and not rough:
            x = self._best_peak(weights, rows)
            values = self.curves(rows, x)
        else:
            index = self._best_index(weights, rows)
            x, values = self.space.points(index), np.empty(weights.shape)
            for payoff, span in zip(self.payoffs, self.spans):
                values[:, span] = payoff.table[rows[:, span], index[:, None]]
        return x.reshape(*cells, -1), values.reshape(*cells, terms)

    def terms(self, weights: Floats, rows: Ints) -> Terms:
        return [(p, weights[:, span], rows[:, span]) for p, span in zip(self.payoffs, self.spans)]

    def _best_index(self, weights: Floats, rows: Ints) -> Ints:
        if not self.frontiers:
            return self._scan.best(weights, self._stacked(rows))
        if len(self.frontiers) == 1:
            return self.frontiers[0].best(weights[:, 0], weights[:, 1])
        pair = rows[:, 0] * len(self.payoffs[1].table) + rows[:, 1]
        index = np.empty(len(pair), int)
        for number, hull in enumerate(self.frontiers):
            cells = np.flatnonzero(pair == number)
            index[cells] = hull.best(weights[cells, 0], weights[cells, 1])
        return index

    def _best_peak(self, weights: Floats, rows: Ints) -> Floats:
        # At an optimum with random pay several peaks tie, so the scan's best alone will not do.
        peaks = self._scan.peaks(weights, self._stacked(rows), self.space.continuous, _PEAKS)
        cell = peaks[:, 0]
        terms = self.terms(weights[cell], rows[cell])
        x = climb(terms, self.space.points(peaks[:, 1]))
        order = np.lexsort((-heights(terms, x[:, None])[:, 0], cell))
        return x[order[cell.searchsorted(np.arange(len(weights)))]]

    def _stacked(self, rows: Ints) -> Ints:
        """Rows of each payoff's own table, as rows of the scan's."""
        starts = np.cumsum([0] + [len(payoff.table) for payoff in self.payoffs[:-1]])
        return rows + starts.take(np.arange(rows.shape[1]), mode="clip")

    @cached_property
    def _pairs(self) -> float:
        """How many pairs of curves the cells weigh; infinite if they weigh more than two."""
        if len(self.accounts) != 2 or not self.separable:
            return np.inf
        return len(self.payoffs[0].table) * len(self.payoffs[1].table)

    @cached_property
    def _scan(self) -> Scan:
        return Scan(np.concatenate([payoff.table for payoff in self.payoffs]), self.space.shape)

    @cached_property
    def frontiers(self) -> list[GridFrontier]:
        """The hull of each pair of curves, if the cells weigh only a few pairs."""
        if self._pairs > _MOST_HULLS:
            return []
        return [GridFrontier(h, v) for h in self.payoffs[0].table for v in self.payoffs[1].table]

    @cached_property
    def _first_order(self) -> FirstOrderFrontier | None:
        if not self.space.free_names or self._pairs > _MOST_RATE_TABLES:
            return None
        opposed = self.payoffs[0].concave_trend * self.payoffs[1].concave_trend < 0
        return FirstOrderFrontier(self.payoffs) if opposed else None
