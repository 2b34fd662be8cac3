"""`[types]`: each type's mass, Pareto weight, parameters and outside option."""

from __future__ import annotations

from collections.abc import Mapping

from mhsolve import limits
from mhsolve.errors import refusal
from mhsolve.spec.formulation import RESERVATION_REMEDY
from mhsolve.spec.problem import AgentType
from mhsolve.spec.reader import TYPE_PARAMETER, Section, needed, reported

_RESERVATION = "reservation_utility"


def type_sections(types: Section, model: str) -> dict[str, Section]:
    if len(types.entries) > limits.TYPES:
        raise refusal(
            "types", f"{len(types.entries):,} types are past the limit of {limits.TYPES}."
        )
    keys = ["mass", "weight", "parameters"]
    if model == "screening":
        keys.append(_RESERVATION)
    return {name: types.section(name).allow(keys) for name in types.entries}


def read_types(
    types: Section,
    sections: Mapping[str, Section],
    parameters: Mapping[str, dict[str, float]],
    formulation: Section,
    objective: str | None,
) -> tuple[AgentType, ...]:
    reader = types.reader
    if not sections and not types.broken:
        raise refusal("types", "missing. Give at least one, such as `low = { mass = 1 }`.")
    varying = {name for name, kind in reader.kinds.items() if kind == TYPE_PARAMETER}

    def read(name: str) -> AgentType:
        section, own = sections[name], parameters[name]
        if not varying <= own.keys():
            raise reported()
        mass, weight = (reader.attempt(_share, section, key, own) for key in ("mass", "weight"))
        reservation = None
        if objective == "principal":
            giver = (
                section if _RESERVATION in section or section.excuses(_RESERVATION) else formulation
            )
            value = giver.require(_RESERVATION, RESERVATION_REMEDY)
            reservation = reader.number(value, giver.at(_RESERVATION), own)
        return AgentType(name, needed(mass), needed(weight), own, reservation)

    attempts = [reader.attempt(read, name) for name in sections]
    population = tuple(needed(agent) for agent in attempts)
    if population and not any(agent.mass for agent in population):
        raise refusal("types", "every mass is 0. Give some type a positive mass.")
    unused = "weight" if objective == "principal" else _RESERVATION
    if given := [section.at(unused) for section in sections.values() if unused in section]:
        reader.warn(given[0], f'not used, since objective = "{objective}".')
    return population


def _share(section: Section, key: str, own: Mapping[str, float]) -> float:
    value = section.reader.number(section.entries.get(key, 1), section.at(key), own)
    if value < 0:
        raise refusal(section.at(key), f"a {key} cannot be negative, but this is {value:.10g}.")
    return value
