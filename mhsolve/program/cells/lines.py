"""A linear bound on one step of a graph, from above or below as the sign of its weight asks.

    weight × step  ≤  weight × (its value at the anchor + offset + Σ slope × the argument's change)

A curve that bends the right way gives its tangent, and one that bends the wrong way its chord. So
a function that is concave by composition gets its tangent plane, and any other a plane whose error
shrinks with the square of the box.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from mhsolve.arrays import Flags, Floats
from mhsolve.formula.expression import OPERATIONS
from mhsolve.program.cells.enclosure import SMOOTH, Enclosure
from mhsolve.program.cells.graph import KINKS, Composite


class Line(NamedTuple):
    slopes: list[tuple[int, Any]]  # on earlier steps
    offset: Any = None  # None if the line is exact
    error: Any = None  # roughly the most by which it departs from the step


class Kink(NamedTuple):
    """The step is linear but for `factor` × max(u, 0), and max(u, 0) ≥ θ u for θ in [0, 1]."""

    u: list[tuple[int, float]]  # a signed sum of steps
    factor: float
    free: Flags  # where the box straddles a kink that bends the right way, so any θ will do
    theta: Floats


def line(at: Enclosure, i: int, weight: Floats, theta: Floats | None) -> tuple[Line, Kink | None]:
    op, args, _, _ = at.graph.steps[i]
    x, y, kink = args[0], args[-1], None
    if op in ("+", "-"):
        return Line([(x, 1.0), (y, 1.0 if op == "+" else -1.0)]), None
    if op in ("*", "/") and not at.graph.steps[y].axes:
        slope = at.value[y] if op == "*" else 1 / at.value[y]
        if np.isfinite(slope).all():
            return Line([(x, slope)]), None
        found = Line([(x, slope)], 0 * slope, 0.0)
    elif op in SMOOTH:
        found = _curve(at, i, weight)
    elif op == "*":
        found = _product(at, x, y, weight)
    elif op in KINKS:
        found, kink = _kink(at, i, weight, theta)
    elif op == "where":
        true, false = at.branches(x)
        chosen = np.where(true, at.value[args[1]], at.value[y])
        offset = np.where(true | false, chosen - at.value[i], np.nan)
        found = Line([(args[1], 1.0 * true), (y, 1.0 * false)], offset, 0.0)
    elif op == "floor":  # x − 1 ≤ floor(x) ≤ x
        offset = at.value[x] - at.value[i] - np.where(weight > 0, 0, 1)
        found = Line([(x, 1.0)], np.where(at.high[i] - at.low[i] > 1, offset, np.nan), 1.0)
    else:
        found = Line([], np.nan, 0.0)
    found = _or_level(at, i, weight, found)
    if i in at.graph.composites:
        found = _or_tangent(at, i, weight, found, at.graph.composites[i])
    return found, kink


def _or_level(at: Enclosure, i: int, weight: Floats, found: Line) -> Line:
    """Where the line is no use, the top or the bottom of the step's range."""
    level = np.where(weight >= 0, at.high[i], at.low[i]) - at.value[i]
    useful = np.isfinite(found.offset)
    for _, slope in found.slopes:
        useful = useful & np.isfinite(slope)
    if at.graph.steps[i].op not in KINKS:
        useful = useful & ~(weight * (found.offset - level) > 0)
    if useful.all():
        return found
    slopes = [(arg, np.where(useful, slope, 0.0)) for arg, slope in found.slopes]
    error = np.where(useful, found.error, at.high[i] - at.low[i])
    return Line(slopes, np.where(useful, found.offset, level), error)


def _curve(at: Enclosure, i: int, weight: Floats) -> Line:
    op, args, _, _ = at.graph.steps[i]
    touch, (low, high) = at.touch[i]
    start, power = at.value[args[0]], [at.value[arg] for arg in args[1:]]
    left, middle, right = (OPERATIONS[op](x, *power) for x in (low, touch, high))
    slope, curvature = _slope(op, touch, *power), _curvature(op, low, high, *power)
    offset = (middle - at.value[i]) + slope * (start - touch)
    error = np.maximum(
        abs(left - middle - slope * (low - touch)), abs(right - middle - slope * (high - touch))
    )
    if (chord := (weight * curvature > 0) & (high > low)).any():
        rise = (right - left) / (high - low)
        # Measured from the nearer end, since the further one may be huge.
        nearer = np.where(
            abs(left) < abs(right), left + rise * (start - low), right + rise * (start - high)
        )
        offset, slope = np.where(chord, nearer - at.value[i], offset), np.where(chord, rise, slope)
    if np.any(mixed := np.isnan(curvature)):
        # The mean value theorem. Each curve that turns does so at 0, unless it has a pole there.
        ends = [(_slope(op, x, *power) - slope) * (x - touch) for x in (low, high)]
        turn = _slope(op, 0.0 * touch, *power) - slope
        ends += [turn * (low - touch), turn * (high - touch)]
        extra = np.where(weight >= 0, np.max(ends, 0).clip(min=0), np.min(ends, 0).clip(max=0))
        offset = np.where(mixed, offset + (np.nan if op == "lgamma" else extra), offset)
    return Line([(args[0], slope)], offset, np.fmin(error, at.high[i] - at.low[i]))


