"""Write a payoff as scale × curve + shift, with the choice appearing only in the curve.

Where the curve is also free of the action, utility is separable: u = m(a) v(c) + d(a).
"""

from __future__ import annotations

from collections.abc import Collection
from typing import NamedTuple

from mhsolve.formula.calculus import ONE, ZERO, plus, times
from mhsolve.formula.expression import Expr, apply


class Separated(NamedTuple):
    scale: Expr
    curve: Expr
    shift: Expr


def separate(expr: Expr, choices: Collection[str], whole: Collection[Expr] = ()) -> Separated:
    """Move as much as algebra allows out of the curve, but leave the nodes in `whole` as they are.

    The rules for powers, logarithms and exponentials can overflow or leave their domain where the
    whole formula does not, so the caller must check that the pieces are finite.
    """

    def visit(node: Expr, args: list[Separated]) -> Separated:
        if node.op == "name" and node.value in choices:
            return Separated(ONE, node, ZERO)
        if all(arg.curve is ZERO for arg in args):
            return Separated(ONE, ZERO, node)
        return (node not in whole and _combine(node, args)) or Separated(ONE, node, ZERO)

    return expr.fold(visit)


def summands(expr: Expr) -> list[Expr]:
    """The terms that the formula adds or subtracts, without their signs."""
    terms, waiting = [], [expr]
    while waiting:
        node = waiting.pop()
        if node.op in ("+", "-", "neg"):
            waiting += node.args
        else:
            terms.append(node)
    return terms


def _combine(node: Expr, args: list[Separated]) -> Separated | None:
    x, y = args[0], args[-1]
    if node.op == "neg":
        return _scaled(x, -ONE)
    if node.op in ("+", "-"):
        return _sum(x, y if node.op == "+" else _scaled(y, -ONE))
    if node.op == "*" and x.curve is ZERO:
        return _scaled(y, x.shift)
    if node.op in ("*", "/") and y.curve is ZERO:
        return _scaled(x, y.shift if node.op == "*" else 1 / y.shift)
    if node.op in ("*", "/"):
        (m, u), (n, v) = _factors(node.args[0], x), _factors(node.args[1], y)
        return Separated(apply(node.op, m, n), apply(node.op, u, v), ZERO)
    if node.op == "exp" and x.shift.names:
        return Separated(apply("exp", x.shift), apply("exp", times(x.scale, x.curve)), ZERO)
    if node.op == "expm1" and x.shift.names:
        curve = apply("expm1", times(x.scale, x.curve))
        return Separated(apply("exp", x.shift), curve, apply("expm1", x.shift))
    if x.curve is ZERO or not x.scale.names or not x.shift.equals(0):
        return None
    if node.op == "log":
        return Separated(ONE, apply("log", x.curve), apply("log", x.scale))
    if node.op == "sqrt":
        return Separated(apply("sqrt", x.scale), apply("sqrt", x.curve), ZERO)
    if node.op == "^" and y.curve is ZERO:
        return Separated(x.scale**y.shift, x.curve**y.shift, ZERO)
    return None


def _scaled(x: Separated, factor: Expr) -> Separated:
    return Separated(times(factor, x.scale), x.curve, times(factor, x.shift))


def _sum(x: Separated, y: Separated) -> Separated:
    shift = plus(x.shift, y.shift)
    if x.curve is ZERO or y.curve is ZERO:
        return (y if x.curve is ZERO else x)._replace(shift=shift)
    return Separated(ONE, plus(times(x.scale, x.curve), times(y.scale, y.curve)), shift)


def _factors(whole: Expr, x: Separated) -> tuple[Expr, Expr]:
    """The operand as (what is free of the choice) × (the rest)."""
    if x.curve is ZERO:
        return whole, ONE
    return (x.scale, x.curve) if x.shift.equals(0) else (ONE, whole)
