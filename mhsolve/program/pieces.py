"""Kinks, jumps and tests, as smooth formulas whose signs a search can hold."""

from __future__ import annotations

from collections.abc import Collection

from mhsolve.formula.calculus import breaks
from mhsolve.formula.expression import Expr, apply
from mhsolve.program.region import Region, conjuncts

_TESTS = ("<", "<=", "==", "!=", "where")
_OUT_OF_REACH = 1e100  # the margin of a test that no choice can change


def switches(formula: Expr, names: Collection[str]) -> list[Expr]:
    """The formula is smooth in these names for as long as none of these passes through zero."""
    found = []
    for node in breaks(formula, names):
        x, y = node.args[0], node.args[-1]
        if node.op == "floor":
            found += [x - node, node + 1 - x]
        elif node.op in ("abs", "sign"):
            found.append(x)
        elif node.op not in ("where", "lookup") and x.op not in _TESTS[:4]:
            found.append(x - y)
    return found


def margins(region: Region | None) -> list[Expr]:
    """Formulas that are all positive where a choice is allowed. None are needed for a box."""
    if region is None or region.is_box:
        return []
    found, names = [], frozenset(region.space.free_names)
    for test in (test for r in region.requirements for test in conjuncts(r.test)):
        if not test.names & names:
            continue
        if test.op == "==" and test.args[0].op not in _TESTS:
            found += [test.args[0] - test.args[1], test.args[1] - test.args[0]]
        else:
            found.append(test.fold(lambda node, inner: _margin(node, inner, names)))
    return found


def _margin(node: Expr, inner: list[Expr], names: frozenset[str]) -> Expr:
    """By how much the node holds, taken as a test. `inner` has the same for its arguments."""
    if not node.names & names:
        return apply("where", node, _OUT_OF_REACH, -_OUT_OF_REACH)
    if node.op in ("<", "<="):
        return node.args[1] - node.args[0]
    if node.op in ("==", "!="):
        x, y = node.args
        differs = inner[0] if x.op in _TESTS and y.equals(0) else apply("abs", x - y)
        return differs if node.op == "!=" else -differs
    if node.op != "where":
        return apply("abs", node)
    test, yes, no = inner
    if node.args[2].equals(0):  # and
        return apply("min", test, yes)
    if node.args[1].equals(1):  # or
        return apply("max", test, no)
    return apply("where", node.args[0], yes, no)
