"""One period of a repeated contract, as a lottery program for each state and promise.

A setting is a state with an input. Row 1 keeps the promise. The last part chooses the next promise,
together with whatever is tied to it, and its first payoff carries the principal's continuation.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mhsolve.arrays import Flags, Floats, Ints
from mhsolve.program.dynamic.routes import NOWHERE, Routes
from mhsolve.program.family import Family
from mhsolve.program.part import Part
from mhsolve.program.program import Program
from mhsolve.program.solution import Solution

PROMISE = 1  # the coupling row


class Moves(NamedTuple):
    """From each node of a period, where its contract leads and with what chance.

    A target is state × (promises on the grid) + promise. The endings follow the last of those.
    """

    node: Ints
    target: Ints
    chance: Floats

    def among(self, which: Flags) -> Moves:
        return Moves(self.node[which], self.target[which], self.chance[which])

    def arrivals(self, mass: Floats, targets: int) -> Floats:
        """The mass that reaches each target, from this mass on the nodes."""
        return np.bincount(self.target, self.chance * mass[self.node], targets)


@dataclass(frozen=True, eq=False)
class Step:
    program: Program  # holds the blocks of every state, which is how they are priced together
    routes: Routes
    promises: Floats  # the grid
    # Given the values (states, promises): the last part, and a level that was taken out of them.
    revalue: Callable[[Floats], tuple[Part, float]]
    _by_state: dict[int, Program] = field(default_factory=dict, init=False)
    _latest: dict[bytes, Step] = field(default_factory=dict, init=False)  # from `valued`

    @property
    def family(self) -> Family:
        return self.program.families[0]

    @cached_property
    def state(self) -> Ints:
        """Of each block."""
        return self.family.setting // (self.family.p.shape[1] // self.routes.states)

    def blocks_in(self, state: int) -> Ints:
        return np.flatnonzero(self.state == state)

    def with_parts(self, parts: Sequence[Part]) -> Step:
        """The parts must give the agent the same curves, which is all that local rows recall."""
        family = replace(self.family, parts=tuple(parts))
        return replace(self, program=replace(self.program, families=(family,)))

    def valued(self, continuation: Floats | None) -> Step:
        """The same step, where the next nodes are worth this much to the principal."""
        if continuation is None:
            return self
        if (key := continuation.tobytes()) not in self._latest:
            self._latest.clear()
            last, level = self.revalue(continuation)
            step = replace(self, program=replace(self.program, constant=level))
            self._latest[key] = step.with_parts([*self.family.parts[:-1], last])
        return self._latest[key]

    def in_state(self, state: int) -> Program:
        """The program of one state. Its blocks are `blocks_in` that state, numbered from 0."""
        if self.routes.states == 1:
            return self.program
        if state not in self._by_state:
            family, own = self.family, self.blocks_in(state)
            family = replace(family, action=family.action[own], setting=family.setting[own])
            self._by_state[state] = replace(self.program, families=(family,))
        return self._by_state[state]

    def at(self, state: int, promise: float) -> Program:
        rhs = self.program.rhs.copy()
        rhs[PROMISE] = promise
        return self.in_state(state).with_rhs(rhs)

    def extreme(self, state: int, sign: int) -> Program:
        """The program that maximises sign × the agent's lifetime utility, with no promise."""
        program = self.in_state(state)
        ledger = program.families[0].coefficients.copy()
        ledger[:, 0], ledger[:, PROMISE] = sign * ledger[:, PROMISE], 0
        family = replace(program.families[0], coefficients=ledger)
        return replace(
            program, families=(family,), rhs=0 * program.rhs, equal=program.equal & False
        )

    def targets(self, setting: Ints, output: Ints, x: Floats) -> Ints:
        """Where the last part's choices x (..., d) lead, numbered as in `Moves`."""
        states, count = self.routes.states, len(self.promises)
        destination = self.routes.of(setting, output, x)
        promise = np.minimum(self.promises.searchsorted(x[..., -1]), max(count - 1, 0))
        ending = states * count + destination - states
        going = destination * count + promise if count else NOWHERE
        found = np.where(destination < states, going, ending)
        return np.where(destination == NOWHERE, NOWHERE, found)

    def moves(self, states: Ints, solutions: Sequence[Solution]) -> Moves:
        """Of the nodes in these states that have these solutions."""
        family, own = self.family, {s: self.blocks_in(s) for s in set(states.tolist())}
        drawn = [
            (node, own[state][contract.block], mass, contract)
            for node, (state, solution) in enumerate(zip(states.tolist(), solutions))
            for contract, mass in zip(solution.contracts, solution.masses)
        ]
        if not drawn:
            return Moves(states[:0], states[:0], np.zeros(0))
        *headings, contracts = zip(*drawn)
        _, cells, choices, shares = zip(*contracts)
        counts = [len(cell) for cell in cells]
        part, output = np.divmod(np.concatenate(cells), family.p.shape[2])
        last = part == len(family.parts) - 1
        node, block, mass = (np.repeat(column, counts)[last] for column in headings)
        output, setting = output[last], family.setting[block]
        chance = mass * family.p[family.action[block], setting, output]
        target = self.targets(setting, output, np.concatenate(choices)[last])
        chance *= np.concatenate(shares)[last]
        total = np.bincount(node, chance)[node]  # 1 but for rounding, which a level would magnify
        return Moves(node, target, chance / np.where(total > 0, total, 1))
