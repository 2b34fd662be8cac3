"""One block, its contracts, and the rows that they enter."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mhsolve.arrays import Floats, Ints
from mhsolve.program.family import Family, Lagrangian, Response
from mhsolve.program.part import Part

NO_DEVIATIONS: Ints = np.zeros(0, int)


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
    """Its *columns* are the accounts, then the margins U_a − U_b against chosen deviations."""

    def __init__(self, family: Family, local: int, number: int) -> None:
        self.family, self.local, self.number = family, local, number
        self.action, self.setting = int(family.action[local]), int(family.setting[local])
        self.outputs = family.p.shape[2]
        self.cells = self.outputs * len(family.parts)
        self.accounts = family.coefficients.shape[2]
        self.rows = family.rows[self.setting]
        self.coefficients = family.coefficients[self.setting]
        self.pool = int(family.pool[self.setting])

    def deviations(self) -> Ints:
        """The other actions that the agent could take."""
        if not self.family.has_incentives:
            return NO_DEVIATIONS
        allowed = self.family.allowed
        is_open = np.ones(len(self.family.p), bool) if allowed is None else allowed[:, self.setting]
        others = np.flatnonzero(is_open)
        return others[others != self.action]

    def by_part(self, cell: Ints) -> Iterator[tuple[Part, Ints | slice, Ints]]:
        """Each part, which of the atoms lie in it, and their outputs."""
        if len(self.family.parts) == 1:
            yield self.family.parts[0], slice(None), cell
            return
        for number, part in enumerate(self.family.parts):
            atoms = np.flatnonzero(cell // self.outputs == number)
            yield part, atoms, cell[atoms] % self.outputs

    def constants(self, to: Ints = NO_DEVIATIONS) -> Floats:
        """What a unit of mass puts in each column, whatever is chosen."""
        base = self.family.base[self.action, self.setting]
        return np.concatenate([base, self.efforts(to)]) if len(to) else base

    def efforts(self, to: Ints | slice) -> Floats:
        """The part of each margin that does not depend on the contract."""
        base = self.family.base[:, self.setting, self.family.motive]
        return base[self.action] - base[to]

    def entries(self, cell: Ints, x: Floats, to: Ints = NO_DEVIATIONS, order: int = 0) -> Floats:
        """What a unit of each atom puts in each column, (atoms, columns), or its derivatives."""
        a, k = self.action, self.setting
        result = np.zeros((len(cell), self.accounts + len(to)) + x.shape[1:] * order)
        tail = (...,) + (None,) * order
        for part, atoms, q in self.by_part(cell):
            curves = part.curves(part.row[a, k, q], x[atoms], order)
            own = part.reach[a, k, q]
            entries = np.zeros((len(q), *result.shape[1:]))
            entries[:, part.accounts] = earned = own[tail] * curves
            if part.motivates and len(to):
                other = part.reach[to, k, q[:, None], -1]
                if part.separable:
                    margins = (own[:, -1:] - other)[tail] * curves[:, -1:]
                else:
                    point = part.space.inside(x[atoms]) if order else x[atoms]
                    rows = part.row[to, k, q[:, None], -1]
                    theirs = other[tail] * part.payoffs[-1].evaluate(rows, point, order)
                    margins = earned[:, -1:] - theirs
                entries[:, self.accounts :] = margins
            result[atoms] = entries
        return result

    def totals(self, contract: Contract, to: Ints = NO_DEVIATIONS) -> Floats:
        """The contract's expected amount in each column."""
        return self.constants(to) + contract.share @ self.entries(contract.cell, contract.x, to)

    def margins(self, contract: Contract) -> Floats:
        """U_a − U_b for every action b; infinite where b is not open to the agent."""
        family, k = self.family, self.setting
        if not family.has_incentives:
            return np.full(len(family.p), np.inf)
        utility = np.zeros(len(family.p))
        for part, atoms, q in self.by_part(contract.cell):
            if part.motivates:
                rows = part.row[:1, k, q, -1] if part.separable else part.row[:, k, q, -1]
                curves = part.payoffs[-1].evaluate(rows.T, contract.x[atoms])
                weighted = contract.share[atoms, None] * curves
                reach = part.reach[:, k, :, -1]
                if weighted.shape[1] == 1:
                    utility += reach @ np.bincount(q, weighted[:, 0], self.outputs)
                else:
                    utility += np.einsum("bn,nb->b", reach[:, q], weighted)
        margins = utility[self.action] - utility + self.efforts(slice(None))
        margins[self.action] = np.inf
        if family.allowed is not None:
            margins[~family.allowed[:, k]] = np.inf
        return margins

    def margin_units(self, unit: float, to: Ints | slice = slice(None)) -> Floats:
        if not self.family.has_incentives:
            return np.ones(len(self.family.p))[to]
        return self.family.margin_units(unit, self.action, self.setting, to)

    def on_hull(self, vertex: Ints, share: Floats) -> Contract:
        """The contract whose cells stand `share` of the way from `vertex` to the hull's next."""
        shares = np.column_stack([1 - share, share])
        cell, further = shares.nonzero()
        x = self.family.hull.x[vertex[cell] + further]
        return Contract(self.number, cell, x, shares[cell, further]).tidied()

    def lagrangian(self, prices: Floats, to: Ints, mu: Floats) -> Lagrangian:
        weights = prices[self.rows] @ self.coefficients
        return self.family.lagrangian(np.array([self.local]), weights[None], to[None], mu[None])

    def contract(self, response: Response, position: int = 0) -> Contract:
        """The sure contract that a response describes."""
        x = np.concatenate([choices[position] for choices in response.choices])
        return Contract(self.number, np.arange(self.cells), x, np.ones(self.cells))
