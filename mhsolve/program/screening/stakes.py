"""What is at stake: the sizes by which violations and gaps are judged, and rows are scaled.

A stake is how much an account moves when the bundle moves by about its own size. No constant that
is added to a utility changes it, whether it stands outside a curve or inside.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mhsolve.arrays import Floats, Ints
from mhsolve.program.screening.formulas import total
from mhsolve.program.screening.menu import Menu
from mhsolve.program.screening.program import Account, Screening

_OTHERS = 0.1  # of the menu's mean amount: it gives a size to the bundle of a type who gets nothing
_RANGE = 1e-6  # of a range, and
_STEP = 1e-3  # of the step to the next grid point: these do so where nobody gets any
_DWARFS, _MOST_CUTS = 4, 40


def amounts(program: Screening, menu: Menu, step: float = _STEP) -> Floats:
    """The size of each variable in each atom, (atoms, variables)."""
    space = program.space
    steps = abs(space.neighbours(menu.x, np.array([-1, 1])) - menu.x[:, None])
    nearest = np.where(steps > 0, steps, space.width).min(1)
    least = np.where(space.free, _RANGE * space.width, step * nearest)
    typical = menu.share @ abs(menu.x) / program.types
    return np.minimum(abs(menu.x) + _OTHERS * typical + least, space.width)


def stakes(program: Screening, account: Account, menu: Menu, step: float = _STEP) -> Floats:
    """For each type, at its own lottery.

    A size that is borrowed from other types may be absurd for this one, as their earnings are for
    someone who cannot work. So it adds no more than its mildest variable would, or a share of the
    average stake.
    """
    sizes = np.stack([np.minimum(abs(menu.x), program.space.width), amounts(program, menu, step)])
    own, whole = _moves(program, account, menu, sizes)
    mildest = np.where(whole > 0, whole, np.inf).min(1)
    most = np.maximum(mildest, _OTHERS * menu.share @ own.sum(1) / program.types)
    return menu.mean(np.minimum(whole.sum(1), own.sum(1) + most))


def _moves(program: Screening, account: Account, menu: Menu, sizes: Floats) -> Floats:
    """What each size (..., atoms, variables) is worth. Of a move up and one down, the lesser."""
    space, moves = program.space, np.zeros(sizes.shape)
    for i, name in enumerate(space.names):
        if not (terms := program.varying(account, [name])):
            continue
        now, reach, axis = menu.x[:, i], sizes[..., i] / 2, space.axes[i]
        x = np.broadcast_to(menu.x, (3, *sizes.shape)).copy()
        if space.free[i]:
            x[1:, ..., i] = np.clip([now - reach, now + reach], axis[0], axis[-1])
        else:
            around = axis.searchsorted(now - reach, "right") - 1, axis.searchsorted(now + reach)
            x[1:, ..., i] = axis.take(around, mode="clip")
        values, distance = program.values(total(terms), menu.holder, x), abs(x[1:, ..., i] - now)
        rates = np.where(distance > reach / 4, abs(values[1:] - values[0]) / distance, np.nan)
        rate = np.fmin(*rates)
        moves[..., i] = np.where(np.isfinite(rate), rate, 0) * sizes[..., i]
    return moves


def bearable(program: Screening, menu: Menu) -> Floats:
    """Each type's amounts, (types, variables), cut down where they would dwarf its stake."""
    sizes, most = amounts(program, menu), _DWARFS * stakes(program, program.index, menu)
    for _ in range(_MOST_CUTS):
        excessive = _moves(program, program.index, menu, sizes) > most[menu.holder, None]
        if not (excessive := excessive & program.space.free).any():
            break
        sizes[excessive] /= 2
    return menu.mean(sizes.T).T


def row_stakes(program: Screening, menu: Menu, step: float = _STEP) -> Floats:
    """For each row before the lies."""
    accounts = {program.agent, *(row.account for row in program.totals)}
    own = {account: stakes(program, account, menu, step) for account in accounts}
    sums = [abs(row.weights) @ own[row.account] for row in program.totals]
    return np.append(sums, own[program.agent][program.participants])


class Units(NamedTuple):
    """The sizes in which solvers measure the rows. All are positive."""

    rows: Floats  # those before the lies
    liars: Floats  # (types,)

    @classmethod
    def at(cls, program: Screening, menu: Menu, step: float = 1.0) -> Units:
        """From a menu that is only a guess, so that a whole step on a grid may be at stake."""
        rows, count = row_stakes(program, menu, step), len(program.totals)
        rows = np.concatenate([np.where(rows[:count] > 0, rows[:count], 1), _filled(rows[count:])])
        return cls(rows, _filled(stakes(program, program.index, menu, step)))

    def of(self, lies: Ints) -> Floats:
        return np.append(self.rows, self.liars[lies[:, 0]])


def _filled(sizes: Floats) -> Floats:
    """With a typical size in place of any that is zero or unknown."""
    known = np.isfinite(sizes) & (sizes > 0)
    return np.where(known, sizes, np.median(sizes[known]) if known.any() else 1.0)
