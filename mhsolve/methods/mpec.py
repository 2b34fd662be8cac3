"""Su and Judd's MPEC, restricted to the actions in use and solved by SQP.

In the MPEC the agent's weight on each action is complementary to his regret for it. Once the
recommended actions are fixed, that says: zero regret for those, and no negative regret for the rest.
The variables are each atom's choice, the shares where a cell has several atoms, and the blocks'
masses. Only rows near binding are carried, and any that the solution violates is then added.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mhsolve.arrays import Flags, Floats, Ints
from mhsolve.methods import sqp
from mhsolve.methods.lottery_lp import margin_unit, tempting
from mhsolve.methods.watch import Watch
from mhsolve.program.block import Block, Contract
from mhsolve.program.part import Part
from mhsolve.program.program import Multipliers, Program, Solution

_CARRIED_DEVIATIONS = 12
_CARRIED_ROWS = 100
_EDGE = 1e-10  # of a range's width: SQP stays this far from an end, where a slope may be infinite


class _Coordinates:
    """SQP's variables for the atoms of one part.

    Where the agent's curve can be inverted they are utilities, in which every incentive row is
    linear and no slope is infinite. Each is scaled so that the curvature is about 1.
    """

    def __init__(self, part: Part, rows: Ints, x: Floats, chance: Floats) -> None:
        self.space, self.x, self.rows = part.space, x, rows[:, -1:]
        self.payoff = part.payoffs[-1] if part.strictly_concave else None
        self.axes = np.flatnonzero(part.space.free)
        spread = 1 / np.sqrt(np.maximum(chance, 1e-6))[:, None]
        if self.payoff is None:
            self.scale = spread * part.space.width[self.axes] / 4
            edge = _EDGE * part.space.width
            ends = [(part.space.low + edge)[self.axes], (part.space.high - edge)[self.axes]]
            self.start = x[:, self.axes] / self.scale
        else:
            self.scale = spread * self.payoff.concave_trend * (self.payoff.unit or 1.0)
            ends = [self.payoff.table[self.rows, end] for end in (0, -1)]
            self.start = self.payoff.evaluate(self.rows, x) / self.scale
        self.low, self.high = ((end / self.scale).ravel() for end in ends)

    def choices(self, z: Floats) -> tuple[Floats, Floats]:
        """The atoms' choices, and their slopes in z along the free axes."""
        value, x = z.reshape(self.scale.shape) * self.scale, self.x.copy()
        if self.payoff is None:
            x[:, self.axes] = value
            return x, self.scale
        payoff, axis, grid = self.payoff, self.axes[0], self.space.axes[self.axes[0]]
        for row in np.unique(self.rows):
            atoms, trend = self.rows[:, 0] == row, payoff.concave_trend
            x[atoms, axis] = np.interp(trend * value[atoms, 0], trend * payoff.table[row], grid)
        for _ in range(4):
            slope = payoff.evaluate(self.rows, self.space.inside(x), 1)[..., axis]
            step = np.nan_to_num((value - payoff.evaluate(self.rows, x)) / slope)[:, 0]
            now = x[:, axis]
            x[:, axis] = np.clip(now + step, (now + 3 * grid[0]) / 4, (now + 3 * grid[-1]) / 4)
        return x, self.scale / payoff.evaluate(self.rows, self.space.inside(x), 1)[..., axis]

    def snapped(self, z: Floats) -> Floats:
        """The choices, with those that SQP left at its bounds put exactly on the ends."""
        x, shape = self.choices(z)[0], self.scale.shape
        near = 1e-12 * (1 + abs(z))
        free = np.where(
            (z <= self.low + near).reshape(shape), self.space.low[self.axes], x[:, self.axes]
        )
        x[:, self.axes] = np.where(
            (z >= self.high - near).reshape(shape), self.space.high[self.axes], free
        )
        return x


