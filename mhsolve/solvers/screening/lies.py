"""Which of the n² truth-telling rows to write down."""

from __future__ import annotations

import weakref
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from mhsolve.arrays import Floats, Ints
from mhsolve.formula.separation import separate
from mhsolve.program.screening.formulas import total
from mhsolve.program.screening.menu import NO_LIES, Menu
from mhsolve.program.screening.program import Screening, in_turns

_FEW_TYPES = 8  # so few that every lie is written down at once
_MOST_NEIGHBOURS = 8
_SAME = 1e-13  # of their spread: weights that differ by less are one


def every_lie(program: Screening) -> Ints:
    return np.argwhere(~np.eye(program.types, dtype=bool)) if program.hidden else NO_LIES


def traits(program: Screening) -> int:
    """In how many parameters the types differ."""
    return sum(bool(np.ptp(values)) for values in program.traits.values())


def crosses_twice(program: Screening) -> bool:
    """Whether types differ in several parameters, and in the very shape of some curve."""
    return program.hidden and traits(program) > 1 and bool(Temptations.of(program).entangled)


def neighbouring(program: Screening) -> Ints:
    """The lies between types whose parameters rank next to each other."""
    if program.types <= _FEW_TYPES or not program.hidden:
        return every_lie(program)
    ranks = [np.unique(values, return_inverse=True)[1] for values in program.traits.values()]
    ranks = [rank.astype(np.float32) for rank in ranks if rank.any()]
    if (order := Temptations.of(program).chain) is not None:
        pairs = np.column_stack([order[:-1], order[1:]])
    elif len(ranks) <= 1:
        order = np.argsort(ranks[0], kind="stable") if ranks else np.arange(program.types)
        pairs = np.column_stack([order[:-1], order[1:]])
    else:
        found = []
        for some in in_turns(program.types, program.types):
            distance = sum((rank[some, None] - rank) ** 2 for rank in ranks)
            nearest = np.argpartition(distance, _MOST_NEIGHBOURS)[:, : _MOST_NEIGHBOURS + 1]
            found.append(np.column_stack([some.repeat(nearest.shape[1]), nearest.ravel()]))
        pairs = np.concatenate(found)
    pairs = pairs[pairs[:, 0] != pairs[:, 1]]
    return np.unique(np.concatenate([pairs, pairs[:, ::-1]]), axis=0)


class Temptations:
    """Finds the lies that pay, for a menu that is given basket by basket.

    Summands of the form (parameters) × (bundle) are compared in one matrix product.
    """

    def __init__(self, program: Screening) -> None:
        # The program keeps this. A cycle would hold its tables long after the solve.
        self.program: Screening = weakref.proxy(program)
        self.factors, self.curves, self.entangled = list[Floats](), [], []
        for b, basket in enumerate(program.baskets):
            names, rest = basket.space.names, []
            for term in program.varying(program.index, names):
                scale, curve, _ = separate(term, names)
                factor = scale(program.traits) + np.zeros(program.types)
                sample = basket.space.points(basket.space.sample)
                apart = curve.names <= set(names) and np.isfinite(factor).all()
                if apart and not np.isnan(program.values(curve, np.array(0), sample, names)).any():
                    self.factors.append(factor)
                    self.curves.append((b, curve))
                else:
                    rest.append(term)
            if rest:
                self.entangled.append((b, total(rest)))

    @classmethod
    def of(cls, program: Screening) -> Temptations:
        if cls not in program.cache:
            program.cache[cls] = cls(program)
        return program.cache[cls]

    @cached_property
    def chain(self) -> Ints | None:
        """The types in order, if they differ only in one weight, and no two in none.

        That is single crossing, under which no lie pays unless one between neighbours does.
        """
        weights = [(f - f[0]) / np.ptp(f) for f in self.factors if np.ptp(f)]
        if self.entangled or not weights:
            return None
        first, order = weights[0], weights[0].argsort()
        alike = all(min(abs(f - first).max(), abs(f + first).max()) < _SAME for f in weights)
        return order if alike and np.diff(first[order]).all() else None

    def _utilities(self, menus: Sequence[Menu]) -> Iterator[tuple[Ints, Floats]]:
        """A few types at a time, and what they make of every lottery, up to a constant each."""
        program = self.program
        names = [basket.space.names for basket in program.baskets]
        factors = np.reshape(self.factors, (-1, program.types)).T
        curves = [
            menus[b].mean(program.values(curve, menus[b].holder, menus[b].x, names[b]))
            for b, curve in self.curves
        ]
        means = np.reshape(curves, (-1, program.types))
        for some in in_turns(program.types, max(len(menu.x) for menu in menus)):
            utility = factors[some] @ means
            for b, expr in self.entangled:
                utility += menus[b].mean(program.values(expr, some[:, None], menus[b].x, names[b]))
            yield some, utility

    def paying(self, menus: Sequence[Menu], known: Ints, least: Floats, most: int) -> Ints:
        """For each type, up to `most` lies that are not known and gain it more than `least`."""
        if not self.program.hidden:
            return NO_LIES
        found, known = [NO_LIES], known[known[:, 0].argsort()]
        for some, utility in self._utilities(menus):
            enough = utility[np.arange(len(some)), some] + least[some]
            true, claimed = known[slice(*known[:, 0].searchsorted([some[0], some[-1] + 1]))].T
            utility[true - some[0], claimed] = -np.inf
            pays = utility > enough[:, None]
            liars = np.flatnonzero(pays.any(1))
            gains = np.where(pays[liars], utility[liars], -np.inf)
            for _ in range(most if len(liars) else 0):
                each, best = np.arange(len(liars)), gains.argmax(1)
                still = gains[each, best] > -np.inf
                found.append(np.column_stack([some[liars], best])[still])
                gains[each, best] = -np.inf
        return np.concatenate(found)
