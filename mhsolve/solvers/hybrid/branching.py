"""Starts for sure pay, by branch and bound on the lotteries of a fine lottery LP.

A lottery between neighbouring points of one piece stands for a point between them, as in Beale and
Tomlin's special ordered sets. Any other lottery is split in two: one branch keeps the cell's points
below its mean, and the other those above. A vertex of the LP has no more lotteries than it has
binding rows, so few cells are ever split, however many outputs there are.

The LP's values are only near those of the ranges, so they rank the starts and bound nothing.
"""

from __future__ import annotations

import heapq
from itertools import count
from typing import NamedTuple

import numpy as np

from mhsolve.arrays import Flags, Floats, Ints
from mhsolve.program.block import Block, Contract
from mhsolve.program.program import Program
from mhsolve.program.solution import Multipliers, Solution
from mhsolve.solvers.backends.elastic import ElasticLP, Phase
from mhsolve.solvers.hybrid.pieces import Pieces
from mhsolve.watch import Watch

_COLUMNS, _LEAST_POINTS = 4_000, 48  # in the LP, and in each cell
_USUAL = 64  # further points, about where the best lottery pays
_NEAR = 4.0 ** -np.arange(1, 4)  # of a step of the scan: further points beside a cut or an atom
_ABSURD = 1e7  # in a row's unit: a point with a larger entry is left out
_WORK = 150_000  # columns × nodes, for each of solver.hybrid.starts
_NODE = 4_000  # columns that take as long as a node's fixed costs
_CHARGE = 1e3  # for a unit of shortfall, as in the LP itself
_HOPELESS = 1e-2  # a shortfall that the grid's coarseness cannot explain
_HARMLESS = 1e-9  # in the rows' units: a lottery whose mean does as well as this is no lottery
_NO_MASS = 1e-9


class Points(NamedTuple):
    """What the cells of a block may choose."""

    cell: Ints  # (n,)
    x: Floats  # (n, d)
    place: Ints  # (n, d): along each of the cell's own axes
    piece: Ints  # (n, d): likewise. Each point of a grid is a piece by itself


def _around(x: Floats, width: float) -> tuple[float, float]:
    """The stretch in which pay is likely to stay, however wide its range."""
    margin = np.ptp(x) / 2 or min(abs(x[0]), width) / 2
    return x.min() - margin, x.max() + margin


