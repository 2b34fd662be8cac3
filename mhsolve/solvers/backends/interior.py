"""A sparse interior-point method: maximise f(x) subject to c(x) ≥ 0 or = 0, and bounds on x.

It takes Newton steps on the barrier problem with exact second derivatives, and accepts them by a
filter, as IPOPT does. Two things set it apart from a library's:

- Rows may come and go between steps, so that a problem with n² of them is solved in one run.
- Each step is a proximal one in the multipliers, so that it does no harm when more rows bind than
  there are variables.

The problem must be scaled so that what matters in each variable and each row is about 1.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from mhsolve.arrays import Flags, Floats
from mhsolve.solvers.backends.newton_system import Derivatives, NewtonSystem
from mhsolve.watch import Watch

FINE = 1e-12  # an error that leaves the audit's 1e-9 room for many rows
_PROXIMITY = 1e-9  # a row gives way by this much for each unit that its multiplier moves
_LEAST_PROXIMITY = 1e-13  # with less, the factors are all rounding
_INSIDE = 1e-2  # the furthest that a start is moved from its bounds
_SHORTEST = 1e-4  # of the longest step: a line search goes no further
_PATIENCE = 80  # steps without progress
_LATE = 1e-7  # a barrier below which a quarter as many show that it is stuck
_REOPENED = 1e-8  # the least barrier once a violated row has come, or the steps would jam
_NEAR = 1e-5  # an error at which it is plain which maximum is being reached
_LONGEST_WAIT = 4  # steps
_MOST_PRICE = 1e11  # a multiplier beyond this shows that the rows cannot be met from here
_LAST_STEPS = 4  # the same, once only rounding can be in the way


class Smooth(Protocol):
    low: Floats  # (variables,), finite
    high: Floats
    equal: Flags  # (rows,)
    firm: int  # the rows after this many are inequalities that may be eased

    def values(self, x: Floats) -> tuple[float, Floats]:
        """f and c. NaN marks a point at which the problem is not defined."""

    def derivatives(self, x: Floats, z: Floats) -> Derivatives: ...

    def revise(self, x: Floats, c: Floats, eased: float) -> Flags | None:
        """Perhaps drop rows, and append others. If so, return which of the old ones are kept."""


class End(NamedTuple):
    x: Floats
    z: Floats  # the rows' multipliers
    binds: Flags  # the rows whose multiplier outweighs their slack
    error: float  # in the conditions for an optimum
    steps: int
    beaten: bool = False  # it gave up on `Route.to_beat`


@dataclass
class _Point:
    """The bounds are inequalities like the rest, with slacks and multipliers after the rows'."""

    x: Floats
    f: float
    c: Floats
    slack: Floats  # 1 for an equality, which has none
    z: Floats


class Route(NamedTuple):
    """How to go. Where there are several local maxima, it decides which one is reached."""

    barrier: float = 1e-2  # the first. A small one keeps near a good start
    # On the way, rows are relaxed by this many times the barrier. That opens up a feasible set that
    # is pinched, as it is where two types share a bundle.
    ease: float = 0.0
    room: float = 1.0  # the least slack that a row starts with, if less than the barrier
    accuracy: float = FINE
    most_steps: int = 600
    to_beat: float = -np.inf  # it gives up once it is clear that f will end no higher


def maximise(problem: Smooth, start: Floats, watch: Watch, route: Route) -> End:
    """A local maximum, or the nearest that it came."""
    return _Run(problem, start, route).finished(watch)


