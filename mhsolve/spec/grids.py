"""`[grids]`: each role's variables, as lists, labels or ranges."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mhsolve import limits
from mhsolve.arrays import Floats
from mhsolve.errors import refusal
from mhsolve.spec import spacing
from mhsolve.spec.labels import are_labels
from mhsolve.spec.problem import Grid, Role
from mhsolve.spec.ranges import GRID_FORMS, range_table
from mhsolve.spec.reader import LIST, PARAMETER, TYPE_PARAMETER, Section, describe, needed, reported

RANGE_KEYS = ("min", "max", "points", "step", "spacing", "continuous")
_STARTING_POINTS = 21
_INTERVALS = 200  # of a continuous output
_LIMITS = {"promise": limits.PROMISES, "type": limits.TYPES, "state": limits.STATES}


class _Use(NamedTuple):
    """What a role's grids are for."""

    role: str
    ascending: bool  # the order of a list is ours to choose
    continuous: bool  # a range may be


class _Plan(NamedTuple):
    """A grid whose size is known, so that limits can be checked before it is made."""

    size: int
    make: Callable[[], Grid]


def declare_variables(section: Section, role: str) -> None:
    reader = section.reader
    for name, entry in section.entries.items():
        kind = f"{'an' if role[:1] in 'aeiou' else 'a'} {role} variable"
        reader.declare(name, TYPE_PARAMETER if role == "type" else kind, section.at(name))
        if isinstance(entry, list) and entry and isinstance(entry[0], str) and role != "promise":
            parameters = {n for n, kind in reader.kinds.items() if kind in (PARAMETER, LIST)}
            if are_labels(entry, parameters | reader.strays):
                reader.labels[name] = tuple(entry)


def read_role(section: Section, role: str, is_choice: bool, continuous: Collection[str]) -> Role:
    """`continuous` lists the roles whose ranges may be."""
    if section.broken:
        raise reported()
    use = _Use(role, is_choice or role == "promise", role in continuous)
    attempts = [section.reader.attempt(_plan, section, name, use) for name in section.entries]
    plans = [needed(plan) for plan in attempts]
    limit = _LIMITS.get(role, limits.GRID_POINTS)
    size = math.prod(plan.size for plan in plans)
    if len(plans) > limits.VARIABLES:
        raise refusal(section.place, f"a role has a limit of {limits.VARIABLES} variables.")
    if size > limit:
        place = section.at(*section.entries) if len(plans) == 1 else section.place
        count = f"{size:,}" if size < 10**15 else "over 10^15"
        remedy = ", or leave out points and step to make it continuous" if is_choice else ""
        noun = "types" if role == "type" else "points"
        raise refusal(place, f"{count} {noun} are past the limit of {limit:,}. Use fewer{remedy}.")
    return Role(tuple(plan.make() for plan in plans))


def _plan(section: Section, name: str, use: _Use) -> _Plan:
    entry, place = section.entries[name], section.at(name)
    if isinstance(entry, dict):
        return _plan_range(section.section(name).allow(RANGE_KEYS), name, use)
    if keys := range_table(entry):
        return _plan_matlab(Section(section.reader, place, keys), name, use)
    if not isinstance(entry, list):
        raise refusal(place, f"found {describe(entry)}. {GRID_FORMS}")
    if not entry:
        raise refusal(place, "the list is empty. Give at least one value.")
    if labels := section.reader.labels.get(name):
        if len(set(labels)) < len(labels):
            twice = next(word for i, word in enumerate(labels) if word in labels[:i])
            raise refusal(place, f"'{twice}' is listed more than once. List each label once.")
        return _Plan(len(labels), lambda: Grid(name, np.arange(float(len(labels))), labels=labels))
    return _Plan(len(entry), lambda: Grid(name, _listed_points(section, name, use)))


def _plan_matlab(entry: Section, name: str, use: _Use) -> _Plan:
    """Such a range may run downwards."""
    first, last = entry.number("min"), entry.number("max")
    if first <= last or entry.number("step", default=-1) > 0:
        return _plan_range(entry, name, use)
    entry.entries |= {key: -entry.number(key) for key in entry.entries if key != "points"}
    mirrored = _plan_range(entry, name, use)

    def make() -> Grid:
        points = 0.0 - mirrored.make().points
        if use.ascending:
            return replace(mirrored.make(), points=points[::-1].copy(), ends=(last, first))
        return Grid(name, points)

    return _Plan(mirrored.size, make)


def _listed_points(section: Section, name: str, use: _Use) -> Floats:
    place = section.at(name)
    points = section.reader.numbers(section.entries[name], place) + 0.0  # no negative zero
    ascending = np.sort(points)
    repeats = ascending[1:] == ascending[:-1]
    if repeats.any():
        cause = f"{ascending[1:][repeats][0]:.10g} is listed more than once"
        if not use.ascending:
            raise refusal(place, f"{cause}. List each value once, with a point for decimals.")
        section.reader.warn(place, f"{cause}; repeats are dropped.")
    return ascending[np.append(True, ~repeats)] if use.ascending else points


def _plan_range(entry: Section, name: str, use: _Use) -> _Plan:
    attempt, remedy = entry.reader.attempt, "A range needs both min and max."
    ends = [attempt(entry.number, key, remedy=remedy) for key in ("min", "max")]
    logarithmic = entry.option("spacing", ("linear", "log")) == "log"
    sized = "points" in entry or "step" in entry
    continuous = entry.flag("continuous", default=not sized and use.continuous)
    low, high = (needed(end) + 0.0 for end in ends)
    if entry.misspelt:
        raise reported()
    _check_range(entry, use, low, high, logarithmic, continuous)
    intervals = continuous and use.role == "output" and low < high  # the points are their edges
    count, step = _count(entry, low, high, intervals)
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
            if intervals:
                points = np.append(points, high)
            else:
                entry.reader.warn(
                    entry.place,
                    f"a step of {step:.10g} does not divide the range, so the last point is "
                    f"{points[-1]:.10g}, short of {high:.10g}.",
                )
        if not (points[1:] > points[:-1]).all():
            raise refusal(entry.place, "the points are too close to tell apart. Use fewer.")
        if intervals:
            midpoints = points[:-1] / 2 + points[1:] / 2
            if step is None and not logarithmic:  # the doubles nearest their decimal values
                midpoints = spacing.by_count(low, high, 2 * count - 1)[1::2].copy()
            return Grid(name, midpoints, True, True, (low, high), edges=points)
        return Grid(name, points, is_range=True, continuous=continuous, ends=(low, high))

    return _Plan(count, make)


def _check_range(
    entry: Section, use: _Use, low: float, high: float, logarithmic: bool, continuous: bool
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
    elif continuous and not use.continuous:
        cause = (
            f"this model cannot take a continuous {use.role}. Put it on a grid: give points, and "
            "leave out continuous."
        )
    elif low < high and not use.continuous and "points" not in entry and "step" not in entry:
        cause = f"give points or step, since this model cannot take a continuous {use.role}."
    else:
        return
    raise refusal(entry.place, cause)


def _count(entry: Section, low: float, high: float, intervals: bool) -> tuple[int, float | None]:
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
    if intervals:
        count = entry.integer("points") if "points" in entry else _INTERVALS
        if count < 1:
            raise refusal(entry.at("points"), f"{count} is too few. Give at least 1 interval.")
        return count + 1, None
    count = entry.integer("points") if "points" in entry else _STARTING_POINTS
    if count < (2 if low < high else 1):
        raise refusal(
            entry.at("points"),
            f"{count} is too few. A range needs at least 2 points, or 1 if min equals max.",
        )
    return count, None
