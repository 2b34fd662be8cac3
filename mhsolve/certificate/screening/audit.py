"""The audit of a menu: every constraint and every pair of types, from the formulas as written.

A violation is judged against what is at stake for the type concerned. Summands that no choice
affects are left out of each comparison, in which they would only cost digits.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mhsolve.arrays import Floats, Ints
from mhsolve.certificate.verdict import Violation
from mhsolve.formula.calculus import derivative
from mhsolve.program.region import passes
from mhsolve.program.screening.formulas import total
from mhsolve.program.screening.menu import NO_LIES, Menu
from mhsolve.program.screening.program import Account, Screening, in_turns
from mhsolve.program.screening.stakes import row_stakes, stakes
from mhsolve.tolerances import LAST_DIGIT, SUM_ROUNDING, UNDERFLOW

_MOST_EXCUSED = 1e-5  # of the stake: rounding excuses no more, however high the level
_LEVEL = 1e-5  # the objective's terms count toward its scale only enough to cover their rounding
_SHARES = 1e-15  # a probability may be this far below zero
_MOST_NAMED = 20  # violations of one kind


@dataclass(frozen=True)
class Audit:
    objective: float  # net of its level, until `certify` puts that back
    scale: float
    violations: list[Violation]  # the worst first
    max_violation: float
    blur: float = 0.0  # the most, of what is at stake in a row, that the rounding of its level is

    def passes(self, tolerance: float) -> bool:
        return self.violations[0].relative <= tolerance


def expected(program: Screening, account: Account, menu: Menu) -> Floats:
    """An account for each type, at its own lottery."""
    return menu.mean(program.values(account.expr, menu.holder, menu.x))


def varying(program: Screening, account: Account, menu: Menu) -> tuple[Floats, Floats]:
    """The same without the summands that no choice affects, and the size of those that are left."""
    terms = [program.values(term, menu.holder, menu.x) for term in program.varying(account)]
    values = np.reshape(terms, (-1, len(menu.x)))
    return menu.mean(values.sum(0)), menu.mean(abs(values).sum(0))


def audit(program: Screening, menu: Menu) -> Audit:
    if len(np.unique(menu.holder)) < program.types:
        return Audit(np.nan, 0.0, [Violation(1, 1, "mass")], 1)
    objective, scales = program.totals[0], row_stakes(program, menu)
    short, sizes = _shortfalls(program, menu)
    found = _worst(short, scales, sizes, "row", np.arange(len(short))[:, None])
    if program.hidden:
        gains, claimed = _best_lies(program, menu)
        lies = np.column_stack([np.arange(program.types), claimed])
        size = 2 * varying(program, program.agent, menu)[1]
        found += _worst(gains, stakes(program, program.agent, menu), size, "lie", lies)
    found = sorted([Violation(0, 0, "mass"), *found, *_misshapen(program, menu)], reverse=True)
    value = float(objective.weights @ varying(program, objective.account, menu)[0])
    scale = float(scales[0] + _LEVEL * sizes[0])
    blurs = np.where(scales > 0, LAST_DIGIT * SUM_ROUNDING * abs(program.levels) / scales, 0)
    worst = max(violation.amount for violation in found)
    return Audit(value, scale, found, worst, float(blurs[1:].max(initial=0)))


def unresolved(program: Screening, account: Account, menu: Menu) -> bool:
    """Whether, for some type, what is at stake in this account is lost in its rounding."""
    stake, size = stakes(program, account, menu), varying(program, account, menu)[1]
    felt = np.zeros(len(menu.x), bool)  # the account does move, if too little to show
    for name in program.space.names:
        felt |= abs(program.values(derivative(account.expr, name), menu.holder, menu.x)) > 0
    lost = (menu.mean(felt) > 0) & (_MOST_EXCUSED * stake < SUM_ROUNDING * size)
    for node in account.expr.nodes:
        if node.op == "exp" and not node.names.isdisjoint(program.space.names):
            underflows = program.values(node, menu.holder, menu.x) < UNDERFLOW
            lost |= (menu.mean(underflows) > 0) & (stake < UNDERFLOW)
    return bool(lost.any())


def _shortfalls(program: Screening, menu: Menu) -> tuple[Floats, Floats]:
    """By how much each row before the lies is missed, and the size of its terms."""
    rows = [np.stack(varying(program, row.account, menu)) @ row.weights for row in program.totals]
    own = np.stack(varying(program, program.agent, menu))[:, program.participants]
    values, sizes = np.hstack([np.transpose(rows), own])
    target = program.target(NO_LIES)
    short = np.where(program.equal(NO_LIES), abs(target - values), target - values)
    short[0] = 0 * values[0]  # NaN if the objective is not finite
    return short, sizes + abs(target)


def _best_lies(program: Screening, menu: Menu) -> tuple[Floats, Ints]:
    """What each type gains by its best lie, and whom it then claims to be."""
    utility = total(program.varying(program.agent))
    gains, claimed = np.empty(program.types), np.empty(program.types, int)
    x, holder, mine = menu.x, np.arange(program.types), np.arange(program.types)
    if menu.is_sure and (menu.share == 1).all():  # types who share a bundle are all one lie
        x, holder, mine = np.unique(x, axis=0, return_index=True, return_inverse=True)
        menu = Menu.sure(x)
    for some in in_turns(program.types, len(x)):
        table, each = menu.mean(program.values(utility, some[:, None], x)), some - some[0]
        own = table[each, mine.ravel()[some]]
        if program.sure:  # a lie at which utility is undefined is not open
            table = np.fmax(table, -np.inf)
        best = table.argmax(1)
        claimed[some], gains[some] = holder[best], table[each, best] - own
    return gains, claimed


def _worst(
    amounts: Floats, scales: Floats, sizes: Floats, kind: str, where: Ints
) -> list[Violation]:
    amounts = np.where(np.isnan(amounts), np.inf, amounts)
    rounding = SUM_ROUNDING * sizes
    excused = np.where(scales > 0, np.minimum(rounding, _MOST_EXCUSED * scales), rounding)
    relative = np.where(amounts <= excused, 0, (amounts - excused) / scales)
    relative = np.where(np.isnan(relative), np.inf, relative)
    named = {*np.argsort(-relative)[:_MOST_NAMED].tolist(), int(amounts.argmax())}
    return [
        Violation(float(relative[i]), float(amounts[i]), kind, tuple(where[i].tolist()))
        for i in named
        if amounts[i] > 0
    ]


def _misshapen(program: Screening, menu: Menu) -> Iterator[Violation]:
    missing = float(abs(np.bincount(menu.holder, menu.share) - 1).max())
    yield Violation(missing, missing, "mass")
    if menu.share.min() < -_SHARES:
        yield Violation(1, -float(menu.share.min()), "mass")
    if not program.space.contains(menu.x):
        yield Violation(1, 1, "choice")
    if program.sure and not menu.is_sure:
        yield Violation(1, 1, "class")
    for number, test in enumerate(program.always):
        failed = np.broadcast_to(passes(test, program.scope(menu.holder, menu.x)) != 1, len(menu.x))
        for t in np.unique(menu.holder[failed])[:_MOST_NAMED].tolist():
            yield Violation(1, 1, "always", (number, t))
