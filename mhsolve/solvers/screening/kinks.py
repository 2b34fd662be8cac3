"""What keeps Newton's method on smooth ground, and inside what `always` allows."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from mhsolve.arrays import Flags, Floats
from mhsolve.formula.calculus import breaks
from mhsolve.formula.expression import Expr, apply
from mhsolve.program.region import conjuncts
from mhsolve.program.screening.menu import Menu
from mhsolve.program.screening.program import Basket, Screening

_HALVINGS = 60
_MOST_PAIRS = 20_000  # of an atom and a type, for which a liar's kinks are looked for too


def is_smooth(program: Screening) -> bool:
    """Whether every variable is continuous, and no account has a kink or a jump."""
    space = program.space
    moving = all(free or len(axis) == 1 for axis, free in zip(space.axes, space.continuous))
    return moving and not any(breaks(account.expr, space.names) for account in program.summands)


def smooth_box(program: Screening, basket: Basket, menu: Menu) -> tuple[Floats, Floats]:
    """How far each variable of each atom can move before it meets a limit, a kink or a jump.

    Kinks that several continuous variables move are not found.
    """
    space = basket.space
    low, high = (end[menu.holder][:, basket.columns] for end in program.limits)
    low, high = (np.where(space.free, end, menu.x) for end in (low, high))
    viewers = menu.holder[None]
    if program.hidden and program.types * len(menu.x) <= _MOST_PAIRS:
        viewers = np.arange(program.types)[:, None]
    formulas = [
        (expr, viewers if account is program.index else menu.holder[None])
        for account, expr in basket.pieces.items()
    ]
    others = (t for each in basket.tests for t in conjuncts(each.test) if t.op in ("where", "!="))
    formulas += [(test, menu.holder[None]) for test in others]
    for i in np.flatnonzero(space.free):
        name = space.names[i]
        sides = [
            (_side(node), viewer)
            for expr, viewer in formulas
            for node in breaks(expr, [name])
            if _side(node).names & set(space.free_names) == {name}
        ]
        for end in (low, high) if sides else ():
            end[:, i] = _edge(program, basket, sides, menu.x, int(i), end[:, i])
    return low, high


def _side(node: Expr) -> Expr:
    """A formula that is constant on each smooth piece of this operation."""
    if node.op in ("min", "max"):
        return apply("<", *node.args)
    if node.op in ("abs", "where"):
        return apply("<", node.args[0], 0) if node.op == "abs" else apply("!=", node.args[0], 0)
    return node


def _edge(
    program: Screening,
    basket: Basket,
    sides: list[tuple[Expr, Floats]],
    start: Floats,
    i: int,
    bad: Floats,
) -> Floats:
    """The furthest toward `bad` that variable i goes with every side as it is at the start."""
    names, x = basket.space.names, start.copy()
    before = [program.values(side, viewer, start, names) for side, viewer in sides]

    def unchanged(at: Floats) -> Flags:
        x[:, i] = at
        now = (program.values(side, viewer, x, names) for side, viewer in sides)
        return np.all([((new == old) | np.isnan(old)).all(0) for new, old in zip(now, before)], 0)

    good = np.where(unchanged(bad), bad, start[:, i])
    for _ in range(_HALVINGS):
        middle = (good + bad) / 2
        same = unchanged(middle)
        good, bad = np.where(same, middle, good), np.where(same, bad, middle)
    return good


def joint_slacks(basket: Basket) -> Iterator[tuple[Expr, bool]]:
    """For each test that no limit can express, its slack, and whether it is an equation."""
    space = basket.space
    for each in basket.tests:
        for test in conjuncts(each.test):
            used = test.names & set(space.names)
            is_limit = len(used) == 1 and len(test.args) == 2 and _is_plain(test, used)
            if used & set(space.free_names) and not is_limit and (slack := _slack(test)):
                yield slack, test.op == "=="


def _is_plain(test: Expr, used: frozenset[str]) -> bool:
    """Whether one side is the variable itself, and the other is free of it."""
    return any(
        x.op == "name" and x.names == used and not y.names & used
        for x, y in (test.args, test.args[::-1])
    )


def _slack(test: Expr) -> Expr | None:
    """A formula that is positive where the test holds."""
    if test.op in ("<", "<=", "=="):
        return test.args[1] - test.args[0]
    if test.op == "!=" and test.args[1].equals(0) and test.args[0].op == "where":
        return _slack(test.args[0])
    if test.op != "where" or "==" in (node.op for node in test.nodes):
        return None
    first, yes, no = test.args  # `and` is where(x, y, 0), and `or` is where(x, 1, y)
    one, other = _slack(first), _slack(yes if no.equals(0) else no)
    if one is None or other is None or not (no.equals(0) or yes.equals(1)):
        return None
    return apply("min" if no.equals(0) else "max", one, other)
