"""One block with separable utility on a grid, by the dual simplex method on its frontier.

A cell's lottery is a position on the hull of (v, h), so the block is an LP in the hull's segments
with only its few binding rows. Each pivot is an exact line search on the dual, which passes any
number of segments at once. That takes a tenth of the time of handing the same LP to HiGHS.
"""

from __future__ import annotations

import numpy as np

from mhsolve.arrays import Floats, Ints
from mhsolve.methods.block_dual import SLACK, BlockAnswer, BlockDual, tempting
from mhsolve.methods.watch import Watch
from mhsolve.program.block import Block, Contract
from mhsolve.program.bound import is_impossible
from mhsolve.program.program import Program

_MOST_PIVOTS = 400
_WINDOW = 160  # segments that a line search looks at first, over all cells
_WIDEST = 40_000


class _Simplex:
    """Each row has a basic variable: how far a cell has gone along a segment, or a row's slack.

    The slack of a row whose multiplier starts off zero is pinned to zero until it leaves the basis.
    """

    def __init__(self, dual: BlockDual) -> None:
        self.dual, self.family = dual, dual.block.family
        self.hull = self.family.hull
        self.cell: list[int] = []  # per basic variable: its cell, or −1 − row for a slack
        self.pinned: list[bool] = []
        self.load()
        alpha, beta = self.weights()
        self.vertex = self.hull.locate(beta, alpha)  # where basic, the start of the segment

    def load(self) -> None:
        """Take in the dual's new rows."""
        dual, weights = self.dual, self.dual.weights
        joined = (weights[0] if len(weights) == 1 else np.concatenate(weights, axis=1)) / dual.unit
        self.on_h, self.on_v = joined[..., 0].copy(), joined[..., 1].copy()
        self.constant = dual.constant / dual.unit
        for row in range(len(self.cell), len(dual.nu)):
            self.cell.append(-1 - row)
            self.pinned.append(bool(dual.nu[row] or dual.signed[row]))

    def weights(self) -> tuple[Floats, Floats]:
        nu = self.dual.nu
        return self.on_v[0] + nu @ self.on_v[1:], self.on_h[0] + nu @ self.on_h[1:]

    def solve_basis(self) -> float:
        """Find the basic variables, and return the dual's value."""
        hull, count = self.hull, len(self.cell)
        rows = self.constant + self.on_v @ hull.v[self.vertex] + self.on_h @ hull.h[self.vertex]
        basis, self.room = np.zeros((count, count)), [0.0 if x else np.inf for x in self.pinned]
        self.size = [1.0] * count  # how much a unit of each basic variable moves the rows
        for i, cell in enumerate(self.cell):
            if cell < 0:
                basis[-1 - cell, i] = -1
            else:
                segment = self.vertex[cell]
                basis[:, i] = self.on_v[1:, cell] - hull.rate[segment] * self.on_h[1:, cell]
                self.room[i], self.size[i] = hull.length[segment], abs(basis[:, i]).max()
        self.inverse = np.linalg.inv(basis) if count > 1 else 1 / basis
        self.basic = (self.inverse @ -rows[1:]).tolist()
        return float(rows[0] + self.dual.nu @ rows[1:]) * self.dual.unit

    def leaving(self) -> tuple[int, float] | None:
        """The basic variable furthest outside its bounds, and by how much: negative if below."""
        excess = [min(z, 0) + max(z - room, 0) for z, room in zip(self.basic, self.room)]
        misses = [abs(x) * size for x, size in zip(excess, self.size)]
        worst = max(misses, default=0)
        return None if worst <= SLACK else (i := misses.index(worst), excess[i])

    def pivot(self, leaving: int, excess: float) -> Floats | None:
        """Move the multipliers until the dual stops falling. Returns a ray if it never does."""
        dual, direction = self.dual, self.inverse[leaving] * (1 if excess > 0 else -1)
        if (cell := self.cell[leaving]) >= 0:
            self.vertex[cell] += excess > 0
        others = self.cell[:leaving] + self.cell[leaving + 1 :]
        direction[[-1 - other for other in others if other < 0]] = 0
        limits = np.where((direction < 0) & ~dual.signed, dual.nu / -direction, np.inf)
        row = int(limits.argmin())
        step, entering = self._line_search(direction, abs(excess), limits[row], others)
        if step == np.inf:
            return direction
        dual.nu = dual.nu + step * direction
        if entering is None:
            dual.nu[row], entering = 0, -1 - row
        self.cell[leaving], self.pinned[leaving] = entering, False
        return None

    def _line_search(
        self, direction: Floats, descent: float, limit: float, basic: list[int]
    ) -> tuple[float, int | None]:
        """Pass segments in the order in which they tie, each taking its share of the descent."""
        hull, (alpha, beta) = self.hull, self.weights()
        d_alpha, d_beta = direction @ self.on_v[1:], direction @ self.on_h[1:]
        tied = [cell for cell in basic if cell >= 0]
        d_alpha[tied] = d_beta[tied] = 0
        cells = len(alpha)
        width, enough = max(_WINDOW // cells, 3), descent * (1 - 1e-12)
        while True:
            # Rows of the window alternate: the next segment up, the next down, the second up, …
            offsets, signs = hull.window(width)
            segment = np.minimum(np.maximum(self.vertex + offsets, hull.first - 1), hull.last)
            rate = hull.rate[segment]
            closing = signs * (d_alpha - rate * d_beta)
            ties = np.where(
                closing > 0, np.maximum(signs * (rate * beta - alpha) / closing, 0), np.inf
            )
            horizon, ties = ties[-2:].min(), ties.ravel()
            (within,) = ((ties <= min(horizon, limit)) & (ties < np.inf)).nonzero()
            order = within[ties[within].argsort(kind="stable")]
            taken = (closing * hull.length[segment]).ravel()[order].cumsum()
            passed = int(taken.searchsorted(enough))
            ring, cell = np.divmod(order[: passed + 1], cells)
            np.add.at(self.vertex, cell[:passed], signs[ring[:passed], 0])
            if passed < len(order):
                self.vertex[cell[-1]] -= ring[-1] % 2
                return float(ties[order[passed]]), int(cell[-1])
            if horizon > limit or horizon == np.inf:
                return limit, None
            enough, width = enough - taken[-1], max(min(4 * width, _WIDEST // cells), 3)

    def lotteries(self) -> tuple[Ints, Floats]:
        """The cells that stand between two vertices, and how far along they are."""
        mixed = [
            (cell, min(z / room, 1.0))
            for cell, z, room in zip(self.cell, self.basic, self.room)
            if cell >= 0 and z > 0
        ]
        return np.array([cell for cell, _ in mixed], int), np.array([share for _, share in mixed])

    def margins(self) -> Floats:
        v, (cells, shares) = self.hull.v[self.vertex], self.lotteries()
        v[cells] += shares * self.hull.length[self.vertex[cells]]
        return self.dual.block.margins_at(v)

    def contract(self) -> Contract:
        cells, shares = self.lotteries()
        share = np.ones(len(self.vertex))
        share[cells] -= shares
        x = self.hull.x[np.concatenate([self.vertex, self.vertex[cells] + 1])]
        cell = np.concatenate([np.arange(len(share)), cells])
        return Contract(self.dual.block.number, cell, x, np.concatenate([share, shares])).tidied()


def solve_on_frontier(
    program: Program, block: Block, start: BlockAnswer, cutoff: float, alone: bool, watch: Watch
) -> BlockAnswer:
    """The best multipliers found, with a contract only if the method reached the optimum."""
    dual = BlockDual(program, block, start, alone)
    simplex = _Simplex(dual)
    # The upper hull is the frontier only while no cell can come to weigh h negatively.
    if simplex.on_h.min() < 0 or simplex.on_h[1:][dual.signed].any():
        return start
    for _ in range(_MOST_PIVOTS):
        try:
            value = simplex.solve_basis()
        except np.linalg.LinAlgError:
            break
        if value <= cutoff:
            return dual.answer(value, dual.nu)
        if not np.isfinite(value + sum(simplex.basic)):
            break
        if (leaving := simplex.leaving()) is None:
            if not len(entering := tempting(program, block, simplex.margins(), dual.to)):
                return dual.answer(value, dual.nu, simplex.contract())
            watch.check()
            dual.add(entering)
            simplex.load()
        elif (ray := simplex.pivot(*leaving)) is not None:
            proof = dual.answer(-np.inf, ray)
            proof.prices[: 1 if alone else None] = 0
            prices = proof.prices[None] if alone else proof.prices
            if is_impossible(
                program, np.array([block.number]), prices, proof.to[None], proof.mu[None]
            ):
                return proof
            break
    return start
