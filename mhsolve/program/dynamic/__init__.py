"""A repeated contract as a program (Spear and Srivastava 1987; Phelan and Townsend 1991).

A *node* is a public state k with a promise w of lifetime utility. The principal's value solves

    s(k, w) = max E[principal + δ s(k′, w′)]   subject to   E[agent + β w′] = w,

and to the local rows. Given s, the right-hand side is a lottery program: a `Step`.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from mhsolve.arrays import Flags, Floats
from mhsolve.program.dynamic.step import Step


@dataclass(frozen=True, eq=False)
class DynamicProgram:
    kind: ClassVar[str] = "dynamic"

    states: int
    promises: Floats  # the grid, ascending; empty if there is only one period
    horizon: int | None  # None is for ever
    discount: float  # the principal's
    start: tuple[int, float]  # the first node. Its promise need not be on the grid
    # Builds the step in which only these (states, promises) may follow; None if nothing does.
    build: Callable[[Flags | None], Step]
    _steps: dict[bytes | None, Step] = field(default_factory=dict)

    def step(self, kept: Flags | None) -> Step:
        """One period, in which whatever follows is worth nothing to the principal."""
        key = None if kept is None else kept.tobytes()
        if key not in self._steps:
            self._steps[key] = self.build(kept)
        return self._steps[key]

    @property
    def impatience(self) -> float:
        """What is neglected in every step is neglected in the value about 1 / this times over."""
        return max(1 - self.discount, 1 / (self.horizon or np.inf))

    @property
    def every_node(self) -> Flags:
        return np.ones((self.states, len(self.promises)), bool)

    @property
    def widest_step(self) -> Step:
        return self.step(None if self.horizon == 1 else self.every_node)

    @property
    def size(self) -> dict[str, int]:
        """Of one step, over all states."""
        return self.widest_step.program.size
