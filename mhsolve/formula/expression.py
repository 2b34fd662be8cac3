"""The tree of a formula, and its evaluation on arrays.

Every traversal is a loop over `Expr.nodes`, so a long formula cannot exhaust the stack, and a
subtree that is shared is computed once.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")


def _elementwise(function: Callable[[float], float]) -> Callable[[Any], Any]:
    """Lift a function of `math`, which spares every run the import of scipy.special."""

    def guarded(x: float) -> float:
        try:
            return function(x)
        except (ValueError, OverflowError):
            return math.inf

    return np.vectorize(guarded, otypes=[float])


def _polygamma(order: Any, x: Any) -> Any:
    from scipy.special import polygamma

    return polygamma(int(order), x)


def _truth(test: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """A test as 1 or 0. It is undefined where an operand is, so that NaN cannot hide in it."""
    return lambda x, y: np.where(np.isnan(x) | np.isnan(y), np.nan, test(x, y))


def _where(test: Any, yes: Any, no: Any) -> Any:
    return np.where(np.isnan(test), np.nan, np.where(test != 0, yes, no))


OPERATIONS: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "neg": np.negative,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "log": np.log,
    "expm1": np.expm1,
    "log1p": np.log1p,
    "abs": np.abs,
    "sign": np.sign,
    "floor": np.floor,
    "tanh": np.tanh,
    "min": np.minimum,
    "max": np.maximum,
    "lgamma": _elementwise(math.lgamma),
    "erfc": _elementwise(math.erfc),
    "polygamma": _polygamma,
    "<": _truth(np.less),
    "<=": _truth(np.less_equal),
    "==": _truth(np.equal),
    "!=": _truth(np.not_equal),
    "where": _where,
    "lookup": lambda x, table: np.interp(x, table[0], table[1]),
}
# On Python's floats these give what NumPy does, in a tenth of the time.
_NEVER_WARN: dict[str, Callable[..., float]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "neg": operator.neg,
    "==": lambda x, y: math.nan if math.isnan(x) or math.isnan(y) else x == y,
}


@dataclass(frozen=True, eq=False, repr=False)
class Expr:
    """A constant, a name, or one of OPERATIONS applied to `args`."""

    op: str
    args: tuple[Expr, ...] = ()
    value: Any = None  # the constant, or the name

    @cached_property
    def nodes(self) -> list[Expr]:
        """The distinct nodes of the tree, each after its arguments."""
        done: dict[Expr, None] = {}
        stack = [self]
        while stack:
            waiting = [arg for arg in stack[-1].args if arg not in done]
            if waiting:
                stack += reversed(waiting)
            else:
                done[stack.pop()] = None
        return list(done)

    @cached_property
    def names(self) -> frozenset[str]:
        return frozenset(node.value for node in self.nodes if node.op == "name")

    @cached_property
    def _tape(self) -> list[tuple[str, Any, list[int], list[int]]]:
        """Per node: operation, value, the arguments' positions, and those now finished with."""
        position = {node: i for i, node in enumerate(self.nodes)}
        last_use = {arg: node for node in self.nodes for arg in node.args}
        return [
            (
                node.op,
                node.value,
                [position[arg] for arg in node.args],
                [position[arg] for arg in node.args if last_use[arg] is node],
            )
            for node in self.nodes
        ]

    def fold(self, visit: Callable[[Expr, list[T]], T]) -> T:
        """Combine results from the leaves up: `visit(node, results of its arguments)`."""
        results: dict[Expr, T] = {}
        for node in self.nodes:
            results[node] = visit(node, [results[arg] for arg in node.args])
        return results[self]

    def __call__(self, values: Mapping[str, Any]) -> Any:
        """Evaluate with broadcasting. What is undefined comes out as NaN or infinity."""
        results: list[Any] = []
        with np.errstate(all="ignore"):
            for op, value, args, spent in self._tape:
                if args:
                    results.append(OPERATIONS[op](*[results[i] for i in args]))
                    for i in spent:
                        results[i] = None
                else:
                    results.append(values[value] if op == "name" else value)
        return results[-1]

    def substitute(self, values: Mapping[str, Expr | float]) -> Expr:
        """Replace names, and compute whatever that makes constant."""

        def visit(node: Expr, args: list[Expr]) -> Expr:
            if node.op == "name" and node.value in values:
                return as_expr(values[node.value])
            return apply(node.op, *args) if args else node

        return self.fold(visit)

    def equals(self, number: float) -> bool:
        return self.op == "constant" and bool(self.value == number)

    def __reduce__(self) -> tuple[Any, ...]:
        # Flat, since pickle recurses and a long sum is a deep tree.
        return _from_tape, ([step[:3] for step in self._tape],)

    def __add__(self, other: Expr | float) -> Expr:
        return apply("+", self, other)

    def __radd__(self, other: float) -> Expr:
        return apply("+", other, self)

    def __sub__(self, other: Expr | float) -> Expr:
        return apply("-", self, other)

    def __rsub__(self, other: float) -> Expr:
        return apply("-", other, self)

    def __mul__(self, other: Expr | float) -> Expr:
        return apply("*", self, other)

    def __rmul__(self, other: float) -> Expr:
        return apply("*", other, self)

    def __truediv__(self, other: Expr | float) -> Expr:
        return apply("/", self, other)

    def __rtruediv__(self, other: float) -> Expr:
        return apply("/", other, self)

    def __pow__(self, other: Expr | float) -> Expr:
        return apply("^", self, other)

    def __neg__(self) -> Expr:
        return apply("neg", self)


def _from_tape(tape: list[tuple[str, Any, list[int]]]) -> Expr:
    nodes: list[Expr] = []
    for op, value, args in tape:
        nodes.append(Expr(op, tuple(nodes[i] for i in args), value))
    return nodes[-1]


def as_expr(value: Expr | float) -> Expr:
    return value if isinstance(value, Expr) else Expr("constant", value=float(value))


def variable(name: str) -> Expr:
    return Expr("name", value=name)


def lookup(x: Expr, points: Any, values: Any) -> Expr:
    """The function that takes `values` at the ascending `points`."""
    return Expr("lookup", (x, Expr("table", value=np.array([points, values]))))


def apply(op: str, *operands: Expr | float) -> Expr:
    """The node for an operation, computed at once where its operands allow."""
    args = tuple([x if isinstance(x, Expr) else as_expr(x) for x in operands])
    values = [arg.value for arg in args if arg.op == "constant"]
    if len(values) == len(args):
        if op in _NEVER_WARN:
            return as_expr(_NEVER_WARN[op](*values))
        with np.errstate(all="ignore"):
            return as_expr(OPERATIONS[op](*values))
    if op == "where" and args[0].op == "constant" and not math.isnan(args[0].value):
        return args[1] if args[0].value else args[2]
    return Expr(op, args)
