"""A part's curves and `always` tests as one graph of operations, in which equal ones are shared.

Sharing lets the weights on a common piece, such as log(c) under two actions, cancel before it is
bounded. The graph also records which products are concave or convex as a whole.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mhsolve.arrays import Flags, Floats
from mhsolve.formula.calculus import enclose
from mhsolve.formula.expression import Expr
from mhsolve.program.payoff import Payoff
from mhsolve.program.region import Region
from mhsolve.tolerances import SAME_NUMBER

SWITCHES = ("<", "==", "floor")
KINKS = ("abs", "min", "max")
_ONE = 1 + 1e-15  # exponents such as 0.1, 0.2 and 0.7 sum to 1 only within rounding


class Step(NamedTuple):
    """One of OPERATIONS, or "variable", "number", or "table": a number that depends on the cell."""

    op: str
    args: tuple[int, ...]
    value: Any  # the axis; the number; the source and its table; or a comparison's tolerance
    axes: frozenset[int]  # of the variables that it depends on


class Composite(NamedTuple):
    """A step that is a constant × Π base^power, its logarithm, or a CES aggregate of the bases."""

    kind: str  # "product", "log" or "ces"
    bases: tuple[int, ...]
    powers: tuple[int, ...]  # steps: the exponents or, for "ces", the terms of the sum
    curvature: int  # a step: −1 where it is concave in the bases, +1 where convex, otherwise 0


class Graph:
    def __init__(self, payoffs: Sequence[Payoff], region: Region | None) -> None:
        space = self.space = payoffs[0].space
        self.steps: list[Step] = []
        self.composites: dict[int, Composite] = {}
        self._known: dict[tuple[Any, ...], int] = {}
        self._powers: dict[int, dict[int, Any]] = {}  # of the steps that are products
        self.curves = [self._add(p.curve, i, p.arguments, 0.0) for i, p in enumerate(payoffs)]
        self.tests = [
            self._add(test, len(payoffs), region.arguments, SAME_NUMBER)
            for test in (region.remaining if region else ())
            if region
        ]
        self.switches = [i for i, s in enumerate(self.steps) if s.op in SWITCHES]
        self.deters = any(payoff.floor is not None for payoff in payoffs)
        self.groups = self._groups() & (np.array(space.shape) > 1)
        self.groups = self.groups[self.groups.any(1)]

    def _add(self, formula: Expr, source: int, arguments: Mapping[str, Floats], same: float) -> int:
        """Add a formula whose other names take the values of one payoff's variants."""
        self._source = source
        boxes: dict[str, Any] = {name: (column, column) for name, column in arguments.items()}
        boxes |= dict(zip(self.space.names, zip(self.space.low, self.space.high)))
        self._boxes = boxes
        steps: dict[Expr, int] = {}
        for node in formula.nodes:
            if node.op == "name" and node.value in self.space.names:
                steps[node] = self._step("variable", value=self.space.names.index(node.value))
            elif any(arg in steps for arg in node.args):
                args = [steps[a] if a in steps else self._constant(a, arguments) for a in node.args]
                steps[node] = self._operation(node, args, same)
        return steps[formula] if formula in steps else self._constant(formula, arguments)

    def _constant(self, node: Expr, arguments: Mapping[str, Floats]) -> int:
        if node.op == "table":
            self.steps.append(Step("number", (), node.value, frozenset()))
            return len(self.steps) - 1
        return self._number(node(arguments))

    def _number(self, values: Any) -> int:
        values = np.asarray(values, float)
        if (values == values.flat[0]).all():
            return self._step("number", value=values.flat[0])
        return self._step("table", value=(self._source, values))

    def _values(self, step: int) -> Any:
        op, _, value, _ = self.steps[step]
        return value[1] if op == "table" else value

    def _step(self, op: str, *args: int, value: Any = None) -> int:
        key = (op, args, (value[0], value[1].tobytes()) if op == "table" else value)
        if key not in self._known:
            axes = frozenset([value] if op == "variable" else [])
            self._known[key] = len(self.steps)
            self.steps.append(
                Step(op, args, value, axes.union(*(self.steps[a].axes for a in args)))
            )
            self._note_composite(len(self.steps) - 1)
        return self._known[key]

    def _operation(self, node: Expr, args: list[int], same: float) -> int:
        """Rewrite an operation in the few that the bounds know."""
        op, x, y, step, number = node.op, args[0], args[-1], self._step, self._number
        x_varies, y_varies = bool(self.steps[x].axes), bool(self.steps[y].axes)
        if op in ("<", "=="):
            return step(op, x, y, value=same)
        if op == "<=":
            return step("-", number(1), step("<", y, x, value=same))
        if op == "!=":
            return step("-", number(1), step("==", x, y, value=same))
        if op == "sign":
            return step("-", step("<", number(0), x, value=0.0), step("<", x, number(0), value=0.0))
        if op == "where" and x_varies and node.args[0].op not in ("<", "<=", "==", "!="):
            return step(op, step("==", x, number(0), value=0.0), y, args[1])
        if op == "neg":
            return step("*", x, number(-1))
        if op == "*":
            return step("^", x, number(2)) if x == y else step(op, *(args if x_varies else (y, x)))
        if op == "/" and y_varies:
            inverse = step("^", y, number(-1))
            return step("*", x, inverse) if x_varies else step("*", inverse, x)
        if op == "^" and y_varies:
            if not self._never_negative(node.args[0]):
                return step("power", x, y)
            if x_varies:
                return step("exp", step("*", y, step("log", x)))
            return step("exp", step("*", y, number(np.log(self._values(x)))))
        if op in ("^", "sqrt", "log"):
            x, degree = self._aggregate(node.args[0], x)
            if op == "log":
                return step(op, x) if degree is None else step("*", step(op, x), number(degree))
            power = 0.5 if op == "sqrt" else self._values(y)
            return step("^", x, number(power if degree is None else power * degree))
        return step(op, *args)

    def _never_negative(self, expr: Expr) -> bool:
        return bool(np.all(enclose(expr, self._boxes)[0] >= 0))

    def _aggregate(self, expr: Expr, total: int) -> tuple[int, Any]:
        """Write a step as M^ρ for a concave mean M, and return both; or the step and None.

        A Cobb-Douglas product is a power of a geometric mean, and Σ a u^ρ with ρ < 1 of a CES mean.
        """
        exponents = list(self._powers.get(total, {}).values())
        if len(exponents) > 1 and all(np.all(p > 0) for p in exponents):
            degree = sum(exponents)
            if np.all(degree > _ONE) and self._never_negative(expr):
                return self._step("^", total, self._number(1 / degree)), degree
        terms, waiting = [], [total]
        while waiting:
            if self.steps[i := waiting.pop()].op == "+":
                waiting += self.steps[i].args
            else:
                terms.append(i)
        factors = [list(self._powers.get(term, {}).items()) for term in terms]
        if len(terms) < 2 or any(len(factor) != 1 for factor in factors):
            return total, None
        bases, powers = zip(*(factor[0] for factor in factors))
        rho = powers[0]
        usable = np.all((rho < 1) & (abs(rho) > 0.02))  # nearer 0, the sum's 1/ρth power overflows
        if not usable or any(np.any(p != rho) for p in powers) or not self._never_negative(expr):
            return total, None
        mean = self._step("^", total, self._number(1 / rho), value="ces")
        self.composites[mean] = Composite("ces", bases, tuple(terms), self._number(-1))
        return mean, rho

    def _note_composite(self, i: int) -> None:
        op, args, value, _ = self.steps[i]
        if op not in ("*", "/", "^", "log") or value == "ces":
            return
        powers, y = dict(self._powers.get(args[0], {args[0]: 1.0})), args[-1]
        if op == "^":
            powers = {base: p * self._values(y) for base, p in powers.items()}
        elif op == "*" and self.steps[y].axes:
            for base, p in self._powers.get(y, {y: 1.0}).items():
                powers[base] = powers.get(base, 0.0) + p
        if op != "log":
            self._powers[i] = powers
        if (op in ("*", "/") and not self.steps[y].axes) or (op != "*" and args[0] in powers):
            return  # it is as easily bounded by itself
        p = np.array(np.broadcast_arrays(*powers.values()))
        concave, convex = (p >= 0).all(0), (p <= 0).all(0)
        if op != "log":
            concave &= p.sum(0) <= _ONE
            convex |= ((p > 0).sum(0) == 1) & (p.sum(0) * _ONE >= 1)
        if np.any(concave | convex):
            curvature = self._number(np.where(concave, -1, np.where(convex, 1, 0)))
            exponents = tuple(self._number(power) for power in p)
            kind = "log" if op == "log" else "product"
            self.composites[i] = Composite(kind, tuple(powers), exponents, curvature)

    def _groups(self) -> Flags:
        """(groups, d): sets of variables that can be chosen apart, as the function is their sum."""
        d = len(self.space.axes)
        linked = np.eye(d, dtype=bool) | self.deters
        tied = [self.steps[test].axes for test in self.tests]
        for op, args, _, axes in self.steps:
            if op not in ("+", "-", "/") and not (op == "*" and not self.steps[args[1]].axes):
                tied.append(axes)
        for axes in tied:
            joined = linked[list(axes)].any(0)
            linked[joined] |= joined
        return np.unique(linked, axis=0)
