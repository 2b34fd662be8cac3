"""Move the continuous pay of given contracts, and their masses, to a local optimum by SQP."""

from __future__ import annotations

import numpy as np

from mhsolve.arrays import Floats
from mhsolve.program.block import Contract
from mhsolve.program.mechanism import Mechanism, Prices
from mhsolve.program.sparse import Points, Rows, atom_entries, contracts_of, points_of
from mhsolve.solvers.backends.sqp import SmoothProgram, maximise
from mhsolve.solvers.hybrid.coordinates import Coordinates
from mhsolve.solvers.mechanism.held import Held, Keys
from mhsolve.watch import Watch

_MOST_ROUNDS = 20
_LEAST_MASS = 1e-10
_STEEPEST = 1e4  # at the end of a range a liar's slope may be infinite, which would stall SQP


def climb(
    mechanism: Mechanism,
    contracts: list[Contract],
    masses: Floats,
    prices: Prices,
    watch: Watch,
    steps: int,
) -> tuple[list[Contract], Floats, Prices]:
    """It starts with the rows that `prices` find to bind, and takes in those that it violates."""
    held, blocks = Held(mechanism), [contract.block for contract in contracts]
    held.take(Keys.priced(prices).within(np.array(blocks)))
    held.take(held.violated(contracts, masses))
    for _ in range(_MOST_ROUNDS):
        watch.work["sqp"] += 1
        problem = _Smooth(mechanism, held.rows, contracts, masses)
        z, duals = maximise(problem.program, problem.start, watch, steps)
        rows = held.rows
        duals = duals[: len(rows.rhs)] * rows.unit[0] / rows.unit
        prices = held.prices(np.where(rows.equal, duals, np.maximum(duals, 0)))
        ends, shares = problem.contracts(z)
        if not ends or held.take(held.violated(ends, shares)) is None:
            break
    return ends, shares, prices


class _Smooth:
    """Its variables are the choices, the masses and the temptations. Shares stay as they are."""

    def __init__(
        self, mechanism: Mechanism, rows: Rows, contracts: list[Contract], masses: Floats
    ) -> None:
        self.mechanism, self.rows = mechanism, rows
        program, part, family = mechanism.program, mechanism.part, mechanism.family
        blocks = np.array([contract.block for contract in contracts])
        self.points, self.share = points_of(mechanism.outputs, contracts)
        self.place = np.repeat(np.arange(len(blocks)), [len(c.cell) for c in contracts])
        block, q = np.divmod(self.points.cell, mechanism.outputs)
        cell = family.action[block], family.setting[block], q
        chance = masses[self.place] * self.share * part.p[cell] / mechanism.types
        self.pay = Coordinates(part, part.variant[cell], self.points.x, chance)

        constants = np.zeros((len(rows.rhs), program.blocks))
        np.add.at(constants, rows.masses[:2], rows.masses.value)
        self.constants = constants[:, blocks]
        row, column, value = rows.temptations
        tempted = np.unique(column[(value > 0) & np.isin(column // mechanism.types, blocks)])
        self.temptations, own = np.zeros((len(rows.rhs), len(tempted))), np.isin(column, tempted)
        self.temptations[row[own], tempted.searchsorted(column[own])] = value[own] * mechanism.unit
        self.pool = program.pool[blocks]
        random = np.bincount(self.pool) > 1
        self.pools = (np.flatnonzero(random)[:, None] == self.pool).astype(float)

        self.splits = np.cumsum([len(self.pay.start), len(blocks)])
        none = np.zeros(len(tempted))
        self.start = np.concatenate([self.pay.start, masses, none])
        self.program = SmoothProgram(
            self.values,
            self.slopes,
            np.append(rows.equal, np.ones(len(self.pools), bool)),
            np.concatenate([self.pay.low, np.where(random[self.pool], 0.0, 1.0), none]),
            np.concatenate([self.pay.high, np.ones(len(blocks)), none + np.inf]),
        )

    def _per_mass(self, x: Floats) -> Floats:
        points, amounts = Points(self.points.cell, x), self.constants.copy()
        row, atom, value = atom_entries(self.mechanism.part, self.rows.curves, points)
        np.add.at(amounts, (row, self.place[atom]), value * self.share[atom])
        return amounts

    def values(self, z: Floats) -> Floats:
        pay, masses, tempted = np.split(z, self.splits)
        levels = self._per_mass(self.pay.choices(pay)) @ masses + self.temptations @ tempted
        return np.append((levels - self.rows.rhs) / self.rows.unit, self.pools @ masses - 1)

    def slopes(self, z: Floats) -> Floats:
        pay, masses, _ = np.split(z, self.splits)
        x, count = self.pay.choices(pay), len(self.rows.rhs)
        points = Points(self.points.cell, x)
        row, atom, slope = atom_entries(self.mechanism.part, self.rows.curves, points, order=1)
        by_pay = np.zeros((count, len(x), len(self.pay.axes)))
        by_pay[row, atom] = slope[:, self.pay.axes]
        by_pay *= (masses[self.place] * self.share)[:, None] * self.pay.slopes(x)
        slopes = np.hstack([by_pay.reshape(count, -1), self._per_mass(x), self.temptations])
        sums = np.zeros((len(self.pools), len(z)))
        sums[:, slice(*self.splits)] = self.pools
        return np.vstack([np.clip(slopes / self.rows.unit[:, None], -_STEEPEST, _STEEPEST), sums])

    def contracts(self, z: Floats) -> tuple[list[Contract], Floats]:
        pay, masses, _ = np.split(z, self.splits)
        masses = np.where(masses > _LEAST_MASS, masses, 0.0)
        masses = masses / np.bincount(self.pool, masses)[self.pool]
        points = Points(self.points.cell, self.pay.snapped(pay))
        return contracts_of(self.mechanism.outputs, points, masses[self.place] * self.share)
