"""The smooth problem: move a menu's continuous choices and its probabilities, and keep its shape.

The variables are each atom's continuous coordinates, and its probability if it is one of several.
The rows are the program's, with those on single lotteries (probabilities sum to 1, and `always`)
put before the lies, which come and go.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from mhsolve.arrays import Flags, Floats, Ints
from mhsolve.formula.calculus import derivative
from mhsolve.formula.expression import Expr, variable
from mhsolve.program.screening.menu import NO_LIES, Menu, Prices
from mhsolve.program.screening.program import Ledger, Screening
from mhsolve.program.screening.stakes import Units, bearable
from mhsolve.solvers.backends.interior import End
from mhsolve.solvers.backends.newton_system import Derivatives, Pattern
from mhsolve.solvers.screening.coordinates import Coordinates, natural
from mhsolve.solvers.screening.kinks import joint_slacks, smooth_box
from mhsolve.solvers.screening.lies import Temptations, traits

SHARE = "the share"
_NEW_LIES = 2  # for each type, at each step
_PAYS = 1e-12  # of the liar's stake: a lie that gains him more becomes a row
_IDLE = 10.0  # stakes: a row with more slack is dropped, and a lie that is not open has this much
_TRANSIENT = 10  # times the most that a row is missed by: a lie that gains less is left for later
_SNAP = 1e-11  # of a variable's size: so short a distance is rounding
_NEAR = 1e-5  # and so short a one is what is left where an end binds at a price of zero
_CLEARANCE = 1e-12  # by which a test of several variables must hold


class _Atoms(NamedTuple):
    """One basket's atoms. Its columns are its variables, and then the probability."""

    names: tuple[str, ...]
    holder: Ints
    start: Floats  # (atoms, columns)
    slot: Ints  # (atoms, columns): the variable that each is, or −1 if it is held


class _Terms(NamedTuple):
    """Summands of the rows: coefficient × a formula of one atom and one type's parameters."""

    basket: int
    expr: Expr
    row: Ints
    atom: Ints
    coefficient: Floats  # divided by the row's unit
    traits: dict[str, Floats]


