"""An upper bound on a cell's function over each of many boxes, by a plane that lies above it.

Weights pass from the curves back to the variables, and each step is replaced by its line. A kink
that bends the right way, and an assumption about a switch, each leave one number free: a Lagrange
multiplier. Any values give a bound, and those are chosen that bring the plane lowest.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from mhsolve.arrays import Flags, Floats, Ints
from mhsolve.program.cells.batch import Cells
from mhsolve.program.cells.enclosure import Enclosure
from mhsolve.program.cells.graph import KINKS
from mhsolve.program.cells.lines import Kink, Line, line

_ROUNDING = 2.0**-52  # of one step, relative to its value
_SLOPE_ROUNDING = 4 * _ROUNDING  # of the plane's slope, relative to the sizes of its terms
_MOST_MULTIPLIERS = 3  # that are chosen together
_STEEPEST = 1e4  # an assumption's multiplier, in units of the function's change over the box
_HUGE = 1e100


class Multiplier(NamedTuple):
    """It adds s × u to the function, for any s from `low` to `high`. All are (rows, boxes)."""

    step: int
    u: list[tuple[int, Any]]  # a signed sum of steps
    value: Floats  # of u at the anchor
    low: Floats
    high: Floats
    now: Floats


class Plane:
    """`upper` (boxes,) is the bound, and `corner` (boxes, d) the move from the anchor to it."""

    def __init__(self, at: Enclosure, cells: Cells, down: Floats, up: Floats) -> None:
        """`down` and `up` (boxes, d) lead from the anchor to the ends of the box."""
        self.at, self.down, self.up = at, down, up
        self._theta: dict[int, Floats] = {}
        self._prices: dict[int, Floats] = {}
        coarse, undefined = self._weigh_curves(cells)
        self.upper = self._descend()
        for _ in range(3 if self._nested else 1):
            if not self._choose_multipliers():
                break
            self.upper = np.fmin(self.upper, self._descend())
        self.upper = np.fmin(np.fmin(np.maximum(self.upper, undefined), coarse), np.inf)
        self.upper[at.empty] = -np.inf

    def _weigh_curves(self, cells: Cells) -> tuple[Floats, Floats]:
        """Bounds from the curves' ranges: over the box, and where one that deters is undefined."""
        at = self.at
        self._seeds: list[tuple[int, Floats]] = []
        self._constant = np.zeros(at.count)
        coarse, drop = np.zeros(at.count), np.full(at.count, -np.inf)
        for curve, (payoff, weights, _) in zip(at.graph.curves, cells.terms):
            weight, (low, high) = weights.T, at.range(curve)
            top = _times(weight, np.where(weight > 0, high, low))
            if payoff.floor is not None:
                void, stand_in = at.void[curve], weight * payoff.floor
                partial = at.partial[curve] | np.isinf(low) | np.isinf(high)
                top = np.where(void, stand_in, np.where(partial, np.maximum(top, stand_in), top))
                fixed = void | (partial & (weight < 0))
                self._constant += np.where(fixed, top, 0.0).sum(0)
                weight = np.where(fixed, 0.0, weight)
                drop = np.maximum(
                    drop, np.where(partial & (weight > 0), stand_in - top, -np.inf).max(0)
                )
            coarse += (top + np.where(np.isfinite(top), 4 * _ROUNDING * abs(top), 0.0)).sum(0)
            self._seeds.append((curve, weight))
        return coarse, np.where(drop > -np.inf, coarse + drop, -np.inf)

    def _descend(self) -> Floats:
        """The bound at the present multipliers."""
        at, steps = self.at, self.at.graph.steps
        weights: dict[int, Floats] = {}
        sizes: dict[int, Floats] = {}  # what the weights would be if nothing cancelled

        def weigh(i: int, weight: Floats, size: Floats) -> None:
            if not steps[i].axes:
                return
            if len(weight) > len(at.value[i]):
                weight, size = weight.sum(0, keepdims=True), size.sum(0, keepdims=True)
            weights[i], sizes[i] = weights.get(i, 0.0) + weight, sizes.get(i, 0.0) + size

        self.height, rounding = self._constant.copy(), abs(self._constant)
        for i, weight in self._seeds:
            terms = _times(weight, at.value[i])
            self.height += terms.sum(0)
            rounding += abs(terms).sum(0)
            weigh(i, weight, abs(weight))
        self.offset = np.zeros(at.count)
        for i, u, value, _ in self._assumptions():
            price = self._prices.get(i, np.zeros(value.shape))
            size = sum(abs(at.value[arg]) for arg, _ in u)
            self.offset += _times(price, value).sum(0)
            rounding += _times(abs(price), size * (1 + (steps[i].value or 0) / _ROUNDING)).sum(0)
            for arg, sign in u:
                weigh(arg, price * sign, abs(price))

        self.weights, self.lines, self._kinks = weights, dict[int, Line](), dict[int, Kink]()
        self.slope, slack = np.zeros(self.up.shape), np.zeros(self.up.shape)
        for i in reversed(range(len(steps))):
            if i not in weights:
                continue
            weight, size = weights[i], sizes[i]
            if steps[i].op == "variable":
                self.slope[:, steps[i].value], slack[:, steps[i].value] = weight[0], size[0]
                continue
            self.lines[i], kink = line(at, i, weight, self._theta.get(i))
            slopes, offset, _ = self.lines[i]
            if kink is not None and kink.free.any():
                self._kinks[i] = kink
            rounding += _times(size, abs(at.value[i])).sum(0)
            if offset is not None:
                terms = _times(weight, offset)
                self.offset += terms.sum(0)
                rounding += abs(terms).sum(0)
            for arg, slope in slopes:
                weigh(arg, weight * slope, size * abs(slope))
        slack *= _SLOPE_ROUNDING
        rises, falls = (self.slope + slack) * self.up, (self.slope - slack) * self.down
        self.corner = np.where(rises > falls, self.up, self.down)
        self.rounding = _ROUNDING * rounding
        return self.height + self.offset + np.maximum(rises, falls).sum(1) + self.rounding

    @property
    def _nested(self) -> bool:
        """Whether one multiplier may change the effect of another, which takes further rounds."""
        return len(self._kinks) + bool(self.at.held) > 1

    def _assumptions(self) -> Iterator[tuple[int, list[tuple[int, Any]], Floats, Flags]]:
        """Each switch whose assumed outcome says u ≥ 0 or u = 0: u, its value, and where."""
        at = self.at
        for i, (cuts, top) in at.held.items():
            op, args, _, _ = at.graph.steps[i]
            if op == "==":
                cuts = cuts & (at.low[i] == 1)
            if not cuts.any():
                continue
            sign = np.where(at.low[i] == top, 1.0, -1.0)
            u = [(args[0], sign)] if op == "floor" else [(args[1], sign), (args[0], -sign)]
            value = sum(s * at.value[arg] for arg, s in u) - (sign * top if op == "floor" else 0)
            yield i, u, np.asarray(value), cuts

    def _multipliers(self) -> Iterator[Multiplier]:
        at = self.at
        for i, kink in self._kinks.items():
            end = np.where(kink.free, self.weights[i] * kink.factor, 0.0)
            value = np.asarray(sum(sign * at.value[arg] for arg, sign in kink.u))
            yield Multiplier(i, kink.u, value, end, 0 * end, _times(end, kink.theta))
        for i, u, value, cuts in self._assumptions():
            high = np.where(cuts, np.inf, 0.0)
            low = -high if at.graph.steps[i].op == "==" else np.zeros(high.shape)
            yield Multiplier(i, u, value, low, high, self._prices.get(i, np.zeros(high.shape)))

    def _choose_multipliers(self) -> bool:
        if not (multipliers := list(self._multipliers())):
            return False
        at, steps, d = self.at, self.at.graph.steps, self.up.shape[1]
        gradient: dict[int, Any] = {}  # of each step's line, (d, rows, boxes)
        for i in range(max(m.step for m in multipliers)):
            if steps[i].op == "variable":
                gradient[i] = np.eye(d)[:, steps[i].value, None, None]
            elif i in self.lines:
                gradient[i] = sum(gradient.get(a, 0.0) * s for a, s in self.lines[i].slopes)
        normals = [
            sum(gradient.get(a, 0.0) * s for a, s in m.u) + np.zeros((d, *m.low.shape))
            for m in multipliers
        ]
        value, low, high, now = (
            np.concatenate([np.broadcast_to(m[k], m.low.shape) for m in multipliers]).T
            for k in range(2, 6)
        )
        normal = np.concatenate(normals, axis=1).T  # (boxes, multipliers, d)
        chosen = _lowest(self.slope, self.down, self.up, value, normal, low, high, now)
        ends = np.cumsum([len(m.low) for m in multipliers])
        for m, s in zip(multipliers, np.split(chosen.T, ends[:-1])):
            if m.step in self._kinks:
                theta = np.where(m.low < 0, s / m.low, self._kinks[m.step].theta)
                self._theta[m.step] = np.clip(theta, 0, 1)
            else:
                self._prices[m.step] = s
        return at.count > 0

    def blame(self) -> tuple[Floats, dict[int, Floats]]:
        """How much of the plane's error is due to each variable (boxes, d), and to each switch."""
        at, steps = self.at, self.at.graph.steps
        blame: dict[int, Any] = {
            test: _HUGE * (at.low[test] < at.high[test]) for test in at.graph.tests
        }
        variables, switches = np.zeros(self.up.shape), {}
        for i in reversed(range(len(steps))):
            op, _, axis, axes = steps[i]
            due = blame.get(i)
            if i in self.lines and (error := self.lines[i].error) is not None:
                own = np.fmin(_times(abs(self.weights[i]), error), _HUGE)
                due = own if due is None else due + own
            if due is None or not axes:
                continue
            if op == "variable":
                variables[:, axis] = due[0]
                continue
            if i in at.held:
                switches[i] = due
            for arg, share in self._shares(i):
                part = due * share
                if len(part) > len(at.value[arg]):
                    part = part.sum(0, keepdims=True)
                blame[arg] = blame.get(arg, 0.0) + part
        return variables, switches

    def _shares(self, i: int) -> list[tuple[int, Any]]:
        """How the variation of a step divides among its arguments."""
        at, (op, args, _, _) = self.at, self.at.graph.steps[i]
        varying = [arg for arg in args if at.graph.steps[arg].axes]
        if op == "where":
            true, false = at.branches(args[0])
            return [(a, s) for a, s in zip(args, (~true & ~false, true, false)) if a in varying]
        if len(varying) == 1:
            return [(varying[0], 1.0)]
        widths = [np.fmin(at.high[arg] - at.low[arg], _HUGE) for arg in args]
        if op == "*":
            sizes = [np.minimum(np.maximum(-at.low[a], at.high[a]), _HUGE) for a in args]
            widths = [widths[0] * sizes[1], widths[1] * sizes[0]]
        elif op in KINKS:  # an argument that never counts is not to blame
            apart = [at.low[args[0]] >= at.high[args[1]], at.low[args[1]] >= at.high[args[0]]]
            idle = apart if op == "min" else apart[::-1]
            widths = [np.where(out, 0.0, width) for out, width in zip(idle, widths)]
        total = widths[0] + widths[1] + 1e-300
        return [(arg, width / total) for arg, width in zip(args, widths)]


