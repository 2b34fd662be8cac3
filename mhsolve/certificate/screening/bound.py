"""The dual bound: at any prices of the right sign, no menu beats the Lagrangian.

    bound = Σ_types Σ_baskets (the cell's maximum) − prices · rhs

Lies that have no price are simply left out, so it never needs all n² of them.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mhsolve.formula.calculus import derivative, enclose
from mhsolve.program.screening.cells import Cells
from mhsolve.program.screening.formulas import INDEX, linked
from mhsolve.program.screening.menu import Menu, Prices
from mhsolve.program.screening.program import Basket, Ledger, Screening
from mhsolve.tolerances import PROOF_SHARE, SUM_ROUNDING
from mhsolve.watch import Watch

_OPEN_SHARE = 1e-3  # of a gap that stays open anyway, which the cells' bounds may use up


class Goal(NamedTuple):
    """What would settle the question. It decides how hard cells are searched, and nothing else."""

    menu: Menu | None = None
    value: float = 0.0  # the menu's; or 0, which a proof of infeasibility must get below
    allowed: float = 0.0  # the gap
    watch: Watch | None = None


def dual_bound(program: Screening, prices: Prices | None, goal: Goal) -> float:
    """−∞ proves that nothing is feasible, and ∞ says nothing."""
    if prices is None or not _admissible(program, prices):
        return np.inf
    prices = prices.pruned(program.always_open(prices.lies))
    priced, target = program.priced(prices), program.target(prices.lies)
    constant = SUM_ROUNDING * abs(prices.rows) @ abs(target) - prices.rows @ target
    if prices.rows[0] == 0:
        bound = _maximised(program, program.baskets, priced, constant, Goal(watch=goal.watch))
        return -np.inf if bound < 0 else np.inf
    quick = np.inf
    if goal.menu is not None and (tangent := _tangent(program, priced, goal.menu)):
        quick = _maximised(program, tangent[0], tangent[1], constant + tangent[2], goal)
    if quick <= goal.value + goal.allowed:
        return quick
    return min(quick, _maximised(program, program.baskets, priced, constant, goal))


def _admissible(program: Screening, prices: Prices) -> bool:
    if len(prices.rows) != program.first_lie + len(prices.lies) or prices.rows[0] not in (0, 1):
        return False
    if len(prices.lies) and not program.hidden:
        return False
    signs = (prices.rows >= 0) | program.equal(prices.lies)
    among_types = (prices.lies >= 0) & (prices.lies < program.types)
    return bool(signs.all() and np.isfinite(prices.rows).all() and among_types.all())


def _maximised(
    program: Screening,
    baskets: Sequence[Basket],
    priced: Sequence[Ledger],
    constant: float,
    goal: Goal,
) -> float:
    cells = [Cells(program, basket, priced) for basket in baskets]
    gap = abs(constant + sum(each.value() for each in cells) - goal.value)
    accuracy = max(PROOF_SHARE * goal.allowed, _OPEN_SHARE * gap) / (len(cells) * program.types)
    values = [each.bound(accuracy, goal.watch) for each in cells]
    value = -np.inf if -np.inf in values else constant + sum(values)
    return np.inf if np.isnan(value) else float(value)


def _tangent(
    program: Screening, priced: Sequence[Ledger], menu: Menu
) -> tuple[list[Basket], list[Ledger], float] | None:
    """Cells and a constant, with utility replaced by its tangent in the index, if it is concave.

    That can only raise the Lagrangian, and so can leaving out the tests that tie variables
    together. But log(c − y²) then falls apart into a cell for c and a cell for y.
    """
    if program.ordinal is None or len(menu.x) != program.types:
        return None
    own = next(ledger for ledger in priced if ledger.account is program.agent)
    outer, slope = program.ordinal.outer, derivative(program.ordinal.outer, INDEX)
    exact = {name: (values, values) for name, values in program.traits.items()}
    below_zero = outer({**program.traits, INDEX: -1e-300})
    least = np.where(np.isnan(below_zero), 0.0, -np.inf)
    reach = enclose(program.index.expr, exact | program.box)
    span = np.maximum(reach[0], least), reach[1]
    if not np.all(enclose(derivative(slope, INDEX), exact | {INDEX: span})[1] <= 0):
        return None
    if (own.coefficient < 0).any():
        return None
    index = program.values(program.index.expr, np.arange(program.types), menu.x)
    level, rate = (expr({**program.traits, INDEX: index}) for expr in (outer, slope))
    intercept = level - program.level(program.agent) - rate * (index - program.level(program.index))
    gross = abs(level) + abs(rate * index)
    constant = own.coefficient @ (intercept + SUM_ROUNDING * gross)[own.viewer]
    if not np.isfinite(constant):
        return None
    moved = own._replace(coefficient=own.coefficient * rate[own.viewer])
    last = Ledger(program.index, *map(np.concatenate, zip(moved[1:], priced[-1][1:])))
    ledgers = [*(ledger for ledger in priced[:-1] if ledger is not own), last]
    if "tangent" not in program.cache:
        accounts = [ledger.account for ledger in ledgers]
        ties = [term for account in accounts for term in program.summands[account]]
        groups = linked(program.space.names, ties)
        tests = [
            t for t in program.always if linked(program.space.names, [*ties, t.test]) == groups
        ]
        program.cache["tangent"] = program.baskets_of(accounts, tests)
    return program.cache["tangent"], ledgers, float(constant)
