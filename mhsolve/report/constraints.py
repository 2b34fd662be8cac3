"""The lines of the user's `[constraints]` that bind, with their prices. Every model shows them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from mhsolve.report.document import Heading, Paragraph, Piece, number, omitted, point, table

if TYPE_CHECKING:
    from mhsolve.spec.problem import Problem

_MOST_ROWS = 6  # of one constraint


def stated_constraints(
    problem: Problem, multipliers: Mapping[str, Any], several: bool
) -> list[Piece]:
    """`several` says that the contract has more than one recommendation."""
    prices = multipliers.get("constraints", {})
    rows, notes, slack = [], [], []
    for constraint in problem.constraints:
        name, found = constraint.name, prices.get(constraint.name)
        if isinstance(found, list) and found:
            dearest = sorted(found, key=lambda row: -abs(row["multiplier"]))[:_MOST_ROWS]
            rows += [
                [name, _where(row, several), number(row["multiplier"])]
                for row in found
                if row in dearest
            ]
            notes += omitted(len(dearest), len(found), f"places where {name} binds, the dearest")
        elif found:
            rows.append([name, "on average", number(found)])
        elif found is not None:
            slack.append(name)
    if slack:
        notes.append(Paragraph(f"With a price of 0: {', '.join(slack)}.", aside=bool(rows)))
    if always := [c.name for c in problem.constraints if c.kind == "always"]:
        text = f"Holding in every outcome, and so without a price: {', '.join(always)}."
        notes.append(Paragraph(text, aside=bool(rows or notes)))
    binding = [table(["constraint", "binds", "price"], rows)] if rows else []
    return [Heading("Stated constraints"), *binding, *notes] if binding or notes else []


def _where(row: Mapping[str, Any], several: bool) -> str:
    words = [f"at {point(row['at'])}"] if row.get("at") else []
    if "to" in row:
        words = [f"from {point(row['at'])} to {point(row['to'])}"]
    if several and row.get("recommended"):
        words.append(f"under {point(row['recommended'])}")
    if "club" in row:
        words.append(f"in club {row['club'] + 1}")
    words += [f"{key} {row[key]}" for key in ("job", "type") if key in row]
    return ", ".join(words)