class _Run:
    def __init__(self, problem: Smooth, start: Floats, route: Route) -> None:
        self.problem, self.route, barrier = problem, route, route.barrier
        self.mu, self.last_mu = barrier, route.accuracy / 10
        self.proximity = _PROXIMITY
        self.system, margin = NewtonSystem(), min(_INSIDE, barrier)
        room = margin * np.minimum(problem.high - problem.low, 1)
        x = np.clip(start, problem.low + room, problem.high - room)
        f, c = self._values(x)
        slack = np.where(problem.equal, 1, np.maximum(abs(c), min(margin, route.room)))
        slack = np.concatenate([slack, x - problem.low, problem.high - x])
        self.now = _Point(x, f, c, slack, barrier / slack)
        self.now.z[: len(c)][problem.equal] = 0
        self._count_rows()

    def _count_rows(self) -> None:
        self.rows = len(self.problem.equal)
        self.bounded = np.append(~self.problem.equal, np.ones(2 * len(self.now.x), bool))
        self.filter: list[tuple[float, float]] = []

    @property
    def _eased(self) -> float:
        return self.route.ease * max(self.mu - self.last_mu, 0)

    def _values(self, x: Floats) -> tuple[float, Floats]:
        f, c = self.problem.values(x)
        c[self.problem.firm :] += self._eased
        return f, c

    def finished(self, watch: Watch) -> End:
        best, progress, least, beaten = self._end(np.inf), 0, np.inf, False
        due = wait = 0  # the search for new rows is costly, and grows rarer while it finds none
        for step in range(self.route.most_steps):
            watch.work["Newton steps"] += 1
            watch.check()
            if step >= due or least < _LATE:
                if self._revised():
                    best, least, progress, wait = self._end(np.inf), np.inf, step, 0
                due = step + (wait := min(wait + 1, _LONGEST_WAIT))
            now = self.now
            slopes = self.problem.derivatives(now.x, now.z[: self.rows])
            pull = slopes.pattern.transposed_times(slopes.jacobian, now.z)
            size = slopes.pattern.transposed_times(abs(slopes.jacobian), abs(now.z))
            low, high = now.z[self.rows :].reshape(2, -1)
            unbalanced = abs(slopes.gradient + pull + low - high) / (1 + size + low + high)
            error = np.append(unbalanced, abs(self._missed(now))).max()
            products = (now.slack * now.z)[self.bounded]
            if not np.isfinite(whole := np.max([error, products.max(), self._eased])):
                break
            if whole < _LATE <= least and due - wait < step:
                least, progress = whole, step  # from here on, rows are revised at every point
                continue
            if whole < best.error:
                best = self._end(whole)
            if whole < least / 2:
                least, progress = whole, step
            patience = _PATIENCE if self.mu > _LATE else _PATIENCE // 4
            patience = patience if best.error > 1e3 * FINE else _LAST_STEPS
            is_infeasible = error > _NEAR and abs(now.z[: self.rows]).max(initial=0) > _MOST_PRICE
            if whole <= self.route.accuracy or step > progress + patience or is_infeasible:
                break
            # Complementarity and the rows' misses bound what is left to gain, near a maximum.
            left = products.sum() + abs(now.z[: self.rows]) @ abs(self._missed(now))
            if beaten := bool(whole < _NEAR and now.f + left < self.route.to_beat):
                break
            while (
                self.mu > self.last_mu and max(error, abs(products - self.mu).max()) <= 10 * self.mu
            ):
                self.mu = max(min(0.2 * self.mu, self.mu**1.25), self.last_mu)
                self.filter, progress = [], step
                if self.route.ease:
                    now.f, now.c = self._values(now.x)
            if not self._step(slopes, slopes.gradient + pull):
                break
        return best._replace(steps=step, beaten=beaten)

    def _end(self, error: float) -> End:
        now, rows = self.now, self.rows
        binds = (now.z > now.slack)[:rows] | self.problem.equal
        return End(now.x, now.z[:rows], binds, float(error), 0)

    def _revised(self) -> bool:
        now = self.now
        if (kept := self.problem.revise(now.x, now.c, self._eased)) is None:
            return False
        now.f, now.c = self._values(now.x)
        if not self.route.ease and (now.c[kept.sum() :] < 0).any():
            self.mu = max(self.mu, _REOPENED)
        slack = np.maximum(abs(now.c[kept.sum() :]), self.mu)
        rows, bounds = slice(self.rows), slice(self.rows, None)
        now.slack = np.concatenate([now.slack[rows][kept], slack, now.slack[bounds]])
        now.z = np.concatenate([now.z[rows][kept], self.mu / slack, now.z[bounds]])
        self._count_rows()
        return True

    def _missed(self, point: _Point) -> Floats:
        return point.c - np.where(self.problem.equal, 0, point.slack[: self.rows])

    def _merit(self, point: _Point) -> tuple[float, float]:
        """How far the rows are missed, and the barrier problem's objective."""
        barrier = self.mu * np.log(point.slack).sum()
        return float(abs(self._missed(point)).sum()), point.f + barrier

    def _step(self, slopes: Derivatives, force: Floats) -> bool:
        """`force` is the slope of the Lagrangian, but for the bounds. False if it cannot move."""
        now, rows, bounded = self.now, self.rows, self.bounded
        give, centre = (np.where(bounded, v / now.z, 0) for v in (now.slack, self.mu))
        stiffness = (1 / give[rows:]).reshape(2, -1).sum(0)
        if not self.system.factor(slopes, stiffness, give[:rows] + self.proximity):
            return False
        low, high = (self.mu / now.slack[rows:]).reshape(2, -1)
        dx, dz = self.system.solve(force + low - high, centre[:rows] - now.c)
        ds = np.where(bounded, centre - now.slack, 0)[:rows] - give[:rows] * dz
        ds = np.concatenate([ds, dx, -dx])
        dz = np.append(dz, ((self.mu - now.z * ds) / now.slack - now.z)[rows:])

        trial, length = self._search(dx, ds, slopes.gradient)
        if trial is None:
            return False
        z = now.z + np.where(bounded, self._longest(now.z[bounded], dz[bounded]), length) * dz
        central = self.mu / trial.slack
        trial.z = np.where(bounded, np.clip(z, 1e-8 * central, 1e8 * central), z)
        # Where nearly parallel rows bind, the multipliers have far to go, which this would stall.
        before, after = (abs(self._missed(point)).max(initial=0) for point in (now, trial))
        given = self.proximity * abs(dz[:rows]).max(initial=0)
        if length > 0.5 and min(after, 2 * given) > max(before / 2, self.mu / (1 + z.max())):
            self.proximity = max(self.proximity / 10, _LEAST_PROXIMITY)
        self.now = trial
        return True

    def _longest(self, values: Floats, moves: Floats) -> float:
        """The longest step, up to 1, that leaves a little of each positive value."""
        most = max(0.99, 1 - self.mu)
        return float(most / max((-moves / values).max(), most))

    def _moved(self, dx: Floats, ds: Floats, length: float) -> _Point:
        problem, now = self.problem, self.now
        x = np.clip(now.x + length * dx, problem.low, problem.high)
        f, c = self._values(x)
        slack = now.slack + length * ds
        own = slack[: self.rows]  # a row with more room than its slack says may keep it
        own[:] = np.where(problem.equal, 1, np.maximum(own, c))
        return _Point(x, f, c, slack, now.z)

    def _search(self, dx: Floats, ds: Floats, gradient: Floats) -> tuple[_Point | None, float]:
        """Halve the step until it beats each point of the filter in one of the two merits."""
        now, size = self.now, len(dx)
        missed, height = self._merit(now)
        rise = gradient @ dx + self.mu * (ds / now.slack).sum()
        noise = 1e-14 * (abs(height) + size)

        def accepted(misses: float, reached: float) -> bool:
            dominated = any(misses >= m + noise and reached <= h - noise for m, h in self.filter)
            if dominated or misses > max(2 * missed, size):
                return False
            # Where the rows nearly hold, the objective must rise. The powers are IPOPT's.
            if missed <= 1e-4 * size and rise > 0 and length * rise**2.3 > missed**1.1:
                return bool(reached >= height + 1e-8 * length * rise - noise)
            if misses <= (1 - 1e-5) * missed or reached >= height + 1e-5 * missed - noise:
                self.filter.append((missed, height))
                return True
            return False

        length = longest = self._longest(now.slack, ds)
        while length > 1e-14:
            trial = self._moved(dx, ds, length)
            if np.isfinite(merit := self._merit(trial)).all():
                if accepted(*merit):
                    return trial, length
                if length < _SHORTEST * longest:
                    self.filter = []
                    return trial, length
            length /= 2
        return None, 0.0
