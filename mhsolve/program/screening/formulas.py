"""What the form of a formula shows: its summands, and the index that it rises with."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from functools import reduce
from typing import NamedTuple

import numpy as np

from mhsolve.arrays import Floats
from mhsolve.formula.calculus import ZERO, Interval, enclose, plus
from mhsolve.formula.expression import Expr, apply, variable

INDEX = "the index"  # no name in a problem file has a space


def summands(expr: Expr, choices: Collection[str], whole: Collection[Expr] = ()) -> list[Expr]:
    """Formulas that add up to this one. A factor that is free of the choice is multiplied in."""

    def visit(node: Expr, args: list[list[Expr]]) -> list[Expr]:
        varies = [not arg.names.isdisjoint(choices) for arg in node.args]
        if not any(varies) or node in whole:
            return [node]
        if node.op == "+":
            return args[0] + args[1]
        if node.op == "-":
            return args[0] + [-term for term in args[1]]
        if node.op == "neg":
            return [-term for term in args[0]]
        if node.op in ("*", "/") and not varies[1]:
            return [apply(node.op, term, node.args[1]) for term in args[0]]
        if node.op == "*" and not varies[0]:
            return [node.args[0] * term for term in args[1]]
        return [node]

    return expr.fold(visit)


def total(terms: Iterable[Expr]) -> Expr:
    return reduce(plus, terms, ZERO)


def linked(choices: tuple[str, ...], formulas: Iterable[Expr]) -> list[list[int]]:
    """The choices' positions, in the smallest groups such that no formula spans two."""
    group = np.arange(len(choices))
    for formula in formulas:
        touched = group[[name in formula.names for name in choices]]
        if len(touched):
            group[np.isin(group, touched)] = touched.min()
    return [np.flatnonzero(group == number).tolist() for number in np.unique(group)]


class Ordinal(NamedTuple):
    """A utility as outer(index), where outer rises. Both may use the types' parameters."""

    outer: Expr  # of INDEX
    inner: Expr  # the index


def ordinal(
    utility: Expr, box: Mapping[str, Interval], traits: Mapping[str, Floats]
) -> Ordinal | None:
    """The innermost index that ranks sure bundles as the utility does, if it is any simpler.

    So c − y² ranks them for log(c − y²). It is defined where the utility is not, and there it is
    below any value at which the utility is, so it agrees that such a lie is not open.
    """
    found, node, outer = None, utility, variable(INDEX)
    direction, bent = np.ones(1), False
    while len(inner := [i for i, a in enumerate(node.args) if a.names & box.keys()]) == 1:
        (position,) = inner
        argument, other = node.args[position], node.args[position - 1]
        number = np.nan if other is argument else other(traits)
        partial = node.op in ("log", "log1p", "sqrt", "^")  # undefined below some point
        if node.op in ("+", "log", "log1p", "sqrt", "exp", "expm1") or (node.op, position) == (
            "-",
            0,
        ):
            slope = np.ones(1)
        elif node.op in ("neg", "-"):
            slope = -np.ones(1)
        elif node.op == "*" or (node.op in ("/", "^") and position == 0):
            slope = np.sign(number)
        else:
            break
        direction = direction * slope
        if not (abs(direction) == 1).all() or (partial and not (direction > 0).all()):
            break
        if node.op == "^" and np.any(number % 1 == 0):  # a whole power is defined below zero too
            exact = {name: (values, values) for name, values in traits.items()}
            if not np.all(enclose(argument, {**exact, **box})[0] >= 0):
                break
        operands = [variable(INDEX) if i == position else a for i, a in enumerate(node.args)]
        bent = bent or partial or node.op in ("exp", "expm1")
        outer, node = outer.substitute({INDEX: apply(node.op, *operands)}), argument
        if bent and (direction > 0).all():
            found = Ordinal(outer, node)
        elif bent and (direction < 0).all():
            found = Ordinal(outer.substitute({INDEX: -variable(INDEX)}), -node)
    return found
