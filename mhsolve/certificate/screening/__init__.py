"""The certificate of a screening program, and the form in which a result saves it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mhsolve.certificate.lottery import saved_array, saved_numbers
from mhsolve.certificate.proof import AFTER_STOP
from mhsolve.certificate.screening.audit import Audit, audit
from mhsolve.certificate.screening.bound import Goal, dual_bound
from mhsolve.certificate.verdict import Certificate, verdict
from mhsolve.program.screening.menu import Prices, Solution
from mhsolve.program.screening.program import Screening
from mhsolve.watch import Watch


def certify(program: Screening, solution: Solution, tolerance: float) -> Certificate[Audit]:
    return with_level(program, solution, without_level(program, solution, tolerance), tolerance)


def with_level(
    program: Screening, solution: Solution, net: Certificate[Audit], tolerance: float
) -> Certificate[Audit]:
    """Put back the objective's level, which would have drowned the gap."""
    level = float(program.levels[0])
    if net.audit is None:
        return replace(net, bound=net.bound + level)
    report, gap = (
        replace(net.audit, objective=net.audit.objective + level),
        net.bound - net.audit.objective,
    )
    bound, stopped = net.bound + level, solution.stopped
    return verdict(report, bound, net.proved, tolerance, stopped, gap=gap, blur=report.blur)


def without_level(
    program: Screening,
    solution: Solution,
    tolerance: float,
    watch: Watch | None = None,
    report: Audit | None = None,
) -> Certificate[Audit]:
    """`report` is this menu's audit, if it has had one."""
    goal = Goal(watch=Watch(AFTER_STOP) if solution.stopped else watch)
    if solution.menu is not None:
        report = report or audit(program, solution.menu)
        goal = Goal(solution.menu, report.objective, tolerance * report.scale, goal.watch)
    bound = dual_bound(program, solution.prices, goal)
    closed = report is not None and bound <= goal.value + goal.allowed
    if not closed and solution.searched_bound < bound:
        bound = solution.searched_bound  # the result says whose bound it is
    stopped = solution.stopped or (report is None and solution.gave_up)
    return verdict(report, bound, True, tolerance, stopped)


def saved(program: Screening, solution: Solution) -> dict[str, Any] | None:
    """The prices from which the bound follows, as plain data. Types go by their position."""
    if solution.prices is None:
        return None
    shadow = {} if solution.shadow is None else {"shadow": _plain(program, solution.shadow)}
    return _plain(program, solution.prices) | shadow


def _plain(program: Screening, prices: Prices) -> dict[str, Any]:
    prices = prices.pruned()
    return {
        "prices": prices.rows[: program.first_lie].tolist(),
        "types": prices.lies[:, 0].tolist(),
        "claims": prices.lies[:, 1].tolist(),
        "multipliers": prices.of_lies.tolist(),
    }


def restored(program: Screening, solution: Solution | None, data: Mapping[str, Any]) -> Solution:
    """The solution with saved prices. Damaged data raises a KeyError or a ValueError."""
    shadow = None if data.get("shadow") is None else _prices(program, data["shadow"])
    return replace(solution or Solution(), prices=_prices(program, data), shadow=shadow)


def _prices(program: Screening, data: Mapping[str, Any]) -> Prices:
    of_lies = saved_array(data, "multipliers")
    lies = [saved_numbers(data, key, program.types, len(of_lies)) for key in ("types", "claims")]
    rows = np.append(saved_array(data, "prices", (program.first_lie,)), of_lies)
    return Prices(rows, np.column_stack(lies))
