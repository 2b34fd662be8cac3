"""A growing linear program that is scaled for HiGHS, and that has a phase one.

Callers speak in the user's units, maximise, and give each row the unit in which to measure it.
Elastic columns can cover any shortfall in the economic rows. Phase one minimises that shortfall:
it finds a feasible point, or multipliers that prove there is none.
"""

from __future__ import annotations

from enum import Enum, auto

import numpy as np

from mhsolve.arrays import Flags, Floats, Ints
from mhsolve.errors import SolverError
from mhsolve.solvers.backends.highs import TOLERANCE, Highs
from mhsolve.watch import Watch

_OBJECTIVE = 100.0  # the objective's unit as HiGHS sees it, which tightens the dual tolerance
_PENALTY = 1e3 * _OBJECTIVE
_LARGEST = 1e3  # a column with larger entries is scaled down to this
_HEAVY = 1e6
_NOISE = 1e-14


class Phase(Enum):
    PENALTY = auto()  # the objective, less a steep price on the shortfall
    ONE = auto()  # the shortfall alone
    TWO = auto()  # the objective, with no more shortfall than phase one left


class ElasticLP:
    def __init__(self, watch: Watch, unit: float, phase: Phase, algorithm: str = "simplex") -> None:
        self.highs = Highs(watch, algorithm)
        self.unit, self.phase = unit / _OBJECTIVE, phase
        self._row_unit, self._equal = np.zeros(0), np.zeros(0, bool)
        self._scale, self._cost = np.zeros(0), np.zeros(0)
        self._elastic = np.zeros(0, int)
        self._allowance = 0.0
        self._add_elastic(np.zeros((1, 0), int), np.zeros((1, 0)))  # column 0 serves all ≥ rows
        self.shortfall = np.inf

    @property
    def columns(self) -> int:
        return len(self._scale)

    @property
    def rows(self) -> int:
        return len(self._row_unit)

    @property
    def feasible(self) -> bool:
        return self.shortfall <= TOLERANCE

    def add_balances(self, rhs: Floats) -> Ints:
        """Empty equality rows of unit size, which may never be missed."""
        self.highs.add_rows(rhs, rhs, np.zeros(0, int), np.zeros((len(rhs), 0)))
        return self._register(np.ones(len(rhs)), np.ones(len(rhs), bool))

    def add_rows(
        self, rhs: Floats, equal: Flags, unit: Floats, columns: Ints, values: Floats
    ) -> tuple[Ints, Flags]:
        """Elastic rows, ≥ or = rhs, with entries `values` (rows, columns).

        Returns their numbers, and which of the columns proved too large for their scale. Those are
        retired, and the caller should add them afresh.
        """
        scaled = values * self._scale[columns] / unit[:, None]
        retired = abs(scaled).max(0, initial=0) > 100 * _LARGEST
        if retired.any():
            scaled[:, retired] = 0
            self.highs.set_upper(columns[retired], 0)
        scaled = np.concatenate([~equal[:, None], scaled], axis=1)
        upper = np.where(equal, rhs / unit, np.inf)
        self.highs.add_rows(rhs / unit, upper, np.concatenate([[0], columns]), scaled)
        rows = self._register(unit, equal)
        if len(both := rows[equal]):
            self._add_elastic(np.repeat(both, 2)[:, None], np.tile([[1.0], [-1.0]], (len(both), 1)))
        return rows, retired

    def _register(self, unit: Floats, equal: Flags) -> Ints:
        self._row_unit = np.concatenate([self._row_unit, unit])
        self._equal = np.concatenate([self._equal, equal])
        return np.arange(self.rows - len(unit), self.rows)

    def add_columns(self, objective: Floats, rows: Ints, values: Floats) -> Ints:
        """Columns with entries `values` (columns, m) in `rows`, which is (m,) or (columns, m)."""
        scaled, cost = values / self._row_unit[rows], -objective / self.unit
        size = np.maximum(abs(scaled).max(1), abs(cost) / _OBJECTIVE)
        scale = _LARGEST / np.maximum(size, _LARGEST)
        # So heavy a column has lost its entry in the row that would have bounded it.
        upper = np.where(scale * _HEAVY < 1, _HEAVY, np.inf)
        cost *= scale
        scaled *= scale[:, None]
        self.highs.add_columns(cost * (self.phase is not Phase.ONE), upper, rows, scaled)
        return self._extend(scale, cost)

    def _add_elastic(self, rows: Ints, values: Floats) -> None:
        cost, upper = self._elastic_terms()
        ones = np.ones(len(rows))
        self.highs.add_columns(cost * ones, upper * ones, rows, values)
        self._elastic = np.concatenate([self._elastic, self._extend(ones, 0 * ones)])

    def _extend(self, scale: Floats, cost: Floats) -> Ints:
        self._scale = np.concatenate([self._scale, scale])
        self._cost = np.concatenate([self._cost, cost])
        return np.arange(self.columns - len(scale), self.columns)

    def _elastic_terms(self) -> tuple[float, float]:
        """The cost and the upper bound of an elastic column."""
        if self.phase is Phase.TWO:
            return _PENALTY * (self._allowance > 0), self._allowance
        return _OBJECTIVE if self.phase is Phase.ONE else _PENALTY, np.inf

    def set_rhs(self, row: int, rhs: float) -> None:
        scaled = rhs / self._row_unit[row]
        self.highs.set_row(row, scaled, scaled if self._equal[row] else np.inf)

    def enter(self, phase: Phase) -> None:
        self.phase = phase
        cost, upper = self._elastic_terms()
        costs = self._cost * (phase is not Phase.ONE)
        costs[self._elastic] = cost
        self.highs.set_costs(costs)
        self.highs.set_upper(self._elastic, upper)

    def solve(self) -> None:
        """Solve in the current phase, falling back to phase one and leaving it when it is done."""
        if not self.highs.run():
            self.enter(Phase.ONE)
            if not self.highs.run():
                raise SolverError("HiGHS found no feasible point in a program that has one")
        self.read()
        for allowance in (max(self.shortfall, 0), self.shortfall + TOLERANCE):
            if self.phase is not Phase.ONE or not self.feasible:
                return
            self._allowance = allowance
            self.enter(Phase.TWO)
            if self.highs.run():
                self.read()
                self.shortfall = 0
            else:
                self.enter(Phase.ONE)
        if self.phase is Phase.ONE:
            raise SolverError("HiGHS lost the feasible point that phase one had found")

    def read(self) -> bool:
        """Fetch the values and duals, if HiGHS has got as far as having any."""
        values, duals = self.highs.solution()
        if len(values) != self.columns or len(duals) != self.rows:
            return False
        self.shortfall = 0 if self.phase is Phase.TWO else values[self._elastic].max()
        self.values = np.where(values > _NOISE, values, 0) * self._scale
        self.duals = np.where(self._equal, duals, np.maximum(duals, 0)) / self._row_unit * self.unit
        return True

    def drop_penalty(self) -> bool:
        """Call when nothing is left to add. True if phase one may yet close a shortfall."""
        if self.phase is Phase.PENALTY and not self.feasible:
            self.enter(Phase.ONE)
            return True
        return False
