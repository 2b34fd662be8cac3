"""One block, its contracts, and the rows that they enter."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mhsolve.arrays import Floats, Ints
from mhsolve.program.family import Family, Lagrangian, Response
from mhsolve.program.part import Part
from mhsolve.program.rows.kind import Atoms
from mhsolve.program.space import Box

NO_ROWS: Ints = np.zeros(0, int)


class Contract(NamedTuple):
    """A lottery in each cell of a block, as atoms: choice x has probability `share` in `cell`.

    Cells are numbered part × outputs + output.
    """

    block: int
    cell: Ints  # (atoms,)
    x: Floats  # (atoms, d)
    share: Floats  # (atoms,)

    @property
    def is_sure(self) -> bool:
        return len(self.cell) == self.cell.max() + 1

    def tidied(self) -> Contract:
        """In order, without empty or repeated atoms, and with each cell's shares summing to 1."""
        order = np.lexsort((*self.x.T[::-1], self.cell))
        order = order[self.share[order] > 0]
        cell, x = self.cell[order], self.x[order]
        first = np.ones(len(cell), bool)
        first[1:] = (cell[1:] != cell[:-1]) | (x[1:] != x[:-1]).any(1)
        share = np.add.reduceat(self.share[order], np.flatnonzero(first))
        cell, x = cell[first], x[first]
        return Contract(self.block, cell, x, share / np.bincount(cell, share)[cell])


def blend(contracts: Sequence[Contract], masses: Sequence[float]) -> Contract:
    """The contract that draws one of these, all for the same block, in proportion to its mass."""
    if len(contracts) == 1:
        return contracts[0]
    return Contract(
        contracts[0].block,
        np.concatenate([contract.cell for contract in contracts]),
        np.concatenate([contract.x for contract in contracts]),
        np.concatenate([mass * contract.share for contract, mass in zip(contracts, masses)]),
    ).tidied()


