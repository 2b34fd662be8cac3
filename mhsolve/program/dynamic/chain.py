"""The Markov chain that a policy sets off among the nodes."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from mhsolve.arrays import Floats, Ints
from mhsolve.program.dynamic.step import Moves

_MOST_DENSE = 400  # nodes; beyond this, sparse factors repay the import of scipy.sparse
MOST_IN_LONG_RUN = 4_000  # nodes that the path can reach; their moves then take 128 MB
_NO_CHANCE = 1e-12  # a move or a mass below this is rounding, and the long run leaves it out


class Chain:
    """The moves from one period's nodes to those of the next, which may be the same nodes."""

    def __init__(self, moves: Moves, nodes: int, following: Ints, targets: int) -> None:
        """`following` numbers the next period's nodes as targets, or −1 if they are off the grid.

        `targets` counts those that are not endings.
        """
        place = np.full(targets + 1, -1)
        place[following] = np.arange(len(following))
        place[targets] = -1
        later = place[np.minimum(moves.target, targets)]
        self.nodes, self.following = nodes, len(following)
        self.moves = moves._replace(target=later).among(later >= 0)
        self.exits = moves._replace(target=moves.target - targets).among(moves.target >= targets)

    def expected(self, values: Floats) -> Floats:
        """At each node, the expectation of the next node's value. An ending counts as 0."""
        node, target, chance = self.moves
        return np.bincount(node, chance * values[target], self.nodes)

    def advanced(self, mass: Floats) -> Floats:
        """The next period's distribution."""
        return self.moves.arrivals(mass, self.following)

    def valuation(self, discount: float) -> Callable[[Floats], Floats]:
        """From flows to the value of following the chain for ever."""
        node, target, chance = self.moves
        solve = _factored(self.nodes, node, target, discount * chance)

        def present_value(flows: Floats) -> Floats:
            values = solve(flows)
            for _ in range(2):  # refined, so that huge values do not blur small ones
                values = values + solve(flows + discount * self.expected(values) - values)
            return values

        return present_value

    def long_run(self, first: int, endings: int, order: Ints) -> tuple[Floats, Floats] | None:
        """The limit of the average distribution over time, and the chance of each ending.

        It is quickest if moves are mostly between neighbours in `order`. None if it is too large.
        """
        moves, exits = (some.among(some.chance > _NO_CHANCE) for some in (self.moves, self.exits))
        seen = np.arange(self.nodes) == first
        while len(new := moves.target[seen[moves.node] & ~seen[moves.target]]):
            seen[new] = True
        nodes = order[seen[order]]
        if (size := len(nodes)) > MOST_IN_LONG_RUN:
            return None
        place = np.zeros(self.nodes, int)
        place[nodes] = np.arange(size)
        moves, exits = (some.among(seen[some.node]) for some in (moves, exits))
        chances = np.zeros((size + 1, size + endings))
        np.add.at(chances, (place[moves.node], place[moves.target]), moves.chance)
        np.add.at(chances, (place[exits.node], size + exits.target), exits.chance)
        chances[size, place[first]] = 1
        mass = np.zeros(self.nodes)
        mass[nodes], ended = _limit(chances)
        return np.where(mass > _NO_CHANCE, mass, 0.0), ended


def _limit(chances: Floats) -> tuple[Floats, Floats]:
    """Of a chain whose last row is where it starts, and whose further columns are endings.

    This is the elimination of Grassmann, Taksar and Heyman (1985). It never subtracts, so it keeps
    its digits however rarely a group of nodes is left. One node of each closed class survives it.
    """
    size, eliminated = len(chances) - 1, []
    for node in range(size):
        chances[node, node] = 0
        if len(targets := np.flatnonzero(chances[node])):
            sources, leaving = np.flatnonzero(chances[:, node]), chances[node, targets]
            entering, total = chances[sources, node], leaving.sum()
            chances[sources[:, None], targets] += entering[:, None] * (leaving / total)
            chances[node, targets] = chances[sources, node] = 0
            eliminated.append((node, sources, entering, total))
    absorbed = chances[size, :size]
    visits, survivor = np.append(1.0 * (absorbed > 0), 0), np.arange(size + 1)
    for node, sources, entering, total in reversed(eliminated):
        if (arriving := visits[sources] * entering).any():
            survivor[node] = survivor[sources[arriving.argmax()]]
            if (inflow := arriving.sum()) > total:  # keeps the class's visits from overflowing
                visits[survivor == survivor[node]] *= total / inflow
            visits[node] = min(inflow, total) / total
    totals = np.bincount(survivor, visits)[survivor]
    shares = np.divide(visits, totals, out=0 * visits, where=totals > 0)
    return shares[:size] * absorbed[survivor[:size]], chances[size, size:]


def _factored(size: int, row: Ints, column: Ints, entries: Floats) -> Callable[[Floats], Floats]:
    """Solves (I − M) x = b, where M has these entries."""
    if size <= _MOST_DENSE:
        matrix = np.bincount(row * size + column, entries, size * size).reshape(size, size)
        return np.linalg.inv(np.eye(size) - matrix).dot
    from scipy import sparse
    from scipy.sparse.linalg import splu

    moves = sparse.csc_array((entries, (row, column)), shape=(size, size))
    return splu(sparse.eye_array(size, format="csc") - moves).solve
