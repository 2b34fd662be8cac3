"""One kind of local row. A new constraint within a block is one subclass of `RowKind`.

Every local row is linear in its block's lotteries:

    constant  +  Σ_terms Σ_outputs weight × E[a curve of the choice | output]  ≥  0.

So the Lagrangian stays a sum over cells, and every solver, the bound, `lp` and `export` take a new
kind as it is.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mhsolve.arrays import Flags, Floats, Ints
from mhsolve.program.part import Part


class Term(NamedTuple):
    """The weights that some rows put on one curve of one part."""

    part: int
    curve: int  # among the part's payoffs: 0 is the principal's, and −1 the agent's
    weight: Floats  # (*rows, outputs); or (*rows,) if each row weighs only one `output`
    output: Ints | None = None
    # The shape of `weight`. It asks for the agent's curve as it is under another action or output.
    variant: Ints | None = None

    def spread(self, outputs: int) -> Term:
        """The same term, with a weight for every output."""
        if self.output is None:
            return self
        weight = self.weight[..., None] * (self.output[..., None] == np.arange(outputs))
        if self.variant is None:
            return Term(self.part, self.curve, weight)
        variant = np.broadcast_to(self.variant[..., None], weight.shape)
        return Term(self.part, self.curve, weight, None, variant)

    def summed(self, mu: Floats, outputs: int) -> Floats:
        """Σ_rows μ × weight in each cell (n, outputs), for rows and multipliers (n, m)."""
        if self.output is None:
            return (mu[:, None] @ self.weight)[:, 0]
        cell = self.output + outputs * np.arange(len(mu))[:, None]
        total = np.bincount(cell.ravel(), (mu * self.weight).ravel(), len(mu) * outputs)
        return total.reshape(-1, outputs)


class Atoms(NamedTuple):
    """A contract's lotteries in one part: the choice x has probability `share` after `output`."""

    output: Ints  # (atoms,)
    x: Floats  # (atoms, d)
    share: Floats  # (atoms,)


class Delivery(NamedTuple):
    """A contract, and what the audit has found it to deliver."""

    action: int
    setting: int
    atoms: list[Atoms]  # per part
    utilities: Floats  # (actions,): what the agent would get from each action
    scales: Floats  # (accounts,): what is at stake in each


class RowKind(ABC):
    """Its rows are numbered from 0 to `count` − 1, alike in every block of a family.

    A block is an action a and a setting k. In the methods, a, k and `rows` broadcast together.
    """

    name = ""  # of the user's constraint, if it is one
    own_curves = True  # false if some term has a `variant`

    def __init__(self, parts: Sequence[Part], count: int) -> None:
        self.parts, self.count = tuple(parts), count
        self.outputs = parts[0].p.shape[2]

    @abstractmethod
    def constants(self, a: Ints, k: Ints, rows: Ints) -> Floats:
        """What each row is worth whatever is chosen."""

    @abstractmethod
    def terms(self, a: Ints, k: Ints, rows: Ints) -> list[Term]: ...

    @abstractmethod
    def audit(self, delivery: Delivery) -> tuple[Floats, Floats | float]:
        """Every row's slack, and the size that a violation is judged against.

        Use the formulas as written (`Payoff.exact`) and not `terms`, so that one checks the other.
        """

    def holds_in(self, a: Ints, k: Ints, rows: Ints) -> Flags:
        """Whether the block has these rows at all."""
        return np.ones(np.broadcast(a, k, rows).shape, bool)

    def slack(self, a: Ints, k: Ints, means: list[Floats]) -> Floats:
        """Every row's slack (n, count), from each part's expected curves (n, outputs, curves).

        Only for a kind with `own_curves`.
        """
        block, rows = (a[:, None], k[:, None]), np.arange(self.count) + 0 * a[:, None]
        slack = self.constants(*block, rows) + np.zeros(rows.shape)
        for term in self.terms(*block, rows):
            mean = means[term.part][..., term.curve]
            if term.output is None:
                slack += (term.weight @ mean[..., None])[..., 0]
            else:
                slack += term.weight * np.take_along_axis(mean, term.output, axis=1)
        return slack

    def units(self, accounts: Floats, a: Ints, k: Ints, rows: Ints) -> Floats:
        """Each row's natural size, given that of each account."""
        size = abs(self.constants(a, k, rows))
        for term in self.terms(a, k, rows):
            weight = abs(term.weight).sum(-1) if term.output is None else abs(term.weight)
            size = size + weight * accounts[self.parts[term.part].accounts[term.curve]]
        return np.where(size > 0, size, 1.0)

    def worth_adding(self, rows: Ints, shortfall: Floats) -> Ints:
        """Which of these violated rows a solver should take in next."""
        return rows

    def outputs_of(self, row: int) -> dict[str, int]:
        """The outputs that a row is about, under the keys that a result gives them."""
        return {}

    def per_stated_unit(self, a: int, k: int, row: int, atoms: list[Atoms]) -> float:
        """How far the row moves when the constraint, as the user stated it, moves by one."""
        return 1.0