class SmoothProblem:
    def __init__(
        self,
        program: Screening,
        start: Menu,
        lies: Ints,
        guide: Menu,
        pooled: bool = False,
        settling: bool = False,
    ) -> None:
        """The menu `guide` shows the sizes of things. `pooled` gives every type the same bundle.

        `settling` holds at the end of its range each choice that is all but there.
        """
        units = Units.at(program, guide)
        self._sizes = bearable(program, guide)
        self.program, self.lies = program, lies
        self._slopes = lru_cache(None)(derivative)
        self._lay_out(start, pooled, settling)
        self._own_terms, own_target, own_equal = self._own_rows()
        self._first_lie = program.first_lie + len(own_target)
        self._units, self._stakes = np.append(units.rows, np.ones(len(own_target))), units.liars
        self._units[0] /= program.types  # an average type's part in the objective is then about 1
        self._target = np.append(program.target(NO_LIES), own_target) / self._units
        self._target[0] = 0
        self._equal = np.append(program.equal(NO_LIES), own_equal)
        self.firm = self._first_lie - 1
        self._write_rows()

    def _lay_out(self, start: Menu, pooled: bool, settling: bool) -> None:
        program, self._atoms = self.program, list[_Atoms]()
        columns: list[Floats] = []
        for basket, menu in zip(program.baskets, program.split(start)):
            several = np.bincount(menu.holder)[menu.holder] > 1
            sizes = self._sizes[menu.holder][:, basket.columns]
            low, high = smooth_box(program, basket, menu)
            if pooled:
                low[0], high[0], high[1:] = low.max(0), high.min(0), low[1:]
            if settling:
                menu = menu._replace(x=_snapped(menu.x, low, high, _NEAR * sizes))
                high = np.where((menu.x == low) | (menu.x == high), low, high)
            moves = np.column_stack([high - low > _SNAP * sizes, several])
            at = np.column_stack([menu.x, menu.share])
            slot = np.full(at.shape, -1)
            slot[moves] = sum(map(len, columns)) + np.arange(moves.sum())
            own = natural(program, basket, menu, sizes)
            axes = [np.insert(v, v.shape[1], plain, axis=1) for v, plain in zip(own, (0, 1, 1))]
            ends = (
                np.insert(low, low.shape[1], 0, axis=1),
                np.insert(high, high.shape[1], 2, axis=1),
            )
            columns.append(np.stack(np.broadcast_arrays(at, *ends, *axes), axis=-1)[moves])
            slot = slot[0] + 0 * slot if pooled else slot
            self._atoms.append(_Atoms((*basket.space.names, SHARE), menu.holder, at, slot))
        at, self._low, self._high, *axes = np.concatenate(columns).T
        self._coordinates = Coordinates(*axes)
        self.start, low, high = map(self._coordinates.of, (at, self._low, self._high))
        self.low, self.high = np.minimum(low, high), np.maximum(low, high)
        self._weighted = [
            {account: variable(SHARE) * piece for account, piece in basket.pieces.items()}
            if (atoms.slot[:, -1] >= 0).any()
            else basket.pieces
            for basket, atoms in zip(program.baskets, self._atoms)
        ]

    def _own_rows(self) -> tuple[list[_Terms], Floats, Flags]:
        terms, target, equal = [], list[float](), list[bool]()
        for b, atoms in enumerate(self._atoms):
            drawn = np.flatnonzero(atoms.slot[:, -1] >= 0)
            if len(drawn):
                holders, row = np.unique(atoms.holder[drawn], return_inverse=True)
                row += self.program.first_lie + len(target)
                terms.append(_Terms(b, variable(SHARE), row, drawn, np.ones(len(drawn)), {}))
                target, equal = target + [1.0] * len(holders), equal + [True] * len(holders)
            for slack, is_equality in joint_slacks(self.program.baskets[b]):
                every = np.arange(len(atoms.holder))
                scope = self.program.scope(atoms.holder, atoms.start, atoms.names)
                slopes = [self._slopes(slack, name)(scope) + 0 * every for name in atoms.names[:-1]]
                sizes = self._sizes[atoms.holder][:, self.program.baskets[b].columns]
                unit = _finite(abs(np.transpose(slopes)) * sizes).sum(1)
                rows = self.program.first_lie + len(target) + every
                own = {name: scope[name] for name in self.program.traits}
                terms.append(_Terms(b, slack, rows, every, 1 / np.where(unit > 0, unit, 1), own))
                target += [0.0 if is_equality else _CLEARANCE] * len(every)
                equal += [is_equality] * len(every)
        return terms, np.array(target), np.array(equal, bool)

    def _write_rows(self) -> None:
        program = self.program
        self.units = np.append(self._units, self._stakes[self.lies[:, 0]])
        self.equal = np.append(self._equal, np.zeros(len(self.lies), bool))[1:]
        ledgers = program.ledgers(self.lies)
        self._terms = [*self._own_terms, *(t for ledger in ledgers for t in self._entries(ledger))]
        self._pattern: tuple[Pattern, Ints, Ints] | None = None

    def _entries(self, ledger: Ledger) -> Iterator[_Terms]:
        program = self.program
        rows = ledger.row + np.where(
            ledger.row >= program.first_lie, self._first_lie - program.first_lie, 0
        )
        for b, pieces in enumerate(self._weighted):
            if len(rows) and (expr := pieces.get(ledger.account)):
                entry, atom = ledger.by_atom(self._atoms[b].holder)
                row, viewer = rows[entry], ledger.viewer[entry]
                seen = {n: v[viewer] for n, v in program.traits.items() if n in expr.names}
                yield _Terms(b, expr, row, atom, ledger.coefficient[entry] / self.units[row], seen)

    def _points(self, x: Floats) -> list[Floats]:
        values = np.append(np.clip(x, self._low, self._high), 0)
        return [np.where(a.slot >= 0, values[a.slot], a.start) for a in self._atoms]

    def _scopes(self, x: Floats) -> Iterator[tuple[_Terms, dict[str, Any]]]:
        points = self._points(self._coordinates.x(x))
        for terms in self._terms:
            names, at = self._atoms[terms.basket].names, points[terms.basket]
            known = {n: at[terms.atom, i] for i, n in enumerate(names) if n in terms.expr.names}
            yield terms, terms.traits | known

    def values(self, x: Floats) -> tuple[float, Floats]:
        rows = np.append(-self._target, np.zeros(len(self.lies)))
        for terms, scope in self._scopes(x):
            rows += np.bincount(terms.row, terms.coefficient * terms.expr(scope), len(rows))
        lies = rows[self._first_lie :]
        lies[~np.isfinite(lies)] = 2 * _IDLE
        return rows[0], rows[1:]

    def derivatives(self, x: Floats, z: Floats) -> Derivatives:
        size, bent = self._coordinates.slopes(x)
        prices, size = np.append(1, z), np.append(size, 0)
        first, second = [], []
        for terms, scope in self._scopes(x):
            atoms = self._atoms[terms.basket]
            moving = [i for i, name in enumerate(atoms.names) if name in terms.expr.names]
            for i in moving:
                slot, slope = atoms.slot[:, i], self._slopes(terms.expr, atoms.names[i])
                first.append((terms.coefficient * slope(scope), terms.row, slot[terms.atom]))
                for j in moving[: moving.index(i) + 1]:
                    if not (bend := self._slopes(slope, atoms.names[j])).equals(0):
                        each = _finite(prices[terms.row] * terms.coefficient * bend(scope))
                        sums, other = np.bincount(terms.atom, each, len(slot)), atoms.slot[:, j]
                        second += [(sums, slot, other), (sums, other, slot)][: 1 + (i != j)]
        entries, row, column = map(np.concatenate, zip(*first))
        entries = _finite(entries)
        pull = np.bincount(column + 1, prices[row] * entries, len(x) + 1)[1:]
        second.append((_finite(pull * bent / size[:-1] ** 2), np.arange(len(x)), np.arange(len(x))))
        entries *= size[column]
        if self._pattern is None:
            rest = np.flatnonzero((row > 0) & (column >= 0))
            rest, dense = rest[row[rest].argsort(kind="stable")], len(self.program.totals) - 1
            pattern = Pattern(row[rest] - 1, column[rest], (len(z), len(x)), dense)
            self._pattern = pattern, np.flatnonzero((row == 0) & (column >= 0)), rest
        pattern, top, rest = self._pattern
        gradient = np.bincount(column[top], entries[top], len(x))
        bends, row, column = map(np.concatenate, zip(*second))
        bends = bends * size[row] * size[column]  # zero where either is held
        return Derivatives(gradient, pattern, entries[rest], (bends, row % len(x), column % len(x)))

    def _menus(self, x: Floats) -> list[Menu]:
        return [
            Menu(a.holder, at[:, :-1], at[:, -1]) for a, at in zip(self._atoms, self._points(x))
        ]

    def revise(self, x: Floats, c: Floats, eased: float) -> Flags | None:
        if not self.program.hidden:
            return None
        if (temptations := Temptations.of(self.program)).chain is not None:
            return None  # every search starts with the lies between neighbours
        # While the rows that are written down are far from holding, other lies pay for a time too.
        # Along a line of types, the misses add up.
        transient = max(_TRANSIENT, self.program.types if traits(self.program) == 1 else 0)
        least = _PAYS + eased - transient * c[self.firm :].min(initial=0)
        new = temptations.paying(
            self._menus(self._coordinates.x(x)), self.lies, least * self._stakes, _NEW_LIES
        )
        kept = c <= _IDLE
        kept[: self.firm] = True
        if kept.all() and not len(new):
            return None
        self.lies = np.concatenate([self.lies[kept[self.firm :]], new])
        self._write_rows()
        return kept

    def menu(self, end: End) -> Menu:
        """Choices that stop a rounding error short of the end of their range are put there."""
        x = self._coordinates.x(end.x)
        near = np.minimum(end.x - self.low, self.high - end.x) <= _SNAP
        x = np.where(near, _snapped(x, self._low, self._high, np.inf), x)
        return self.program.join([menu.tidied() for menu in self._menus(x)])

    def height(self, objective: float) -> float:
        """f, where the program's objective is this."""
        return float(objective / self.units[0])

    def prices(self, end: End, tidy: bool = False) -> Prices:
        """`tidy` drops the traces that a barrier leaves on rows that do not bind."""
        rows = np.append(1, np.where(end.binds | (not tidy), end.z, 0)) * self.units[0] / self.units
        rows = np.delete(rows, slice(self.program.first_lie, self._first_lie))
        return Prices(rows, self.lies).pruned()


def _snapped(x: Floats, low: Floats, high: Floats, within: Floats | float) -> Floats:
    nearer = np.where(x - low <= high - x, low, high)
    return np.where(abs(x - nearer) <= within, nearer, x)


def _finite(values: Floats) -> Floats:
    return np.where(np.isfinite(values), values, 0.0)
