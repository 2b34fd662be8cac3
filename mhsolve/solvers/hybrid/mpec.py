"""Su and Judd's MPEC, restricted to the actions in use and solved by SQP.

In the MPEC the agent's weight on each action is complementary to his regret for it. Once the
recommended actions are fixed, that says: zero regret for those, and none negative for the rest.
The variables are each atom's choice, the shares where a cell has several atoms, and the blocks'
masses. Only rows near binding are carried, and any that the solution violates is then added.
Each choice keeps to its piece, where the program is smooth.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from mhsolve.arrays import Floats, Ints
from mhsolve.program.block import Block, Contract
from mhsolve.program.family import Lagrangian
from mhsolve.program.part import Part
from mhsolve.program.program import Program
from mhsolve.program.solution import Multipliers, Solution
from mhsolve.program.space import Box
from mhsolve.solvers.backends import sqp
from mhsolve.solvers.hybrid.coordinates import Coordinates
from mhsolve.solvers.hybrid.pieces import Pieces, Walls
from mhsolve.solvers.refinement.stacking import Stack
from mhsolve.tolerances import ROW_SLACK
from mhsolve.watch import Watch

_CARRIED_LOCAL_ROWS = 12
_CARRIED_ROWS = 100
_MOST_CHOICES = 120  # that SQP moves in one part of a block, the likeliest first
_MOST_ROUNDS = 12
_NOISE = 1e-13


def _bends(part: Part, weights: Floats, variants: Ints, x: Floats) -> Floats:
    return np.einsum("nt,ntdd->nd", weights, part.curves(variants, x, 2))


class _Carried:
    """One block's variables: its mass, the shares of its mixed cells, then its choices."""

    def __init__(
        self, block: Block, contract: Contract, rows: Ints, lagrangian: Lagrangian, pin: bool
    ) -> None:
        """The Lagrangian, in the objective's unit, only sets the variables' scales.

        With `pin`, choices that are on the ends of their pieces stay there.
        """
        self.block, self.contract, self.rows = block, contract, rows
        self.mixed = np.flatnonzero(np.bincount(contract.cell)[contract.cell] > 1)
        cells = contract.cell[self.mixed]
        self.sums = (np.unique(cells)[:, None] == cells).astype(float)
        self.constants, self.shares = block.constants(rows), slice(1, 1 + len(self.mixed))
        self.size = self.shares.stop
        self.parts: list[tuple[Ints | slice, Coordinates, slice]] = []
        self.walls: list[tuple[Walls, int]] = []  # with the number of their part
        for i, (part, atoms, q) in enumerate(block.by_part(contract.cell)):
            chance = block.family.p[block.action, block.setting, q] * contract.share[atoms]
            x = contract.x[atoms]
            box = Pieces(block, part, rows).box(q, x)
            on_end = (x == box.low) | (x == box.high)
            rank = np.lexsort((-chance, on_end.all(1))).argsort()[:, None]
            fixed = (on_end & pin) | (rank * x.shape[1] >= _MOST_CHOICES)
            box = Box(*(np.where(fixed, x, end) for end in box))
            weights = lagrangian.weights[i][0, q] * contract.share[atoms, None]
            bends = partial(_bends, part, weights, lagrangian.variants[i][0, q])
            coordinates = Coordinates(part, block.variants(part, q), x, chance, box, bends)
            if (walls := Walls(block, part, q, x, coordinates.scale)).count:
                self.walls.append((walls, len(self.parts)))
            own = slice(self.size, self.size + len(coordinates.start))
            self.parts.append((atoms, coordinates, own))
            self.size = own.stop

    def bounds(self, mass: float, least: float, most: float) -> Floats:
        """Rows of start, low and high."""
        shares = self.contract.share[self.mixed]
        own = [np.array([[mass], [least], [most]]), np.array([shares, 0 * shares, 1 + 0 * shares])]
        return np.hstack([*own, *(np.array([c.start, c.low, c.high]) for _, c, _ in self.parts)])

    def contract_at(self, z: Floats, snap: bool = False) -> Contract:
        x, share = self.contract.x.copy(), self.contract.share.copy()
        share[self.mixed] = z[self.shares]
        for atoms, coordinates, own in self.parts:
            x[atoms] = coordinates.snapped(z[own]) if snap else coordinates.choices(z[own])
        return Contract(self.block.number, self.contract.cell, x, share)

    def totals(self, z: Floats) -> Floats:
        """The block's columns per unit of mass."""
        _, cell, x, share = self.contract_at(z)
        return self.constants + share @ self.block.entries(cell, x, self.rows)

    def slopes(self, z: Floats) -> Floats:
        """The slopes of mass × totals in each variable: (variables, columns)."""
        _, cell, x, share = self.contract_at(z)
        values, slopes = (self.block.entries(cell, x, self.rows, order) for order in (0, 1))
        found = [(self.constants + share @ values)[None], z[0] * values[self.mixed]]
        for atoms, coordinates, _ in self.parts:
            chain = z[0] * share[atoms, None] * coordinates.slopes(x[atoms])
            moved = slopes[atoms][..., coordinates.axes].swapaxes(1, 2) * chain[..., None]
            found.append(moved.reshape(-1, values.shape[1]))
        return np.concatenate(found)

    def wall_rows(self, z: Floats) -> Iterator[Floats]:
        for walls, number in self.walls:
            _, coordinates, own = self.parts[number]
            yield walls.rows(coordinates.choices(z[own]))

    def wall_slopes(self, z: Floats) -> Iterator[Floats]:
        """Each is (rows, variables)."""
        for walls, number in self.walls:
            _, coordinates, own = self.parts[number]
            x, slopes = coordinates.choices(z[own]), np.zeros((walls.count, self.size))
            each = (walls.slopes(x) * coordinates.slopes(x))[:, :, None] * np.eye(len(x))[..., None]
            slopes[:, own] = each.reshape(walls.count, -1)
            yield slopes


