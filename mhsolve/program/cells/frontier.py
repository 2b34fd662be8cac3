"""The best choice when a cell weighs just two curves: a search along their frontier."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from mhsolve.arrays import Flags, Floats, Ints
from mhsolve.program.cells.climb import find_root
from mhsolve.program.payoff import Payoff
from mhsolve.program.space import Box

_HULL_PASSES = 12
_LOG_RANGE = 800.0  # beyond the logarithm of any double


def exchange_rates(beta: Floats, alpha: Floats) -> Floats:
    """α / |β|. A cell that weighs nothing gets the agent's worst point, which can only deter."""
    return np.fmax(alpha / abs(beta), -np.inf)


class GridFrontier:
    """Maximises β h + α v over a grid, for weights of any sign, on the hull of (v, h).

    Each pair of variants has a hull, and they lie end to end. Segment j runs from vertex j to
    j + 1 at the `rate` −Δh/Δv. A hull's last vertex has a NaN rate instead.
    """

    def __init__(self, h: Floats, v: Floats, pairs: Ints, allowed: Flags | None) -> None:
        """h and v are (variants, points), and a pair is numbered first × len(v) + second.

        `allowed`, shaped like h, marks the points that a cell may choose.
        """
        self._tables, self._pairs, self._allowed = (h, v), pairs, allowed
        first, second = np.divmod(pairs, len(v))
        hulls = []
        for i, j in zip(first, second):
            if allowed is None or not allowed[i].any():  # no block has a cell that allows nothing
                hulls.append(upper_hull(v[j], h[i]))
            else:
                (points,) = allowed[i].nonzero()
                index, rates = upper_hull(v[j, points], h[i, points])
                hulls.append((points[index], rates))
        lengths = [len(point) for point, _ in hulls]
        self.point = np.concatenate([point for point, _ in hulls])  # of the grid, per vertex
        self.rate = np.concatenate([x for _, rates in hulls for x in (rates, [np.nan])])
        self.h = h[first.repeat(lengths), self.point]
        self.v = v[second.repeat(lengths), self.point]
        self._starts = np.cumsum([0, *lengths])
        if len(pairs) > 1:
            self._keys = _ordered(self._starts[:-1].repeat(lengths), np.fmin(self.rate, np.inf))

    def ends(self, variants: Ints) -> tuple[Ints, Ints]:
        """The first and last vertex of each cell's hull, given its variants (..., 2)."""
        pair = variants[..., 0].astype(int) * len(self._tables[1]) + variants[..., 1]
        hull = self._pairs.searchsorted(pair)
        return self._starts[hull], self._starts[hull + 1] - 1

    def locate(self, rates: Floats, first: Ints) -> Ints:
        """The best vertex at these exchange rates, on the hulls that start at `first`."""
        if len(self._pairs) == 1:
            return self.rate[:-1].searchsorted(rates)
        return self._keys.searchsorted(_ordered(first, rates))

    def best(self, weights: Floats, variants: Ints) -> Ints:
        """The best point of the grid for each cell's weights (β, α)."""
        beta, alpha = weights.T
        rates = exchange_rates(beta, alpha)
        index = self._point_at(rates, variants)
        if beta.min(initial=0) < 0:
            index = np.where(beta < 0, self._lower._point_at(rates, variants), index)
        return index

    def _point_at(self, rates: Floats, variants: Ints) -> Ints:
        first = self._starts if len(self._pairs) == 1 else self.ends(variants)[0]
        return self.point[self.locate(rates, first)]

    @cached_property
    def _lower(self) -> GridFrontier:
        h, v = self._tables
        return GridFrontier(-h, v, self._pairs, self._allowed)


def _ordered(hull: Ints, rates: Floats) -> Floats:
    """Keys that sort by hull and then by rate, as NumPy sorts complex numbers."""
    keys = np.empty(rates.shape, complex)
    keys.real, keys.imag = hull, rates
    return keys


