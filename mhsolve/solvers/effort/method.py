"""`dw` and `hybrid`, for a continuous action.

Both end with the search over actions, whose multipliers are the bound. `hybrid` first solves an LP
on grids and climbs from there by the MPEC. Where pay must follow a schedule, or be sure although
lotteries would help, the problem is not convex: the MPEC's best end stands, under the same bound.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mhsolve.certificate.effort.audit import EffortAudit, audit_locally
from mhsolve.errors import SolverError
from mhsolve.program.effort.program import Choice
from mhsolve.program.program import Program
from mhsolve.solvers import lottery
from mhsolve.solvers.effort.lottery import best_lottery, gathered
from mhsolve.solvers.effort.node import Node
from mhsolve.solvers.effort.prices import with_free_prices
from mhsolve.solvers.effort.search import Search
from mhsolve.solvers.effort.session import Session
from mhsolve.solvers.refinement.merge import collapse
from mhsolve.solvers.refinement.polish import merged
from mhsolve.watch import Stopped

_MOST_SOLVES = 250  # in one search over the actions
_GRID = {1: (33, 12), 2: (7,), 3: (4,)}  # points along each range, in the grids that give starts
_BEFORE_CLIMB = 25  # solves
_QUICK_CLIMB = 60  # choices of pay
_COARSE_PAY = 41  # points along each range of pay


def solve_class(session: Session, search: Search, method: str) -> None:
    """Leave the best choice in the session, and the multipliers that bound it in the search."""
    program, outline = session.program, session.program.outline
    if method == "hybrid" and outline.schedule is None and not session.stages:
        _climb_from_grid(session, search)
    single = _best_alone(session, search)
    relaxed = None if single is None else with_free_prices(search, single.choice)
    if not outline.one_block and len(outline.rhs) > 1:
        value = -np.inf if single is None else single.value
        relaxed = best_lottery(search, relaxed, value, _most_solves(search))
    if relaxed is None:
        return
    report = audit_locally(program, relaxed, relaxed=True)
    assert report is not None
    if outline.schedule is None:
        _offer_plainest(session, search, relaxed, report)
    reached = session.value >= report.net_objective - 3 * search.accuracy
    if method == "hybrid":
        detail = f"{search.solves} actions, for the bound"
        session.record("dw", detail, None if reached else report.objective)
    if not reached and not session.is_narrow:
        session.is_narrow = True
        _without_random_pay(session, relaxed, report.slate.program)
    # Over several ranges the search finds the value long before the last digits of the action.
    is_small = len(relaxed.masses) == 1 and len(relaxed.contracts[0].cell) <= _QUICK_CLIMB
    if reached and is_small and len(program.actions.free) > 1 and outline.continuous:
        _offer_climbs(session, session.best)


def _most_solves(search: Search) -> int:
    return _MOST_SOLVES if len(search.program.actions.free) < 2 else _MOST_SOLVES // 3


def _best_alone(session: Session, search: Search) -> Node | None:
    """Over several ranges, the actions that can be implemented may be a mere curve.

    The search would never land on it, so if it is slow the MPEC shows it where to look.
    """
    if len(search.program.actions.free) < 2:
        return search.run(_MOST_SOLVES)
    single = search.run(_BEFORE_CLIMB)
    if search.is_unfinished:
        session.notes.add(
            "The search over actions was slow, so hybrid's two stages gave it a start."
        )
        _climb_from_grid(session, search)
        if single is not None:
            _start_at(search, _offer_climbs(session, _collapsed(session, single.choice)))
        single = search.run(_most_solves(search))
    return single


def _start_at(search: Search, ends: list[Choice]) -> None:
    for end in ends:
        if end.shadow is not None and np.isfinite(end.shadow.size).all():
            search.add(end.shadow)


def _offer_plainest(session: Session, search: Search, relaxed: Choice, report: EffortAudit) -> None:
    """The choice, or one as good without lotteries between neighbours."""
    session.offer(relaxed, is_plainer=True)  # or at least it has the prices of the bound
    own, solution = report.slate.program, report.solution
    is_sure = all(contract.is_sure for contract in relaxed.contracts)
    if len(relaxed.masses) > 1:
        centres = gathered(session.program, relaxed)
        if centres is not None and (found := session.at_actions(centres, "dw")) is not None:
            session.offer(with_free_prices(search, found), is_plainer=True)
    elif own.continuous and not is_sure:
        assert relaxed.shadow is not None
        centre = collapse(own.block(0), solution.contracts[0])
        if not session.offer(relaxed._replace(contracts=[centre]), is_plainer=True):
            slate = session.program.slate_for(relaxed.shadow, rivals=session.is_global)
            start = replace(solution, multipliers=slate.multipliers(relaxed.shadow))
            plain = merged(slate.relaxed, start, session.tolerance, session.watch)
            session.offer(relaxed._replace(contracts=plain.contracts), is_plainer=True)


def _singles(choice: Choice) -> Iterator[Choice]:
    for i, contract in enumerate(choice.contracts):
        yield Choice(
            choice.told[[i]], choice.setting[[i]], [contract], np.ones(1), None, choice.terms
        )


def _offer_climbs(session: Session, start: Choice | None) -> list[Choice]:
    from mhsolve.solvers.effort.joint import climbs

    ends = [] if start is None else [end for one in _singles(start) for end in climbs(session, one)]
    for end in ends:
        session.offer(end, is_plainer=True)  # its prices are those of an action that is free
    return ends


def _on_grid(session: Session, count: int, coarse_pay: bool) -> tuple[Choice | None, float | None]:
    """The best choice on a grid of actions, and its objective."""
    program, points = session.program.on_grid(count)
    if coarse_pay:
        program = replace(program, schedule=None)
        ranges = len(program.parts[0].space.free_names)
        program = program.gridded(_COARSE_PAY if ranges < 3 else 9, 0)
    try:
        outcome = lottery.solve(program, "dw" if coarse_pay else "hybrid", session.runner)
    except SolverError:
        return None, None
    solution, report = outcome.solution, outcome.certificate.audit
    if solution.stopped:
        raise Stopped
    if report is None:
        return None, None
    blocks, family = [contract.block for contract in solution.contracts], program.families[0]
    told, setting = points[family.action[blocks]], family.setting[blocks]
    return Choice(
        told, setting, solution.contracts, solution.masses, None, solution.terms
    ), report.objective


def _collapsed(session: Session, choice: Choice) -> Choice:
    program = session.program.slate(choice.told, choice.setting, choice.told[:0]).program
    own = (contract._replace(block=i) for i, contract in enumerate(choice.contracts))
    if not program.continuous:
        return choice
    return choice._replace(contracts=[collapse(program.block(c.block), c) for c in own])


def _climb_from_grid(session: Session, search: Search) -> None:
    """Su and Judd's two stages. The search over actions then starts at their ends."""
    count = _GRID.get(len(session.program.actions.ranges), (3,))[0]
    start, objective = _on_grid(session, count, coarse_pay=True)
    session.record("LP", f"{count} points along each action", objective)
    if start is None:
        return
    ends = _offer_climbs(session, _collapsed(session, start))
    session.record("MPEC", "the action and its pay at once")
    _start_at(search, ends)


def _without_random_pay(session: Session, relaxed: Choice, own: Program) -> None:
    """Search the narrower class, from the wider one's optimum and from grids of actions."""
    program = session.program
    if not own.continuous:
        from mhsolve.solvers.effort.sure import search_schedules

        if session.is_global or not program.hidden:
            search_schedules(session, relaxed)
        return
    assert relaxed.shadow is not None
    if own.schedule is None:
        session.notes.add("The optimum that dw found needs a lottery, so it handed over to hybrid.")
        _offer_climbs(session, _collapsed(session, relaxed))
    for count in _GRID.get(len(program.actions.ranges), (3,)):
        _offer_climbs(session, _on_grid(session, count, coarse_pay=False)[0])
    # At given actions, the methods for grids start from many points.
    best = session.best.shadow if session.best and session.best.shadow else relaxed.shadow
    for actions in (best, relaxed.shadow)[: 1 + (len(relaxed.masses) > 1)]:
        found_there = session.at_actions(actions, "hybrid")
        if session.offer(found_there):
            _offer_climbs(session, found_there)
    session.record("MPEC", "the terms" if own.schedule else "without random pay")