class _Mpec:
    """Its rows are those of the stack, the sums of the shares in each mixed cell, and the walls."""

    def __init__(
        self,
        program: Program,
        start: Solution,
        rows: Ints,
        local: dict[int, Ints],
        pin: bool = False,
    ) -> None:
        self.program = program
        self.carried = []
        assert start.multipliers is not None
        for contract, mass in zip(start.contracts, start.masses):
            block, weight = program.block(contract.block), mass / program.row_units[0]
            priced, mu = start.multipliers.of(block.number)
            prices = start.multipliers.prices_of(block.number)
            lagrangian = block.lagrangian(weight * prices, priced, weight * mu)
            self.carried.append(_Carried(block, contract, local[block.number], lagrangian, pin))
        pools = program.pool[[contract.block for contract in start.contracts]]
        crowded = np.bincount(pools, minlength=len(program.capacity)) > 1
        blocks = [(c.block, c.rows) for c in self.carried]
        self.stack = Stack(program, blocks, rows, np.flatnonzero(crowded & program.filled))
        # A block that is alone in a pool that must be filled has all of it.
        most = program.capacity[pools]
        least = most * (~crowded[pools] & program.filled)
        bounds = [c.bounds(*masses) for c, *masses in zip(self.carried, start.masses, least, most)]
        self.start, low, high = np.hstack(bounds)
        ends = np.cumsum([0] + [c.size for c in self.carried])
        self.spans = [slice(first, last) for first, last in pairwise(ends)]
        self.sums = np.zeros((0, len(low)))
        for c, span in zip(self.carried, self.spans):
            sums = np.zeros((len(c.sums), len(low)))
            sums[:, span][:, c.shares] = c.sums
            self.sums = np.concatenate([self.sums, sums])
        walls = np.zeros(sum(walls.count for c in self.carried for walls, _ in c.walls), bool)
        equal = np.concatenate([self.stack.equal, np.ones(len(self.sums), bool), walls])
        self.smooth = sqp.SmoothProgram(self._rows, self._jacobian, equal, low, high)

    def _rows(self, z: Floats) -> Floats:
        rows = -self.stack.target
        for c, span, lift in zip(self.carried, self.spans, self.stack.lifts):
            rows = rows + z[span.start] * c.totals(z[span]) @ lift
        walls = [w for c, span in zip(self.carried, self.spans) for w in c.wall_rows(z[span])]
        return np.concatenate([rows, self.sums @ z - 1, *walls])

    def _jacobian(self, z: Floats) -> Floats:
        pieces = zip(self.carried, self.spans, self.stack.lifts)
        slopes = np.concatenate([c.slopes(z[span]) @ lift for c, span, lift in pieces])
        walls = [
            np.pad(own, ((0, 0), (span.start, len(z) - span.stop)))
            for c, span in zip(self.carried, self.spans)
            for own in c.wall_slopes(z[span])
        ]
        return np.concatenate([slopes.T, self.sums, *walls])

    def solution(self, z: Floats, nu: Floats, template: Multipliers, snap: bool) -> Solution:
        contracts, masses = [], []
        for c, span in zip(self.carried, self.spans):
            if (mass := z[span.start]) > _NOISE * self.program.capacity[c.block.pool]:
                contract = c.contract_at(z[span], snap)
                share = np.where(contract.share > _NOISE, contract.share, 0)
                if not np.bincount(contract.cell, share).all():
                    return Solution.empty()
                contracts.append(contract._replace(share=share).tidied())
                masses.append(mass)
        multipliers = self.stack.multipliers(nu[: len(self.stack.units)], template)
        return Solution(contracts, np.array(masses), multipliers)


