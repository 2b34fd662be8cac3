"""One program solved for many right-hand sides of its single coupling row.

They all lie on one concave frontier of (the row's level, the objective).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from mhsolve.arrays import Floats, Ints
from mhsolve.errors import SolverError
from mhsolve.program.block import Contract, blend
from mhsolve.program.cells.frontier import upper_hull
from mhsolve.program.part import Part
from mhsolve.program.program import Program
from mhsolve.program.solution import Multipliers, Solution
from mhsolve.solvers.blocks.frontier import solve_together, suits
from mhsolve.solvers.refinement.polish import merged
from mhsolve.solvers.runner import Runner
from mhsolve.watch import Stopped, Watch

_FIRST_PRICES = np.tan(np.linspace(-1.4, 1.4, 15))
_FINE_POINTS = 300_000
_LANE_CELLS = 40_000  # cells priced at a time


class Traced(NamedTuple):
    values: Floats  # (levels,)
    chances: Floats  # (levels, points): the distribution of the last part's choice
    settled: bool  # false if a further step on the same program might do better
    solutions: Callable[[], list[Solution]]


class Tracer(Protocol):
    def step(self, program: Program) -> Traced:
        """Programs of successive steps may differ only in their objective."""


def make_tracer(method: str, program: Program, levels: Floats, runner: Runner) -> Tracer:
    one_hull = all(len(p.table) == 1 for part in program.parts for p in part.payoffs)
    if method == "dw" and one_hull and suits(program, program.families[0]):
        return FrontierTracer(levels, runner)
    pay = program.parts[0]
    if method == "dw" and pay.strictly_concave and one_hull and not program.steep:
        return FineTracer(pay, levels, runner)
    return LevelByLevel(method, levels, runner)


def last_part_chances(program: Program, solutions: list[Solution]) -> Floats:
    family = program.families[0]
    space, before = family.parts[-1].space, family.p.shape[2] * (len(family.parts) - 1)
    chances = np.zeros((len(solutions), space.size))
    for row, solution in zip(chances, solutions):
        for (block, cell, x, share), mass in zip(solution.contracts, solution.masses):
            p, last = family.p[family.action[block], family.setting[block]], cell >= before
            row += np.bincount(
                space.index(x[last]), mass * p[cell[last] - before] * share[last], len(row)
            )
    return chances


class LevelByLevel:
    """Moves the level along its grid, while the method keeps its basis or its columns."""

    def __init__(self, method: str, levels: Floats, runner: Runner) -> None:
        self.method, self.levels, self.runner = method, levels, runner

    def step(self, program: Program) -> Traced:
        runner, solutions = self.runner, []
        method = runner.start(self.method, program)
        for level in self.levels:
            state = program.with_rhs(np.array([0.0, level]))
            try:
                solution = method.solve(state)
            except SolverError:
                solution, method = Solution.empty(), runner.start(self.method, program)
            if not solution.contracts and not solution.stopped:
                solution = runner.run(self.method, state).solution
            if solution.stopped:
                raise Stopped
            if not solution.contracts:
                raise SolverError(f"the level {level:.10g} is too near the edge to decide")
            solutions.append(solution)
        values = np.array([program.slack(s.contracts, s.masses)[0] for s in solutions])
        return Traced(values, last_part_chances(program, solutions), True, lambda: solutions)


class FineTracer:
    """For continuous pay: trace on a grid so fine that it costs less than the tolerance.

    Each contract's lotteries between neighbours are then merged, and its pay made exact.
    """

    def __init__(self, pay: Part, levels: Floats, runner: Runner) -> None:
        space = replace(pay.space, given=pay.space.axes)  # the scan's points crowd toward the ends
        halvings = max(0, int(np.log2(_FINE_POINTS / space.size)))
        self.pay, self.levels = pay.on(space.gridded(space.size, halvings)), levels
        self.tracer = FrontierTracer(levels, runner)

    def step(self, program: Program) -> Traced:
        family, tolerance = program.families[0], self.tracer.tolerance
        fine = replace(family, parts=(self.pay, *family.parts[1:]))
        traced = self.tracer.step(replace(program, families=(fine,)))

        def solutions() -> list[Solution]:
            states = (program.with_rhs(np.array([0.0, level])) for level in self.levels)
            # On a watch of its own, since this also runs once the time is up.
            return [merged(*pair, tolerance, Watch()) for pair in zip(states, traced.solutions())]

        return traced._replace(solutions=solutions)


class _Columns(NamedTuple):
    """Contracts in which each cell draws one of two points of its part's space."""

    block: Ints  # (n,)
    points: Ints  # (n, cells, 2)
    shares: Floats  # (n, cells, 2)


