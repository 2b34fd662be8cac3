"""The keys of `[formulation]` that several models share. Each reader gives Formulation's fields."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mhsolve.errors import did_you_mean, refusal
from mhsolve.spec.problem import AgentType, Formulation, Grid, Role
from mhsolve.spec.reader import Section, describe, needed

INFORMATION = ("information", "hidden")
STATIC = ("objective", "reservation_utility", "wealth", "binding", "lotteries", *INFORMATION)
_RESERVATION = "reservation_utility"
_HIDDEN = ("action", "type", "output")


def formulation(fields: Mapping[str, Any]) -> Formulation:
    """What failed keeps its default here; the loader goes no further than reporting it."""
    return Formulation(**{key: value for key, value in fields.items() if value is not None})


def read_objective(section: Section) -> Any:
    return section.reader.attempt(section.option, "objective", ("principal", "agent"))


def read_static(
    section: Section,
    objective: str | None,
    types: Sequence[AgentType] | None,
    lotteries: Sequence[str],
) -> dict[str, Any]:
    """The keys in STATIC. Where there are types, their reservation utilities are read already."""
    reader, attempt = section.reader, section.reader.attempt
    fields: dict[str, Any] = {"objective": objective}
    if objective == "agent":
        fields["wealth"] = attempt(section.number, "wealth", 0.0)
    elif objective == "principal" and types == ():
        fields[_RESERVATION] = attempt(_common_reservation, section)
    elif len(levels := {kind.reservation_utility for kind in types or ()}) == 1:
        fields[_RESERVATION] = levels.pop()  # the types keep their own, but one that all share
    unused = _RESERVATION if objective == "agent" else "wealth"
    if objective and unused in section and not (objective == "agent" and is_none(section)):
        attempt(reader.parse, section.entries[unused], section.at(unused))
        reader.warn(section.at(unused), f'not used, since objective = "{objective}".')
    fields["binding"] = attempt(section.flag, "binding")
    if fields["binding"] and objective == "principal" and is_none(section) and not types:
        reader.fail(
            section.at("binding"),
            'with reservation_utility = "none" there is no constraint to bind. Remove one of them.',
        )
    fields["lotteries"] = attempt(section.option, "lotteries", lotteries)
    fields["hidden"] = attempt(read_hidden, section)
    return fields


def is_none(section: Section) -> bool:
    """Whether the table's reservation utility drops participation."""
    value = section.entries.get(_RESERVATION)
    word = value.strip() if isinstance(value, str) else ""
    return word.lower() == "none" and word not in section.reader.kinds


def reservation_entry(section: Section) -> Any:
    """The reservation utility as it is written, or None if participation is dropped."""
    remedy = (
        'The principal\'s objective needs what the agent gets elsewhere, or "none" if he cannot '
        'refuse. Or set objective = "agent".'
    )
    return None if is_none(section) else section.require(_RESERVATION, remedy)


def _common_reservation(section: Section) -> float | None:
    entry = reservation_entry(section)
    return None if entry is None else section.reader.number(entry, section.at(_RESERVATION))


def read_hidden(section: Section) -> frozenset[str]:
    if "hidden" not in section:
        full = section.option("information", ("hidden", "full")) == "full"
        return frozenset() if full else Formulation.hidden
    place, entry = section.at("hidden"), section.entries["hidden"]
    if "information" in section:
        raise refusal(place, "`information` says what is hidden too. Remove one of the two keys.")
    # A shell strips the quotes from --set formulation.hidden=["action","type"].
    words = entry.strip("[] ").replace(",", " ").split() if isinstance(entry, str) else entry
    if not isinstance(words, list):
        raise refusal(place, f'found {describe(entry)}. Give a list, such as ["action"] or [].')
    for word in words:
        if str(word).lower() not in _HIDDEN:
            remedy = did_you_mean(str(word)[:100], _HIDDEN)
            raise refusal(
                place, f"{describe(word)} cannot be hidden. {remedy} For nothing, write []."
            )
    return frozenset(word.lower() for word in words)


def read_point(section: Section, role: Role | None) -> dict[str, float]:
    """A table that gives some of a role's variables a value each, exactly on its grid."""
    grids = {grid.name: grid for grid in needed(role).grids}
    section.allow(grids)
    return {name: _grid_point(section, grids[name]) for name in section.entries if name in grids}


def _grid_point(section: Section, grid: Grid) -> float:
    place, points = section.at(grid.name), grid.points
    if grid.labels:
        word = section.entries[grid.name]
        if word in grid.labels:
            return float(grid.labels.index(word))
        remedy = did_you_mean(str(word)[:100], grid.labels)
        raise refusal(place, f"{describe(word)} is not a label of {grid.name}. {remedy}")
    value = section.number(grid.name)
    if grid.continuous and grid.ends:
        low, high = grid.ends
        inside = min(max(value, low), high)
        if abs(inside - value) <= 1e-15 * max(abs(low), abs(high)):
            return inside
        raise refusal(
            place,
            f"{value:.10g} is outside the range of {grid.name}. Give a value from {low:.10g} to "
            f"{high:.10g}.",
        )
    with np.errstate(over="ignore"):
        distance = np.abs(points - value)
    nearest = points[np.argsort(distance, kind="stable")[:2]]
    # Ten digits are what messages print; the second term lets 0.3 - 3 × 0.1 count as zero.
    if distance.min() <= max(1e-9 * abs(value), 1e-15 * np.abs(points).max()):
        return float(nearest[0])
    raise refusal(
        place,
        f"{value:.10g} is not on the grid of {grid.name}. The nearest: "
        f"{' and '.join(f'{point:.10g}' for point in sorted(nearest))}.",
    )
