"""What solvers find: a menu of lotteries, one for each type, and prices for the constraints."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from mhsolve.arrays import Flags, Floats, Ints

NO_LIES: Ints = np.zeros((0, 2), int)  # a lie is (the true type, the type that it claims to be)
_SLIVER = 1e-14  # a probability this small, left where two lotteries are joined, is rounding


class Menu(NamedTuple):
    """Atoms in the order of the types: `holder` gets bundle x with probability `share`."""

    holder: Ints  # (atoms,)
    x: Floats  # (atoms, variables)
    share: Floats  # (atoms,)

    @classmethod
    def sure(cls, x: Floats) -> Menu:
        return cls(np.arange(len(x)), x, np.ones(len(x)))

    @property
    def is_sure(self) -> bool:
        return bool((np.diff(self.holder) > 0).all())

    def tidied(self) -> Menu:
        """In order, without empty or repeated atoms, and with each type's shares summing to 1."""
        order = np.lexsort((*self.x.T[::-1], self.holder))
        order = order[self.share[order] > 0]
        holder, x = self.holder[order], self.x[order]
        first = np.append(True, (np.diff(holder) > 0) | (x[1:] != x[:-1]).any(1))
        share = np.add.reduceat(self.share[order], np.flatnonzero(first))
        holder = holder[first]
        return Menu(holder, x[first], share / np.bincount(holder, share)[holder])

    def mean(self, values: Floats) -> Floats:
        """Each type's expectation of values (..., atoms). Every type must have an atom."""
        if self.is_sure:
            return values * self.share
        starts = np.flatnonzero(np.diff(self.holder, prepend=-1))
        return np.add.reduceat(values * self.share, starts, axis=-1)

    def marginal(self, columns: Sequence[int]) -> Menu:
        """The lotteries over some of the variables."""
        return Menu(self.holder, self.x[:, columns], self.share).tidied()


def joined(menus: Sequence[Menu], columns: Sequence[Sequence[int]]) -> Menu:
    """One menu with these marginals. Its lotteries draw them all from the same quantile."""
    whole = menus[0]
    for menu in menus[1:]:
        whole = _coupled(whole, menu)
    return whole._replace(x=whole.x[:, np.argsort(np.concatenate(columns))])


def _coupled(one: Menu, other: Menu) -> Menu:
    if one.is_sure and other.is_sure:
        return one._replace(x=np.hstack([one.x, other.x]))
    atoms = []
    starts = [menu.holder.searchsorted(np.arange(one.holder[-1] + 2)) for menu in (one, other)]
    for t in range(one.holder[-1] + 1):
        # Least likely first, so that a chance of 1e-20 is not lost in a running sum.
        first, second = (
            sorted([menu.share[i], i] for i in range(*start[t : t + 2]))
            for menu, start in zip((one, other), starts)
        )
        while first and second:
            share = min(first[0][0], second[0][0])
            atoms.append((t, first[0][1], second[0][1], share))
            for left in (first, second):
                left[0][0] -= share
                if left[0][0] <= _SLIVER * share:
                    left.pop(0)
    holder, i, j, shares = map(np.array, zip(*atoms))
    return Menu(holder, np.hstack([one.x[i], other.x[j]]), shares).tidied()


class Prices(NamedTuple):
    """A multiplier for each row: those that every program has, and then one for each of `lies`.

    The first is the weight on the objective: 1, or 0 to prove that nothing is feasible.
    """

    rows: Floats
    lies: Ints = NO_LIES  # (lies, 2)

    @property
    def of_lies(self) -> Floats:
        return self.rows[len(self.rows) - len(self.lies) :]

    def pruned(self, kept: Flags | bool = True) -> Prices:
        """Without the lies that have no price, or are not kept."""
        priced = (self.of_lies > 0) & kept
        fixed = self.rows[: len(self.rows) - len(self.lies)]
        return Prices(np.append(fixed, self.of_lies[priced]), self.lies[priced])


@dataclass
class Solution:
    """What a method hands to the audit. With no menu, `prices` may prove why."""

    menu: Menu | None = None
    prices: Prices | None = None  # from which the bound follows
    shadow: Prices | None = None  # of the menu's own problem, which may forbid lotteries
    # HiGHS's bound on the integer program, where no prices can give one as tight.
    searched_bound: float = np.inf
    stopped: bool = False
    gave_up: bool = False  # a search of a problem that is not convex ended with no menu
    iterations: int = 0
    notes: list[str] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict)  # further fields for the result
