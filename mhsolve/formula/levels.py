"""Write a formula as level + rest, so that the rest keeps the digits that the level would drown.

    log(W + c) = log W + log1p(c / W)          (W + c)^p = W^p + W^p expm1(p log1p(c / W))
    c^p / p    = 1 / p + expm1(p log c) / p    exp(x)    = 1 + expm1(x)

Each rule is an identity. Sample values only decide whether it is worth using.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from mhsolve.formula.calculus import ZERO, plus, times
from mhsolve.formula.expression import Expr, apply, as_expr

_SMALL = 1 / 16  # a rest below this share of its level is worth keeping apart
_SMALL_POWER = 0.02  # below this, x^p is mostly the constant 1


class Levelled(NamedTuple):
    level: Expr  # of the fixed names only
    rest: Expr


class Split(NamedTuple):
    level: Expr
    rest: Expr
    centred: frozenset[Expr]  # the nodes x − constant, which must not be multiplied out


def split(expr: Expr, values: Mapping[str, Any], fixed: Collection[str] = ()) -> Split:
    """`values` samples every name, in arrays that broadcast. The level may use the `fixed` ones."""
    rules = _Rules(values, fixed)
    with np.errstate(all="ignore"):
        level, rest = expr.fold(rules.visit)
    return Split(level, rest if level is not ZERO or rules.used else expr, frozenset(rules.centred))


def _minus(x: Expr, y: Expr) -> Expr:
    return x if y.equals(0) else -y if x.equals(0) else x - y


class _Rules:
    def __init__(self, values: Mapping[str, Any], fixed: Collection[str]) -> None:
        self.values, self.fixed = values, fixed
        self.centred: list[Expr] = []
        self.used = False

    def visit(self, node: Expr, args: list[Levelled]) -> Levelled:
        if node.op == "name" and node.value not in self.fixed:
            return self._variable(node)
        if all(arg.rest is ZERO for arg in args):
            levels = [arg.level for arg in args]  # a variable may have dropped out of one
            same = all(new is old for new, old in zip(levels, node.args))
            return Levelled(node if same else apply(node.op, *levels), ZERO)
        if found := self._linear(node, args) or self._curved(node, args):
            self.used |= any(arg.level is not ZERO for arg in args) or found.level is not ZERO
            return Levelled(ZERO, found.rest) if found.level.equals(0) else found
        # Where an argument's levels have cancelled, its rest is the better way to compute it.
        whole = [arg.rest if arg.level is ZERO else old for arg, old in zip(args, node.args)]
        same = all(new is old for new, old in zip(whole, node.args))
        return Levelled(ZERO, node if same else apply(node.op, *whole))

    def _variable(self, node: Expr) -> Levelled:
        sample = np.asarray(self.values[node.value])
        least = float(sample.flat[abs(sample).argmin()])
        if not 0 < np.ptp(sample) < _SMALL**2 * abs(least):
            return Levelled(ZERO, node)
        self.centred.append(node - least)
        return Levelled(as_expr(least), self.centred[-1])

    def _linear(self, node: Expr, args: list[Levelled]) -> Levelled | None:
        x, y = args[0], args[-1]
        if node.op == "+":
            return Levelled(plus(x.level, y.level), plus(x.rest, y.rest))
        if node.op == "-":
            return Levelled(_minus(x.level, y.level), _minus(x.rest, y.rest))
        if node.op == "neg":
            return Levelled(_minus(ZERO, x.level), -x.rest)
        if node.op == "*" and x.rest is ZERO:
            x, y = y, x
        if node.op in ("*", "/") and y.rest is ZERO:
            level = ZERO if x.level is ZERO else apply(node.op, x.level, y.level)
            return Levelled(level, apply(node.op, x.rest, y.level))
        if node.op == "where" and x.rest is ZERO:
            level, rest = (apply("where", x.level, *pair) for pair in zip(args[1], y))
            return Levelled(ZERO if args[1].level is y.level is ZERO else level, rest)
        return None

    def _curved(self, node: Expr, args: list[Levelled]) -> Levelled | None:
        x, y = args[0], args[-1]
        match node.op:
            case "*" if self._flat(x) and self._flat(y):
                rest = x.rest * node.args[1] + x.level * y.rest
                return Levelled(x.level * y.level, rest)
            case "/" if self._flat(x) and self._flat(y):
                level = x.level / y.level
                return Levelled(level, _minus(x.rest, level * y.rest) / node.args[1])
            case "log" if self._flat(x) and self._all(x.level, np.greater, 0):
                return self._log(x)
            case "exp" if self._all(apply("abs", x.rest), np.less, _SMALL):
                return self._exp(apply("exp", x.level), x.rest)
            case "sqrt":
                return self._power(node.args[0], x, Levelled(as_expr(0.5), ZERO), as_expr(0.5))
            case "^":
                return self._power(node.args[0], x, y, node.args[1])
            case "abs" if self._flat(x):
                level, signed = apply("abs", x.level), apply("sign", x.level) * x.rest
                return Levelled(level, apply("max", signed, -2 * level - signed))
            case "min" | "max" if self._flat(x) and self._flat(y):
                level = apply(node.op, x.level, y.level)
                return Levelled(level, apply(node.op, _above(level, x), _above(level, y)))
            case "where" if self._flat(args[1]) and self._flat(y):
                level = (y if args[1].rest is ZERO else args[1]).level
                if level.op == "constant" and not np.isfinite(level.value):
                    return None
                rest = apply("where", node.args[0], _above(level, args[1]), _above(level, y))
                return Levelled(level, rest)
            case "lookup":
                points, heights = node.args[1].value
                if np.ptp(heights) < _SMALL**2 * abs(heights[0]):
                    table = Expr("table", value=np.array([points, heights - heights[0]]))
                    return Levelled(as_expr(heights[0]), Expr("lookup", (node.args[0], table)))
        return None

    def _power(self, base: Expr, x: Levelled, y: Levelled, power: Expr) -> Levelled | None:
        if self._flat(x) and self._all(x.level, np.greater, 0):
            logarithm = self._log(x)
            exponent = plus(times(power, logarithm.rest), times(y.rest, logarithm.level))
            level = x.level**y.level
            if self._all(apply("abs", exponent), np.less, 1):
                return self._exp(level, exponent)
            # (1 + ε)^p with a vast p, as in a CES near Cobb-Douglas: no level, but ε must be kept.
            vast = self._all(apply("abs", power), np.greater, 1 / _SMALL_POWER)
            return Levelled(ZERO, level * apply("exp", exponent)) if vast else None
        small = apply("<", apply("abs", power), _SMALL_POWER)
        if y.rest is not ZERO or not np.any(small(self.values)):
            return None
        small = apply("where", apply("==", power, 0), 0, small)  # 0^0 is 1, but 0 log 0 is not 0
        near_one = apply("expm1", power * apply("log", base))
        return Levelled(small, apply("where", small, near_one, base**power))

    @staticmethod
    def _log(x: Levelled) -> Levelled:
        rest = ZERO if x.rest is ZERO else apply("log1p", x.rest / x.level)
        return Levelled(apply("log", x.level), rest)

    @staticmethod
    def _exp(level: Expr, exponent: Expr) -> Levelled:
        return Levelled(level, times(level, apply("expm1", exponent)))

    def _all(self, expr: Expr, test: Any, than: float) -> bool:
        """Whether the test holds at every sample where the formula is defined."""
        values = np.asarray(expr(self.values))
        defined = values[~np.isnan(values)]
        return bool(defined.size and test(defined, than).all())

    def _flat(self, x: Levelled) -> bool:
        """Whether it is all level, or nearly."""
        if x.rest is ZERO or x.level is ZERO:
            return x.rest is ZERO
        return self._all(apply("abs", x.rest / x.level), np.less, _SMALL)


def _above(level: Expr, x: Levelled) -> Expr:
    return plus(x.level - level, x.rest)