class Block:
    """Its *columns* are the accounts, then the slack of chosen local rows."""

    def __init__(self, family: Family, local: int, number: int) -> None:
        self.family, self.local, self.number = family, local, number
        self.action, self.setting = int(family.action[local]), int(family.setting[local])
        self.outputs = family.p.shape[2]
        self.cells = self.outputs * len(family.parts)
        self.accounts = family.coefficients.shape[2]
        self.coupling = family.coupling[self.setting]
        self.coefficients = family.coefficients[self.setting]
        self.pool = int(family.pool[self.setting])

    def local_rows(self) -> Ints:
        """The numbers of all the local rows that hold in this block."""
        every = np.arange(self.family.local.count)
        return every[self.family.local.holds_in(self.action, self.setting, every)]

    def by_part(self, cell: Ints) -> Iterator[tuple[Part, Ints | slice, Ints]]:
        """Each part, which of the atoms lie in it, and their outputs."""
        if len(self.family.parts) == 1:
            yield self.family.parts[0], slice(None), cell
            return
        for number, part in enumerate(self.family.parts):
            atoms = np.flatnonzero(cell // self.outputs == number)
            yield part, atoms, cell[atoms] % self.outputs

    def atoms(self, contract: Contract) -> list[Atoms]:
        parts = self.by_part(contract.cell)
        return [Atoms(q, contract.x[own], contract.share[own]) for _, own, q in parts]

    def variants(self, part: Part, output: Ints) -> Ints:
        """Which variant of each of the part's curves applies after these outputs."""
        return part.variant[self.action, self.setting, output]

    def box(self, part: Part, output: Ints) -> Box:
        """The limits of the part's choice after these outputs."""
        return part.cells.box(self.variants(part, output))

    def grid_atoms(self, cell: int) -> Floats:
        """Every point of the grid that the cell allows (atoms, d)."""
        part = self.family.parts[cell // self.outputs]
        variants = part.variant[self.action, self.setting, cell % self.outputs]
        return part.space.points(part.cells.grid_points(variants))

    def constants(self, rows: Ints = NO_ROWS) -> Floats:
        """What a unit of mass puts in each column, whatever is chosen."""
        base = self.family.base[self.action, self.setting]
        if not len(rows):
            return base
        return np.concatenate([base, self.family.local.constants(self.action, self.setting, rows)])

    def row_weights(self, rows: Ints) -> tuple[Floats, list[Floats]]:
        """These local rows' constants, and in each part their weights (rows, outputs, curves).

        Only for rows with `own_curves`.
        """
        local, parts = self.family.local, self.family.parts
        weights = [np.zeros((len(rows), self.outputs, len(part.accounts))) for part in parts]
        for term in local.terms(self.action, self.setting, rows):
            weights[term.part][..., term.curve] += term.spread(self.outputs).weight
        return local.constants(self.action, self.setting, rows), weights

    def entries(self, cell: Ints, x: Floats, rows: Ints = NO_ROWS, order: int = 0) -> Floats:
        """What a unit of each atom puts in each column, (atoms, columns), or its derivatives."""
        a, k, tail = self.action, self.setting, (...,) + (None,) * order
        terms = self.family.local.terms(a, k, rows) if len(rows) else []
        result = np.zeros((len(cell), self.accounts + len(rows)) + x.shape[1:] * order)
        for i, (part, atoms, q) in enumerate(self.by_part(cell)):
            curves = part.curves(part.variant[a, k, q], x[atoms], order)
            entries = result if isinstance(atoms, slice) else result[atoms]
            entries[:, part.accounts] = part.weight[a, k, q][tail] * curves
            for term in (term.spread(self.outputs) for term in terms if term.part == i):
                if term.variant is None:
                    values = curves[:, term.curve, None]
                else:
                    point = part.space.inside(x[atoms]) if order else x[atoms]
                    values = part.payoffs[-1].evaluate(term.variant.T[q], point, order)
                entries[:, self.accounts :] += term.weight.T[q][tail] * values
            if entries is not result:
                result[atoms] = entries
        return result

    def totals(self, contract: Contract, rows: Ints = NO_ROWS) -> Floats:
        """The contract's expected amount in each column."""
        return self.constants(rows) + contract.share @ self.entries(contract.cell, contract.x, rows)

    def worth(self, contract: Contract, prices: Floats) -> float:
        """What a unit mass of the contract adds to the coupling rows, at these prices."""
        return float(prices[self.coupling] @ self.coefficients @ self.totals(contract))

    def slack(self, contract: Contract) -> Floats:
        """Of every local row; infinite for those that do not hold in this block."""
        local, a, k = self.family.local, np.array([self.action]), np.array([self.setting])
        if not local.count:
            return np.zeros(0)
        if not local.own_curves:
            slack, rows = np.full(local.count, np.inf), self.local_rows()
            slack[rows] = self.totals(contract, rows)[self.accounts :]
            return slack
        means = []
        for part, atoms, q in self.by_part(contract.cell):
            curves = part.curves(self.variants(part, q), contract.x[atoms])
            shares = contract.share[atoms]
            means.append(np.array([[np.bincount(q, shares * c, self.outputs) for c in curves.T]]))
        return local.slack(a, k, [mean.swapaxes(1, 2) for mean in means])[0]

    def on_hull(self, vertex: Ints, share: Floats) -> Contract:
        """The contract whose cells stand `share` of the way from `vertex` to the hull's next."""
        assert self.family.hull is not None
        shares = np.column_stack([1 - share, share])
        cell, further = shares.nonzero()
        x = self.family.hull.x[vertex[cell] + further]
        return Contract(self.number, cell, x, shares[cell, further]).tidied()

    def lagrangian(self, prices: Floats, rows: Ints, mu: Floats) -> Lagrangian:
        weights = prices[self.coupling] @ self.coefficients
        return self.family.lagrangian(np.array([self.local]), weights[None], rows[None], mu[None])

    def contract(self, response: Response, position: int = 0) -> Contract:
        """The sure contract that a response describes."""
        x = np.concatenate([choices[position] for choices in response.choices])
        return Contract(self.number, np.arange(self.cells), x, np.ones(self.cells))


def from_masses(block: Block, cell: Ints, x: Floats, y: Floats) -> tuple[Contract, float]:
    """The contract whose atoms have the masses y > 0 in an LP's solution, and its own mass."""
    sums = np.bincount(cell, y, block.cells)
    if not sums.all():
        # A mass below the LP's tolerance can leave a cell empty. The audit judges the filling.
        empty = np.flatnonzero(sums == 0)
        filling = [block.grid_atoms(number)[0] for number in empty.tolist()]
        cell, x = np.append(cell, empty), np.concatenate([x, filling])
        y = np.append(y, np.ones(len(empty)))
    return Contract(block.number, cell, x, y).tidied(), float(sums.max())
