"""Without lotteries the problem is not convex. These are the searches for it."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from mhsolve.errors import SolverError
from mhsolve.program.screening.menu import Menu, Prices
from mhsolve.program.screening.stakes import amounts
from mhsolve.solvers.backends.interior import Route
from mhsolve.solvers.screening.kinks import is_smooth
from mhsolve.solvers.screening.lies import crosses_twice
from mhsolve.solvers.screening.merging import collapsed
from mhsolve.solvers.screening.record import Record
from mhsolve.solvers.screening.rounding import round_lotteries
from mhsolve.solvers.screening.search import NEARLY_CLOSED, WARM, Search
from mhsolve.solvers.screening.whole import sure_menus

_NODES = 3_000  # of an integer search with no time limit. With many types they cost more
_COARSE_NODES = 100  # of one that is only a start
_COARSE_ATOMS = 6_000
_FEW_TYPES = 12  # for which the optimum with lotteries is worth finding, as a bound and a start
_SOME_TYPES = 300  # the same where it is likely to need no lottery, and so to close the gap
_ROUNDS, _ROUGH_GAP = 150, 1e-7  # of that search
_NUDGE = 0.05  # of each variable's size
# Of nine routes on seven taxes with two traits, none reached the best optimum in all. These did,
# together with the first climb's.
_EASED = (Route(1e-3, 30.0), Route(1e-4, 100.0), Route(1e-3, 10.0))


def on_grids(search: Search, nodes: int | None = None) -> None:
    """The integer program. The record must have the lottery LP's prices."""
    record, program = search.record, search.program
    if nodes is None and search.options.time_limit is None and search.watch.deadline == np.inf:
        nodes = math.ceil(_NODES * min(1, _FEW_TYPES / program.types) ** 2)
    reference, prices = search.relaxed or (search.starts.guide, None)
    prices = record.solution.prices or prices or Prices(np.eye(1, program.first_lie)[0])
    prices = prices.pruned(program.always_open(prices.lies))
    search.obvious(exactly=False)
    if search.relaxed and program.types > _FEW_TYPES:
        round_lotteries(record, search.relaxed[0])
        record.stage("integer", "the lotteries, rounded")
    if record.settled:
        return
    finished = True
    for found in sure_menus(program, reference, prices, search.watch, record.tolerance / 10, nodes):
        record.offer(found.menu)
        record.solution.searched_bound = min(record.solution.searched_bound, found.bound)
        finished = found.finished
        record.stage("integer", f"{found.atoms:,} choices")
        if record.settled or (record.feasible and not finished):
            break
    if not record.settled:
        limit = f"after {nodes:,} nodes. With a time limit it goes on until then" if nodes else ""
        cause = "took only the likeliest points of the grid" if finished else f"ended {limit}"
        record.solution.notes.append(f"The integer search {cause}.")


def with_ranges(search: Search) -> None:
    """Local optima from several starts, the obvious menus, and what bounds can be had."""
    record, smooth = search.record, is_smooth(search.program)
    search.first_best()
    if not (smooth or record.settled) and (coarse := _coarse(search)) is not None:
        record.offer(coarse)
        search.climb(coarse, search.starts.guide, WARM)
        record.stage("integer", "on a coarse grid, and on from there")
    most = _FEW_TYPES if crosses_twice(search.program) else _SOME_TYPES
    if search.program.types <= most or not smooth:
        _with_lotteries(search)
    bounded = record.solution.menu
    _restart(search)
    if not record.feasible and search.relaxed is None:  # it may prove that nothing is
        _with_lotteries(search)
        _restart(search)
    elif record.within(NEARLY_CLOSED) and record.solution.menu is not bounded:
        _with_lotteries(search)


def _with_lotteries(search: Search) -> None:
    """A bound, and the lotteries' centres. If those all but reach it, a finer bound."""
    record = search.record
    for _ in range(2):
        if record.settled:
            return
        with suppress(SolverError):  # steep utility can defeat HiGHS, and this is only a bound
            search.lottery_lp(False, _ROUNDS, _ROUGH_GAP)
        menu = search.relaxed and search.relaxed[0]
        improved = menu and record.offer(collapsed(search.program.space, menu, menu.share))
        record.stage("LP", "with lotteries, for a bound")
        if not (improved and record.within(NEARLY_CLOSED)):
            return


def _restart(search: Search) -> None:
    record, most = search.record, search.options.hybrid.starts
    if record.settled:
        return
    tried = idle = 0
    patience = most if search.program.types <= _FEW_TYPES else most // 4
    for menu, guide, route in itertools.islice(_starts(search), most - 1):
        if record.settled or (idle >= patience and record.feasible):
            break
        improved = search.climb(menu, guide, route._replace(to_beat=record.to_beat), False)
        tried, idle = tried + 1, 0 if improved else idle + 1
    if not record.settled:
        before = record.solution.menu
        search.obvious(exactly=True)
        if (best := record.solution.menu) is not None and best is not before:
            search.climb(best, search.starts.guide, Route(), bounding=False)
        if record.solution.shadow is not None:
            record.offer(record.solution.menu, record.solution.shadow)
    record.stage("MPEC", f"{tried} more starts without lotteries")


def _starts(search: Search) -> Iterator[tuple[Menu, Menu, Route]]:
    """Starts, guides and routes: the lotteries' centres, eased lies, and then nudges and draws.

    Local optima differ in which types share a bundle. With lies eased, one can slip past another.
    """
    program, space, record = search.program, search.program.space, search.record
    random = np.random.default_rng(search.options.hybrid.seed)
    relaxed = search.relaxed[0] if search.relaxed else None
    if relaxed is not None:
        yield collapsed(space, relaxed, relaxed.share), relaxed, Route(1e-4)
    for route in _EASED:
        yield search.start, search.starts.guide, route
    for route in itertools.cycle(_EASED):
        if relaxed is not None:
            weights = random.exponential(size=len(relaxed.x)) ** 2
            yield collapsed(space, relaxed, weights), relaxed, Route(1e-3)
        best = record.solution.menu or search.start
        moves = _NUDGE * random.normal(size=(program.types, 1)) * amounts(program, best)
        x = np.clip(best.x + np.where(space.free, moves, 0), *program.limits)
        yield Menu.sure(x), best if record.feasible else search.starts.guide, route


def _coarse(search: Search) -> Menu | None:
    """The best menu on a coarse grid, which no kink or jump can mislead."""
    program = search.program
    for points in (101, 41, 21, 11, 5):
        coarse = program.gridded(points)
        if program.types * sum(basket.space.size for basket in coarse.baskets) <= _COARSE_ATOMS:
            inner = Search(Record(coarse, "lp", search.record.runner))
            with suppress(SolverError):
                inner.lottery_lp(whole=True)
                if not inner.record.settled:
                    on_grids(inner, _COARSE_NODES)
            return inner.record.solution.menu if inner.record.feasible else None
    return None
