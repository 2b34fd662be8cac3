"""`[constraints]`: the user's own, each a line `KIND.NAME = "formula"`."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any

from mhsolve.constraint_kinds import KINDS
from mhsolve.errors import refusal
from mhsolve.formula.expression import Expr
from mhsolve.spec.labels import COMPARISONS
from mhsolve.spec.problem import Constraint
from mhsolve.spec.reader import Section, describe, is_test, needed


def read_constraints(
    section: Section, names: Collection[str], refused: Mapping[str, str] | None
) -> tuple[Constraint, ...]:
    """`names` may be used in the formulas. `refused` says why the model cannot use a kind."""
    reader, refused = section.reader, refused or {}
    kinds = [kind for kind in KINDS if kind not in refused]
    kindless = {
        name: f"a constraint needs a kind, as in always.{name} = {describe(text)}. Choose from: "
        f"{', '.join(kinds)}."
        for name, text in section.entries.items()
        if isinstance(text, str) and name not in KINDS
    }
    section.allow(kinds, {**kindless, **refused})
    found: dict[str, Constraint | None] = {}
    for kind in [kind for kind in section.entries if kind in kinds]:
        if not isinstance(section.entries[kind], dict):
            example = f'{kind}.NAME = "{KINDS[kind].example}"'
            reader.fail(section.at(kind), f"the constraint needs a name, as in {example}.")
            continue
        for name, text in section.entries[kind].items():
            place = f"{section.at(kind)}.{name}"
            if name in found:
                reader.fail(place, f"another constraint is named '{name}'. Rename one of them.")
            found[name] = reader.attempt(_constraint, section, kind, name, text, names)
    return tuple(needed(constraint) for constraint in found.values())


def _constraint(
    section: Section, kind: str, name: str, text: Any, names: Collection[str]
) -> Constraint:
    reader, place = section.reader, f"{section.at(kind)}.{name}"
    expr = reader.parse(text, place)
    if KINDS[kind].form == "test" and not is_test(expr):
        raise refusal(place, f'{describe(text)} is not a test. Compare two values, as in "c <= q".')
    if KINDS[kind].form == "value" and expr.op in COMPARISONS:
        raise refusal(
            place,
            f'{describe(text)} is a test. Give a value, such as "c"; for the '
            "chance that a test holds, write where(TEST, 1, 0).",
        )
    if KINDS[kind].form == "inequality":
        expr = _slack(expr, text, place, kind)
    rule = "a constraint may use only parameters and the variables of [grids]"
    return Constraint(kind, name, reader.finished(expr, text, place, names, rule))


def _slack(expr: Expr, text: Any, place: str, kind: str) -> Expr:
    """The greater side of an inequality, less the lesser."""
    if expr.op == "<=":
        lesser, greater = expr.args
        return greater - lesser
    if not expr.names:
        cause = "has no variable in it. Compare a formula of the variables with its limit."
    elif expr.op == "<":
        cause = "is strict, and an expectation can come as close as it likes. Write <= or >=."
    elif expr.op == "==":
        cause = "is an equation. Give it as two constraints, one with <= and one with >=."
    elif expr.op == "where" and is_test(expr):
        cause = "joins several tests. Give each its own line, with one <= or >=."
    else:
        cause = f'is not an inequality. Write one with <= or >=, as in "{KINDS[kind].example}".'
    raise refusal(place, f"{describe(text)} {cause}")