def _points(block: Block, multipliers: Multipliers, known: Contract | None, most: int) -> Points:
    """A scan of each cell, with both sides of each cut. If that is more than `most` points, those
    that the Lagrangian likes best, and some from everywhere."""
    (part,), q = block.family.parts, np.arange(block.outputs)
    space, (rows, mu) = part.space, multipliers.of(block.number)
    lagrangian = block.lagrangian(multipliers.prices_of(block.number), rows, mu)
    known = known or block.contract(lagrangian.maximise(rough=True))
    pieces, through = Pieces(block, part, rows), known.x[known.cell.searchsorted(q)]
    cuts = [pieces.cuts(q, through, axis) for axis in range(len(space.axes))]
    low, high = (end + 0 * through for end in block.box(part, q))
    found = []
    for cell in q.tolist():
        axes, numbers = list(space.axes), [np.arange(len(axis)) for axis in space.axes]
        for i in np.flatnonzero(space.free).tolist():
            below, above = (side[cuts[i].line == cell] for side in cuts[i][1:])
            marks = np.append(known.x[known.cell == cell, i], above[: most // 20])
            steps = np.diff(axes[i]).take(axes[i].searchsorted(marks) - 1, mode="clip")
            near = marks[:, None] + steps[:, None] * np.concatenate([-_NEAR, [0], _NEAR])
            usual = np.linspace(*_around(known.x[:, i], space.width[i]), _USUAL)
            line = np.concatenate([axes[i], usual, below, above, near.ravel()])
            axes[i] = np.unique(line.clip(low[cell, i], high[cell, i]))
            numbers[i] = np.sort(above).searchsorted(axes[i], "right")
        place = np.indices([len(axis) for axis in axes]).reshape(len(axes), -1).T
        x = np.column_stack([axis[i] for axis, i in zip(axes, place.T)])
        weights, variants = lagrangian.weights[0][0, cell], lagrangian.variants[0][0, cell]
        worth = part.curves(np.tile(variants, (len(x), 1)), x) @ weights
        kept = np.flatnonzero(part.cells.admits(variants, x) & np.isfinite(worth))
        if len(kept) > most:
            best = kept[np.argsort(-worth[kept], kind="stable")[: 2 * most // 3]]
            kept = np.union1d(best, kept[np.linspace(0, len(kept) - 1, most // 3).astype(int)])
        piece = np.column_stack([number[i] for number, i in zip(numbers, place[kept].T)])
        found.append(Points(np.full(len(kept), cell), x[kept], place[kept], piece))
    return Points._make(map(np.concatenate, zip(*found)))


class _Written:
    """A block in the LP: a column for its mass, and then one for each point."""

    def __init__(self, program: Program, lp: ElasticLP, block: Block, points: Points) -> None:
        """The LP's first rows are the coupling rows after the objective, and the sum of masses."""
        self.program, self.lp, self.block = program, lp, block
        entries = block.entries(points.cell, points.x) @ block.coefficients.T
        sound = (abs(entries) < _ABSURD * program.row_units).all(1)
        self.points, entries = Points._make(a[sound] for a in points), entries[sound]
        shared, own = len(program.rhs), block.coefficients @ block.constants()
        sums = lp.add_balances(np.zeros(block.outputs))
        ones = np.ones((len(entries), 1))
        mass = np.concatenate([own[1:], [1], -np.ones(block.outputs)])
        first = lp.add_columns(own[:1], np.append(np.arange(shared), sums), mass[None])
        rows = np.hstack([np.tile(np.arange(shared - 1), ones.shape), sums[self.points.cell, None]])
        rest = lp.add_columns(entries[:, 0], rows, np.hstack([entries[:, 1:], ones]))
        self.columns, self.worth = np.append(first, rest), np.append(own[0], entries[:, 0])
        self.rows, self.in_lp = np.zeros((2, 0), int)  # local rows, by both their numbers
        self.usable = np.ones(len(rest), bool)

    def impose(self, rows: Ints) -> None:
        block, zeros = self.block, np.zeros(len(rows))
        entries = block.entries(self.points.cell, self.points.x, rows)
        values = np.vstack([block.constants(rows), entries])[:, block.accounts :].T
        units = self.program.local_units(block, rows)
        limit = _ABSURD * units[:, None]
        values = np.nan_to_num(values, nan=0).clip(-limit, limit)
        numbers, retired = self.lp.add_rows(zeros, zeros > 0, units, self.columns, values)
        self.rows, self.in_lp = np.append(self.rows, rows), np.append(self.in_lp, numbers)
        self.usable &= ~retired[1:]

    def drawn(self) -> tuple[float, Ints, Contract]:
        """The block's mass in the LP's solution, the points in use, and their lotteries."""
        y = self.lp.values[self.columns]
        used = np.flatnonzero(y[1:] > 1e-3 * _NO_MASS * y[0])
        cell, masses = self.points.cell[used], y[1:][used]
        sums = np.bincount(cell, masses, self.block.outputs)
        contract = Contract(self.block.number, cell, self.points.x[used], masses / sums[cell])
        return float(y[0]) * bool(sums.all()), used, contract

    def centres(self, used: Ints, contract: Contract) -> tuple[Contract, Floats]:
        """Each lottery's mean; and how much that changes the rows, unless it is of neighbours."""
        block, (part,), (_, cell, x, share) = self.block, self.block.family.parts, contract
        q, first = np.arange(block.outputs), cell.searchsorted(np.arange(block.outputs))
        place, piece = self.points.place[used], self.points.piece[used]
        low, high = np.minimum.reduceat(x, first), np.maximum.reduceat(x, first)
        mean = np.add.reduceat(share[:, None] * x, first).clip(low, high)
        sure = Contract(block.number, q, mean, np.ones(len(q)))
        apart = np.maximum.reduceat(place, first) - np.minimum.reduceat(place, first) > 1
        across = np.maximum.reduceat(piece, first) > np.minimum.reduceat(piece, first)
        if not (wide := (apart | across).any(1)).any():
            return sure, np.zeros(len(q))
        both = block.entries(np.append(cell, q), np.vstack([x, mean]), self.rows)
        change = np.add.reduceat(share[:, None] * both[: len(x)], first) - both[len(x) :]
        units = np.append(self.program.units(block.family), self._local_units())
        error = np.nan_to_num(abs(change[:, 1:] / units[1:]).sum(1), nan=1)
        possible = part.cells.admits(block.variants(part, q), mean)
        possible &= ~(across & ~part.space.free).any(1)
        return sure, wide * np.where(possible, error, error + 1e-3)

    def _local_units(self) -> Floats:
        return self.program.local_units(self.block, self.rows) if len(self.rows) else np.zeros(0)

    def sides(self, used: Ints, contract: Contract, cell: int) -> list[Ints]:
        """The columns that each branch closes in this cell. The likelier branch is first."""
        points, own = self.points, contract.cell == cell
        atoms, share, inside = used[own], contract.share[own], points.cell == cell
        if (across := np.ptp(points.piece[atoms], axis=0)).any():
            at = points.piece[:, across.argmax()]
            cut = min(int(share @ at[atoms]), at[atoms].max() - 1)
            upper, lower = at > max(cut, at[atoms].min()), at <= max(cut, at[atoms].min())
        else:
            axis = np.ptp(points.place[atoms], axis=0).argmax()
            at, x = points.place[:, axis], points.x[:, axis]
            between = np.flatnonzero(inside & (at > at[atoms].min()) & (at < at[atoms].max()))
            off = abs(x[between] - share @ x[atoms])
            cut = at[between[off.argmin()]] if len(between) else at[atoms].min() + 0.5
            upper, lower = at > cut, at < cut
        closed = [self.columns[1:][inside & side] for side in (upper, lower)]
        return closed if share @ upper[atoms] < 0.5 else closed[::-1]


class Start(NamedTuple):
    value: float  # in the LP
    solution: Solution


Node = tuple[Ints, ...]  # the columns that each branching on the way to it has closed


class Branching:
    """Hands out sure contracts for some blocks, the best first for as long as its work lasts.

    The program has one family of one part, whose masses are one lottery.
    """

    def __init__(
        self, program: Program, relaxed: Solution, blocks: Ints, starts: int, watch: Watch
    ) -> None:
        assert relaxed.multipliers is not None
        self.program, self.watch, self.template = program, watch, relaxed.multipliers
        lp = self.lp = ElasticLP(watch, program.row_units[0], Phase.PENALTY)
        empty = np.zeros(0, int), np.zeros((len(program.rhs) - 1, 0))
        lp.add_rows(program.target[1:], program.equal[1:], program.row_units[1:], *empty)
        lp.add_balances(np.ones(1))
        known = {contract.block: contract for contract in relaxed.contracts}
        self.blocks: list[_Written] = []
        for block in map(program.block, blocks.tolist()):
            watch.check()
            most = max(_LEAST_POINTS, _COLUMNS // (len(blocks) * block.outputs))
            points = _points(block, self.template, known.get(block.number), most)
            self.blocks.append(written := _Written(program, lp, block, points))
            if len(rows := np.unique(self.template.of(block.number)[0])):
                written.impose(rows)
        self.nodes_left = starts * _WORK // (lp.columns + _NODE)
        self._closed: Flags = np.zeros(lp.columns, bool)
        self._order = count()
        self._open: list[tuple[float, int, Node]] = [(-np.inf, next(self._order), ())]
        self._found: list[Start] = []  # not yet handed out, the best last
        self._seen: list[float] = []  # the values of all that were found

    def next_above(self, floor: float) -> Start | None:
        while self._open and self.nodes_left > 0:
            level = max([floor, *(start.value for start in self._found[-1:])])
            if -self._open[0][0] <= level:
                break
            self._dive(heapq.heappop(self._open)[2], level)
        return self._found.pop() if self._found and self._found[-1].value > floor else None

    def _dive(self, node: Node, level: float) -> None:
        """Follow the likelier branch until no lottery is left, or the value is below `level`."""
        for _ in range(max(self.nodes_left, 0) + 4 * self.blocks[0].block.outputs):
            value, drawn = self._solve(node)
            if value <= level:
                if value > -np.inf:
                    heapq.heappush(self._open, (-value, next(self._order), node))
                return
            centres = [own.centres(used, contract) for own, _, used, contract in drawn]
            harm = [mass * error.max() for (_, mass, _, _), (_, error) in zip(drawn, centres)]
            if max(harm) <= _HARMLESS:
                break
            own, _, used, contract = drawn[worst := int(np.argmax(harm))]
            likelier, other = own.sides(used, contract, int(centres[worst][1].argmax()))
            heapq.heappush(self._open, (-value, next(self._order), (*node, other)))
            node = (*node, likelier)
        if any(abs(value - seen) <= _HARMLESS * self.program.row_units[0] for seen in self._seen):
            return  # two branches share the points on their border
        self._seen.append(value)
        masses = np.array([mass for _, mass, _, _ in drawn])
        solution = Solution([sure for sure, _ in centres], masses / masses.sum(), self._duals())
        self._found = sorted([*self._found, Start(value, solution)], key=lambda start: start.value)

    def _solve(self, node: Node) -> tuple[float, list[tuple[_Written, float, Ints, Contract]]]:
        """The node's value, less a charge for what it misses, and the blocks that it uses."""
        program, lp = self.program, self.lp
        self.nodes_left -= 1
        self.watch.work["lottery split"] += 1
        closed = np.zeros(len(self._closed), bool)
        closed[np.concatenate([np.zeros(0, int), *node])] = True
        for own in self.blocks:
            closed[own.columns[1:]] |= ~own.usable
        lp.highs.set_upper(np.flatnonzero(closed & ~self._closed), 0)
        lp.highs.set_upper(np.flatnonzero(self._closed & ~closed), np.inf)
        self._closed, grown = closed, True
        while grown:
            if not (lp.highs.run() and lp.read()) or lp.shortfall > _HOPELESS:
                return -np.inf, []
            drawn = [(own, *found) for own in self.blocks if (found := own.drawn())[0] > _NO_MASS]
            grown = False
            for own, _, _, contract in drawn:
                if len(rows := program.most_violated(own.block, contract, own.rows)):
                    own.impose(rows)
                    grown = True
        value = sum(own.worth @ lp.values[own.columns] for own in self.blocks) - program.target[0]
        return value - _CHARGE * program.row_units[0] * lp.shortfall if drawn else -np.inf, drawn

    def _duals(self) -> Multipliers:
        multipliers, duals = self.template.copy(), self.lp.duals
        for own in self.blocks:
            multipliers.set_prices(
                own.block.number, np.append(1, duals[: len(self.program.rhs) - 1])
            )
            multipliers.store_one(own.block.number, own.rows, duals[own.in_lp])
        return multipliers
