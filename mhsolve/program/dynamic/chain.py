"""The Markov chain that a policy sets off among the nodes."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from mhsolve.arrays import Floats, Ints
from mhsolve.program.dynamic.step import Moves

_MOST_DENSE = 400  # nodes; beyond this, sparse factors repay the import of scipy.sparse
_PATIENCE = 1e7  # periods: the mean length of each leap toward the long run
_LEAPS = 60
_SETTLED = 1e-13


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
        self.moves = Moves(*(x[later >= 0] for x in (moves.node, later, moves.chance)))
        ended = moves.target >= targets
        self.exits = Moves(moves.node[ended], moves.target[ended] - targets, moves.chance[ended])
        self._solvers: dict[tuple[float, bool], Callable[[Floats], Floats]] = {}

    def expected(self, values: Floats) -> Floats:
        """At each node, the expectation of the next node's value. An ending counts as 0."""
        node, target, chance = self.moves
        return np.bincount(node, chance * values[target], self.nodes)

    def advanced(self, mass: Floats) -> Floats:
        """The next period's distribution."""
        node, target, chance = self.moves
        return np.bincount(target, chance * mass[node], self.following)

    def ending(self, mass: Floats, endings: int) -> Floats:
        """The mass that leaves by each ending."""
        node, ending, chance = self.exits
        return np.bincount(ending, chance * mass[node], endings)

    def present_value(self, flows: Floats, discount: float) -> Floats:
        """Of following the chain for ever. Refined, so that huge values do not blur small ones."""
        solve = self._solver(discount, False)
        values = solve(flows)
        for _ in range(2):
            values = values + solve(flows + discount * self.expected(values) - values)
        return values

    def long_run(self, mass: Floats, endings: int) -> tuple[Floats, Floats]:
        """The limit of the average distribution over time, and the chance of each ending."""
        going_on = 1 - 1 / _PATIENCE
        solve, ended = self._solver(going_on, True), np.zeros(endings)
        for _ in range(_LEAPS):
            visits = np.maximum(solve(mass), 0)
            before, mass = mass, visits * (1 - going_on)
            ended += going_on * self.ending(visits, endings)
            total = mass.sum() + ended.sum()
            mass, ended = mass / total, ended / total
            if abs(mass - before).sum() < _SETTLED:
                break
        return np.where(mass > _SETTLED, mass, 0.0), ended

    def _solver(self, discount: float, forward: bool) -> Callable[[Floats], Floats]:
        """Solves (I − discount × P) x = b, or with P transposed if `forward`."""
        if (discount, forward) not in self._solvers:
            row, column, chance = self.moves
            if forward:
                row, column = column, row
            self._solvers[discount, forward] = _factored(self.nodes, row, column, discount * chance)
        return self._solvers[discount, forward]


def _factored(size: int, row: Ints, column: Ints, entries: Floats) -> Any:
    if size <= _MOST_DENSE:
        matrix = np.bincount(row * size + column, entries, size * size).reshape(size, size)
        return np.linalg.inv(np.eye(size) - matrix).dot
    from scipy import sparse
    from scipy.sparse.linalg import splu

    moves = sparse.csc_array((entries, (row, column)), shape=(size, size))
    return splu(sparse.eye_array(size, format="csc") - moves).solve
