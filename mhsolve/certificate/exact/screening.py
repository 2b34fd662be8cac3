"""A screening program's audit and bound. A cell is a type."""

from __future__ import annotations

from collections import defaultdict
from functools import partial

import numpy as np

from mhsolve.certificate.exact.formulas import Interval, above
from mhsolve.certificate.exact.sums import Grid, Sums, Term, missed, need_grids
from mhsolve.certificate.screening.audit import Audit
from mhsolve.certificate.verdict import Violation
from mhsolve.program.screening.menu import Solution
from mhsolve.program.screening.program import Account, Screening
from mhsolve.program.screening.stakes import row_stakes, stakes
from mhsolve.tolerances import STATED_WEIGHT


def check(program: Screening) -> None:
    need_grids(program.space)


def _traits(program: Screening) -> list[dict[str, float]]:
    return [{n: float(x[t]) for n, x in program.traits.items()} for t in range(program.types)]


def audit(
    sums: Sums, program: Screening, solution: Solution, _: Audit
) -> tuple[Interval, Interval, list[Violation]]:
    """The objective, as a value and a constant, and the rows that may be violated."""
    menu, everyone, traits = solution.menu, range(program.types), _traits(program)
    assert menu is not None
    sums.spend(program.types * len(menu.x) * program.hidden)  # so that a refusal comes at once
    lotteries = sums.lotteries(program.space.names, *menu)

    def worth(account: Account, viewer: int, holder: int) -> Interval:
        term = Term(holder, sums.one, account.expr, traits[viewer])
        return sums.at([term], lotteries, program.sure)

    utility = [worth(program.agent, t, t) for t in everyone]
    slacks, sides = [], []
    for account, weights, rhs, equal in program.totals:
        total = sum(worth(account, t, t) * weight for t, weight in enumerate(weights.tolist()))
        slacks.append(total - rhs)
        sides.append((rhs, equal))
    for t in program.participants.tolist():
        slacks.append(utility[t] - float(program.reservation[t]))
        sides.append((program.reservation[t], program.binding))
    found = []
    for row, (slack, (rhs, equal), stake) in enumerate(
        zip(slacks, sides, row_stakes(program, menu))
    ):
        if row:
            stake += STATED_WEIGHT * abs(rhs)
            found += missed(abs(slack) if equal else -slack, stake, "row", row)
    for true, stake in enumerate(stakes(program, program.agent, menu)) if program.hidden else ():
        gains = [above(worth(program.agent, true, t) - utility[true]) for t in everyone]
        gains[true] = 0.0
        found += missed(sums.iv.mpf(max(gains)), stake, "lie", true, int(np.argmax(gains)))
    return slacks[0], sums.zero, found


def bound(sums: Sums, program: Screening, solution: Solution) -> Interval:
    if (prices := solution.prices) is None:
        return sums.iv.inf
    prices, traits = prices.pruned(program.always_open(prices.lies)), _traits(program)
    price = [sums.iv.mpf(x) for x in prices.rows.tolist()]
    cells = defaultdict(list)
    for ledger in program.ledgers(prices.lies):
        for row, holder, viewer, amount in zip(*(column.tolist() for column in ledger[1:])):
            if prices.rows[row] and amount:
                term = Term(holder, price[row] * amount, ledger.account.expr, traits[viewer])
                cells[holder].append(term)
    total = sum(sums.maximum(terms, partial(_grids, program)) for terms in cells.values())
    total -= sum(x * rhs for x, rhs in zip(price, program.rhs(prices.lies).tolist()))
    if prices.rows[0] == 1:
        return total
    return -sums.iv.inf if prices.rows[0] == 0 and above(total) < 0 else sums.iv.inf


def _grids(program: Screening, holder: int) -> list[Grid]:
    grids = []
    for basket in program.baskets:
        space, allowed = basket.space, None
        if basket.tests:
            allowed = program.allows(np.array(holder), space.points(np.arange(space.size)), basket)
        grids.append(Grid(space, allowed))
    return grids
