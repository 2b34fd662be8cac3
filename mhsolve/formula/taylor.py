"""Bounds on a formula and on its first derivatives in one name, while that name spans an interval.

The rules of Leibniz and of Faà di Bruno are applied to intervals, node by node. That takes far
fewer operations than enclosing a third derivative that has been written out.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cache, reduce
from math import comb
from typing import Any

import numpy as np

from mhsolve.formula.calculus import Interval, derivative, enclose, enclose_operation
from mhsolve.formula.expression import OPERATIONS, Expr, apply, variable

# Bounds on a function and on each derivative in turn, up to the third at most. A derivative past
# the end of the list is 0. NaN says that the function may not be smooth in the interval.
Expansion = list[Interval]

ORDER = 3
NOTHING: Interval = (0.0, 0.0)
_STEPS = ("sign", "floor", "<", "<=", "==", "!=", "lookup")


def exactly(value: Any) -> Interval:
    return value, value


def added(*terms: Interval) -> Interval:
    terms = tuple(term for term in terms if term is not NOTHING) or (NOTHING,)
    return reduce(lambda x, y: (x[0] + y[0], x[1] + y[1]), terms)


def multiplied(x: Interval, y: Interval) -> Interval:
    if x is NOTHING or y is NOTHING:
        return NOTHING
    if y[0] is y[1]:
        x, y = y, x
    if x[0] is x[1]:
        if y[0] is y[1]:
            return exactly(x[0] * y[0])
        if isinstance(x[0], float | int):
            return y if x[0] == 1 else _ordered(x[0] * y[0], x[0] * y[1], x[0] >= 0)
        first, second = x[0] * y[0], x[0] * y[1]
        return np.minimum(first, second), np.maximum(first, second)
    a, b, c, d = x[0] * y[0], x[0] * y[1], x[1] * y[0], x[1] * y[1]
    low = np.minimum(np.minimum(a, b), np.minimum(c, d))
    return low, np.maximum(np.maximum(a, b), np.maximum(c, d))


def _ordered(first: Any, second: Any, rising: bool) -> Interval:
    return (first, second) if rising else (second, first)


def term(f: Expansion, order: int) -> Interval:
    return f[order] if order < len(f) else NOTHING


def product(f: Expansion, g: Expansion, order: int = ORDER) -> Expansion:
    """Leibniz's rule."""
    return [
        added(
            *(
                multiplied(exactly(comb(n, i)), multiplied(term(f, i), term(g, n - i)))
                for i in range(n + 1)
            )
        )
        for n in range(min(len(f) + len(g) - 1, order + 1))
    ]


def scaled(f: Expansion, g: Expansion, order: int) -> Expansion:
    """As `product`, and quicker for large arrays f and a small g. It goes by centres and radii."""
    centres, radii = [(x + y) / 2 for x, y in f], [(y - x) / 2 for x, y in f]
    sizes, found = [abs(x) for x in centres], []
    for n in range(order + 1):
        centre = radius = 0.0
        for i in range(min(n + 1, len(f))):
            low, high = (comb(n, i) * x for x in term(g, n - i))
            centre = centre + centres[i] * ((low + high) / 2)
            radius = radius + sizes[i] * ((high - low) / 2) + radii[i] * np.maximum(-low, high)
        found.append((centre - radius, centre + radius))
    return found


def power(f: Expansion, exponent: Any, order: int = ORDER) -> Expansion:
    """For an exponent that does not vary."""
    outer, factor = [], 1.0
    for n in range(order + 1 if len(f) > 1 else 1):
        if np.all(factor == 0):
            break
        outer.append(multiplied(exactly(factor), _raised(f[0], exponent - n)))
        factor = factor * (exponent - n)
    return _composed(outer, f, order)


def _raised(x: Interval, exponent: Any) -> Interval:
    if isinstance(exponent, float):
        if exponent in (0, 1):
            return x if exponent else exactly(1.0)
        if np.min(x[0]) > 0:
            return _ordered(x[0] ** exponent, x[1] ** exponent, exponent > 0)
    return enclose_operation("^", [x, exactly(exponent)])


def _composed(outer: Expansion, f: Expansion, order: int) -> Expansion:
    """Faà di Bruno's rule, given the outer function's expansion at the inner one's values."""
    if len(f) == 1:
        return outer[:1]
    g1, g2, g3 = (term(outer, n) for n in (1, 2, 3))
    f1, f2, f3 = (term(f, n) for n in (1, 2, 3))
    square = _squared(f1)
    found = [outer[0], multiplied(g1, f1), added(multiplied(g2, square), multiplied(g1, f2))]
    if order > 2:
        cube, mixed = multiplied(square, f1), multiplied(multiplied(exactly(3), f2), f1)
        found.append(added(multiplied(g3, cube), multiplied(g2, mixed), multiplied(g1, f3)))
    while found[-1] is NOTHING:
        found.pop()
    return found


