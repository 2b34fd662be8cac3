"""The Markov chain that a policy sets off among the nodes."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from mhsolve.arrays import Flags, Floats, Ints
from mhsolve.program.dynamic.step import Moves

_MOST_DENSE = 400  # nodes; beyond this, sparse factors repay the import of scipy.sparse
_PATIENCE = 1e7  # periods: the mean length of each leap toward the long run
_LEAPS = 60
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

    def long_run(self, first: int, endings: int) -> tuple[Floats, Floats]:
        """The limit of the average distribution over time, and the chance of each ending."""
        moves, size = self.moves.among(self.moves.chance > _NO_CHANCE), self.nodes
        exits = self.exits.among(self.exits.chance > _NO_CHANCE)
        group = _closed_classes(moves, exits.node, first, size)
        staying = group[moves.node] == group[moves.target]
        (node, target, chance), entering = moves.among(staying), moves.among(~staying)
        going_on = 1 - 1 / _PATIENCE
        solve = _factored(size, target, node, going_on * chance)
        mass, ended = np.eye(1, size, first)[0], np.zeros(endings)
        for _ in range(_LEAPS):
            visits = np.maximum(solve(mass), 0)
            before, mass = mass, visits * (1 - going_on)
            # A closed class keeps all its mass, which rounding would not let it do.
            held, found = (np.bincount(group, x)[group] for x in (before, mass))
            mass *= np.divide(held, found, out=np.ones(size), where=(group > 0) & (found > 0))
            mass += going_on * entering.arrivals(visits, size)
            ended += going_on * exits.arrivals(visits, endings)
            if abs(mass - before).sum() < _NO_CHANCE / 10:
                break
        total = mass.sum() + ended.sum()
        return np.where(mass > _NO_CHANCE, mass / total, 0.0), ended / total


def _closed_classes(moves: Moves, leaking: Ints, first: int, size: int) -> Ints:
    """Numbers from 1 for the classes that the path may enter and never leave; 0 elsewhere."""

    def reached(seeds: Ints | int, source: Ints, target: Ints) -> tuple[Flags, int]:
        """And one of the farthest."""
        seen, farthest = np.zeros(size, bool), np.atleast_1d(seeds)
        seen[farthest] = True
        while len(new := target[seen[source] & ~seen[target]]):
            seen[new], farthest = True, new
        return seen, int(farthest[-1]) if len(farthest) else 0

    forward, backward = (moves.node, moves.target), (moves.target, moves.node)
    group, (open_, node) = np.zeros(size, int), reached(first, *forward)
    open_ &= ~reached(leaking, *backward)[0]
    while open_.any():
        node = node if open_[node] else int(open_.argmax())
        (after, farthest), (before, _) = reached(node, *forward), reached(node, *backward)
        if before[after].all():
            group[after] = group.max() + 1
        open_, node = open_ & ~before, farthest
    return group


def _factored(size: int, row: Ints, column: Ints, entries: Floats) -> Callable[[Floats], Floats]:
    """Solves (I − M) x = b, where M has these entries."""
    if size <= _MOST_DENSE:
        matrix = np.bincount(row * size + column, entries, size * size).reshape(size, size)
        return np.linalg.inv(np.eye(size) - matrix).dot
    from scipy import sparse
    from scipy.sparse.linalg import splu

    moves = sparse.csc_array((entries, (row, column)), shape=(size, size))
    return splu(sparse.eye_array(size, format="csc") - moves).solve
