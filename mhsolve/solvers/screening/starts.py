"""The obvious menus, from a sample of the bundles. Searches start there, and never end lower."""

from __future__ import annotations

import itertools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mhsolve.arrays import Floats, Ints
from mhsolve.program.screening.menu import NO_LIES, Menu
from mhsolve.program.screening.program import Screening, Total, in_turns

_PAIRS = 100_000  # of a type and a bundle
_WHOLE_GRID = 3_000_000  # pairs, up to which a search without lotteries samples all of a grid
_FEWEST, _MOST = 100, 2_500  # bundles in a sample
_FINE = 10  # points, beyond which a grid is searched like a range
_ZOOM = (16, 4, 2, 1.4, 1.2)  # factors by which the best of the sample is then varied, in turn


class Starts(NamedTuple):
    own: Menu  # each type's best bundle among those that pay for themselves, or else the cheapest
    guide: Menu  # shows how large things are: those bundles, and the best for a principal
    possible: bool  # whether every type was allowed some bundle of the sample


def sample(program: Screening) -> Floats:
    """Bundles on a lattice that is finer near zero, since ranges are often far too wide."""
    space = program.space
    if program.sure and not program.continuous and program.types * space.size <= _WHOLE_GRID:
        return space.points(np.arange(space.size))
    bundles = float(np.clip(_PAIRS // program.types, _FEWEST, _MOST))
    axes = list(space.given)
    for done, i in enumerate(np.argsort(np.where(space.free, np.inf, space.shape))):
        count = max(3, int(bundles ** (1 / (len(axes) - done))))
        axis, low, high = axes[i], space.low[i], space.high[i]
        if space.free[i]:
            near, reach = np.clip(0, low, high), np.geomspace(0.05, 1e-7, count // 2)
            ladders = [near + (end - near) * reach for end in (low, high) if end != near]
            axes[i] = np.unique(
                np.concatenate([np.linspace(low, high, count - len(reach)), *ladders])
            )
        elif len(axis) > count:
            axes[i] = axis[np.linspace(0, len(axis) - 1, count).round().astype(int)]
        bundles /= len(axes[i])
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def starts(program: Screening) -> Starts:
    points, own, dearest, possible = sample(program), [], [], True
    free = program.space.free | (np.array(program.space.shape) > _FINE)
    steps = np.linspace(-1, 1, 5 if free.sum() < 3 else 3)
    lattice = np.array(list(itertools.product(*(steps if f else [0] for f in free))))
    for some in in_turns(program.types, max(len(points), len(lattice))):
        viewer, each, due = some[:, None], some - some[0], np.array(_due(program))
        x, utility, payment = _tried(program, viewer, points[None])
        possible &= bool(np.isfinite(utility).any(1).all())
        dearest.append(x[each, _best(payment, utility, program.reservation[viewer])])
        best = x[each, _best(utility, payment, due)]
        for factor in _ZOOM if 1 < len(lattice) <= _MOST else ():
            x, utility, payment = _tried(program, viewer, best[:, None] * factor**lattice)
            best = x[each, _best(utility, payment, due)]
        own.append(best)
    menu = Menu.sure(np.concatenate(own))
    if not len(program.participants):
        return Starts(menu, menu, possible)
    both = np.tile(menu.holder, 2), np.concatenate(own + dearest), np.ones(2 * program.types)
    return Starts(menu, Menu(*both).tidied(), possible)


def _tried(program: Screening, viewer: Ints, x: Floats) -> tuple[Floats, Floats, Floats]:
    """Bundles (types, bundles, variables), moved inside the types' limits; utility; and payment."""
    x = np.clip(x, *(end[viewer if program.always else 0] for end in program.limits))
    for i in np.flatnonzero(~program.space.free):
        axis = program.space.axes[i]
        x[..., i] = axis[((axis[1:] + axis[:-1]) / 2).searchsorted(x[..., i])]
    utility, payment = (
        program.values(a.expr, viewer, x) for a in (program.agent, program.principal)
    )
    usable = program.allows(viewer, x) & np.isfinite(utility)
    x = np.broadcast_to(x, (*usable.shape, x.shape[2]))
    return x, np.where(usable, utility, -np.inf), np.where(usable, payment, -np.inf)


def _best(wanted: Floats, other: Floats, least: Floats) -> Ints:
    """In each row, the most of one thing with `least` of the other, or as near as can be."""
    enough = other >= np.minimum(least, other.max(1, keepdims=True))
    return np.where(enough, wanted, -np.inf).argmax(1)


def _due(program: Screening) -> float:
    """What a head must pay to carry its share of the resource constraint."""
    needed = [row.rhs for row in program.totals[1:] if row.account is program.principal]
    return float(sum(needed) / program.mass.sum())


def each_alone(program: Screening) -> Screening:
    """The program in which every type does its best, and pays for itself."""
    objective = Total(program.index, np.ones(program.types))
    due = np.full(program.types, _due(program))
    return replace(
        program,
        agent=program.principal,
        principal=program.index,
        totals=(objective,),
        reservation=due,
        binding=False,
        hidden=False,
    )


def chosen_freely(program: Screening, menu: Menu) -> Menu:
    """Each type takes its favourite of these sure bundles, so that no lie pays."""
    taken, x = [], np.unique(menu.x, axis=0)
    for some in in_turns(program.types, len(x)):
        utility = program.values(program.index.expr, some[:, None], x)
        taken.append(np.fmax(utility, -np.inf).argmax(1))
    return Menu.sure(x[np.concatenate(taken)])


def pooling(program: Screening) -> Menu:
    """The best single bundle for everyone, or the one that is nearest to feasible."""
    points = sample(program)
    rows, missed = np.zeros((len(program.totals), len(points))), np.zeros(len(points))
    for some in in_turns(program.types, len(points)):
        viewer = some[:, None]
        for r, row in enumerate(program.totals):
            rows[r] += row.weights[some] @ program.values(row.account.expr, viewer, points)
        short = program.reservation[viewer] - program.values(program.agent.expr, viewer, points)
        missed += np.where(program.allows(viewer, points), np.maximum(short, 0), np.inf).sum(0)
    missed += np.maximum(program.rhs(NO_LIES)[1 : len(rows), None] - rows[1:], 0).sum(0)
    missed = np.where(np.isfinite(rows[0] + missed), missed, np.inf)
    best = np.where(missed == missed.min(), rows[0], -np.inf).argmax()
    return Menu.sure(np.tile(points[best], (program.types, 1)))
