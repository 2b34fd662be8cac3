"""The best choice when a cell weighs just two curves: a search along their frontier."""

from __future__ import annotations

import numpy as np

from mhsolve.arrays import Floats, Ints
from mhsolve.program.cells.climb import find_root
from mhsolve.program.payoff import Payoff

_HULL_PASSES = 12
_LOG_RANGE = 800.0  # beyond the logarithm of any double


def exchange_rates(beta: Floats, alpha: Floats) -> Floats:
    """α / |β|. A cell that weighs nothing gets the agent's worst point, which can only deter."""
    return np.fmax(alpha / abs(beta), -np.inf)


class GridFrontier:
    """Maximises β h + α v over a grid, for weights of any sign, on the hull of (v, h)."""

    def __init__(self, h: Floats, v: Floats) -> None:
        self.upper, self.upper_rates = upper_hull(v, h)
        self.h, self.v = h, v
        self._lower: tuple[Ints, Floats] | None = None

    def best(self, beta: Floats, alpha: Floats) -> Ints:
        rate = exchange_rates(beta, alpha)
        index = self.upper[self.upper_rates.searchsorted(rate)]
        if beta.min(initial=0) < 0:
            self._lower = self._lower or upper_hull(self.v, -self.h)
            lower, rates = self._lower
            index = np.where(beta < 0, lower[rates.searchsorted(rate)], index)
        return index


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
        # log(−falling′ / rising′) for each pair of rows, (rows of first, rows of second, points)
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

    def best(self, weights: Floats, rows: Ints, rough: bool) -> Floats:
        """The best choice (n, d). A rough one interpolates the condition instead of solving it."""
        gain, cost = weights[:, self.rising], weights[:, 1 - self.rising]
        rate = np.log(np.maximum(gain, 0) / cost)
        if cost.min(initial=1) <= 0:
            rise = sum(
                weights[:, t] * (p.table[rows[:, t], -1] - p.table[rows[:, t], 0])
                for t, p in enumerate(self.payoffs)
            )
            # A cell that weighs nothing gets the agent's worst point, as on a grid.
            at_top = rise > 0 if self.rising else rise >= 0
            rate = np.where(cost > 0, rate, np.where(at_top, np.inf, -np.inf))
        if len(self.offsets) > 1:
            pair = rows[:, 0] * len(self.payoffs[1].table) + rows[:, 1]
            rate = np.clip(rate, -1.2 * _LOG_RANGE, 1.2 * _LOG_RANGE) + self.offsets[pair]
        choice = np.interp(rate, self.rates, self.choices)
        x = choice[:, None]
        if len(self.space.axes) > 1:
            x = np.where(self.space.free, x, self.space.low)
        if rough:
            return x
        if len(inner := np.flatnonzero((choice > self.grid[0]) & (choice < self.grid[-1]))):
            right = self.grid.searchsorted(choice[inner])
            bracket = self.grid.take(right - 2, mode="clip"), self.grid.take(right + 1, mode="clip")
            weights, rows = weights[inner, :, None], rows[inner, :, None]
            terms = [(p, weights[:, t], rows[:, t]) for t, p in enumerate(self.payoffs)]
            x[inner] = find_root(terms, x[inner], self.axis, *bracket)
        return x
