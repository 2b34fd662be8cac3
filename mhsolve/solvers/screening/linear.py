"""The lottery LP, with lies added as they pay, and atoms as they would improve it.

Each basket has its own lottery, since every row is a sum over baskets. With all the grid's points
as atoms from the start this is `lp`, and with atoms from the cells it is `dw`.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from mhsolve.arrays import Ints
from mhsolve.program.screening.cells import heights, lagrangian
from mhsolve.program.screening.menu import NO_LIES, Menu, Prices
from mhsolve.program.screening.program import Screening
from mhsolve.program.screening.stakes import Units
from mhsolve.solvers.backends.elastic import ElasticLP, Phase
from mhsolve.solvers.screening.lies import Temptations
from mhsolve.solvers.screening.matrix import Matrix
from mhsolve.watch import Watch

_PAYS = 1e-10  # of the liar's unit: a lie that gains him more becomes a row
_NEW_LIES = 4  # for each type, in each round
_ENTRIES = 200_000  # of a dense block of new rows


class LotteryLP:
    def __init__(
        self, program: Screening, reference: Menu, units: Units, watch: Watch, algorithm: str
    ) -> None:
        self.program, self.units, self.watch = program, units, watch
        self.matrix, self.temptations = Matrix(program, reference), Temptations.of(program)
        self.lp = ElasticLP(watch, units.rows[0], Phase.PENALTY, algorithm)
        self.lies, self._seen, self.rounds = NO_LIES, NO_LIES, 0
        self._balances = self.lp.add_balances(np.ones(len(program.baskets) * program.types))
        # For each basket, its atoms in the order of the types, and their columns in the LP.
        self._atoms = [
            Menu(np.zeros(0, int), np.zeros((0, len(b.columns))), np.zeros(0))
            for b in program.baskets
        ]
        self._columns = [np.zeros(0, int) for _ in program.baskets]
        self._known = [set[bytes]() for _ in program.baskets]
        self._retired: list[int] = []
        self._add_rows(1, NO_LIES)
        self.best_prices: Prices | None = None
        self.rounds_solved, self.gap = 0, np.inf  # the gap is in units of the objective
        self.bound = np.inf  # that they give, as far as the cells can tell

    def add_atoms(self, menus: Sequence[Menu]) -> int:
        """For each basket, atoms in the order of the types. Returns how many were new."""
        added = 0
        for b, menu in enumerate(menus):
            keys = [line.tobytes() for line in np.column_stack([menu.holder, menu.x])]
            new = np.array([key not in self._known[b] for key in keys], bool)
            new &= self.program.allows(menu.holder, menu.x, self.program.baskets[b])
            self._known[b].update(keys)
            self._add_columns(b, Menu(*(column[new] for column in menu)))
            added += int(new.sum())
        return added

    def _add_columns(self, b: int, menu: Menu) -> None:
        if not len(menu.x):
            return
        program = self.program
        entries = self.matrix.entries(program.baskets[b], menu, self.lies)
        objective, rest = entries[[0]].toarray()[0], entries[1:].tocsc()
        # Each column's entries side by side, with that in its lottery's balance first.
        counts = np.diff(rest.indptr)
        filled = np.arange(counts.max() + 1) <= counts[:, None]
        filled[:, 0] = False
        rows, values = np.zeros(filled.shape, int), np.zeros(filled.shape)
        rows[filled], values[filled] = len(self._balances) + rest.indices, rest.data
        rows[:, 0], values[:, 0] = b * program.types + menu.holder, 1
        columns = np.append(self._columns[b], self.lp.add_columns(objective, rows, values))
        whole = [np.concatenate(both) for both in zip(self._atoms[b], menu)]
        order = whole[0].argsort(kind="stable")
        self._atoms[b], self._columns[b] = Menu(*(v[order] for v in whole)), columns[order]

    def add_lies(self, lies: Ints) -> int:
        """Those that are not always open cannot be rows of an LP, and are passed over."""
        self._seen = np.concatenate([self._seen, lies])
        rows = lies[self.program.always_open(lies)]
        if len(rows):
            self._add_rows(self.program.first_lie, rows)
            self.lies = np.concatenate([self.lies, rows])
        return len(lies)

    def _add_rows(self, first: int, lies: Ints) -> None:
        program, columns = self.program, np.concatenate(self._columns)
        parts = [self.matrix.entries(*pair, lies) for pair in zip(program.baskets, self._atoms)]
        entries = sparse.hstack(parts, format="csr")
        sides = self.matrix.target(lies), program.equal(lies), self.units.of(lies)
        widest = 1 + np.diff(entries.indptr)[first:].max(initial=0)
        step, retired = max(1, int((_ENTRIES / widest) ** 0.5)), []
        for start in range(first, entries.shape[0], step):
            block = entries[start : start + step]
            used = np.unique(block.indices)
            rhs, equal, unit = (side[start : start + step] for side in sides)
            _, heavy = self.lp.add_rows(rhs, equal, unit, columns[used], block[:, used].toarray())
            retired += columns[used][heavy].tolist()
        self._retired += retired

    def _renew(self) -> None:
        """Add afresh the columns whose scale did not suit the new rows."""
        retired, self._retired = self._retired, []
        for b, atoms in enumerate(self._atoms) if retired else ():
            gone = np.isin(self._columns[b], retired)
            self._atoms[b] = Menu(*(column[~gone] for column in atoms))
            self._columns[b] = self._columns[b][~gone]
            self._add_columns(b, Menu(*(column[gone] for column in atoms)))

    def improve(self, gap: float | None) -> bool:
        """Solve, then add lies, and atoms unless `gap` is None. False if that was the last round.

        It is the last when no lie pays, and new atoms could gain no more than `gap` units.
        """
        self.rounds += 1
        self.watch.work["LP rounds"] += 1
        self.watch.check(f"round {self.rounds}: {self.lp.columns:,} atoms, {len(self.lies):,} lies")
        self._renew()
        self.lp.solve()
        lp, self.rounds_solved = self.lp, self.rounds
        rows = np.append(lp.phase is not Phase.ONE, lp.duals[len(self._balances) :])
        self.prices, self.feasible = Prices(rows, self.lies), lp.feasible
        self.menus = [
            atoms._replace(share=lp.values[columns]).tidied()
            for atoms, columns in zip(self._atoms, self._columns)
        ]
        added = 0 if gap is None else self._price(gap)
        least = _PAYS * self.units.liars
        paying = self.add_lies(self.temptations.paying(self.menus, self._seen, least, _NEW_LIES))
        return bool(added or paying or lp.drop_penalty())

    def _price(self, gap: float) -> int:
        """Add each cell's best choice at the LP's prices, if it beats what the type holds."""
        program, prices = self.program, self.prices
        bound, choices = lagrangian(program, prices)
        if prices.rows[0] == 1 and bound < self.bound:
            self.best_prices, self.bound = prices, bound
        priced = program.priced(prices)
        held = [
            menu.mean(heights(program, basket, priced, menu.holder, menu.x)[0])
            for basket, menu in zip(program.baskets, self.menus)
        ]
        level = np.sum(held) - prices.rows @ program.target(prices.lies)
        self.gap = (self.bound - level) / self.units.rows[0] if prices.rows[0] == 1 else np.inf
        if self.feasible and self.gap <= gap:
            return 0
        least, menus = gap * self.units.rows[0] / np.size(held), []
        for basket, x, own in zip(program.baskets, choices, held):
            gain = heights(program, basket, priced, np.arange(program.types), x)[0] - own
            menus.append(Menu(*(column[gain > least] for column in Menu.sure(x))))
        return self.add_atoms(menus)
