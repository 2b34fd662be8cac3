"""Types, from `[types]`, type grids or a table: each one's mass, weight and outside option."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np

from mhsolve import limits
from mhsolve.arrays import Floats
from mhsolve.errors import refusal
from mhsolve.formula.parser import is_name
from mhsolve.spec.formulation import reservation_entry
from mhsolve.spec.parameters import ByType
from mhsolve.spec.problem import AgentType, Role
from mhsolve.spec.reader import LIST, PARAMETER, Section, mentions, needed, reported

_RESERVATION = "reservation_utility"


class Population:
    """How a file gives its types. The names of their parameters are known at once."""

    def __init__(
        self, root: Section, traits: Section | None, keys: Sequence[str], folder: str
    ) -> None:
        """`keys` are what a type has besides its parameters."""
        self.reader = root.reader
        self.types, self.shared = root.section("types"), root.section("population")
        self.listed: dict[str, Section] = {}
        self.own_parameters: dict[str, Section] = {}
        self.table: dict[str, list[Any]] = {}  # by column
        self.columns = list(traits.entries) if traits else []  # parameters with a value per type
        self.given = bool(self.columns) or "types" in root or "population" in root
        if not self.given:
            return
        self.shared.allow(("mass", "weight", "total", "table"))
        ways = {
            "[types]": self.types.entries,
            "type grids": self.columns,
            "population.table": "table" in self.shared,
        }
        if len(used := [way for way in ways if ways[way]]) > 1:
            place = "types" if self.types.entries else "population.table"
            raise refusal(place, f"the types are given by {' and by '.join(used)}. Keep just one.")
        if len(self.types.entries) > limits.TYPES:
            raise refusal(
                "types",
                f"{len(self.types.entries):,} types are past the limit of {limits.TYPES:,}.",
            )
        for name in self.types.entries:
            self.listed[name] = self.types.section(name).allow((*keys, "parameters"))
            self.own_parameters[name] = self.listed[name].section("parameters")
        if "table" in self.shared:
            from mhsolve.spec.tables.types import read_type_table

            self.table = read_type_table(self.shared, keys, folder)
            self.columns = [name for name in self.table if name not in ("name", *keys)]
            rest = {**root.entries, "title": "", "population": {**self.shared.entries, "table": ""}}
            for name in [name for name in self.columns if not mentions(rest, name)]:
                remedy = f"A column is a parameter, or one of: name, {', '.join(keys)}."
                self.reader.warn(
                    "population.table", f"no formula uses the column '{name}'. {remedy}"
                )
                if not is_name(name):
                    self.columns.remove(name)
            # The numbers go into the document, which must be enough to run the problem again.
            inlined = {**self.shared.entries, "table": self.table}
            root.entries = {**root.entries, "population": inlined}

    def declare_columns(self) -> None:
        """A table's column may stand in for a parameter, as a listed type's own value does."""
        for name in self.columns if self.table else ():
            if self.reader.kinds.get(name) != PARAMETER:
                self.reader.declare(name, PARAMETER, "population.table")
            if isinstance(self.table[name][0], str) and self.reader.kinds[name] != LIST:
                self.reader.labels[name] = tuple(dict.fromkeys(self.table[name]))

    def read(
        self, traits: Role | None, by_type: ByType, formulation: Section, objective: str | None
    ) -> tuple[AgentType, ...]:
        if self.listed:
            names, values = list(self.listed), by_type.listed()
        elif self.table:
            count = len(next(iter(self.table.values())))
            names = self.table.get("name") or [f"type {i}" for i in range(1, count + 1)]
            values = by_type.with_columns({name: self._column(name) for name in self.columns})
        elif self.columns:
            names, values = _names(needed(traits)), by_type.with_columns(needed(traits).columns())
        elif self.types.broken or traits is None or self.shared.excuses("table"):
            raise reported()
        else:
            raise refusal(
                "types",
                "missing. Under [types] give some, such as `low = { mass = 1 }`; or under [grids] "
                "a trait, such as type.skill = [1, 2].",
            )
        attempts = [
            self.reader.attempt(self._shares, key, names, values) for key in ("mass", "weight")
        ]
        levels: list[float | None] = [None] * len(names)
        if objective == "principal":
            levels = self._each(_RESERVATION, formulation, len(names), values)
        mass, weight = map(needed, attempts)
        self._warn_of_unused(objective)
        rows = (
            zip(*(column.tolist() for column in values.values())) if values else [()] * len(names)
        )
        own = (dict(zip(values, row)) for row in rows)
        return tuple(map(AgentType, names, self._scaled(mass), weight, own, levels))

    def _column(self, name: str) -> Floats:
        if labels := self.reader.labels.get(name):
            place = {label: i for i, label in enumerate(labels)}
            return np.array([place[word] for word in self.table[name]], float)
        return np.array(self.table[name], float)

    def _each(
        self, key: str, common: Section, count: int, values: Mapping[str, Floats]
    ) -> list[Any]:
        """Every type's value of a key: its own, or else the one in `common`."""

        def value(section: Section, own: Mapping[str, Any]) -> Any:
            entry = (
                reservation_entry(section) if key == _RESERVATION else section.entries.get(key, 1)
            )
            return None if entry is None else self.reader.number(entry, section.at(key), own)

        if key in self.table:
            if key in common and key != _RESERVATION:
                raise refusal(common.at(key), f"the table has a {key} column too. Keep just one.")
            return [float(number) for number in self.table[key]]
        if not self.listed:
            each: list[Any] = np.broadcast_to(np.array(value(common, values)), count).tolist()
            return each
        return [
            value(
                section if key in section or section.excuses(key) else common,
                {name: column[i] for name, column in values.items()},
            )
            for i, section in enumerate(self.listed.values())
        ]

    def _place(self, key: str, name: str) -> str:
        if name in self.listed and key in self.listed[name]:
            return self.listed[name].at(key)
        return self.shared.at("table" if key in self.table else key)

    def _shares(self, key: str, names: list[str], values: Mapping[str, Floats]) -> list[float]:
        shares: list[float] = self._each(key, self.shared, len(names), values)
        if (least := min(shares)) < 0:
            name = names[shares.index(least)]
            raise refusal(
                self._place(key, name),
                f"a {key} cannot be negative, but that of '{name}' is {least:.10g}. Make it at "
                "least 0.",
            )
        if key == "mass" and not any(shares):
            place = "types" if self.listed else self._place(key, "")
            raise refusal(place, "every mass is 0. Give some type a positive mass.")
        return shares

    def _scaled(self, mass: list[float]) -> list[float]:
        if "total" not in self.shared:
            return mass
        total = self.shared.number("total")
        if total <= 0:
            raise refusal("population.total", f"must be above 0, but is {total:.10g}.")
        relative = np.array(mass) / max(mass)  # the sum itself may overflow
        scaled: list[float] = (relative / math.fsum(relative) * total).tolist()
        return scaled

    def _warn_of_unused(self, objective: str | None) -> None:
        unused = "weight" if objective == "principal" else _RESERVATION
        givers = [section for section in (*self.listed.values(), self.shared) if unused in section]
        if objective and (givers or unused in self.table):
            place = givers[0].at(unused) if givers else f"population.table, column {unused}"
            self.reader.warn(place, f'not used, since objective = "{objective}".')


def _names(traits: Role) -> list[str]:
    """Such as `skill=0.5, elasticity=1`, with as many digits as tell the points apart."""
    parts = []
    for grid in traits.grids:
        words = list(grid.labels)
        for digits in () if words else (6, 10, 17):
            words = [f"{point:.{digits}g}" for point in grid.points.tolist()]
            if len(set(words)) == len(words):
                break
        parts.append([f"{grid.name}={word}" for word in words])
    return [", ".join(words) for words in product(*parts)]
