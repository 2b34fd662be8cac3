"""The rows' entries for a list of atoms: what the linear and the integer program share."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from mhsolve.arrays import Floats, Ints
from mhsolve.program.screening.menu import Menu
from mhsolve.program.screening.program import Basket, Screening, in_turns


class Matrix:
    """Each value is measured from the viewer's at a reference menu, so that no level enters."""

    def __init__(self, program: Screening, reference: Menu) -> None:
        self.program = program
        self._origins = {}
        for basket, menu in zip(program.baskets, program.split(reference)):
            for account, expr in basket.pieces.items():
                values = menu.mean(program.values(expr, menu.holder, menu.x, basket.space.names))
                self._origins[basket, account] = np.where(np.isfinite(values), values, 0)

    def target(self, lies: Ints) -> Floats:
        target = self.program.target(lies)
        for ledger in self.program.ledgers(lies[:0]):
            for (_, account), origin in self._origins.items():
                if account is ledger.account:
                    amounts = ledger.coefficient * origin[ledger.viewer]
                    target -= np.bincount(ledger.row, amounts, len(target))
        return target

    def entries(self, basket: Basket, atoms: Menu, lies: Ints, closed: Floats | None = None) -> Any:
        """(rows, atoms). A lie that is not open is worth `closed`, which is given by type."""
        program, parts = self.program, [(np.zeros(0), np.zeros(0, int), np.zeros(0, int))]
        for ledger in program.ledgers(lies):
            if expr := basket.pieces.get(ledger.account):
                entry, atom = ledger.by_atom(atoms.holder)
                viewer = ledger.viewer[entry]
                values = program.values(expr, viewer, atoms.x[atom], basket.space.names)
                values = values - self._origins[basket, ledger.account][viewer]
                if closed is not None and ledger.account is program.index:
                    values = np.fmax(values, closed[viewer])
                parts.append((values * ledger.coefficient[entry], ledger.row[entry], atom))
        values, rows, columns = map(np.concatenate, zip(*parts))
        shape = program.first_lie + len(lies), len(atoms.x)
        return sparse.csr_array((values, (rows, columns)), shape)

    def floor(self, atoms: Sequence[Menu]) -> Floats:
        """For each type, a value in any one basket that makes a lie worse than any of its atoms."""
        program = self.program
        worst, best = np.zeros((2, program.types))
        for basket, menu in zip(program.baskets, atoms):
            if expr := basket.pieces.get(program.index):
                origin, names = self._origins[basket, program.index], basket.space.names
                own = program.values(expr, menu.holder, menu.x, names) - origin[menu.holder]
                starts = menu.holder.searchsorted(np.arange(program.types))
                worst += np.minimum(np.minimum.reduceat(own, starts), 0)
                x = np.unique(menu.x, axis=0)
                for some in in_turns(program.types, len(x)):
                    table = program.values(expr, some[:, None], x, names) - origin[some, None]
                    best[some] += np.fmax.reduce(table, axis=1, initial=0)
        return worst - best


def every_choice(program: Screening, basket: Basket, types: Ints) -> Menu:
    """All the points of a basket's grid that each of these types may get."""
    x = basket.space.points(np.arange(basket.space.size))
    holder, point = program.allows(types[:, None], x, basket).nonzero()
    return Menu(types[holder], x[point], np.ones(len(point)))
