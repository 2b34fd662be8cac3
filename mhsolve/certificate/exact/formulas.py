"""An interval that holds a formula's value, at a point or at every point of a grid."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import mpmath
import numpy as np

from mhsolve.arrays import Floats
from mhsolve.errors import ProblemError, refusal
from mhsolve.formula.calculus import ONE
from mhsolve.formula.expression import OPERATIONS, Expr

Interval = Any  # of mpmath
_DISCRETE = {"<", "<=", "==", "!=", "sign", "floor", "lookup"}
_MOST_OPERATIONS = 5_000_000  # their results are kept, at about 300 bytes each


def cannot(why: str) -> ProblemError:
    return refusal("--exact", f"{why}. Leave it out, to check the result in doubles.")


def above(x: Interval) -> float:
    """A double that is no less than anything in the interval."""
    end = float(x.b)
    return end if x.b <= end else math.nextafter(end, math.inf)


def below(x: Interval) -> float:
    return -above(-x)


class Axis:
    """All the points of a grid, ready to broadcast. It is equal only to itself, and so a key."""

    def __init__(self, points: Floats) -> None:
        self.points = points


Scope = Mapping[str, float | Axis]


class Value(NamedTuple):
    double: Any
    interval: Any  # an array of them, if the formula uses an axis


class Formulas:
    """Evaluates each part of a formula once for each value of the names in it."""

    def __init__(self, bits: int) -> None:
        self.iv = type(mpmath.iv)()  # its own, so that the caller's precision is left alone
        self.iv.prec = bits
        self._known: dict[tuple[Any, ...], Value] = {}
        self.operations = 0
        self._points = np.frompyfunc(self.iv.mpf, 1, 1)
        self._rules = _rules(self.iv)

    @staticmethod
    def key(expr: Expr, scope: Scope) -> tuple[Any, ...]:
        return expr, *map(scope.__getitem__, expr.names)

    def value(self, expr: Expr, scope: Scope) -> Value:
        if (found := self._known.get(self.key(expr, scope))) is not None:
            return found
        values: dict[Expr, Value] = {}
        for node in expr.nodes:
            if (key := self.key(node, scope)) not in self._known:
                self._known[key] = self._computed(node, [values[x] for x in node.args], scope)
            values[node] = self._known[key]
        return values[expr]

    def spend(self, operations: int) -> None:
        self.operations += operations
        if self.operations > _MOST_OPERATIONS:
            raise cannot(
                f"this problem would take more than {_MOST_OPERATIONS:,} operations on intervals"
            )

    def _computed(self, node: Expr, args: list[Value], scope: Scope) -> Value:
        if node.op == "table":
            return Value(node.value, None)
        if not args:
            given = scope[node.value] if node.op == "name" else node.value
            double = given.points if isinstance(given, Axis) else given
            return Value(double, self._points(double))
        double = OPERATIONS[node.op](*(x.double for x in args))
        self.spend(np.size(double))
        if node.op in _DISCRETE:
            return Value(double, self._points(double))
        if node.op not in self._rules:
            raise cannot(f"mpmath has no interval form of {node.op} to rely on")
        operands = [x.interval for x in args]
        if node.op == "where":
            operands[0] = args[0].double
        elif node.op in ("sqrt", "^"):
            operands.append(args[0].double)
        if np.ndim(double) == 0:
            return Value(double, self._rules[node.op](*operands))
        rule = np.frompyfunc(self._rules[node.op], len(operands), 1)
        return Value(double, rule(*(np.asarray(x, object) for x in operands)))


def _rules(iv: Any) -> dict[str, Callable[..., Interval]]:
    """Each operation on intervals. What is undefined comes out as the whole line."""
    unknown, zero = iv.mpf([-math.inf, math.inf]), iv.mpf(0)

    def least(x: Interval, y: Interval) -> Interval:
        return iv.mpf([min(x.a, y.a), min(x.b, y.b)])

    def most(x: Interval, y: Interval) -> Interval:
        return -least(-x, -y)

    def log(x: Interval) -> Interval:
        return iv.log(x) if x.a >= 0 else unknown

    def power(x: Interval, y: Interval, double: float) -> Interval:
        if x.a >= 0 or iv.isint(y):
            return x**y
        # 1 − 10 × 0.1 is 0 in doubles, and the user meant its root to exist.
        return most(x, zero) ** y if double >= 0 else unknown

    return {
        "+": operator.add,
        "-": operator.sub,
        "*": operator.mul,
        "/": operator.truediv,
        "neg": operator.neg,
        "abs": abs,
        "^": power,
        "sqrt": lambda x, double: iv.sqrt(most(x, zero)) if double >= 0 else unknown,
        "exp": iv.exp,
        "expm1": lambda x: iv.exp(x) - 1,
        "log": log,
        "log1p": lambda x: log(1 + x),
        "tanh": lambda x: 1 - 2 / (1 + iv.exp(2 * x)),
        "min": least,
        "max": most,
        "where": lambda test, yes, no: unknown if math.isnan(test) else yes if test else no,
    }


def products(expr: Expr, choices: Collection[str]) -> list[tuple[Expr, Expr]]:
    """The formula as Σ factor × curve, where no factor uses a choice and a curve may be ONE.

    Unlike `separate`, it folds no constants, which would round them.
    """

    def scaled(pairs: list[tuple[Expr, Expr]], op: str, *by: Expr) -> list[tuple[Expr, Expr]]:
        return [(Expr(op, (factor, *by)), curve) for factor, curve in pairs]

    def visit(node: Expr, args: list[list[tuple[Expr, Expr]]]) -> list[tuple[Expr, Expr]]:
        fixed = [arg.names.isdisjoint(choices) for arg in node.args]
        if node.names.isdisjoint(choices):
            return [(node, ONE)]
        if node.op in ("+", "-"):
            return args[0] + (args[1] if node.op == "+" else scaled(args[1], "neg"))
        if node.op == "neg":
            return scaled(args[0], "neg")
        if node.op in ("*", "/") and fixed[1]:
            return scaled(args[0], node.op, node.args[1])
        if node.op == "*" and fixed[0]:
            return scaled(args[1], "*", node.args[0])
        return [(ONE, node)]

    return expr.fold(visit)
