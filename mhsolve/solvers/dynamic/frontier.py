"""Dantzig-Wolfe for every node at once, where cells choose from a hull of two curves.

All the promises of a state lie on one concave frontier of (the agent's utility, the principal's).
The master is the upper hull of the columns found so far, and a promise's price is the slope there.
A *lane* is one block at one node's price, and the frontier simplex solves the lanes side by side.
Columns stay feasible when the continuation changes, so they carry over to the next step.

A continuous range is replaced by a grid, which gains points wherever a lane would gain by them.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mhsolve.arrays import Flags, Floats, Ints
from mhsolve.certificate.bound import block_values, is_impossible
from mhsolve.program.block import Contract, blend
from mhsolve.program.cells.frontier import upper_hull
from mhsolve.program.dynamic.policy import Limits, Nodes
from mhsolve.program.dynamic.step import PROMISE, Moves, Step
from mhsolve.program.part import Part
from mhsolve.program.solution import Multipliers, Solution
from mhsolve.program.space import Space
from mhsolve.solvers.blocks.frontier import solve_together
from mhsolve.solvers.dynamic.tracing import ROUNDING, Traced
from mhsolve.solvers.refinement.merge import merge_solution
from mhsolve.solvers.runner import Runner
from mhsolve.tolerances import SAME_NUMBER, STEEP
from mhsolve.watch import Watch

_ENDS = np.array([[0.0, -1.0], [0.0, 1.0]])  # the prices that find the two ends of a frontier
_FIRST_SLOPES = np.tan(np.linspace(-1.4, 1.4, 7))
_EXPLORING = 5  # first steps, which price at tangents: these land nearer the nodes than chords do
_MANY_LANES = 500  # past which it pays to bound them all before solving any
_LANE_CELLS = 40_000  # cells priced at a time
# The share of the tolerance that a lane must gain to count: on a grid, and on a range.
_NEGLIGIBLE = (1e-5, 1e-2)
_LEAST_MASS = 1e-14
_MOST_FAILURES = 3  # steps on end in which some lane could not be solved
_MOST_POINTS = 2_000_000  # of the grid that stands for a range, over all its curves
_QUARTERS = np.array([0.25, 0.5, 0.75])


class GaveUp(Exception):
    """This method cannot finish the step."""


def suits(step: Step) -> bool:
    """The simplex needs one coupling row, and no row that counts against the principal's curve.

    Nor can a double hold a position on a segment 1e15 long.
    """
    family = step.family
    if family.averages or not family.local.own_curves or not len(family.action):
        return False
    for part in family.parts:
        utility = part.payoffs[-1]
        steep = -utility.table[:, part.space.sample].min() > STEEP * utility.unit > 0
        if steep or len(part.accounts) != 2 or len(part.space.free_names) > 1:
            return False
    a, k = family.action[:, None], family.setting[:, None]
    for kind in (kind for kind in family.local.kinds if kind.name):
        terms = kind.terms(a, k, np.arange(kind.count) + 0 * a)
        if any(term.curve == 0 and (term.weight < 0).any() for term in terms):
            return False
    return step.program.continuous or family.hull is not None


class Columns(NamedTuple):
    """Contracts in which each cell draws one of two points of its part's space."""

    block: Ints  # (n,)
    points: Ints  # (n, cells, 2)
    shares: Floats  # (n, cells, 2)

    def among(self, which: Ints | Flags) -> Columns:
        return Columns(*(array[which] for array in self))

    def joined(self, *others: Columns) -> Columns:
        return Columns(*map(np.concatenate, zip(self, *others)))

    def totals(self, step: Step) -> tuple[Floats, Floats]:
        """What each adds to the two rows (n, 2), and the sizes of the terms in that."""
        family, q = step.family, step.family.p.shape[2]
        a, k = family.action[self.block], family.setting[self.block]
        totals = family.base[a, k]
        sizes = abs(totals)
        for i, part in enumerate(family.parts):
            points, shares = (array[:, i * q : (i + 1) * q] for array in self[1:])
            for t, payoff in enumerate(part.payoffs):
                drawn = payoff.table[part.variant[a, k, :, t, None], points]
                terms = part.weight[a, k, :, t] * (drawn * shares).sum(2)
                totals[:, part.accounts[t]] += terms.sum(1)
                sizes[:, part.accounts[t]] += abs(terms).sum(1)
        ledger = family.coefficients[0].T
        return totals @ ledger, sizes @ abs(ledger)