def _slope(op: str, x: Floats, power: Any = None) -> Any:
    match op:
        case "^":
            return np.where(power == 0, 0.0, power * x ** (power - 1))
        case "exp" | "expm1":
            return np.exp(x)
        case "log" | "log1p":
            return 1 / (x if op == "log" else 1 + x)
        case "tanh":
            return np.cosh(x) ** -2
        case "erfc":
            return -2 / math.sqrt(math.pi) * np.exp(-(x**2))
    return OPERATIONS["polygamma"](0, x)


def _curvature(op: str, low: Floats, high: Floats, power: Any = None) -> Any:
    """Positive where the curve is convex from low to high, negative where concave, or NaN."""
    if op in ("exp", "expm1", "log", "log1p"):
        return 1.0 if op.startswith("exp") else -1.0
    if op == "lgamma":
        return np.where(low >= 0, 1.0, np.nan)
    side = np.where(low >= 0, 1.0, np.where(high <= 0, -1.0, np.nan))
    if op != "^":
        return side if op == "erfc" else -side
    side = np.where(power % 2 == 0, 1.0, side)
    pole = (power < 0) & (low < 0) & (high >= 0)
    return np.where(pole, np.nan, side) * np.sign(power * (power - 1))


def _product(at: Enclosure, x: int, y: int, weight: Floats) -> Line:
    """x y = x₀ y₀ + y₀ Δx + x₀ Δy + Δx Δy, and the last term is extreme at a corner."""
    dx, dy = ([end - at.value[i] for end in at.range(i)] for i in (x, y))
    corners = np.array(np.broadcast_arrays(*(a * b for a in dx for b in dy)))
    least, most = corners.min(0), corners.max(0)
    overflow = 0 * (at.value[x] * at.value[y])
    offset = np.where(weight >= 0, most, least) + overflow
    return Line([(x, at.value[y]), (y, at.value[x])], offset, most - least)


def _kink(at: Enclosure, i: int, weight: Floats, theta: Floats | None) -> tuple[Line, Kink]:
    op, args, _, _ = at.graph.steps[i]
    x, y = args[0], args[-1]
    if op == "abs":
        u, factor, (low, high), now = [(x, 1.0)], 2.0, at.range(x), at.value[x]
    else:
        u, factor = [(x, 1.0), (y, -1.0)], 1.0 if op == "max" else -1.0
        low, high = at.low[x] - at.high[y], at.high[x] - at.low[y]
        now = at.value[x] - at.value[y]
    straddles = ~(low >= 0) & ~(high <= 0)
    chord = straddles & (weight * factor > 0)
    free = straddles & ~chord
    chosen = np.where(free, now > 0 if theta is None else theta, low >= 0)
    theta = np.where(chord, high / (high - low), chosen)
    error = np.where(chord, -theta * low, 0.0)
    offset = factor * (theta * now - np.maximum(now, 0) + error)
    share = theta if op == "max" else 1 - theta
    slopes = [(x, 2 * theta - 1)] if op == "abs" else [(x, share), (y, 1 - share)]
    offset = offset + (OPERATIONS[op](*(at.value[arg] for arg in args)) - at.value[i])
    return Line(slopes, offset, abs(factor) * error), Kink(u, factor, free, theta)


def _or_tangent(at: Enclosure, i: int, weight: Floats, found: Line, whole: Composite) -> Line:
    """Where a product or an aggregate bends the right way as a whole, its tangent plane."""
    value, is_log = at.value[i], whole.kind == "log"
    inner = at.value[at.graph.steps[i].args[0]]
    curvature = at.value[whole.curvature] * (1 if is_log else np.sign(value))
    usable = (
        (weight * curvature < 0)
        & (inner != 0)
        & (at.touch[i][0] == inner if i in at.touch else True)
    )
    slopes, error = [], 0.0
    for base, power in zip(whole.bases, whole.powers):
        elasticity = at.value[power]
        if whole.kind == "ces":
            usable = usable & (elasticity > 0)
            elasticity = elasticity / inner
        change = elasticity * (1 if is_log else value)
        slopes.append((base, change / at.value[base]))
        usable = usable & (at.low[base] >= 0) & (at.value[base] > 0) & np.isfinite(slopes[-1][1])
        usable = usable & (at.value[base] >= at.low[base]) & (at.value[base] <= at.high[base])
        error = error + abs(change) * ((at.high[base] - at.low[base]) / at.value[base]) ** 2 / 8
    if not usable.any():
        return found
    slopes = [(base, np.where(usable, slope, 0.0)) for base, slope in slopes]
    slopes += [(arg, np.where(usable, 0.0, slope)) for arg, slope in found.slopes]
    error = np.where(usable, np.fmin(error, at.high[i] - at.low[i]), found.error)
    return Line(slopes, np.where(usable, 0.0, found.offset), error)
