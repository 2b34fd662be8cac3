"""What a contract is worth to the agent at any action, by the formulas as written."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from mhsolve.arrays import Flags, Floats, Ints, pick
from mhsolve.errors import refusal
from mhsolve.formula.calculus import derivative
from mhsolve.formula.expression import Expr
from mhsolve.formula.taylor import Expansion
from mhsolve.program.effort.actions import Actions, peaks, product
from mhsolve.program.effort.climb import climb
from mhsolve.program.rows.kind import Atoms

_MOST_HILLS = 40  # of the agent's utility, climbed for one contract
_NEAR = 4.0 ** -np.arange(3, 11)  # of a range: deviations tried beside the recommendation
_RESOLVED = 1e-13  # of what is at stake: a hill is climbed until its top is known this well,
_OF_GAIN = 0.02  # or to this share of what the agent gains there
_STEP = 1e-6  # of a range, for a difference where the derivative as written is 0 × ∞
_AT_ONCE = 2_000_000  # utilities evaluated at a time


class Technology(Protocol):
    """The chances of the outputs at any actions (n, dims)."""

    has_expansion: bool  # false if nothing bounds its derivatives

    def __call__(self, points: Floats) -> Floats:
        """p: (n, settings, outputs)."""

    def with_slope(self, points: Floats, axis: int) -> tuple[Floats, Floats]:
        """p, and its derivative in one variable, which may not be finite."""

    def expansion(
        self, low: Floats, high: Floats, setting: Ints, axis: int, order: int
    ) -> Expansion:
        """Bounds (n, outputs) on p and its derivatives while one variable goes from low to high."""


class Offer(NamedTuple):
    """A contract, as the agent sees it."""

    told: Floats  # (dims,)
    setting: int
    atoms: Atoms


class Temptations(NamedTuple):
    """The tops of the hills of his utility that beat obedience, the highest first."""

    points: Floats  # (n, dims)
    gains: Floats  # (n,)

    @property
    def worst(self) -> float:
        return float(self.gains.max(initial=0))


class Agent:
    def __init__(
        self,
        actions: Actions,
        technology: Technology,
        utility: Expr,
        place: str,
        choices: tuple[str, ...],
        context: Mapping[str, Floats],
        may_be_undefined: bool,
    ) -> None:
        """`context` has the inputs and outputs, as a payoff's does.

        If utility `may_be_undefined`, a deviation to where it is so is not open.
        """
        self.actions, self.technology, self.utility = actions, technology, utility
        self.place, self.choices, self.context = place, choices, context
        self.may_be_undefined = may_be_undefined
        self._latest: tuple[Any, Temptations] | None = None  # a contract is often audited twice

    def variables(self, offer: Offer) -> dict[str, Any]:
        """All but the action, at each atom."""
        cell = (0, offer.setting, offer.atoms.output, 0)
        known = {name: pick(values, cell) for name, values in self.context.items()}
        return known | dict(zip(self.choices, offer.atoms.x.T))

    def utilities(self, offer: Offer, points: Floats, p: Floats | None = None) -> Floats:
        """(n,). `p` is the technology at the points, if it is known."""
        size = max(1, _AT_ONCE // len(offer.atoms.share))
        if len(points) > size:
            chunks = [slice(i, i + size) for i in range(0, len(points), size)]
            return np.concatenate(
                [self.utilities(offer, points[i], None if p is None else p[i]) for i in chunks]
            )
        q, _, share = offer.atoms
        chance = (self.technology(points) if p is None else p)[:, offer.setting]
        if len(q) != chance.shape[1] or (q[1:] <= q[:-1]).any():
            chance = chance[:, q]
        u = self.utility(self.variables(offer) | self.actions.columns(points, 1))
        total = (chance * u) @ share
        if np.isfinite(total).all():
            return total
        if not self.may_be_undefined and np.isnan(total).any():
            at = self.actions.named(points[np.isnan(total).argmax()])
            where = ", ".join(f"{name} = {value:.10g}" for name, value in at.items())
            raise refusal(
                self.place,
                f"it is undefined at {where}. Keep the range clear of that point, or give it a "
                "value with where(test, yes, no).",
            )
        total = np.where(chance * share > 0, chance * u, 0.0) @ share
        return np.where(np.isnan(total), -np.inf, total)

    @cached_property
    def marginal(self) -> dict[int, Expr]:
        return {i: derivative(self.utility, self.actions.names[i]) for i in self.actions.ranges}

    def slope(self, offer: Offer, point: Floats, axis: int, stake: float) -> tuple[float, float]:
        """Of his expected utility at a point, and the size of the terms that it sums."""
        (q, _, share), actions = offer.atoms, self.actions
        p, change = (x[0, offer.setting, q] for x in self.technology.with_slope(point[None], axis))
        known = self.variables(offer)
        u, marginal = (f(known | actions.named(point)) for f in (self.utility, self.marginal[axis]))
        if not np.isfinite(marginal).all():
            step = _STEP * actions.width * (np.arange(len(point)) == axis)
            ends = np.array([point - step, point + step]).clip(actions.low, actions.high)
            below, above = (self.utility(known | actions.named(end)) for end in ends)
            difference = (above - below) / (ends[1, axis] - ends[0, axis])
            marginal = np.where(np.isfinite(marginal), marginal, difference)
        mean = share @ (p * u)  # which the changes in p, summing to 0, would only round
        slope = share @ (change * (u - mean) + p * marginal)
        size = share @ (abs(change) * stake + p * abs(marginal)) + stake / actions.width[axis]
        return float(slope), float(size)

    @cached_property
    def scan(self) -> tuple[Floats, Floats]:
        """The points at which every contract is tried, and the technology there."""
        points = product(self.actions.scan_axes)
        return points, self.technology(points)

    def temptations(self, offer: Offer, stake: float, also: Floats | None = None) -> Temptations:
        """Scan every range, and climb each hill that might rise above the recommendation.

        `also` (n, dims) are points on hills that are too narrow for the scan.
        """
        also = offer.told[None][:0] if also is None else also
        key = offer.setting, stake, [x.tobytes() for x in (offer.told, *offer.atoms, also)]
        if self._latest is None or self._latest[0] != key:
            self._latest = key, self._temptations(offer, stake, also)
        return self._latest[1]

    def _temptations(self, offer: Offer, stake: float, also: Floats) -> Temptations:
        actions, (points, p), ranges = self.actions, self.scan, self.actions.ranges
        shape = [len(axis) for axis in actions.scan_axes]
        near = np.vstack([offer.told, actions.around(offer.told, _NEAR)])
        beside = self.utilities(offer, near)
        own = beside[0]
        gains = self.utilities(offer, points, p) - own
        is_peak, drop = (x.ravel() for x in peaks(gains.reshape(shape), ranges.tolist()))
        step = 1 / (max(shape[i] for i in ranges) - 1)
        found = np.flatnonzero(is_peak & (gains + drop > 0))
        # The hill that he is told to stand on has been looked at more closely.
        distance = (abs(points[found] - offer.told) / actions.width).max(1)
        found = found[(distance > step) | (gains[found] > 0)]
        found = found[np.argsort(-gains[found])[:_MOST_HILLS]]
        starts, radius = points[found], np.full(len(found), step)
        if beside.max() - own > _RESOLVED * stake:
            start = near[beside.argmax()]
            starts = np.vstack([starts, start])
            radius = np.append(radius, (abs(start - offer.told) / actions.width).max() / 2)
        starts, radius = np.vstack([starts, also]), np.append(radius, [_NEAR[-1]] * len(also))
        return self.climbed(offer, starts, radius, own, stake)

    def climbed(
        self, offer: Offer, starts: Floats, radius: Floats, own: float, stake: float
    ) -> Temptations:
        if not len(starts):
            return Temptations(starts, radius)
        actions, ranges = self.actions, self.actions.ranges
        low, width = actions.low[ranges], actions.width[ranges]
        origin = (starts[:, ranges] - low) / width

        def placed(hills: Ints, shares: Floats) -> Floats:
            points = np.repeat(starts[hills, None], shares.shape[1], axis=1)
            moved = np.where(shares == 1, actions.high[ranges], low + shares * width)
            unmoved = shares == origin[hills, None]  # a corner must stay exactly where it is
            points[..., ranges] = np.where(unmoved, points[..., ranges], moved)
            return points.reshape(-1, starts.shape[1]).clip(actions.low, actions.high)

        def heights(hills: Ints, shares: Floats) -> Floats:
            return self.utilities(offer, placed(hills, shares)).reshape(len(hills), -1) - own

        def is_done(_: Ints, gain: Floats, spread: Floats) -> Flags:
            enough = np.maximum(_RESOLVED * stake + 4 * np.spacing(abs(own)), _OF_GAIN * gain)
            return (spread <= enough) | (gain + 2 * spread < 0)

        tops, gains = climb(heights, origin, radius, is_done)
        order = np.argsort(-gains)[: np.count_nonzero(gains > 0)]
        return Temptations(placed(order, tops[order][:, None]), gains[order])
