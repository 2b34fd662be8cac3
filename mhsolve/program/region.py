"""The choices that pass the `always` tests, cell by cell.

Cells that allow the same choices share a number. On a range, a comparison that is monotone in one
variable becomes an exact limit of that variable.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from copy import copy
from typing import Any, NamedTuple

import numpy as np

from mhsolve import limits
from mhsolve.arrays import Flags, Floats, Ints, distinct_contexts, pick
from mhsolve.errors import refusal
from mhsolve.formula.calculus import breaks, derivative, enclose, seams
from mhsolve.formula.expression import OPERATIONS, Expr
from mhsolve.program.space import Space
from mhsolve.tolerances import INSIDE_RANGE, SAME_NUMBER

_COMPARISONS = ("<", "<=", "==", "!=")
_PIECES = 16  # of a range, over each of which a slope's sign is proved
_HALVINGS = 200  # enough to reach the last digit, or else INSIDE_RANGE
_SEGMENTS = 200  # between points of the scan, on which the edge of a thin region is sought
_MOST_LIMITS = 300  # that all join the points of a scan


class Requirement(NamedTuple):
    name: str
    place: str
    test: Expr
    passes_if_undefined: bool = False  # which leaves the complaint to a payoff


class Region:
    def __init__(
        self, requirements: Sequence[Requirement], context: Mapping[str, Floats], space: Space
    ) -> None:
        """Its `space` is the one given, with the limits among its points."""
        self.requirements, self.space = tuple(requirements), space
        names = {name for requirement in requirements for name in requirement.test.names}
        self.context = {name: values for name, values in context.items() if name in names}
        # `number` broadcasts over (actions, settings, outputs, 1).
        self.number, self.arguments = distinct_contexts(self.context)
        count = int(self.number.max()) + 1
        self.low, self.high = np.tile(space.low, (count, 1)), np.tile(space.high, (count, 1))
        tests = [test for r in requirements for test in conjuncts(r.test)]
        # The tests that the limits do not express, and whether those are all about grids.
        self.remaining = [test for test in tests if not self._limit(test)]
        self.is_box = not any(test.names & set(space.free_names) for test in self.remaining)
        self.allowed = self._tabulate()  # (numbers, points of the space)
        if self.is_box:
            self._merge_equals()
        if space.free_names:
            self._scan_at_limits()

    def on(self, space: Space) -> Region:
        """The same region, over other points of the same ranges."""
        twin = copy(self)
        twin.space = space.including(self._corners(np.ones(len(self.low), bool)), self.space.free)
        twin.allowed = twin._tabulate()
        return twin

    @property
    def is_everything(self) -> bool:
        whole = (self.low == self.space.low).all() and (self.high == self.space.high).all()
        return bool(self.is_box and whole and self.allowed.all())

    @property
    def is_empty(self) -> Flags:
        """For each number, whether nothing at all is allowed."""
        return ~np.asarray(self.allowed.any(1))

    def admits(self, number: Ints, x: Floats) -> Flags:
        """Whether cells with these numbers (...) allow the choices x (..., d)."""
        values = {name: column[number] for name, column in self.arguments.items()}
        values |= {name: x[..., i] for i, name in enumerate(self.space.names)}
        passed = np.ones(np.broadcast_shapes(number.shape, x.shape[:-1]), bool)
        for requirement in self.requirements:
            passed &= passes(requirement, values) == 1
        return passed

    def failed(self, action: int, setting: int, output: Ints, x: Floats) -> list[int]:
        """The requirements that some of these choices fail, by the tests as written."""
        cell = (action, setting, output, 0)
        values = {name: pick(array, cell) for name, array in self.context.items()}
        values |= dict(zip(self.space.names, x.T))
        return [i for i, r in enumerate(self.requirements) if not np.all(passes(r, values) == 1)]

    def _tabulate(self) -> Flags:
        space, count = self.space, len(self.low)
        if count * space.size > limits.TABLE_ENTRIES:
            raise refusal(
                self.requirements[0].place,
                f"testing it takes {count:,} × {space.size:,} numbers, past the limit of "
                f"{limits.TABLE_ENTRIES:,}. Use coarser grids.",
            )
        upright = (-1,) + (1,) * len(space.axes)
        values = {name: column.reshape(upright) for name, column in self.arguments.items()}
        values |= space.mesh()
        verdicts = [passes(requirement, values) for requirement in self.requirements]
        allowed = np.ones((count, *space.shape), bool)
        for verdict in verdicts:
            allowed &= verdict != 0
        for i, name in enumerate(space.names):
            low, high = (end[:, i].reshape(upright) for end in (self.low, self.high))
            allowed &= (values[name] >= low) & (values[name] <= high)
        for requirement, verdict in zip(self.requirements, verdicts):
            if (undefined := allowed & np.isnan(verdict)).any():
                where = np.unravel_index(undefined.argmax(), undefined.shape)
                used = sorted(requirement.test.names)
                at = ", ".join(
                    f"{n} = {pick(np.array(values[n], ndmin=len(where)), where):.10g}" for n in used
                )
                raise refusal(
                    requirement.place,
                    f"it is undefined at {at}. Keep the grids clear of that point, or rule it out "
                    "with another `always` test.",
                )
        return allowed.reshape(count, -1)

    def _limit(self, test: Expr) -> bool:
        """Narrow the limits by one test. False if limits cannot express it."""
        free = [name for name in self.space.free_names if name in test.names]
        if (
            not free
            or test.op not in ("<", "<=", "==")
            or len(test.names & set(self.space.names)) > 1
        ):
            return False
        name, (lesser, greater) = free[0], test.args
        axis, slack = self.space.names.index(name), greater - lesser
        trend = self._trend(slack, name, axis)
        if trend is None:
            return False
        low, high = self.low[:, axis], self.high[:, axis]
        for sign in (1, -1) if test.op == "==" else (1,):
            rising = sign * trend > 0
            edge = self._edge(
                test, sign, name, np.where(rising, high, low), np.where(rising, low, high)
            )
            low, high = np.where(rising, edge, low), np.where(rising, high, edge)
        # The two edges of an equation may cross by a rounding error. The test itself then decides.
        self.low[:, axis], self.high[:, axis] = np.minimum(low, high), high
        return True

    def _trend(self, slack: Expr, name: str, axis: int) -> Ints | None:
        """For each number, +1 or −1 if the slack provably never falls or never rises."""
        if any(node.op not in ("min", "max", "abs") for node in breaks(slack, [name])):
            return None
        cuts = np.linspace(self.low[:, axis], self.high[:, axis], _PIECES + 1)
        boxes: dict[str, Any] = {n: (column, column) for n, column in self.arguments.items()}
        least, most = enclose(derivative(slack, name), boxes | {name: (cuts[:-1], cuts[1:])})
        rises, falls = (
            np.all(np.broadcast_to(x, cuts[1:].shape), 0) for x in (least >= 0, most <= 0)
        )
        return np.where(rises, 1, -1) if (rises | falls).all() else None

    def _edge(self, test: Expr, sign: int, name: str, good: Floats, bad: Floats) -> Floats:
        """The point nearest `bad` at which a monotone test holds; `good` if it holds nowhere."""
        lesser, greater = test.args[::sign]
        strict, width = test.op == "<", self.space.width[self.space.names.index(name)]

        def holds(x: Floats) -> Flags:
            values = self.arguments | {name: x}
            left, right = lesser(values), greater(values)
            return np.broadcast_to(left < right if strict else left <= right, x.shape)

        whole, start, end = holds(bad), good, bad
        other = next(
            (y for x, y in (test.args, test.args[::-1]) if x.op == "name" and x.value == name), None
        )
        if other is not None and name not in other.names:
            good = other(self.arguments) + 0 * good
        else:
            for _ in range(_HALVINGS):
                middle = (good + bad) / 2
                if np.all(whole | (middle == good) | (middle == bad)):
                    break
                passed = holds(middle)
                good, bad = np.where(passed, middle, good), np.where(passed, bad, middle)
        if strict:  # far enough inside that the two sides are not the same number
            step = np.maximum(INSIDE_RANGE * width, 4 * SAME_NUMBER * abs(good))
            for _ in range(_PIECES):
                inside = good + np.sign(start - end) * step
                clear = _verdict(test, self.arguments | {name: inside}) == 1
                if np.all(clear | ~holds(start)):
                    break
                step = np.where(clear, step, 100 * step)
            good = inside
        good = np.where(np.isnan(good), end, good)
        return np.where(whole, end, np.clip(good, np.minimum(start, end), np.maximum(start, end)))

    def _merge_equals(self) -> None:
        packed = [
            np.packbits(self.allowed, axis=1),
            self.low.view(np.uint8),
            self.high.view(np.uint8),
        ]
        if self.space.free_names:  # a cell with no point of the scan may or may not be empty
            packed.append(np.packbits(self._at_limits(), axis=1))
        keys = np.hstack(packed)
        _, kept, merged = np.unique(keys.view(f"V{keys.shape[1]}").ravel(), True, True)
        self.number, self.allowed = merged[self.number], self.allowed[kept]
        self.low, self.high = self.low[kept], self.high[kept]
        self.arguments = {name: column[kept] for name, column in self.arguments.items()}

    def _at_limits(self) -> Flags:
        """Whether each point of the grids is allowed, with the ranges at their lower limits."""
        space = self.space
        grids = Space.of(
            space.names, [a[:1] if f else a for a, f in zip(space.axes, space.free)], 0 * space.free
        )
        x = np.where(space.free, self.low[:, None], grids.points(np.arange(grids.size)))
        return self.admits(np.arange(len(x))[:, None], x)

    def _corners(self, wanted: Flags) -> Floats:
        """The limits of the cells that are `wanted`, and a point that each allows."""
        if wanted.sum() > _MOST_LIMITS:
            wanted = wanted & (self.allowed.sum(1) <= _MOST_LIMITS)
        points = [self.low[wanted], self.high[wanted]]
        if not self.is_box:
            points.append(self.space.points(self.allowed[wanted].argmax(1)))
        return np.concatenate(points)

    def _on_an_edge(self, number: int) -> Floats:
        """At most one allowed point (n, d), found by bisecting to a seam of some test.

        A scan can miss a thin region, such as that of c == 2 * d + 0.1, altogether.
        """
        space, random = self.space, np.random.default_rng(0)
        known = {name: column[number] for name, column in self.arguments.items()}
        ends = space.points(random.integers(space.size, size=(2, _SEGMENTS)))
        ends[1, ::2] = space.low  # in a wide range, few other points are on the near side
        ends = np.clip(np.where(space.free, ends, ends[0]), self.low[number], self.high[number])
        for _, u in (seam for test in self.remaining for seam in seams(test, space.free_names)):
            start, end = ends
            side = u(known | dict(zip(space.names, start.T))) > 0
            for _ in range(_HALVINGS):
                middle = (start + end) / 2
                same = ((u(known | dict(zip(space.names, middle.T))) > 0) == side)[:, None]
                start, end = np.where(same, middle, start), np.where(same, end, middle)
            x = np.concatenate([start, end])
            if (allowed := self.admits(np.array(number), x)).any():
                return x[allowed][:1]
        return ends[0, :0]

    def _scan_at_limits(self) -> None:
        few = len(self.low) * len(self.space.free_names) ** 3 <= _MOST_LIMITS
        corners = self._corners(self.is_empty | few)
        self.space = self.space.including(corners, self.space.free)
        self.allowed = self._tabulate()
        if self.is_box:
            return
        if edges := [self._on_an_edge(n) for n in np.flatnonzero(self.is_empty).tolist()]:
            self.space = self.space.including(np.concatenate(edges), self.space.free)
            self.allowed = self._tabulate()
        for number in np.flatnonzero(self.is_empty).tolist():
            boxes: dict[str, Any] = {n: (x[number],) * 2 for n, x in self.arguments.items()}
            boxes |= dict(zip(self.space.names, zip(self.low[number], self.high[number])))
            if not any(enclose(r.test, boxes)[1] == 0 for r in self.requirements):
                at = ", ".join(f"{n} = {x[number]:.10g}" for n, x in self.arguments.items())
                raise refusal(
                    "constraints.always",
                    f"no choice was found that passes every test{f' where {at}' if at else ''}, "
                    "yet it could not be proved that there is none. Narrow the ranges toward the "
                    "choices that are allowed, or put them on grids.",
                )


def conjuncts(test: Expr) -> Iterator[Expr]:
    """The tests that `and` joins, which the parser writes as where(x, y, 0)."""
    if test.op == "where" and test.args[2].equals(0):
        yield from conjuncts(test.args[0])
        yield from conjuncts(test.args[1])
    elif test.op == "!=" and test.args[1].equals(0) and test.args[0].op == "where":
        yield from conjuncts(test.args[0])
    else:
        yield test


def passes(requirement: Requirement, values: Mapping[str, Any]) -> Any:
    """1, 0, or NaN where the test is undefined."""
    verdict = _verdict(requirement.test, values)
    undefined = 1.0 if requirement.passes_if_undefined else np.nan
    return np.where(np.isnan(verdict), undefined, verdict != 0)


def _verdict(test: Expr, values: Mapping[str, Any]) -> Any:
    """The test's value, taking two sides that differ only by rounding to be equal."""

    def visit(node: Expr, args: list[Any]) -> Any:
        if not args:
            return values[node.value] if node.op == "name" else node.value
        if node.op in _COMPARISONS:
            x, y = args
            same = abs(x - y) <= SAME_NUMBER * np.minimum(abs(x), abs(y))
            args = [np.where(same, y, x), y]
        return OPERATIONS[node.op](*args)

    with np.errstate(all="ignore"):
        return test.fold(visit)
