"""What the solver of a dynamic program hands to the certificate."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from mhsolve.arrays import Flags, Floats, Ints
from mhsolve.program.dynamic import DynamicProgram
from mhsolve.program.dynamic.chain import Chain
from mhsolve.program.dynamic.step import Step
from mhsolve.program.program import Program
from mhsolve.program.solution import Multipliers, Solution

# By state and sign, the multipliers of a `Step.extreme` whose bound rules some promises out.
Limits = dict[tuple[int, int], Multipliers]


class Nodes(NamedTuple):
    """In order of state, and then of promise."""

    state: Ints
    promise: Floats
    target: Ints  # as in `Moves`; −1 for a promise that is off the grid

    @classmethod
    def of(cls, program: DynamicProgram, pairs: set[tuple[int, float]]) -> Nodes:
        grid = {promise: i for i, promise in enumerate(program.promises.tolist())}
        ordered = sorted(pairs)
        targets = [s * len(grid) + grid[w] if w in grid else -1 for s, w in ordered]
        state, promise = np.array(ordered, float).reshape(-1, 2).T
        return cls(state.astype(int), promise, np.array(targets, int))

    @classmethod
    def kept(cls, program: DynamicProgram, kept: Flags, opening: bool) -> Nodes:
        """Those that are marked, and in the `opening` period the first node too."""
        state, place = kept.nonzero()
        pairs = set(zip(state.tolist(), program.promises[place].tolist()))
        return cls.of(program, pairs | {program.start} if opening else pairs)

    def find(self, state: int, promise: float) -> int | None:
        found = np.flatnonzero((self.state == state) & (self.promise == promise))
        return int(found[0]) if len(found) else None

    def on_grid(self, program: DynamicProgram, values: Floats) -> Floats:
        """Their values as (states, promises), which is 0 elsewhere."""
        table = np.zeros(program.every_node.size, values.dtype)
        table[self.target[self.target >= 0]] = values[self.target >= 0]
        return table.reshape(program.states, -1)


@dataclass
class Period:
    """The contract at every node of one period, or of all periods if the horizon is infinite."""

    nodes: Nodes
    solutions: list[Solution]
    kept: Flags | None  # (states, promises): the nodes that may follow; None in the last period
    # (states, promises): the values of those, for which the solutions' multipliers were found.
    continuation: Floats | None = None
    reach: Floats | None = None  # (states, 2): the least and the most that could be promised

    def programs(self, step: Step) -> Iterator[Program]:
        return map(step.at, self.nodes.state.tolist(), self.nodes.promise.tolist())


@dataclass
class Policy:
    """With no periods, the limits may prove that the first promise cannot be kept."""

    periods: list[Period]
    # One for each period from the last back. On an infinite horizon, one for each round of
    # dropping promises, starting from the whole grid.
    limits: list[Limits] = field(default_factory=list)
    break_even: Solution | None = None  # of `breaking_even`
    stopped: bool = False
    gave_up: bool = False
    iterations: int = 0
    notes: list[str] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict)

    def first_step(self, program: DynamicProgram) -> Program:
        period = self.periods[0]
        return program.step(period.kept).valued(period.continuation).at(*program.start)

    def breaking_even(self, program: DynamicProgram) -> Program:
        """The program that finds the highest first promise at which the principal's value is 0."""
        step = self.first_step(program)
        return replace(step, constant=0.0).turned(-step.constant)

    def chains(self, program: DynamicProgram) -> list[Chain]:
        """From each period to the next."""
        chains, targets = [], program.every_node.size
        for period, after in zip(self.periods, self.following(program)):
            moves = program.step(period.kept).moves(period.nodes.state, period.solutions)
            later = np.zeros(0, int) if after is None else after.nodes.target
            chains.append(Chain(moves, len(period.solutions), later, targets))
        return chains

    def following(self, program: DynamicProgram) -> list[Period | None]:
        return [*self.periods] if program.horizon is None else [*self.periods[1:], None]
