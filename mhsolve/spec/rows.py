"""The rows of a technology: every combination of an action, a type or state, and an input."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mhsolve.arrays import Floats
from mhsolve.spec.problem import AgentType, Grid, Role
from mhsolve.spec.reader import describe_point


@dataclass(frozen=True, eq=False)
class Rows:
    """A product of factors, the last changing fastest. A factor's columns vary together."""

    factors: tuple[tuple[int, Mapping[str, Floats]], ...]  # each one's size and columns
    grids: tuple[Grid, ...] = ()  # whose product is the rows; listed types count as one grid

    @staticmethod
    def of(*roles: Role) -> Rows:
        grids = tuple(grid for role in roles for grid in role.grids)
        return Rows(tuple((len(grid.points), {grid.name: grid.points}) for grid in grids), grids)

    @staticmethod
    def of_types(types: Sequence[AgentType], traits: Role) -> Rows:
        names = types[0].parameters
        columns = {name: np.array([kind.parameters[name] for kind in types]) for name in names}
        listed = Grid("type name", np.arange(len(types)) + 0.0, labels=tuple(t.name for t in types))
        return Rows(((len(types), columns),), traits.grids or (listed,))

    def __mul__(self, other: Rows) -> Rows:
        return Rows(self.factors + other.factors, self.grids + other.grids)

    @cached_property
    def size(self) -> int:
        return math.prod(size for size, _ in self.factors)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(name for _, columns in self.factors for name in columns)

    @cached_property
    def columns(self) -> dict[str, Floats]:
        """Each variable's value in every row."""
        found, before = {}, 1
        for size, columns in self.factors:
            after = self.size // (before * size)
            for name, values in columns.items():
                repeated = values.repeat(after) if after > 1 else values
                found[name] = np.tile(repeated, before) if before > 1 else repeated
            before *= size
        return found

    def describe(self, row: int) -> str:
        """Such as `a = 0.5, k = 1`."""
        point = {name: float(values[row]) for name, values in self.columns.items()}
        return describe_point(point, {grid.name: grid.labels for grid in self.grids})

    def when(self, row: int) -> str:
        """A clause that names the row, which is empty if nothing varies."""
        return f" when {self.describe(row)}" if self.names else ""