class Lanes:
    """Blocks, each at a row of prices, with the multipliers that it last had."""

    def __init__(self, row: Ints, block: Ints, watch: Watch) -> None:
        self.row, self.block, self.watch = row, block, watch
        self.multipliers = Multipliers.unpriced(len(row), np.zeros(0))
        self.failed = False

    def price(self, step: Step, prices: Floats, floors: Floats) -> Columns:
        """Every lane's best contract, where it beats the floor of its row."""
        family, held, cells = step.family, self.multipliers, step.program.block(0).cells
        if (hull := family.hull) is None:
            raise GaveUp
        found = [Columns(self.block[:0], np.zeros((0, cells, 2), int), np.zeros((0, cells, 2)))]
        live, self.failed = np.flatnonzero(~held.impossible), False
        if len(live) > _MANY_LANES:
            live = self._hopeful(step, live, prices, floors)
        size = max(1, _LANE_CELLS // max(cells, family.local.count))
        for start in range(0, len(live), size):
            some = live[start : start + size]
            row, block = self.row[some], self.block[some]
            weights = prices[row] @ family.coefficients[0]
            ended = solve_together(
                step.program, family, block, weights, held.among(some), floors[row], self.watch
            )
            lost = (ended.value == np.inf) & ~ended.unbounded
            self.failed |= bool(lost.any())
            held.store(some, ended.rows, np.where(lost[:, None], 0, ended.mu))
            if len(rays := some[ended.unbounded]):
                ray = replace(held.among(rays), prices=step.program.objective_only)
                held.impossible[rays] = is_impossible(step.program, self.block[rays], ray)
            vertex, share = ended.vertex[ended.solved], ended.share[ended.solved]
            points = hull.point[np.stack([vertex, vertex + (share > 0)], axis=2)]
            found.append(Columns(block[ended.solved], points, np.stack([1 - share, share], axis=2)))
        return Columns.joined(*found)

    def _hopeful(self, step: Step, live: Ints, prices: Floats, floors: Floats) -> Ints:
        """Those that their last multipliers do not already hold to their floors."""
        self.watch.work["lanes screened"] += 1
        row, held = self.row[live], self.multipliers.among(live)
        held.own_prices = prices[row]
        bounds = block_values(step.program, self.block[live], held)
        return live[~(bounds + held.own_prices @ step.program.target <= floors[row])]

    def of_row(self, held: Multipliers, row: int, prices: Floats) -> Multipliers:
        """One row's share of the lanes' multipliers."""
        own = slice(*self.row.searchsorted([row, row + 1]))
        return Multipliers(prices, held.rows[own], held.mu[own], held.impossible[own])


def _lanes(step: Step, states: Ints, watch: Watch) -> Lanes:
    """For a row of prices in each of these states, that state's blocks."""
    own = [step.blocks_in(state) for state in range(step.routes.states)]
    blocks = [own[state] for state in states.tolist()]
    rows = np.repeat(np.arange(len(states)), [len(some) for some in blocks])
    return Lanes(rows, np.concatenate(blocks), watch)


def _cold(step: Step, prices: Floats, watch: Watch) -> tuple[Lanes, Columns]:
    """Every state at each of these prices."""
    states = step.routes.states
    lanes = _lanes(step, np.repeat(np.arange(states), len(prices)), watch)
    every = np.tile(prices, (states, 1))
    columns = lanes.price(step, every, np.full(len(every), -np.inf))
    if lanes.failed:
        raise GaveUp
    return lanes, columns


def _on_grid(part: Part, axes: list[Floats] | None = None) -> Part:
    """The part with a grid in place of its range: by default, the points of its scan."""
    space = part.space
    return part.on(Space.of(space.names, axes or space.axes, [False] * len(space.axes)))


def scanned(step: Step, stride: int = 1) -> Step:
    """The step with a grid for each range: its ends, and every so many points of its scan."""

    def thinned(part: Part) -> Part:
        pairs = zip(part.space.axes, part.space.continuous)
        return _on_grid(part, [np.union1d(x[::stride], x[-1:]) if free else x for x, free in pairs])

    if not step.program.continuous:
        return step
    return step.with_parts([thinned(p) if p.space.free_names else p for p in step.family.parts])


def extremes(step: Step, watch: Watch) -> tuple[Floats, Limits]:
    """The least and the most that each state can give the agent, and their multipliers."""
    step = scanned(step)
    lanes, columns = _cold(step, _ENDS, watch)
    program, ends = step.program, np.tile([np.inf, -np.inf], (step.routes.states, 1))
    level = columns.totals(step)[0][:, PROMISE] + (program.rhs - program.target)[PROMISE]
    np.minimum.at(ends[:, 0], step.state[columns.block], level)
    np.maximum.at(ends[:, 1], step.state[columns.block], level)
    return ends, {
        (state, sign): lanes.of_row(lanes.multipliers, 2 * state + side, program.objective_only)
        for state in np.unique(step.state).tolist()
        for side, sign in enumerate((-1, 1))
    }


class _Master(NamedTuple):
    columns: Columns  # those on the hulls
    pair: Ints  # (nodes, 2): the two between which each node lies
    weights: Floats  # (nodes, 2)
    slopes: Floats  # (nodes,): the price of the promise
    tangents: Floats  # (nodes,): a guess at that price, if the frontier were smooth
    worth: Floats  # (nodes,): the objective, less its constant
    sizes: Floats  # (nodes, 2): of the terms in the objective, and in the promise


class FrontierTracer:
    def __init__(self, nodes: Nodes, runner: Runner, impatience: float) -> None:
        """What is neglected in a step is neglected in the value 1 / `impatience` times over."""
        self.impatience = impatience
        self.nodes, self.watch, self.tolerance = nodes, runner.watch, runner.options.tolerance
        self.columns: Columns | None = None
        self.grids: dict[int, Part] = {}  # by the number of the continuous part that each replaces
        self.steps = self.failures = 0

    def step(self, step: Step) -> Traced:
        self.watch.work["frontier step"] += 1
        exact, step, program = step, self._gridded(step), step.program
        self.wanted = self.nodes.promise - (program.rhs - program.target)[PROMISE]
        if self.columns is None:
            slopes = program.natural_prices[PROMISE] * _FIRST_SLOPES
            prices = np.vstack([_ENDS, np.column_stack([np.ones(len(slopes)), slopes])])
            cold, self.columns = _cold(step, prices, self.watch)
            self.lanes = _lanes(step, self.nodes.state, self.watch)
        before = master = self._master(step, self.columns)
        if not self.steps:  # each lane starts from its block's at the nearest of those prices
            nearest = len(_ENDS) + abs(master.tangents[:, None] - slopes).argmin(1)
            rows = (self.nodes.state * len(prices) + nearest)[self.lanes.row]
            place = np.arange(len(rows)) - self.lanes.row.searchsorted(self.lanes.row)
            self.lanes.multipliers = cold.multipliers.among(cold.row.searchsorted(rows) + place)
        exploring, self.steps = self.steps < _EXPLORING, self.steps + 1
        slopes = master.tangents if exploring else master.slopes
        prices = np.column_stack([np.ones(len(slopes)), slopes])
        values = master.worth - program.target[0]
        terms = master.sizes[:, 0] + abs(values)
        terms += abs(master.slopes) * (master.sizes[:, 1] + abs(self.nodes.promise))
        share = _NEGLIGIBLE[bool(self.grids)] * self.tolerance * self.impatience
        negligible = share * master.sizes[:, 0] + ROUNDING / 2 * terms
        floors = master.worth + slopes * self.wanted + negligible

        found = self.lanes.price(step, prices, floors)
        self.failures = self.failures + 1 if self.lanes.failed else 0
        if self.failures == _MOST_FAILURES:
            raise GaveUp
        if len(found.block):
            master = self._master(step, master.columns.joined(found))
        self.columns, held = master.columns, self.lanes.multipliers.copy()
        still = (master.slopes == before.slopes) & (master.worth <= before.worth + negligible)
        refined = self._refine(exact, step, prices, floors)

        def solutions() -> list[Solution]:
            found = self._solutions(step, master, prices, held)
            if not self.grids:
                return found
            programs = map(exact.at, self.nodes.state.tolist(), self.nodes.promise.tolist())
            return [merge_solution(*pair) for pair in zip(programs, found)]

        settled = still.all() and not (exploring or refined or self.failures)
        values = master.worth - program.target[0]
        return Traced(values, 3 * negligible, _moves(step, master), settled, solutions)

    def _master(self, step: Step, columns: Columns) -> _Master:
        totals, sizes = columns.totals(step)
        state, count = step.state[columns.block], len(self.wanted)
        kept, pair, slopes = list[Ints](), np.empty((count, 2), int), np.empty(count)
        (worth, level), start, tangents = totals.T, 0, np.zeros(count)
        for each in np.unique(self.nodes.state).tolist():
            if not len(own := np.flatnonzero(state == each)):
                raise GaveUp
            # An end that leads only by rounding is not worth any loss in the objective.
            for end in (own[level[own].argmin()], own[level[own].argmax()]):
                level[own[abs(level[own] - level[end]) <= SAME_NUMBER * sizes[end, 1]]] = level[end]
            index, rates = upper_hull(level[own], worth[own])
            nodes = slice(*self.nodes.state.searchsorted([each, each + 1]))
            left = level[own[index[1:-1]]].searchsorted(self.wanted[nodes])
            pair[nodes, 0], pair[nodes, 1] = start + left, start + np.minimum(left + 1, len(rates))
            slopes[nodes] = np.append(rates, 0)[left]
            if len(rates):
                middles = level[own[index[1:]]] / 2 + level[own[index[:-1]]] / 2
                tangents[nodes] = np.interp(self.wanted[nodes], middles, rates)
            kept.append(own[index])
            start += len(index)
        index = np.concatenate(kept)
        low, high = level[index[pair]].T
        further = np.nan_to_num((self.wanted - low) / (high - low)).clip(0, 1)
        weights = np.column_stack([1 - further, further])
        worth = (weights * worth[index[pair]]).sum(1)
        sizes = (weights[..., None] * sizes[index[pair]]).sum(1)
        return _Master(columns.among(index), pair, weights, slopes, tangents, worth, sizes)

    def _gridded(self, step: Step) -> Step:
        parts = list(step.family.parts)
        for i, part in enumerate(parts):
            if part.space.free_names and (i not in self.grids or i == len(parts) - 1):
                axes = list(self.grids[i].space.axes) if i in self.grids else None
                self.grids[i] = _on_grid(part, axes)
        return (
            step.with_parts([self.grids.get(i, p) for i, p in enumerate(parts)])
            if self.grids
            else step
        )

    def _refine(self, exact: Step, step: Step, prices: Floats, floors: Floats) -> bool:
        """Add the points that lanes would rather choose, and say whether there are any."""
        if not self.grids:
            return False
        assert self.columns is not None
        live = np.flatnonzero(~self.lanes.multipliers.impossible)
        row, block, held = self.lanes.row[live], self.lanes.block[live], self.lanes.multipliers
        weights, held = prices[row] @ step.family.coefficients[0], held.among(live)
        coarse, best = (
            some.family.lagrangian(block, weights, held.rows, held.mu).maximise()
            for some in (step, exact)
        )
        # The grid is refined only as far as the master has got: to a share of the gap between.
        excess, gain = best.value - floors[row], best.value - coarse.value
        gaining = (excess > 0) & (gain > 0.1 * excess)
        points, q, grown = self.columns.points.copy(), step.family.p.shape[2], False
        for i, old in self.grids.items():
            part, axes = exact.family.parts[i], list(old.space.axes)
            axis = int(part.space.free.argmax())
            grid, x = axes[axis], np.unique(best.choices[i][gaining][..., axis])
            x = x[grid.take(grid.searchsorted(x), mode="clip") != x]
            if not len(x):
                continue
            right = np.unique(grid.searchsorted(x))
            between = grid[right - 1, None] + np.diff(grid)[right - 1, None] * _QUARTERS
            axes[axis] = np.unique(np.concatenate([grid, x, between.ravel()]))
            curves = max(len(payoff.table) for payoff in part.payoffs)
            if curves * old.space.size * len(axes[axis]) / len(grid) > _MOST_POINTS:
                raise GaveUp
            self.grids[i], grown = _on_grid(part, axes), True
            own = slice(i * q, (i + 1) * q)
            points[:, own] = self.grids[i].space.index(old.space.points(points[:, own]))
        self.columns = self.columns._replace(points=points)
        return grown

    def _solutions(
        self, step: Step, master: _Master, prices: Floats, held: Multipliers
    ) -> list[Solution]:
        family, columns, q = step.family, master.columns, step.family.p.shape[2]
        x = np.concatenate(
            [
                p.space.points(columns.points[:, i * q : (i + 1) * q])
                for i, p in enumerate(family.parts)
            ],
            axis=1,
        )
        number = np.empty(len(step.state), int)  # of each block within its state
        for state in np.unique(step.state).tolist():
            own = step.blocks_in(state)
            number[own] = np.arange(len(own))
        solutions = []
        for node, (pair, weights) in enumerate(zip(master.pair, master.weights)):
            contracts, used = [], weights > _LEAST_MASS
            for column in pair[used]:
                drawn, block = columns.shares[column].nonzero(), int(number[columns.block[column]])
                contracts.append(
                    Contract(block, drawn[0], x[column][drawn], columns.shares[column][drawn])
                )
            masses = weights[used] / weights[used].sum()
            if len({contract.block for contract in contracts}) < len(contracts):
                contracts, masses = [blend(contracts, masses.tolist())], np.ones(1)
            solutions.append(
                Solution(contracts, masses, self.lanes.of_row(held, node, prices[node]))
            )
        return solutions


def _moves(step: Step, master: _Master) -> Moves:
    family, q, columns = step.family, step.family.p.shape[2], master.columns
    block = columns.block[master.pair]  # (nodes, 2)
    p = family.p[family.action[block], family.setting[block]] * master.weights[..., None]
    chance = p[..., None] * columns.shares[master.pair, -q:]  # (nodes, 2, outputs, 2)
    node, side, output, _ = drawn = chance.nonzero()
    x = family.parts[-1].space.points(columns.points[master.pair, -q:][drawn])
    return Moves(node, step.targets(family.setting[block[node, side]], output, x), chance[drawn])
