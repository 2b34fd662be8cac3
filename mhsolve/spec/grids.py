"""`[grids]`: each role's variables, as lists or ranges."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mhsolve import limits
from mhsolve.arrays import Floats
from mhsolve.errors import refusal
from mhsolve.spec import spacing
from mhsolve.spec.problem import Grid, Role
from mhsolve.spec.reader import Section, describe, needed, reported

ROLES = ("compensation", "output", "action", "input", "allocation", "promise")
RANGE_KEYS = ("min", "max", "points", "step", "spacing", "continuous")
_CHOICES = ("compensation", "allocation")
_ASCENDING = (*_CHOICES, "promise")
_STARTING_POINTS = 21


class _Plan(NamedTuple):
    """A grid whose size is known, so that limits can be checked before it is made."""

    size: int
    make: Callable[[], Grid]


def declare_variables(section: Section, role: str) -> None:
    kind = f"{'an' if role[:1] in 'aeiou' else 'a'} {role} variable"
    for name in section.entries:
        section.reader.declare(name, kind, section.at(name))


def read_role(section: Section, role: str) -> Role:
    if section.broken:
        raise reported()
    attempts = [section.reader.attempt(_plan, section, name, role) for name in section.entries]
    plans = [needed(plan) for plan in attempts]
    limit = limits.PROMISES if role == "promise" else limits.GRID_POINTS
    size = math.prod(plan.size for plan in plans)
    if len(plans) > limits.VARIABLES:
        raise refusal(section.place, f"a role has a limit of {limits.VARIABLES} variables.")
    if size > limit:
        place = section.at(*section.entries) if len(plans) == 1 else section.place
        count = f"{size:,}" if size < 10**15 else "over 10^15"
        remedy = ", or set continuous = true" if role in _CHOICES else ""
        raise refusal(place, f"{count} points are past the limit of {limit:,}. Use fewer{remedy}.")
    return Role(tuple(plan.make() for plan in plans))


def _plan(section: Section, name: str, role: str) -> _Plan:
    entry = section.entries[name]
    if isinstance(entry, dict):
        return _plan_range(section.section(name).allow(RANGE_KEYS), name, role)
    if not isinstance(entry, list):
        raise refusal(
            section.at(name),
            f"found {describe(entry)}. A grid is a list such as [0, 1], or a range such as "
            "{ min = 0, max = 1, points = 11 }.",
        )
    if not entry:
        raise refusal(section.at(name), "the list is empty. Give at least one value.")
    return _Plan(len(entry), lambda: Grid(name, _listed_points(section, name, role)))


def _listed_points(section: Section, name: str, role: str) -> Floats:
    place = section.at(name)
    points = section.reader.numbers(section.entries[name], place) + 0.0  # no negative zero
    ascending = np.sort(points)
    repeats = ascending[1:] == ascending[:-1]
    if repeats.any():
        cause = f"{ascending[1:][repeats][0]:.10g} is listed more than once"
        if role not in _ASCENDING:
            raise refusal(place, f"{cause}. List each value once, with a point for decimals.")
        section.reader.warn(place, f"{cause}; repeats are dropped.")
    return ascending[np.append(True, ~repeats)] if role in _ASCENDING else points


def _plan_range(entry: Section, name: str, role: str) -> _Plan:
    attempt, remedy = entry.reader.attempt, "A range needs both min and max."
    ends = [attempt(entry.number, key, remedy=remedy) for key in ("min", "max")]
    logarithmic = entry.option("spacing", ("linear", "log")) == "log"
    sized = "points" in entry or "step" in entry
    continuous = entry.flag("continuous", default=not sized and role in _CHOICES)
    low, high = (needed(end) + 0.0 for end in ends)
    if entry.misspelt:
        raise reported()
    _check_range(entry, role, low, high, logarithmic, continuous)
    count, step = _count(entry, low, high)
    if low == high:
        return _Plan(1, lambda: Grid(name, np.array([low])))

    def make() -> Grid:
        points: Floats
        if logarithmic:
            with np.errstate(over="ignore"):
                points = np.geomspace(low, high, count)
        elif step is None:
            points = spacing.by_count(low, high, count)
        else:
            points = spacing.by_step(low, step, count)
            entry.reader.warn(
                entry.place,
                f"a step of {step:.10g} does not divide the range, so the last point is "
                f"{points[-1]:.10g}, short of {high:.10g}.",
            )
        if not (points[1:] > points[:-1]).all():
            raise refusal(entry.place, "the points are too close to tell apart. Use fewer.")
        return Grid(name, points, is_range=True, continuous=continuous, ends=(low, high))

    return _Plan(count, make)


def _check_range(
    entry: Section, role: str, low: float, high: float, logarithmic: bool, continuous: bool
) -> None:
    if low > high:
        cause = f"min ({low:.10g}) is above max ({high:.10g}). Swap them."
    elif math.isinf(high - low):
        cause = "the range is wider than the limit of about 1.8e308. Use larger units."
    elif "points" in entry and "step" in entry:
        cause = "give points or step, not both."
    elif logarithmic and low <= 0 <= high:
        cause = "a log grid cannot reach or cross zero. Raise min above 0, or use linear spacing."
    elif logarithmic and "step" in entry:
        cause = "a log grid has no constant step. Give points instead."
    elif role in _CHOICES:
        return
    elif continuous:
        cause = "only compensation and allocations can be continuous. Use more points instead."
    elif low < high and "points" not in entry and "step" not in entry:
        cause = "give points or step. Only compensation and allocations can be continuous."
    else:
        return
    raise refusal(entry.place, cause)


def _count(entry: Section, low: float, high: float) -> tuple[int, float | None]:
    """The number of points, and the step if it falls short of max."""
    if "step" in entry:
        step = entry.number("step")
        if step <= 0:
            raise refusal(entry.at("step"), f"must be above 0, but is {step:.10g}.")
        steps, fills = spacing.whole_steps(low, high, step)
        if steps == 0 and low < high:
            raise refusal(
                entry.at("step"),
                f"{step:.10g} is wider than the range from {low:.10g} to {high:.10g}. Use a "
                "smaller step, or `points` for a number of points.",
            )
        return steps + 1, None if fills else step
    count = entry.integer("points") if "points" in entry else _STARTING_POINTS
    if count < (2 if low < high else 1):
        raise refusal(
            entry.at("points"),
            f"{count} is too few. A range needs at least 2 points, or 1 if min equals max.",
        )
    return count, None
