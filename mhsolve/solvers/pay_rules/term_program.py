"""The smooth program in a pay formula's terms, for one block. Terms are scaled to the unit cube."""

from __future__ import annotations

import numpy as np

from mhsolve.arrays import Flags, Floats, Ints
from mhsolve.program.block import Block, Contract
from mhsolve.program.program import Program
from mhsolve.program.schedule import Schedule
from mhsolve.solvers.backends import sqp
from mhsolve.solvers.refinement.stacking import Stack

_CARRIED_DEVIATIONS = 60
_EDGE = 1e-12  # of the pay range: slopes are taken this far inside it


class TermProgram:
    def __init__(self, program: Program, schedule: Schedule, block: Block) -> None:
        self.program, self.schedule, self.block = program, schedule, block
        self.space = block.family.parts[0].space
        self.cell, self.width = np.arange(block.cells), schedule.high - schedule.low
        low, high = schedule.ranges(block.setting, schedule.low, schedule.high)
        # Only pay that the terms could push out of its range needs a row.
        self.floors, self.caps = ~(low >= self.space.low), ~(high <= self.space.high)
        others = block.local_rows()
        near = np.argsort(abs(others - block.action), kind="stable")[: _CARRIED_DEVIATIONS // 2]
        self.rows = others[near]
        self.carry(others[:: 1 + len(others) // _CARRIED_DEVIATIONS])

    def carry(self, deviations: Ints) -> None:
        self.rows, rows = np.union1d(self.rows, deviations), np.arange(len(self.program.rhs))
        self.stack = Stack(self.program, [(self.block, self.rows)], rows, rows[:0])
        self.lift = self.stack.lifts[0]
        self.offset = self.block.constants(self.rows) @ self.lift - self.stack.target

    def terms(self, z: Floats) -> Floats:
        return np.minimum(self.schedule.low + z * self.width, self.schedule.high)

    def pay(self, z: Floats) -> Floats:
        return self.schedule.choices(self.block.setting, self.terms(z))

    def _held(self, pay: Floats, edge: float = 0.0) -> Floats:
        margin = edge * self.space.width
        return np.minimum(np.maximum(pay, self.space.low + margin), self.space.high - margin)

    def _chain(self, z: Floats) -> Floats:
        return self.schedule.slopes(self.block.setting, self.terms(z)) * self.width

    def _rows(self, z: Floats) -> Floats:
        pay, space = self.pay(z), self.space
        values = self.block.entries(self.cell, self._held(pay), self.rows).sum(0) @ self.lift
        above, below = (pay - space.low) / space.width, (space.high - pay) / space.width
        return np.concatenate([values + self.offset, above[self.floors], below[self.caps]])

    def _jacobian(self, z: Floats) -> Floats:
        pay, chain = self.pay(z), self._chain(z)
        slopes = self.block.entries(self.cell, self._held(pay, _EDGE), self.rows, 1)
        slopes *= (self._held(pay) == pay)[:, None]
        columns = slopes.swapaxes(0, 1).reshape(len(self.lift), -1) @ chain.reshape(-1, len(z))
        chain /= self.space.width[:, None]
        return np.concatenate([self.lift.T @ columns, chain[self.floors], -chain[self.caps]])

    def smooth(self, start: Floats, moving: Flags | bool = True) -> sqp.SmoothProgram:
        """The program in the terms that are `moving`, the others staying at the start."""
        equal = np.append(self.stack.equal, np.zeros(self.floors.sum() + self.caps.sum(), bool))
        free = moving & (self.width > 0)
        return sqp.SmoothProgram(
            self._rows, self._jacobian, equal, start * ~free, np.where(free, 1, start)
        )

    def fitting(self, wanted: Contract, sample: Floats) -> tuple[sqp.SmoothProgram, Floats]:
        """Least squares against an unrestricted contract, and the sample's best start for it."""
        block, space = self.block, self.space
        target = np.zeros((block.cells, len(space.axes)))
        np.add.at(target, wanted.cell, wanted.share[:, None] * wanted.x)
        chance = block.family.p[block.action, block.setting][:, None]
        weight = chance / ((chance * (target - space.low) ** 2).sum(0) + (1e-6 * space.width) ** 2)

        def closeness(z: Floats) -> Floats:
            return -(weight * (self.pay(z) - target) ** 2).sum((-2, -1))[..., None]

        def slope(z: Floats) -> Floats:
            return -2 * np.tensordot(weight * (self.pay(z) - target), self._chain(z), 2)[None]

        fit = sqp.SmoothProgram(
            closeness, slope, np.zeros(1, bool), 0 * self.width, 1.0 * (self.width > 0)
        )
        return fit, sample[np.nan_to_num(closeness(sample), nan=-np.inf).argmax()]

    def promising(self, sample: Floats, count: int) -> Floats:
        """The points of the sample that do best once their violations are charged for."""
        merits, chunks = [], 1 + len(sample) * self.block.cells * len(self.lift) // 10**5
        for chunk in np.array_split(sample, min(chunks, len(sample))):
            pay, cells = self.pay(chunk), np.tile(self.cell, len(chunk))
            entries = self.block.entries(cells, self._held(pay).reshape(len(cells), -1), self.rows)
            rows = (
                entries.reshape(len(chunk), self.block.cells, -1).sum(1) @ self.lift + self.offset
            )
            outside = (abs(pay - self._held(pay)) / self.space.width).max((1, 2))
            merits.append(rows[:, 0] + 10 * (rows[:, 1:].min(1, initial=0) - outside))
        return sample[np.argsort(-np.nan_to_num(np.concatenate(merits), nan=-np.inf))[:count]]

    def contract(self, z: Floats) -> Contract | None:
        """The contract that the terms give, if its pay is in range up to rounding."""
        pay = self.pay(z)
        held = self._held(pay)
        if not (abs(pay - held) <= 1e-10 * np.maximum(abs(pay), 1e-3 * self.space.width)).all():
            return None
        return Contract(self.block.number, self.cell, held, np.ones(len(pay)))