class FrontierTracer:
    """Dantzig-Wolfe for every level at once, tracing the frontier in the multiplier.

    The master is the upper hull of the columns found so far, and a level's price is the slope of
    the hull there. A step prices every block at every level's slope, side by side. Columns stay
    feasible when the objective changes, so they carry over to the next step.
    """

    def __init__(self, levels: Floats, runner: Runner) -> None:
        self.levels, self.watch, self.tolerance = levels, runner.watch, runner.options.tolerance
        self.columns: _Columns | None = None

    def step(self, program: Program) -> Traced:
        self.program, self.family = program, program.families[0]
        blocks, count = program.blocks, len(self.levels)
        if self.columns is None:
            self.lanes = Multipliers.unpriced(count * blocks, np.zeros(0))
            slopes = program.natural_prices[1] * _FIRST_PRICES
            prices = np.vstack([[0, -1], [0, 1], np.column_stack([np.ones(len(slopes)), slopes])])
            cold = Multipliers.unpriced(len(prices) * blocks, np.zeros(0))
            self.columns = self._price(prices, np.full(len(prices), -np.inf), cold)
        columns, pair, weights, slopes, values = self._master(self.columns)
        prices = np.column_stack([np.ones(count), slopes])
        # Whatever is neglected here is multiplied by 1 / (1 − β), so a steep slope excuses little.
        negligible = 1e-4 * self.tolerance * program.row_units[0]
        negligible += 4e-15 * abs(prices) @ program.row_units
        worth = values + program.target[0] + slopes * self._centred(self.levels)
        found = self._price(prices, worth + negligible + 4e-15 * abs(worth), self.lanes)
        if len(found.block):
            both = _Columns(*(np.concatenate(arrays) for arrays in zip(columns, found)))
            columns, pair, weights, _, values = self._master(both)
        self.columns, lanes = columns, self.lanes.copy()

        def solutions() -> list[Solution]:
            return [
                _solution(
                    program, columns, pair[i], weights[i], _multipliers(lanes, prices[i], i, blocks)
                )
                for i in range(count)
            ]

        return Traced(
            values, self._chances(columns, pair, weights), not len(found.block), solutions
        )

    def _centred(self, levels: Floats) -> Floats:
        return levels - (self.program.rhs[1] - self.program.target[1])

    def _master(self, columns: _Columns) -> tuple[_Columns, Ints, Floats, Floats, Floats]:
        """The hull's columns, and for each level its two, their weights, slope and value."""
        family, q = self.family, self.family.p.shape[2]
        a, k = family.action[columns.block], family.setting[columns.block]
        totals = family.base[a, k]
        for i, part in enumerate(family.parts):
            points, shares = (array[:, i * q : (i + 1) * q] for array in columns[1:])
            for t, payoff in enumerate(part.payoffs):
                mean = (payoff.table[0, points] * shares).sum(2)
                totals[:, part.accounts[t]] += (part.weight[a, k, :, t] * mean).sum(1)
        worth, level = (family.coefficients[k] @ totals[..., None])[..., 0].T
        # An end of the hull that leads only by rounding is not worth any loss in the objective.
        rounding = 1e-14 * (abs(level).max() + self.program.row_units[1])
        for end in (level.min(), level.max()):
            level = np.where(abs(level - end) <= rounding, end, level)
        index, slopes = upper_hull(level, worth)
        level, worth, wanted = level[index], worth[index], self._centred(self.levels)
        left = level[1:-1].searchsorted(wanted)
        pair = np.column_stack([left, np.minimum(left + 1, len(index) - 1)])
        further = np.nan_to_num((wanted - level[left]) / (level[pair[:, 1]] - level[left])).clip(
            0, 1
        )
        weights = np.column_stack([1 - further, further])
        values = (weights * worth[pair]).sum(1) - self.program.target[0]
        return (
            _Columns(*(array[index] for array in columns)),
            pair,
            weights,
            np.append(slopes, 0)[left],
            values,
        )

    def _price(self, prices: Floats, floors: Floats, lanes: Multipliers) -> _Columns:
        """Every block's best contract at each row of prices, where it beats that row's floor."""
        family, hull, blocks = self.family, self.family.hull, self.program.blocks
        assert hull is not None
        every, found = np.arange(len(prices) * blocks), []
        size = max(1, _LANE_CELLS // max(self.program.block(0).cells, len(family.p)))
        for some in np.array_split(every, 1 + len(every) // size):
            row, block = np.divmod(some, blocks)
            weights = family.own_weights(block, prices[row])
            ended = solve_together(
                self.program, family, block, weights, lanes.among(some), floors[row], self.watch
            )
            known = ended.value < np.inf
            lanes.store(some[known], ended.rows[known], ended.mu[known])
            vertex, share = ended.vertex[ended.solved], ended.share[ended.solved]
            points = hull.point[np.stack([vertex, vertex + (share > 0)], axis=2)]
            found.append((block[ended.solved], points, np.stack([1 - share, share], axis=2)))
        return _Columns(*map(np.concatenate, zip(*found)))

    def _chances(self, columns: _Columns, pair: Ints, weights: Floats) -> Floats:
        family, q = self.family, self.family.p.shape[2]
        size, block = family.parts[-1].space.size, columns.block[pair]
        p = family.p[family.action[block], family.setting[block]] * weights[..., None]
        index = columns.points[pair, -q:] + size * np.arange(len(pair))[:, None, None, None]
        chances = (p[..., None] * columns.shares[pair, -q:]).ravel()
        return np.bincount(index.ravel(), chances, len(pair) * size).reshape(-1, size)


def _multipliers(lanes: Multipliers, prices: Floats, row: int, blocks: int) -> Multipliers:
    own = slice(row * blocks, (row + 1) * blocks)
    return Multipliers(prices, lanes.rows[own], lanes.mu[own], lanes.impossible[own])


def _solution(
    program: Program, columns: _Columns, pair: Ints, weights: Floats, multipliers: Multipliers
) -> Solution:
    contracts, used = [], weights > 1e-14
    for column in pair[used]:
        points, shares = columns.points[column], columns.shares[column]
        (cell, side), block = shares.nonzero(), program.block(columns.block[column])
        x = [part.space.points(points[cell, side][atoms]) for part, atoms, _ in block.by_part(cell)]
        contracts.append(Contract(block.number, cell, np.concatenate(x), shares[cell, side]))
    masses = weights[used] / weights[used].sum()
    if len({contract.block for contract in contracts}) < len(contracts):
        return Solution([blend(contracts, masses.tolist())], np.ones(1), multipliers)
    return Solution(contracts, masses, multipliers)
