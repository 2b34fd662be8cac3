"""The lottery program on its grids, as the columns of a linear program.

Its variables are each block's mass and each atom's y = mass × share. A cell's atoms sum to the
mass, and the local rows contain no likelihood ratio, so zero probabilities do no harm.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mhsolve.arrays import Floats, Ints
from mhsolve.program.family import Family

_CHUNK = 500_000  # entries built at a time


class Columns(NamedTuple):
    """Entries are in the block's coupling rows, the objective first, then in every local row."""

    block: Ints  # (n,): its place among the blocks that were asked for
    cell: Ints  # (n,)
    point: Ints  # (n,): of the cell's space
    entries: Floats  # (n, coupling rows + local rows)


class WrittenOut:
    """Some blocks of one family. A local row that a block does not have is left empty."""

    def __init__(self, family: Family, local: Ints) -> None:
        self.family, self.a, self.k = family, family.action[local], family.setting[local]
        self.rows = np.arange(family.local.count) + np.zeros((len(local), 1), int)
        self.holds = family.local.holds_in(self.a[:, None], self.k[:, None], self.rows)

    def masses(self) -> Floats:
        """The entries of each block's mass."""
        family, a, k = self.family, self.a, self.k
        coupling = (family.coefficients[k] @ family.base[a, k, :, None])[..., 0]
        local = family.local.constants(a[:, None], k[:, None], self.rows)
        return np.hstack([coupling, np.where(self.holds, local, 0.0)])

    def atoms(self) -> Iterator[Columns]:
        """Every choice that a cell allows, in order within each part."""
        family, outputs = self.family, self.family.p.shape[2]
        width = family.coupling.shape[1] + family.local.count
        for number, part in enumerate(family.parts):
            cells = max(1, _CHUNK // (width * part.space.size))
            blocks = max(1, cells // outputs)
            for first in range(0, len(self.a), blocks):
                for start in range(0, outputs, cells):
                    yield self._atoms(
                        number, slice(first, first + blocks), slice(start, start + cells)
                    )

    def _atoms(self, number: int, blocks: slice, q: slice) -> Columns:
        family, a, k = self.family, self.a[blocks], self.k[blocks]
        part, outputs, shared = family.parts[number], family.p.shape[2], family.coupling.shape[1]
        variants = part.variant[a, k, q]
        tables = [p.table[variants[..., span]] for p, span in zip(part.payoffs, part.spans)]
        curves = np.concatenate(tables, axis=2)  # (blocks, outputs, curves, points)

        # (blocks, outputs, curves, rows): each row's weight on each of the cell's own curves.
        weights = np.zeros((*curves.shape[:3], shared + family.local.count))
        ledger = family.coefficients[k][:, None, :, part.accounts].swapaxes(2, 3)
        weights[..., :shared] = part.weight[a, k, q, :, None] * ledger
        others = []
        for term in family.local.terms(a[:, None], k[:, None], self.rows[blocks]):
            if term.part == number:
                term = term.spread(outputs)
                weight = (term.weight[..., q] * self.holds[blocks, :, None]).swapaxes(1, 2)
                if term.variant is None:
                    weights[:, :, term.curve, shared:] += weight
                else:
                    table = part.payoffs[-1].table[term.variant[..., q].swapaxes(1, 2)]
                    others.append((weight[..., None] * table).swapaxes(2, 3))
        entries = curves.swapaxes(2, 3) @ weights  # (blocks, outputs, points, rows)
        for other in others:
            entries[..., shared:] += other

        allowed = np.ones(entries.shape[:3], bool)
        if part.region is not None:
            numbers = np.broadcast_to(part.region.number[..., 0], family.p.shape)
            allowed = part.region.allowed[numbers[a, k, q]]
        block, output, point = allowed.nonzero()
        cell = number * outputs + q.start + output
        return Columns(blocks.start + block, cell, point, entries[allowed])