def _squared(x: Interval) -> Interval:
    if x[0] is x[1]:
        return exactly(x[0] * x[0])
    return np.maximum(np.maximum(x[0], -x[1]), 0) ** 2, np.maximum(-x[0], x[1]) ** 2


@cache
def _derivatives(op: str) -> list[Expr]:
    found = [apply(op, variable("x"))]
    for _ in range(ORDER):
        found.append(derivative(found[-1], "x"))
    return found


def _function(op: str, f: Expansion, order: int) -> Expansion:
    if op == "exp":
        return _composed([(np.exp(f[0][0]), np.exp(f[0][1]))] * (ORDER + 1), f, order)
    return _composed([enclose(g, {"x": f[0]}) for g in _derivatives(op)[: order + 1]], f, order)


def _negated(f: Expansion) -> Expansion:
    return product([exactly(-1)], f)


def _either(first: Any, f: Expansion, second: Any, g: Expansion, breaks: bool) -> Expansion:
    """The derivatives of what is f where `first` holds, g where `second` does, or else either."""
    found = []
    for n in range(1, ORDER + 1):
        x, y = term(f, n), term(g, n)
        both = (np.nan, np.nan) if breaks else (np.minimum(x[0], y[0]), np.maximum(x[1], y[1]))
        if np.all(first) or np.all(second):
            found.append(x if np.all(first) else y)
        else:
            low, high = (np.where(first, x[i], np.where(second, y[i], both[i])) for i in (0, 1))
            found.append((low, high))
    return found


def _operation(op: str, args: Sequence[Expansion], order: int) -> Expansion:
    f, g = args[0], args[-1]
    if op in ("+", "-"):
        g = g if op == "+" else _negated(g)
        return [added(term(f, n), term(g, n)) for n in range(max(len(f), len(g)))]
    if op == "neg":
        return _negated(f)
    if op in ("*", "/"):
        return product(f, g if op == "*" else _reciprocal(g, order), order)
    if op == "^" and len(g) == 1 and g[0][0] is g[0][1]:
        return power(f, g[0][0], order)
    if op == "sqrt":
        return power(f, 0.5, order)
    if len(args) == 1 and op not in (*_STEPS, "abs"):
        return _function(op, f, order)
    value = enclose_operation(op, [arg[0] for arg in args])
    (low, high), (other_low, other_high) = f[0], g[0]
    if op == "^":
        return [value, *_function("exp", product(g, _logarithm(f)), order)[1:]]
    if op == "abs":
        return [value, *_either(low > 0, f, high < 0, _negated(f), True)]
    if op in ("min", "max"):
        below, above = high < other_low, low > other_high
        return [
            value,
            *_either(*((below, f, above) if op == "min" else (above, f, below)), g, True),
        ]
    if op == "where":
        true, false = (low > 0) | (high < 0), (low == 0) & (high == 0)
        return [value, *_either(true, args[1], false, g, len(f) > 1)]
    flat = (value[0] == value[1]) & (op in _STEPS)
    return [value, *_either(flat, [], False, [], True)]


def _reciprocal(f: Expansion, order: int) -> Expansion:
    if len(f) == 1 and f[0][0] is f[0][1]:
        return [exactly(np.divide(1.0, f[0][0]))]
    return power(f, -1.0, order)


def _logarithm(f: Expansion) -> Expansion:
    return _function("log", f, ORDER) if len(f) > 1 else [enclose_operation("log", f)]


def expand(expr: Expr, boxes: Mapping[str, Interval], name: str, order: int) -> Expansion:
    """As `enclose`, with the derivatives in `name` up to this order."""

    def visit(node: Expr, args: list[Expansion]) -> Expansion:
        if node.op == "name":
            return [boxes[name], exactly(1.0)] if node.value == name else [boxes[node.value]]
        if not args:
            return [exactly(node.value)]
        if any(len(arg) > 1 for arg in args):
            return _operation(node.op, args, order)[: order + 1]
        if all(arg[0][0] is arg[0][1] for arg in args):
            return [exactly(OPERATIONS[node.op](*(arg[0][0] for arg in args)))]
        return [enclose_operation(node.op, [arg[0] for arg in args])]

    with np.errstate(all="ignore"):
        return expr.fold(visit)
