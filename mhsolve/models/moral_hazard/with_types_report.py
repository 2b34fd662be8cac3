"""What the summary says of types: a line for each, and the lies that bind."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

from mhsolve.report.document import (
    Heading,
    Paragraph,
    Piece,
    number,
    omitted,
    point,
    table,
    thinned,
)
from mhsolve.report.noise import cleaned, term_size
from mhsolve.report.schedule import Row, grouped, prices

if TYPE_CHECKING:
    from mhsolve.models.moral_hazard.result import MoralHazardResult
    from mhsolve.spec.problem import Problem

_MOST_MEANS = 3  # that fit in the table of types


def means_shown(problem: Problem) -> list[str]:
    """The variables whose mean describes what a type does and gets."""
    roles = (problem.action, problem.input, problem.choice)
    return [grid.name for role in roles for grid in role.grids if not grid.labels]


def by_type(result: MoralHazardResult, problem: Problem) -> list[Piece]:
    shown, names = thinned(list(result.types.items())), means_shown(problem)[:_MOST_MEANS]
    contracts, rows = grouped(result.contract, lambda row: row["type"]), []
    for name, own in shown:
        sizes = (term_size(u, problem, contracts[name]) for u in (problem.agent, problem.principal))
        figures = map(cleaned, (own["utility"], own["payment"]), sizes)
        rows.append(
            [name, own["mass"], *(own["expected"][n] for n in names), *map(number, figures)]
        )
    return [
        Heading("Types"),
        table(["type", "mass", *(f"E[{name}]" for name in names), "utility", "payment"], rows),
        Paragraph("A payment is the principal's expected utility from one of that type.", True),
        *omitted(len(shown), len(result.types), "types"),
    ]


def type_prices(
    result: MoralHazardResult, problem: Problem, temptation: Callable[[Row], str]
) -> list[Piece]:
    """`temptation` names a constraint on one who has told the truth about his type."""
    found = result.multipliers
    coupling = {f"participation of {name}": x for name, x in found.get("participation", {}).items()}
    coupling = {name: price for name, price in coupling.items() if price}
    if "resources" in found:
        coupling["resources"] = found["resources"]

    def named(row: Row) -> str:
        if "claims" not in row:
            return f"{row['type']}: {temptation(row)}"
        words = f"{row['type']} does not claim to be {row['claims']}"
        if not row["then"]:
            return words
        then = max(row["then"], key=lambda step: step["multiplier"])
        moved = {n: x for n, x in then["deviation"].items() if x != then["recommended"][n]}
        steps = [f"take {point(moved)}"] * bool(moved) + ["misreport"] * ("misreports" in then)
        return f"{words}, then {' and '.join(steps)}"

    return prices(coupling, found["incentives"], named)
