"""Labels and list parameters in formulas. A label is its place in its grid: 0, 1, 2, ..."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from mhsolve.errors import ProblemError, did_you_mean, refusal
from mhsolve.formula.expression import Expr, apply, as_expr, lookup
from mhsolve.formula.parser import is_name
from mhsolve.spec.problem import Grid

COMPARISONS = ("<", "<=", "==", "!=")
Labels = Mapping[str, Sequence[str]]  # of each variable that has them
Entries = tuple[float, ...] | Mapping[str, float]  # a list parameter, in order or by label

_WORDS = re.compile(r"[^\W\d]\w*(?:[-/ ]\w+)*")


def are_labels(entry: Any, parameters: Collection[str]) -> bool:
    """Whether this is a list of words, none of which could be a formula of the parameters."""

    def is_label(text: Any) -> bool:
        if not isinstance(text, str) or not _WORDS.fullmatch(text):
            return False
        words = set(re.findall(r"\w+", text))
        is_phrase = " " in text and not words & {"and", "or", "not"}
        return is_phrase or not any(word in parameters or word in ("pi", "π") for word in words)

    return isinstance(entry, list) and bool(entry) and all(map(is_label, entry))


def spellings(labels: Labels) -> list[str]:
    """The names by which a formula may refer to the labels. Any label may be put in quotes."""
    words = [word for words in labels.values() for word in words]
    return [*filter(is_name, words), *(f"'{word}'" for word in words)]


def without_labels(
    expr: Expr, labels: Labels, names: Collection[str], place: str, value_of: str = ""
) -> Expr:
    """The formula with labels as numbers. `names` are the declared ones, and `value_of` is the
    variable whose value the formula gives, if any."""

    def is_word(node: Expr) -> bool:
        """A label, a variable that has labels, or a choice between such."""
        if node.op == "where":
            return is_word(node.args[1]) or is_word(node.args[2])
        return node.op == "name" and (node.value in labels or node.value not in names)

    def placed(node: Expr, variable: str) -> Expr:
        """The place of the node's label among the variable's."""
        own = labels[variable]
        if node.op == "where":
            return apply("where", node.args[0], *(placed(arg, variable) for arg in node.args[1:]))
        if node.op == "name" and node.value in labels:
            other = labels[node.value]
            if other == own:
                return node
            places = [own.index(word) if word in own else -1 for word in other]
            if max(places) >= 0:
                return lookup(node, range(len(other)), places)
        elif node.op == "name" and (word := node.value.strip("'")) in own:
            return as_expr(own.index(word))
        raise refusal(place, f"{variable} can only be one of its labels: {', '.join(own)}.")

    def visit(node: Expr, args: list[Expr]) -> Expr:
        if node.op == "entry" or not args:
            return node
        variables = [arg.value for arg in args if arg.op == "name" and arg.value in labels]
        if node.op in COMPARISONS and variables and all(arg.op != "constant" for arg in args):
            return apply(node.op, *(placed(arg, variables[0]) for arg in args))
        for arg in args[:1] if node.op == "where" else args:
            if is_word(arg):
                raise _not_a_number(arg, labels, names, place)
        return apply(node.op, *args)

    found = expr.fold(visit)
    if value_of in labels:
        return placed(found, value_of)
    if is_word(found):
        raise _not_a_number(found, labels, names, place)
    return found


def _not_a_number(node: Expr, labels: Labels, names: Collection[str], place: str) -> ProblemError:
    name = next(
        leaf.value
        for leaf in reversed(node.nodes)
        if leaf.op == "name" and (leaf.value in labels or leaf.value not in names)
    )
    if name in labels:
        variable, cause = name, f"{name} has labels ({', '.join(labels[name])}), not numbers"
    else:
        variable = next(v for v, words in labels.items() if name.strip("'") in words)
        cause = f"{name} is a label of {variable}, not a number"
    first = labels[variable][0]
    test = f"{variable} == {first if is_name(first) else repr(first)}"
    return refusal(
        place,
        f"{cause}. Compare them, as in where({test}, 0, 1); or give a list parameter a number "
        f"for each, and write NAME[{variable}].",
    )


def without_entries(
    expr: Expr, lists: Mapping[str, Entries], grids: Mapping[str, Grid], place: str
) -> Expr:
    """The formula with each `cost[care]` as a function of `care`."""

    def visit(node: Expr, args: list[Expr]) -> Expr:
        if node.op != "entry":
            return apply(node.op, *args) if args else node
        values, name = lists[node.value], args[0].value
        if name not in grids:
            raise refusal(
                place,
                f"the index in {node.value}[{name}] must be a variable on a grid or a list, and "
                f"not a range of pay or a continuous one. {did_you_mean(name, grids)}",
            )
        points = grids[name].points
        if isinstance(values, Mapping):
            values = _in_order(values, node.value, grids[name], place)
        if len(values) != len(points):
            raise refusal(
                place,
                f"{node.value} has {len(values)} entries, but {name} has {len(points)} points. "
                f"Give {node.value} one for each.",
            )
        order = np.argsort(points)
        return lookup(args[0], points[order], np.array(values)[order])

    return expr.fold(visit)


def _in_order(entries: Mapping[str, float], name: str, grid: Grid, place: str) -> tuple[float, ...]:
    keys = grid.labels or [f"{point:.10g}" for point in grid.points.tolist()]
    if not grid.labels:
        entries = {key.removesuffix(".0"): value for key, value in entries.items()}
    if entries.keys() != set(keys):
        raise refusal(
            place,
            f"{name} has entries for {', '.join(entries)}, but the values of {grid.name} are "
            f"{', '.join(keys)}. Give {name} one for each.",
        )
    return tuple(entries[key] for key in keys)