def upper_hull(v: Floats, h: Floats) -> tuple[Ints, Floats]:
    """The hull's points by rising v, and the rising rates −Δh/Δv between them."""
    index = np.arange(len(v))
    if not (v[1:] > v[:-1]).all():
        index = np.lexsort((-h, v))
        index = index[np.append(True, np.diff(v[index]) > 0)]
    for _ in range(_HULL_PASSES):
        rates = -np.diff(h[index]) / np.diff(v[index])
        corner = rates[1:] > rates[:-1]
        if corner.all():
            return index, rates
        index = index[np.concatenate([[True], corner, [True]])]

    # Passes strip a long dent one point at a time, so finish with the monotone chain.
    kept: list[tuple[int, float, float, float]] = []
    for i, x, y in zip(index.tolist(), v[index].tolist(), h[index].tolist()):
        while kept and (rate := (kept[-1][2] - y) / (x - kept[-1][1])) <= kept[-1][3]:
            if len(kept) == 1:
                break
            kept.pop()
        kept.append((i, x, y, rate if kept else -np.inf))
    return np.array([point[0] for point in kept]), np.array([point[3] for point in kept[1:]])


class FirstOrderFrontier:
    """Maximises over one range where both curves are provably concave, one rising, one falling.

    With positive weights the cell is concave, and its first-order condition sets the ratio of the
    weights equal to the ratio of the slopes. With any other signs an end of the range is best.
    """

    def __init__(self, payoffs: tuple[Payoff, ...]) -> None:
        self.payoffs, self.space = payoffs, payoffs[0].space
        self.axis = int(self.space.free.argmax())
        self.rising = int(payoffs[1].concave_trend > 0)
        self.grid = self.space.axes[self.axis]
        x = self.space.inside(self.space.points(np.arange(len(self.grid))))
        slopes = [
            np.log(abs(p.evaluate(np.arange(len(p.table)), x[:, None], 1)[:, 0, :, self.axis])).T
            for p in payoffs
        ]
        # log(−falling′ / rising′): (variants of the first, variants of the second, points)
        rates = (slopes[0][:, None] - slopes[1][None]) * (1 if self.rising else -1)
        rates = np.nan_to_num(rates, nan=-_LOG_RANGE, posinf=_LOG_RANGE, neginf=-_LOG_RANGE)
        rates = np.maximum.accumulate(rates, axis=2).reshape(-1, len(self.grid))
        self.strict = bool((rates[:, -1] - rates[:, 0] > 1e-6).all())
        # Pairs are laid end to end, so that one search serves cells of every pair.
        edge = np.full((len(rates), 1), 1.5 * _LOG_RANGE)
        self.offsets = 4 * _LOG_RANGE * np.arange(len(rates))
        self.rates = (np.hstack([-edge, rates, edge]) + self.offsets[:, None]).ravel()
        self.choices = np.tile(
            np.concatenate([self.grid[:1], self.grid, self.grid[-1:]]), len(rates)
        )

    def best(self, weights: Floats, variants: Ints, box: Box, rough: bool) -> Floats:
        """The best choice (n, d). A rough one interpolates the condition instead of solving it."""
        gain, cost = weights[:, self.rising], weights[:, 1 - self.rising]
        rate = np.log(np.maximum(gain, 0) / cost)
        if cost.min(initial=1) <= 0:
            ends = np.empty((len(rate), 2, len(self.space.axes)))
            ends[:, 0], ends[:, 1] = box
            rise = sum(
                weights[:, t]
                * np.diff(p.evaluate(variants[:, t, None, None], ends) + 0 * ends[..., :1], axis=1)[
                    :, 0, 0
                ]
                for t, p in enumerate(self.payoffs)
            )
            # A cell that weighs nothing gets the agent's worst point, as on a grid.
            at_top = rise > 0 if self.rising else rise >= 0
            rate = np.where(cost > 0, rate, np.where(at_top, np.inf, -np.inf))
        if len(self.offsets) > 1:
            pair = variants[:, 0] * len(self.payoffs[1].table) + variants[:, 1]
            rate = np.clip(rate, -1.2 * _LOG_RANGE, 1.2 * _LOG_RANGE) + self.offsets[pair]
        choice = np.interp(rate, self.rates, self.choices)
        x = choice[:, None]
        if len(self.space.axes) > 1:
            x = np.where(self.space.free, x, self.space.low)
        limited = box.low.ndim == 2
        if rough:
            return np.clip(x, *box) if limited else x
        if len(inner := np.flatnonzero((choice > self.grid[0]) & (choice < self.grid[-1]))):
            right = self.grid.searchsorted(choice[inner])
            bracket = self.grid.take(right - 2, mode="clip"), self.grid.take(right + 1, mode="clip")
            weights, variants = weights[inner, :, None], variants[inner, :, None]
            terms = [(p, weights[:, t], variants[:, t]) for t, p in enumerate(self.payoffs)]
            x[inner] = find_root(terms, x[inner], self.axis, *bracket)
        return np.clip(x, *box) if limited else x