def solve_mpec(program: Program, start: Solution, watch: Watch) -> list[Solution]:
    """Where SQP ends from this start, with and without choices put exactly on the ends of their
    pieces. Neither need be feasible."""
    assert start.multipliers is not None
    template, local = start.multipliers, {}
    for contract in start.contracts:
        block = program.block(contract.block)
        others = block.local_rows()
        nearest = others[np.argsort(block.slack(contract)[others])[:_CARRIED_LOCAL_ROWS]]
        local[block.number] = np.union1d(nearest, template.of(block.number)[0])
    slack = program.slack(start.contracts, start.masses) / program.row_units
    most = max(_CARRIED_ROWS, 4 * len(program.capacity))
    rows = np.union1d(np.argsort(slack)[:most], np.append(0, np.flatnonzero(program.equal)))

    for _ in range(_MOST_ROUNDS):
        mpec = _Mpec(program, start, rows, local)
        z, nu = sqp.maximise(mpec.smooth, mpec.start, watch)
        start = mpec.solution(z, nu, template, snap=False)
        if not start.contracts:
            return []
        slack = program.slack(start.contracts, start.masses) / program.row_units
        missed = np.setdiff1d(np.flatnonzero(slack < -ROW_SLACK), rows)
        rows, grown = np.union1d(rows, missed), len(missed) > 0
        for contract in start.contracts:
            block, known = program.block(contract.block), local[contract.block]
            more = program.most_violated(block, contract, known)
            local[contract.block], grown = np.union1d(known, more), grown or len(more) > 0
        if not grown:
            break
    snapped = mpec.solution(z, nu, template, snap=True)
    moved = any(
        (new.x != old.x).any()
        for new, old in zip(snapped.contracts, start.contracts)
        if new.is_sure and old.is_sure
    )
    if program.sure_choice and moved:
        # The last hair's breadth matters where a slope is infinite. The other choices make it up.
        pinned = _Mpec(program, snapped, rows, local, pin=True)
        again = pinned.solution(*sqp.maximise(pinned.smooth, pinned.start, watch), template, False)
        snapped = replace(again, multipliers=snapped.multipliers)
    return [end for end in (snapped, start) if end.contracts]