@dataclass
class _Carried:
    """One block's variables: its mass, the shares of its mixed cells, then its choices."""

    block: Block
    contract: Contract
    mass: float
    to: Ints
    unit: float

    def __post_init__(self) -> None:
        block, contract = self.block, self.contract
        self.mixed = np.flatnonzero(np.bincount(contract.cell)[contract.cell] > 1)
        cells = contract.cell[self.mixed]
        self.sums = (np.unique(cells)[:, None] == cells).astype(float)
        self.parts = []
        for part, atoms, q in block.by_part(contract.cell):
            chance = block.family.p[block.action, block.setting, q] * contract.share[atoms]
            rows = part.row[block.action, block.setting, q]
            self.parts.append((atoms, _Coordinates(part, rows, contract.x[atoms], chance)))
        self.cuts = np.cumsum([1, len(self.mixed), *(c.start.size for _, c in self.parts)])
        self.margin_units = block.margin_units(self.unit, self.to)

    def bounds(self, least_mass: float, capacity: float) -> Floats:
        """Rows of start, low and high."""
        shares = self.contract.share[self.mixed]
        own = [[[self.mass], [least_mass], [capacity]], [shares, 0 * shares, 1 + 0 * shares]]
        return np.hstack([*own, *([c.start.ravel(), c.low, c.high] for _, c in self.parts)])

    def contract_at(self, z: Floats, snap: bool) -> Contract:
        _, shares, *choices = np.split(z, self.cuts[:-1])
        x, share = self.contract.x.copy(), self.contract.share.copy()
        share[self.mixed] = np.where(
            shares > 1e-13, shares, 1e-300 * (shares == shares.max(initial=0))
        )
        for (atoms, coordinates), own in zip(self.parts, choices):
            x[atoms] = coordinates.snapped(own) if snap else coordinates.choices(own)[0]
        return self.contract._replace(x=x, share=np.maximum(share, 0))

    def totals(self, z: Floats) -> tuple[Floats, Floats]:
        """The block's columns per unit of mass, and their slopes (columns, variables)."""
        _, shares, *choices = np.split(z, self.cuts[:-1])
        cell, x, share = self.contract.cell, self.contract.x.copy(), self.contract.share.copy()
        share[self.mixed] = shares
        chain = []
        for (atoms, coordinates), own in zip(self.parts, choices):
            x[atoms], slope = coordinates.choices(own)
            chain.append(slope * share[atoms, None])
        values, slopes = (self.block.entries(cell, x, self.to, order) for order in (0, 1))
        columns = [np.zeros((1, values.shape[1])), values[self.mixed]]
        for (atoms, coordinates), factor in zip(self.parts, chain):
            moved = slopes[atoms][..., coordinates.axes].swapaxes(1, 2) * factor[..., None]
            columns.append(moved.reshape(-1, values.shape[1]))
        return self.block.constants(self.to) + share @ values, np.concatenate(columns).T


