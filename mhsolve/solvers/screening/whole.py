"""Without lotteries and on grids, screening is an integer program: one point in each cell.

Prices from the lottery LP say how much each point must cost, compared with its cell's best. So the
cheapest points are tried first, and those that cost more than the gap never need to be.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mhsolve.arrays import Floats, Ints
from mhsolve.program.screening.cells import heights
from mhsolve.program.screening.menu import Menu, Prices
from mhsolve.program.screening.program import Screening, in_turns
from mhsolve.program.screening.stakes import Units
from mhsolve.solvers.backends.integer import IntegerProgram, solve_integer
from mhsolve.solvers.screening.lies import Temptations, every_lie, neighbouring
from mhsolve.solvers.screening.matrix import Matrix, every_choice
from mhsolve.watch import Watch

_ATOMS = (1_500, 6_000, 24_000)  # that are tried, in turn
_FEW_TYPES = 20  # so few that every lie is a row at once
_PAYS = 1e-9  # of the liar's unit
_OBJECTIVE = 1e3  # its unit as HiGHS sees it, which tightens the tolerance on the bound


class Found(NamedTuple):
    menu: Menu | None
    bound: float  # by HiGHS, over the whole grid
    atoms: int
    finished: bool


def sure_menus(
    program: Screening, reference: Menu, prices: Prices, watch: Watch, gap: float, nodes: int | None
) -> Iterator[Found]:
    """What each search finds, among ever more points, until the rest cannot help."""
    matrix, units = Matrix(program, reference), Units.at(program, reference)
    lies = every_lie(program) if program.types <= _FEW_TYPES else neighbouring(program)
    lies = np.unique(np.concatenate([lies, prices.lies]), axis=0)
    temptations, best = Temptations.of(program), -np.inf
    for most in _ATOMS:
        atoms, left_out = _cheapest(program, prices, max(most, 4 * program.types), watch)
        while True:
            watch.check(f"integer program: {len(lies):,} lies")
            menus, value, bound, finished = _solved(matrix, units, atoms, lies, watch, gap, nodes)
            if menus is None:
                break
            if not len(new := temptations.paying(menus, lies, _PAYS * units.liars, 4)):
                best = max(best, value)
                break
            lies = np.concatenate([lies, new])
        menu = None if menus is None else program.join(menus)
        yield Found(menu, max(bound, left_out), sum(len(own.x) for own in atoms), finished)
        if left_out <= best:
            return


def _cheapest(
    program: Screening, prices: Prices, most: int, watch: Watch
) -> tuple[list[Menu], float]:
    """The best atoms of each cell, and a bound on any menu that uses another."""
    priced = program.priced(prices)
    bound, found = -prices.rows @ program.target(prices.lies), []
    for b, basket in enumerate(program.baskets):
        for some in in_turns(program.types, 10 * basket.space.size):
            watch.check()
            atoms = every_choice(program, basket, some)
            level = heights(program, basket, priced, atoms.holder, atoms.x)[0]
            top = np.maximum.reduceat(level, atoms.holder.searchsorted(some))
            cost = top[atoms.holder - some[0]] - level
            bound += top.sum()
            found.append((b, atoms, cost))
            limit = _limit([cost for *_, cost in found], most)
            found = [(k, Menu(*(v[c <= limit] for v in a)), c[c <= limit]) for k, a, c in found]
    limit = _limit([cost for *_, cost in found], most)
    menus = [
        Menu(*map(np.concatenate, zip(*(atoms for k, atoms, _ in found if k == b))))
        for b in range(len(program.baskets))
    ]
    return menus, bound - limit


def _limit(costs: Sequence[Floats], most: int) -> float:
    """The cost within which there are more than `most`; ∞ if there are not so many."""
    every = np.concatenate(costs)
    return float(np.partition(every, most)[most]) if len(every) > most else np.inf


def _solved(
    matrix: Matrix,
    units: Units,
    atoms: Sequence[Menu],
    lies: Ints,
    watch: Watch,
    gap: float,
    nodes: int | None,
) -> tuple[list[Menu] | None, float, float, bool]:
    """The menus, their value, HiGHS's bound, and whether it finished."""
    program, floor = matrix.program, matrix.floor(atoms)
    parts = [matrix.entries(*pair, lies, floor) for pair in zip(program.baskets, atoms)]
    unit, target = units.of(lies), matrix.target(lies)
    unit[0] /= _OBJECTIVE
    entries = sparse.diags_array(1 / unit) @ sparse.hstack(parts, format="csr")
    cell = np.concatenate([b * program.types + own.holder for b, own in enumerate(atoms)])
    ones, once = np.ones(len(cell)), np.ones(len(atoms) * program.types)
    low = (target / unit)[1:]
    integer = IntegerProgram(
        entries[[0]].toarray()[0],
        sparse.vstack([entries[1:], sparse.csr_array((ones, (cell, np.arange(len(cell)))))]),
        np.append(low, once),
        np.append(np.where(program.equal(lies)[1:], low, np.inf), once),
        0 * ones,
        ones,
        ones > 0,
    )
    x, bound, finished = solve_integer(integer, watch, gap * _OBJECTIVE, most_nodes=nodes)
    bound = bound * unit[0] - target[0]
    if x is None:
        return None, -np.inf, bound, finished
    shares = np.split(x, np.cumsum([len(own.x) for own in atoms])[:-1])
    menus = [own._replace(share=share).tidied() for own, share in zip(atoms, shares)]
    return menus, integer.gain @ x * unit[0] - target[0], bound, finished
