"""Plainer menus: lotteries replaced by their centres, or by the narrowest that do as well."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mhsolve.arrays import Floats, Ints
from mhsolve.program.screening.cells import heights
from mhsolve.program.screening.menu import Menu, Prices
from mhsolve.program.screening.program import Screening
from mhsolve.program.space import Space

_FLAT = 1e-9  # of a cell's terms: a dip that is no deeper does not part two hills


def merged(program: Screening, menus: Sequence[Menu], prices: Prices) -> Menu:
    """One atom for all those that lie on the same hill of their cell. Real lotteries remain."""
    priced = program.priced(prices)
    result = []
    for basket, menu in zip(program.baskets, menus):
        hill = np.arange(len(menu.x))
        level, gross = heights(program, basket, priced, menu.holder, menu.x)
        for offset in range(1, np.bincount(menu.holder).max()):
            one = np.flatnonzero(menu.holder[:-offset] == menu.holder[offset:])
            other, holder = one + offset, menu.holder[one]
            between = (menu.x[one] + menu.x[other]) / 2
            middle = heights(program, basket, priced, holder, between)[0]
            same = middle >= (level[one] + level[other]) / 2 - _FLAT * gross[one]
            same &= ((menu.x[one] == menu.x[other]) | basket.space.free).all(1)
            same &= program.allows(holder, between, basket)
            np.minimum.at(hill, other[same], one[same])
        while (hill[hill] != hill).any():
            hill = hill[hill]
        result.append(_centred(basket.space, menu, hill, menu.share))
    return program.join(result)


def collapsed(space: Space, menu: Menu, weights: Floats) -> Menu:
    """One bundle for each type: its lottery's centre, and on a grid its weightiest point."""
    weightiest = np.lexsort((-weights, menu.holder))[menu.holder.searchsorted(menu.holder)]
    return _centred(space, menu, weightiest, weights)


def _centred(space: Space, menu: Menu, leader: Ints, weights: Floats) -> Menu:
    weights = weights / np.bincount(leader, weights)[leader]
    moves = [np.bincount(leader, weights * away)[leader] for away in (menu.x - menu.x[leader]).T]
    x = np.where(space.free, menu.x[leader] + np.transpose(moves), menu.x[leader])
    return menu._replace(x=np.clip(x, space.low, space.high)).tidied()


def narrowed(program: Screening, menu: Menu, column: int) -> Menu:
    """Each lottery over one variable, replaced by the narrowest with the same mean."""
    menus, space = program.split(menu), program.space
    b = next(b for b, basket in enumerate(program.baskets) if column in basket.columns)
    own, i, axis = menus[b], program.baskets[b].columns.index(column), space.axes[column]
    values, mean = own.x[:, i], own.mean(own.x[:, i])[own.holder]
    x, upper = np.stack([own.x] * 2), np.zeros(len(values))
    if space.free[column]:
        x[..., i] = np.clip(mean, axis[0], axis[-1])
    else:
        position = np.interp(mean, axis, np.arange(len(axis))).round(11)
        wide = (
            np.bincount(own.holder, abs(axis.searchsorted(values) - position) >= 1)[own.holder] > 0
        )
        x[..., i] = np.where(
            wide, axis[np.array([np.floor(position), np.ceil(position)], int)], values
        )
        upper = np.where(wide, position % 1, 0)
    shares = own.share * np.array([1 - upper, upper])
    menus[b] = Menu(np.tile(own.holder, 2), np.concatenate(x), shares.ravel()).tidied()
    return program.join(menus)