class _Mpec:
    """Its rows: the objective, the carried coupling rows, the pools, then each block's own."""

    def __init__(self, program: Program, carried: list[_Carried], rows: Ints) -> None:
        self.program, self.carried, self.rows = program, carried, rows
        pools = np.array([c.block.pool for c in carried])
        crowded = np.bincount(pools, minlength=len(program.capacity)) > 1
        self.pools = np.flatnonzero(crowded & program.filled)
        bounds = []
        for c, capacity in zip(carried, program.capacity[pools]):
            alone = program.filled and not crowded[c.block.pool]
            bounds.append(c.bounds(capacity * alone, capacity))
        self.start, self.low, self.high = np.hstack(bounds)
        self.cuts = np.cumsum([c.cuts[-1] for c in carried])[:-1]
        equal = [program.equal[rows], np.ones(len(self.pools), bool)]
        for c in carried:
            equal += [np.zeros(len(c.to), bool), np.ones(len(c.sums), bool)]
        self.equal: Flags = np.concatenate(equal)

    def evaluate(self, z: Floats) -> tuple[Floats, Floats]:
        program, shared = self.program, len(self.rows) + len(self.pools)
        values, jacobian = np.zeros(len(self.equal)), np.zeros((len(self.equal), len(z)))
        values[:shared] = -np.append(
            (program.centred_rhs / program.row_units)[self.rows], np.ones(len(self.pools))
        )
        row = shared
        for c, first in zip(self.carried, [0, *self.cuts]):
            block, own = c.block, slice(first, first + c.cuts[-1])
            totals, slopes = c.totals(z[own])
            mass, accounts = z[first], slice(block.accounts)
            used = np.flatnonzero(np.isin(block.rows, self.rows))
            where = self.rows.searchsorted(block.rows[used])
            ledger = block.coefficients[used] / program.row_units[block.rows[used], None]
            amounts = ledger @ (totals[accounts] - block.family.level * program.filled)
            values[where] += mass * amounts
            jacobian[where, own] = mass * ledger @ slopes[accounts]
            jacobian[where, first] = amounts
            pool = len(self.rows) + np.flatnonzero(self.pools == block.pool)
            jacobian[pool, first] = 1 / program.capacity[block.pool]
            values[pool] += mass / program.capacity[block.pool]

            local = slice(row, row := row + len(c.to))
            values[local] = totals[block.accounts :] / c.margin_units
            jacobian[local, own] = slopes[block.accounts :] / c.margin_units[:, None]
            sums, shares = slice(row, row := row + len(c.sums)), slice(first + 1, first + c.cuts[1])
            values[sums], jacobian[sums, shares] = c.sums @ z[shares] - 1, c.sums
        return values, jacobian

    def solution(self, z: Floats, nu: Floats, template: Multipliers, snap: bool) -> Solution:
        program, multipliers = self.program, template.copy()
        nu = np.where(self.equal, nu, np.maximum(nu, 0)) * program.row_units[0]
        prices = np.zeros(len(program.rhs))
        prices[self.rows] = nu[: len(self.rows)] / program.row_units[self.rows]
        prices[0], row = 1, len(self.rows) + len(self.pools)
        contracts, masses = [], []
        for c, own in zip(self.carried, np.split(z, self.cuts)):
            if own[0] > 1e-13 * program.capacity[c.block.pool]:
                contracts.append(c.contract_at(own, snap).tidied())
                masses.append(own[0])
                mu = nu[row : row + len(c.to)] / c.margin_units / own[0]
                multipliers.store(np.array([c.block.number]), c.to[None], mu[None])
            row += len(c.to) + len(c.sums)
        multipliers.set_prices(self.carried[0].block.number, prices)
        return Solution(contracts, np.array(masses), multipliers)


def solve_mpec(program: Program, start: Solution, watch: Watch) -> list[Solution]:
    """SQP's end point from this start, with and without choices put exactly on their ends."""
    assert start.multipliers is not None
    template, deviations = start.multipliers, {}
    for contract in start.contracts:
        block = program.block(contract.block)
        others = block.deviations()
        nearest = others[np.argsort(block.margins(contract)[others])[:_CARRIED_DEVIATIONS]]
        deviations[block.number] = np.union1d(nearest, template.of(block.number)[0])
    slack = (program.levels(start.contracts, start.masses) - program.rhs) / program.row_units
    most = max(_CARRIED_ROWS, 4 * len(program.capacity))
    rows = np.union1d(np.argsort(slack)[:most], np.append(0, np.flatnonzero(program.equal)))

    for _ in range(20):
        carried = []
        for contract, mass in zip(start.contracts, start.masses):
            block = program.block(contract.block)
            unit = margin_unit(program, block)
            carried.append(_Carried(block, contract, mass, deviations[block.number], unit))
        mpec = _Mpec(program, carried, rows)
        smooth = sqp.SmoothProgram(mpec.evaluate, mpec.equal, mpec.low, mpec.high)
        z, nu = sqp.maximise(smooth, mpec.start, watch)
        end = mpec.solution(z, nu, template, snap=False)
        if not end.contracts or not all(
            c.cell.max() + 1 == len(set(c.cell)) for c in end.contracts
        ):
            return []
        slack = (program.levels(end.contracts, end.masses) - program.rhs) / program.row_units
        missed = np.setdiff1d(np.flatnonzero(slack < -1e-11), rows)
        rows, grown = np.union1d(rows, missed), len(missed) > 0
        for contract in end.contracts:
            block, known = program.block(contract.block), deviations[contract.block]
            more = tempting(block, contract, margin_unit(program, block), known)
            deviations[contract.block], grown = np.union1d(known, more), grown or len(more) > 0
        if not grown:
            break
        start = replace(end, multipliers=template)
    return [mpec.solution(z, nu, template, snap=True), end]
