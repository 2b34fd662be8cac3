"""Good sure menus on a grid, quickly. With many types, branch and bound may find none for long.

The lotteries are rounded, runs of bundles are moved along the grids, and each type takes its
favourite of the result. So no lie ever pays, and the moves have only the other rows to meet.
"""

from __future__ import annotations

import itertools

import numpy as np

from mhsolve.arrays import Floats, Ints
from mhsolve.program.screening.menu import Menu
from mhsolve.solvers.screening.merging import collapsed
from mhsolve.solvers.screening.record import Record
from mhsolve.solvers.screening.starts import chosen_freely

_STEPS = (1, -1, 2, -2, 4, -4)  # along one grid, by which every bundle is first moved
_MOST_MOVES, _PAIRS = 400, 4e7  # at random; and of types that they may compare in all


def round_lotteries(record: Record, lotteries: Menu) -> None:
    program, space = record.program, record.program.space
    random = np.random.default_rng(record.runner.options.hybrid.seed)

    def offer(x: Floats, steps: Ints) -> None:
        """`steps` broadcasts to (types, variables)."""
        record.runner.watch.check("rounding the lotteries")
        moved = [
            axis.take(axis.searchsorted(values) + by, mode="clip")
            for axis, values, by in zip(space.axes, x.T, np.broadcast_to(steps, x.shape).T)
        ]
        menu = Menu.sure(np.transpose(moved))
        record.offer(chosen_freely(program, menu) if program.hidden else menu)

    x = collapsed(space, lotteries, lotteries.share).x
    offer(x, np.array(0))
    for unit, steps in itertools.product(np.eye(x.shape[1], dtype=int), _STEPS):
        offer(x, steps * unit)
    for _ in range(int(min(_MOST_MOVES, _PAIRS / program.types**2))):
        if record.settled or not record.feasible or record.solution.menu is None:
            return
        x = record.solution.menu.x
        values = x[:, random.integers(x.shape[1])]
        low, high = np.sort(random.choice(values, 2))
        run = (values >= low) & (values <= high)
        offer(x, np.outer(run, random.integers(-1, 2, x.shape[1])))