def _times(weight: Floats, value: Any) -> Floats:
    """A weight of zero makes even an infinite or undefined value count for nothing."""
    return np.where(weight == 0, 0.0, weight * value)


def _lowest(
    slope: Floats,
    down: Floats,
    up: Floats,
    value: Floats,
    normal: Floats,
    low: Floats,
    high: Floats,
    now: Floats,
) -> Floats:
    """The s (boxes, k) that minimises s · value + the top of (slope + (s − now) · normal) · Δx.

    That is a small linear program. Its vertices are tried, for the few that matter most.
    """
    width = up - down
    swing = (abs(normal) * width[:, None]).sum(2)
    # Where the seam misses the box, a steep multiplier shows it.
    steep = _STEEPEST * ((abs(slope) * width).sum(1, keepdims=True) + 1e-6) / (swing + abs(value))
    low, high = np.where(np.isinf(low), -steep, low), np.where(np.isinf(high), steep, high)
    reach = (high - low) * (swing + abs(value))
    reach = np.where(np.isfinite(reach), reach, 0.0)
    count, order = np.minimum((reach > 0).sum(1), _MOST_MULTIPLIERS), np.argsort(-reach, axis=1)
    chosen = now.copy()
    for k in range(1, count.max() + 1):
        if not len(boxes := np.flatnonzero(count == k)):
            continue
        at = boxes[:, None], order[boxes, :k]
        b, least, most = normal[at], low[at], high[at]
        base = slope[boxes] - np.einsum("nk,nkd->nd", now[at], b)
        # At a vertex k of these hold: the plane is level along an axis, or an s is at an end.
        units = np.broadcast_to(np.eye(k), (len(boxes), k, k))
        rows = np.concatenate([b.swapaxes(1, 2), units, units], axis=1)
        sides = np.concatenate([-base, least, most], axis=1)
        vertices = _vertices(b.shape[2], k)
        s = np.nan_to_num(_cramer(rows[:, vertices], sides[:, vertices]))
        s = np.clip(s, least[:, None], most[:, None])
        tilt = base[:, None] + s @ b
        top = np.maximum(tilt * up[boxes, None], tilt * down[boxes, None]).sum(2)
        top += np.einsum("nvk,nk->nv", s, value[at])
        top += _SLOPE_ROUNDING * np.einsum("nvk,nk->nv", abs(s), swing[at])
        chosen[at] = s[np.arange(len(boxes)), np.fmin(top, np.inf).argmin(1)]
    return chosen


@cache
def _vertices(d: int, k: int) -> Ints:
    every = itertools.combinations(range(d + 2 * k), k)
    return np.array([rows for rows in every if not any(r >= d and r + k in rows for r in rows)])


def _cramer(matrix: Floats, sides: Floats) -> Floats:
    """Solve systems of up to three equations. Unlike LAPACK, it lets singular ones pass."""
    k = matrix.shape[-1]
    if k == 1:
        return sides / matrix[..., 0]
    columns = [matrix[..., j] for j in range(k)]
    if k == 2:
        duals = [columns[1][..., ::-1] * [1, -1], columns[0][..., ::-1] * [-1, 1]]
    else:
        duals = [np.cross(columns[j - 2], columns[j - 1]) for j in range(3)]
    volume = (duals[0] * columns[0]).sum(-1, keepdims=True)
    return np.stack([(dual * sides).sum(-1) for dual in duals], -1) / volume
