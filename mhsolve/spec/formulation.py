"""`[formulation]`: whose value is maximised, under which constraints, and what may be random."""

from __future__ import annotations

from typing import Any

import numpy as np

from mhsolve import limits
from mhsolve.errors import refusal
from mhsolve.spec.problem import Formulation, Grid, Role
from mhsolve.spec.reader import Section, needed

_STATIC = ("objective", "reservation_utility", "wealth", "binding", "information", "lotteries")
KEYS = {
    "moral-hazard": (*_STATIC, "implement"),
    "screening": _STATIC,
    "repeated": ("discount", "initial_promise", "periods", "history", "information"),
    "clubs": (),
}
OBJECTIVES = ("principal", "agent")
_LOTTERIES = {
    "moral-hazard": ("all", "action", "compensation", "none"),
    "screening": ("all", "none"),
}
RESERVATION_REMEDY = (
    'The principal\'s objective needs what the agent gets elsewhere. Or set objective = "agent".'
)


def read_formulation(section: Section, model: str, action: Role | None) -> Formulation:
    """A screening problem's reservation utilities are read with its types."""
    unused = f'model = "{model}" does not use this key. Remove it, or change the model.'
    section.allow(KEYS[model], {key: unused for keys in KEYS.values() for key in keys})
    attempt = section.reader.attempt
    information = attempt(section.option, "information", ("hidden", "full"))
    fields: dict[str, Any] = {"hidden": frozenset() if information == "full" else None}
    if model == "repeated":
        fields |= _horizon(section)
    elif model != "clubs":
        fields |= _objective(section, model)
        fields["binding"] = attempt(section.flag, "binding")
        fields["lotteries"] = attempt(section.option, "lotteries", _LOTTERIES[model])
    if model == "moral-hazard":
        fields["implement"] = attempt(_implement, section.section("implement"), action)
    # What failed keeps its default here; the loader goes no further than reporting it.
    return Formulation(**{key: value for key, value in fields.items() if value is not None})


def _objective(section: Section, model: str) -> dict[str, Any]:
    reader = section.reader
    objective = reader.attempt(section.option, "objective", OBJECTIVES)
    fields = {"objective": objective}
    if objective == "agent":
        fields["wealth"] = reader.attempt(section.number, "wealth", 0.0)
    elif objective == "principal" and model != "screening":
        fields["reservation_utility"] = reader.attempt(
            section.number, "reservation_utility", remedy=RESERVATION_REMEDY
        )
    unused = "reservation_utility" if objective == "agent" else "wealth"
    if objective and unused in section:
        reader.attempt(reader.parse, section.entries[unused], section.at(unused))
        reader.warn(section.at(unused), f'not used, since objective = "{objective}".')
    return fields


def _implement(section: Section, action: Role | None) -> dict[str, float]:
    grids = {grid.name: grid for grid in needed(action).grids}
    section.allow(grids)
    return {name: _grid_point(section, grids[name]) for name in section.entries if name in grids}


def _grid_point(section: Section, grid: Grid) -> float:
    value, points = section.number(grid.name), grid.points
    with np.errstate(over="ignore"):
        distance = np.abs(points - value)
    nearest = points[np.argsort(distance, kind="stable")[:2]]
    # Ten digits are what messages print; the second term lets 0.3 - 3 × 0.1 count as zero.
    if distance.min() <= max(1e-9 * abs(value), 1e-15 * np.abs(points).max()):
        return float(nearest[0])
    raise refusal(
        section.at(grid.name),
        f"{value:.10g} is not on the grid of {grid.name}. The nearest: "
        f"{' and '.join(f'{point:.10g}' for point in sorted(nearest))}.",
    )


def _horizon(section: Section) -> dict[str, Any]:
    attempt = section.reader.attempt
    remedy = "Give the lifetime utility that the agent is promised at the start."
    return {
        "periods": attempt(_count, section, "periods", "an infinite horizon"),
        "history": attempt(_count, section, "history", "the default"),
        "discount": attempt(_discount, section),
        "initial_promise": attempt(section.number, "initial_promise", remedy=remedy),
    }


def _count(section: Section, key: str, otherwise: str) -> int | None:
    if key not in section:
        return None
    periods = section.integer(key)
    if not 1 <= periods <= limits.PERIODS:
        raise refusal(
            section.at(key),
            f"must be from 1 to the limit of {limits.PERIODS:,}, but is {periods:.10g}. Leave it "
            f"out for {otherwise}.",
        )
    return periods


def _discount(section: Section) -> float:
    discount = section.number("discount", remedy="Give the discount factor, such as 0.95.")
    finite = "periods" in section or section.excuses("periods")
    if discount <= 0 or (discount >= 1 and not finite):
        rule = "above 0" if finite else "strictly between 0 and 1 on an infinite horizon"
        raise refusal(section.at("discount"), f"must be {rule}, but is {discount:.10g}.")
    return discount
