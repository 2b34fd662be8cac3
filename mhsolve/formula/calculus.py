"""Derivatives of a formula, and enclosures of its values that prove their signs."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from functools import reduce
from typing import Any

import numpy as np

from mhsolve.formula.expression import OPERATIONS, Expr, apply, as_expr

ZERO, ONE = as_expr(0), as_expr(1)
_STEPS = {"sign", "floor", "<", "<=", "==", "!=", "lookup"}
_KINKS = {"abs", "min", "max"}
_MONOTONE = {"neg", "sqrt", "exp", "expm1", "log", "log1p", "tanh", "erfc", "floor", "sign"}
_EXACT = _STEPS - {"lookup"} | _KINKS | {"neg", "where"}  # these never round
_ROUNDING = 2.0**-52  # of one arithmetic operation, relative to its result
_LIBRARY_ROUNDING = 16 * _ROUNDING  # of any other function
_GAMMA_TROUGH = 1.4616321449683623  # where lgamma is least

Interval = tuple[Any, Any]


def times(x: Expr, y: Expr) -> Expr:
    """x × y, without the trivial factors that the chain rule leaves."""
    if x.equals(0) or y.equals(0):
        return ZERO
    if y.op == "constant":
        x, y = y, x
    if x.op == "constant" and y.op == "*" and y.args[0].op == "constant":
        return times(x * y.args[0], y.args[1])
    return y if x.equals(1) else x * y


def plus(x: Expr, y: Expr) -> Expr:
    return y if x.equals(0) else x if y.equals(0) else x + y


def derivative(expr: Expr, name: str) -> Expr:
    """∂expr/∂name. At a kink it is the slope on one side, and at a jump zero."""

    def visit(node: Expr, slopes: list[Expr]) -> Expr:
        if node.op == "name":
            return ONE if node.value == name else ZERO
        if node.op in _STEPS or all(slope.equals(0) for slope in slopes):
            return ZERO
        if node.op == "where":
            return apply("where", node.args[0], *slopes[1:])
        if node.op in ("min", "max"):
            return apply("where", apply("==", node, node.args[0]), *slopes)
        terms = [times(_partial(node, i), s) for i, s in enumerate(slopes) if not s.equals(0)]
        return reduce(plus, terms)

    return expr.fold(visit)


def _partial(node: Expr, position: int) -> Expr:
    """The derivative of one operation in one of its arguments."""
    x, y = node.args[0], node.args[-1]
    match node.op, position:
        case ("+", _) | ("-", 0):
            return ONE
        case ("-" | "neg", _):
            return -ONE
        case "*", _:
            return node.args[1 - position]
        case "/", 0:
            return 1 / y
        case "/", _:
            return -(node / y)
        case "^", 0:
            return apply("where", y, times(y, x ** (y - 1)), 0) if y.names else _power_rule(x, y)
        case "^", _:
            return node * apply("log", x)
        case "sqrt", _:
            return 0.5 / node
        case "exp", _:
            return node
        case "log", _:
            return 1 / x
        case "expm1", _:
            return apply("exp", x)
        case "log1p", _:
            return 1 / (1 + x)
        case "abs", _:
            return apply("sign", x)
        case "tanh", _:
            return 1 - node**2
        case "erfc", _:
            return -2 / math.sqrt(math.pi) * apply("exp", -(x**2))
        case "lgamma", _:
            return apply("polygamma", 0, x)
    return apply("polygamma", x + 1, y)


def _power_rule(x: Expr, power: Expr) -> Expr:
    return ONE if power.equals(1) else times(power, x if power.equals(2) else x ** (power - 1))


def breaks(expr: Expr, names: Collection[str]) -> list[Expr]:
    """The operations at which the formula has a kink or a jump as these names vary."""
    found = []

    def visit(node: Expr, varying: list[bool]) -> bool:
        if (node.op in _STEPS | _KINKS and any(varying)) or (node.op == "where" and varying[0]):
            found.append(node)
        return node.value in names if node.op == "name" else any(varying)

    expr.fold(visit)
    return found


def seams(expr: Expr, names: Collection[str]) -> list[tuple[str, Expr]]:
    """Each break's operation, and a formula that is 0 there: for a floor, any whole number.

    Zero belongs with the positive side. A `where` is left out, since its test has its own.
    """
    found = []
    for node in breaks(expr, names):
        if node.op not in ("where", "lookup"):
            x, y = node.args[0], node.args[-1]
            found.append(
                (node.op, x if len(node.args) == 1 else y - x if node.op == "<=" else x - y)
            )
    return found


def enclose(expr: Expr, boxes: Mapping[str, Interval], outward: bool = False) -> Interval:
    """Bounds on the formula while each name stays in its interval. NaN means none is known.

    A name that does not vary has the same object at both ends. The bounds hold for the formula as
    doubles compute it. With `outward`, each operation on an interval also allows for its rounding.
    """

    def visit(node: Expr, args: list[Interval]) -> Interval:
        if not args:
            return boxes[node.value] if node.op == "name" else (node.value, node.value)
        if all(low is high for low, high in args):
            value = OPERATIONS[node.op](*(low for low, _ in args))
            return value, value
        if node.op == "*" and node.args[0] is node.args[1]:
            low, high = enclose_operation("^", [args[0], (2.0, 2.0)])
        else:
            low, high = enclose_operation(node.op, args)
        if not outward or node.op in _EXACT:
            return low, high
        error = _ROUNDING if node.op in ("+", "-", "*", "/", "sqrt") else _LIBRARY_ROUNDING
        return low * (1 - error * np.sign(low)), high * (1 + error * np.sign(high))

    with np.errstate(all="ignore"):
        return expr.fold(visit)


def enclose_operation(op: str, args: list[Interval]) -> Interval:
    """Bounds on one of OPERATIONS, given bounds on its arguments."""
    x, y = args[0], args[-1]
    if op == "+":
        return x[0] + y[0], x[1] + y[1]
    if op == "-":
        return x[0] - y[1], x[1] - y[0]
    if op in _MONOTONE:
        return _span([OPERATIONS[op](end) for end in x])
    if op in ("min", "max"):
        return OPERATIONS[op](x[0], y[0]), OPERATIONS[op](x[1], y[1])
    if op in ("<", "<="):
        return OPERATIONS[op](x[1], y[0]), OPERATIONS[op](x[0], y[1])
    if op in ("==", "!="):
        below, above = OPERATIONS["<="](x[1], y[0]), OPERATIONS["<="](y[1], x[0])
        meet = OPERATIONS["<="](x[0], y[1]) * OPERATIONS["<="](y[0], x[1])
        return (below * above, meet) if op == "==" else (1 - meet, 1 - below * above)
    if op == "abs":
        return abs(_nearest(0.0, x)), np.maximum(abs(x[0]), abs(x[1]))
    if op == "where":
        true, false = (x[0] > 0) | (x[1] < 0), (x[0] == 0) & (x[1] == 0)
        low, high = (
            np.where(true, yes, np.where(false, no, either))
            for yes, no, either in zip(args[1], y, _span([*args[1], *y]))
        )
        return low, high
    if op == "/":
        straddles = np.where((y[0] < 0) & (y[1] > 0), np.nan, 1.0)
        divisors = (straddles * (y[0] + 0.0), np.where(y[1] == 0, -0.0, y[1]))
        return _span([np.where((a == 0) | np.isinf(b), 0.0, a / b) for a in x for b in divisors])
    if op == "*":
        # An end at zero stays there, even against an infinite one.
        return _span(
            [np.where((a == 0) | (b == 0), 0.0, a * b) for a in _ends(x) for b in _ends(y)]
        )
    if op == "^":
        pole = (x[0] < 0) & (((x[1] >= 0) & (y[0] < 0)) | (y[0] != y[1]))
        ends = [np.where(pole, np.nan, x[0] + 0.0), _nearest(0.0, x) + 0.0, x[1]]
        return _span([np.power(a, b) for a in ends for b in _ends(y)])
    if op == "lookup":
        return _enclose_lookup(x, y[0])
    # lgamma and its derivatives have poles at 0, −1, −2, …, so only positive arguments are bounded.
    start = np.where((y[0] >= 0) | (y[0] == y[1]), y[0], np.nan)
    if op == "lgamma":
        return _span([OPERATIONS[op](end) for end in (start, _nearest(_GAMMA_TROUGH, y), y[1])])
    return _span([OPERATIONS[op](x[0], end) for end in (start, y[1])])


def _enclose_lookup(x: Interval, table: Any) -> Interval:
    """The values at both ends, and at the table's points between them."""
    points, values = table
    start, end = np.broadcast_arrays(*x)
    low, high = _span([np.interp(start, points, values), np.interp(end, points, values)])
    first, last = points.searchsorted(start), points.searchsorted(end)
    runs, padded = np.stack([first, last], -1).ravel(), np.append(values, 0.0)
    least, most = (
        f.reduceat(padded, runs)[::2].reshape(start.shape) for f in (np.minimum, np.maximum)
    )
    between = first < last
    return np.where(between, np.minimum(low, least), low), np.where(
        between, np.maximum(high, most), high
    )


def _ends(x: Interval) -> tuple[Any, ...]:
    return x[:1] if x[0] is x[1] else x


def _nearest(point: float, x: Interval) -> Any:
    return np.minimum(np.maximum(point, x[0]), x[1])


def _span(values: list[Any]) -> Interval:
    return reduce(np.minimum, values), reduce(np.maximum, values)
