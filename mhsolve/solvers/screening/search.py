"""The steps from which each method is put together. Each offers what it finds to the record."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from mhsolve.arrays import Ints
from mhsolve.certificate.screening.audit import audit
from mhsolve.errors import SolverError
from mhsolve.program.screening.cells import lagrangian
from mhsolve.program.screening.menu import NO_LIES, Menu, Prices
from mhsolve.program.screening.program import Screening, in_turns
from mhsolve.program.screening.stakes import Units
from mhsolve.solvers.backends.interior import FINE, End, Route, maximise
from mhsolve.solvers.screening.least_prices import with_least_prices
from mhsolve.solvers.screening.lies import crosses_twice, neighbouring
from mhsolve.solvers.screening.linear import LotteryLP
from mhsolve.solvers.screening.matrix import every_choice
from mhsolve.solvers.screening.merging import merged, narrowed
from mhsolve.solvers.screening.record import Record
from mhsolve.solvers.screening.smooth import SmoothProblem
from mhsolve.solvers.screening.starts import Starts, chosen_freely, each_alone, pooling, starts

_ROUGH = 1e-4  # an accuracy that will do for a start
_RESUMED = 1e-6  # the barrier after a stall
_EXACT = 1e-10  # an error that the audit will pass
_CONVERGED = 1e-6  # the error up to which a smooth problem's multipliers mean something
_GAP = 0.05  # of the tolerance: the LP works on until atoms could gain no more than this
NEARLY_CLOSED = 1e-3  # a relative gap that better prices may well close
_HAIRS = (1e-12, -1e-12, 1e-10, -1e-10)
_CLOSE = 10  # times a rough gap
_FIRST_POLISH = 1e-2  # the relative gap at which the LP's menu is first handed to Newton's method
WARM = Route(1e-4, most_steps=80)  # from a menu that is nearly optimal


class Search:
    def __init__(self, record: Record) -> None:
        self.record, self.program = record, record.program
        self.watch, self.options = record.runner.watch, record.runner.options
        self.relaxed: tuple[Menu, Prices] | None = None  # the best that the lottery LP has found

    @cached_property
    def starts(self) -> Starts:
        return starts(self.program)

    @cached_property
    def lies(self) -> Ints:
        """Those that a search begins with."""
        return neighbouring(self.program)

    @cached_property
    def start(self) -> Menu:
        """Where Newton's method begins. No lie pays there, unless types differ in cost."""
        return self.own_best(_ROUGH)

    def solved(
        self,
        program: Screening,
        start: Menu,
        lies: Ints,
        guide: Menu,
        route: Route,
        **shape: bool,
    ) -> tuple[Menu, SmoothProblem, End] | None:
        """The smooth problem's local optimum, or None if it has nothing to move."""
        problem = SmoothProblem(program, start, lies, guide, **shape)
        if not len(problem.start):
            return None
        route = route._replace(to_beat=problem.height(route.to_beat))
        if len(lies) and not route.ease:  # lies between neighbours can have no more slack
            route = route._replace(room=program.types**-2.0)
        end = maximise(problem, problem.start, self.watch, route)
        self.record.solution.iterations += end.steps
        return problem.menu(end), problem, end

    def climb(
        self, start: Menu, guide: Menu, route: Route, bounding: bool = True, lies: Ints = NO_LIES
    ) -> bool:
        """From this menu to a local optimum. True if that is the best so far."""
        record, lies = self.record, np.unique(np.concatenate([self.lies, lies]), axis=0)
        if (found := self.solved(self.program, start, lies, guide, route)) is None:
            return record.offer(start)
        menu, problem, end = found
        if end.beaten:
            return False
        kept = self._offer(*found, bounding)
        # It stalls where the barrier fell too soon, or where slopes are infinite at an end, as for
        # a type who gets nothing. Holding such choices cures both, but spoils the bound's prices.
        route = route._replace(barrier=_RESUMED, most_steps=WARM.most_steps)
        for held in (False, True) if bounding else (True,):
            if end.error <= _EXACT or record.done:
                break
            if again := self.solved(self.program, menu, problem.lies, guide, route, settling=held):
                kept, end = self._offer(*again, bounding) or kept, again[2]
        return kept

    def _offer(self, menu: Menu, problem: SmoothProblem, end: End, bounding: bool) -> bool:
        record = self.record
        if not end.error <= _CONVERGED:
            return record.offer(menu)
        tidy = problem.prices(end, tidy=True)
        if kept := record.offer(menu, problem.prices(end) if bounding else None, tidy):
            self.lies = np.unique(np.concatenate([self.lies, tidy.lies]), axis=0)
            with suppress(SolverError):  # the prices that it has are valid too
                tidy = problem.prices(with_least_prices(problem, end, self.watch), tidy=True)
            record.solution.shadow = tidy
        if bounding and not record.settled:
            record.offer(record.solution.menu, tidy)
            self._tip()
        return kept

    def _tip(self) -> None:
        """Scale the prices by a hair, if that lowers the bound.

        At the right prices a transfer has no weight in its cell. What rounding leaves of that
        weight is multiplied by the whole range, unless it points toward the nearer end.
        """
        record, prices = self.record, self.record.solution.prices
        if record.settled or prices is None or not record.within(NEARLY_CLOSED):
            return
        trials = [prices._replace(rows=np.append(1, prices.rows[1:] * (1 + x))) for x in _HAIRS]
        record.offer(
            record.solution.menu, min(trials, key=lambda p: lagrangian(self.program, p)[0])
        )

    def first_climb(self) -> None:
        route = Route(1e-3, ease=3.0) if crosses_twice(self.program) else Route()
        self.climb(self.start, self.starts.guide, route)

    def own_best(self, accuracy: float) -> Menu:
        """Each type's best bundle among those that pay for themselves."""
        own, guide, _ = self.starts
        found = self.solved(each_alone(self.program), own, NO_LIES, guide, Route(accuracy=accuracy))
        return own if found is None or not found[2].error <= _ROUGH else found[0]

    def obvious(self, exactly: bool) -> None:
        """Self-financing and pooling. `exactly` goes beyond the sample, which takes time."""
        pooled = pooling(self.program)
        self.record.offer(self.starts.own)
        self.record.offer(chosen_freely(self.program, self.starts.own))
        self.record.offer(pooled)
        if exactly and self.program.continuous:
            self.record.offer(self.own_best(FINE))
            full = replace(self.program, hidden=False)
            if found := self.solved(full, pooled, NO_LIES, self.starts.guide, Route(), pooled=True):
                self.record.offer(found[0])

    def first_best(self) -> None:
        """Its prices always give a bound, if a loose one."""
        full = replace(self.program, hidden=False)
        if found := self.solved(full, self.start, NO_LIES, self.starts.guide, Route(accuracy=1e-8)):
            self.record.offer(self.record.solution.menu, found[1].prices(found[2]))

    def lottery_lp(self, whole: bool, most_rounds: int | None = None, gap: float = 0.0) -> None:
        """The optimum with lotteries: from every atom of the grid if `whole`, or else generated."""
        record, guide = self.record, self.starts.guide
        if (
            not self.starts.possible
        ):  # the cells find each type a bundle, or prove that one has none
            prices = Prices(np.eye(1, self.program.first_lie)[0])
            record.offer(None, prices)
            if record.settled:
                return
            guide = self.program.join([Menu.sure(x) for x in lagrangian(self.program, prices)[1]])
        if record.within(NEARLY_CLOSED) and record.solution.menu is not None:
            guide = record.solution.menu
        units = Units.at(self.program, guide)
        self._run(self._lp(guide, units, whole), whole, most_rounds, gap)
        if not record.settled and not gap and self.relaxed and not self.program.sure:
            # The guide may have misjudged the sizes of things, which the menu found now shows.
            guide = self.relaxed[0]
            self._run(
                self._lp(guide, Units.at(self.program, guide, 1e-3), whole), whole, most_rounds, gap
            )

    def _lp(self, guide: Menu, units: Units, whole: bool) -> LotteryLP:
        program, known = self.program, self.record.solution
        lp = LotteryLP(
            program, guide, units, self.watch, self.options.lp.algorithm if whole else "simplex"
        )
        lies = [
            self.lies,
            *(prices.lies for prices in (known.shadow, self.relaxed and self.relaxed[1]) if prices),
        ]
        lp.add_lies(np.unique(np.concatenate(lies), axis=0))
        if whole:
            for some in in_turns(program.types, 10 * max(b.space.size for b in program.baskets)):
                self.watch.check("lp: building")
                lp.add_atoms([every_choice(program, basket, some) for basket in program.baskets])
        else:
            for menu in filter(None, (guide, known.menu)):
                lp.add_atoms(program.split(menu))
        return lp

    def _run(self, lp: LotteryLP, whole: bool, most_rounds: int | None, gap: float) -> None:
        record, program = self.record, self.program
        polish_at, going = _FIRST_POLISH, True
        try:
            while going and lp.rounds < (most_rounds or self.options.dw.max_rounds):
                # A rough bound will do, unless it looks like proving the best sure menu optimal.
                far = lp.bound - record.value > _CLOSE * gap * lp.units.rows[0]
                wanted = gap if gap and far else _GAP * record.tolerance
                going = lp.improve(None if whole else wanted)
                record.solution.iterations += 1
                if lp.feasible:
                    self.relaxed = program.join(lp.menus), lp.prices
                if program.continuous and lp.feasible and going and lp.gap <= polish_at and not gap:
                    polish_at = lp.gap / 30
                    self._polish(lp)
                    if record.settled:
                        return
            record.solution.stopped = going and most_rounds is None
        finally:
            if lp.rounds_solved and not record.settled:
                menu = program.join(lp.menus) if lp.feasible else None
                record.offer(menu, lp.prices, lp.prices)
                if not record.settled and lp.best_prices is not None:
                    record.offer(record.solution.menu, lp.best_prices)
        self._tip()
        if lp.feasible and program.continuous and not gap:
            self._polish(lp)

    def _polish(self, lp: LotteryLP) -> None:
        """Join the atoms that lie on one hill, and let Newton's method find where they belong."""
        program, record = self.program, self.record
        menu = merged(program, lp.menus, lp.prices)
        if program.sure and not menu.is_sure:
            return
        record.offer(menu, shadow=lp.prices)
        if self.climb(menu, menu, WARM, lies=lp.prices.pruned().lies) and not record.settled:
            assert record.solution.menu is not None
            lp.add_atoms(program.split(record.solution.menu))

    def plainest(self) -> None:
        """Where utility is linear in a variable, a vertex gambles on its extremes for nothing."""
        record = self.record
        menu = record.solution.menu if record.settled else self.relaxed and self.relaxed[0]
        if menu is None or menu.is_sure:
            return
        shadow, allowed = record.solution.shadow, replace(self.program, sure=False)
        for column in range(len(self.program.space.names)):
            plainer = narrowed(self.program, menu, column)
            if np.array_equal(plainer.x, menu.x):
                continue
            before, after = (audit(allowed, each) for each in (menu, plainer))
            if (
                after.passes(record.tolerance)
                and after.objective >= before.objective - _GAP * record.tolerance * before.scale
            ):
                menu = plainer
        if menu is not record.solution.menu:
            record.offer(menu, shadow=shadow or (self.relaxed and self.relaxed[1]))
