"""The first best beside a contract: what hiding the action, or the type, changes."""

from __future__ import annotations

from typing import TYPE_CHECKING

from mhsolve.report.document import (
    Heading,
    Paragraph,
    Piece,
    Table,
    number,
    omitted,
    point,
    thinned,
)
from mhsolve.report.headline import VALUE_DIGITS, utilities
from mhsolve.report.noise import cleaned, variables
from mhsolve.report.schedule import Row, grouped, mean_of

if TYPE_CHECKING:
    from mhsolve.result import Result
    from mhsolve.spec.problem import Problem


def beside_first_best(result: Result, first: Result, problem: Problem) -> list[Piece]:
    both = (result, first)
    values = [cleaned(one.objective, one.objective_scale) for one in both]
    rows = [
        ["status", result.status, first.status],
        ["objective", *(number(value, VALUE_DIGITS) for value in values)],
    ]
    if result.objective is not None and first.objective is not None:
        loss = cleaned(first.objective - result.objective, first.objective_scale)
        rows.append(["shortfall from the first best", number(loss), ""])
    if problem.principal is not None:
        sides = zip(("agent", "principal"), *(utilities(one, problem) for one in both))
        rows += [[f"{side}'s utility", number(own), number(best)] for side, own, best in sides]
    means, choices = (
        [_means(one, problem) for one in both],
        [_choices(one, problem) for one in both],
    )
    events = list(choices[0] | choices[1])
    shown = thinned(events)
    rows += [[name, *(own.get(name, "-") for own in means)] for name in means[0] | means[1]]
    rows += [[name, *(own.get(name, "-") for own in choices)] for name in shown]
    return [
        Heading("Beside the first best"),
        Table(["", "this contract", "first best"], rows, "lrr"),
        Paragraph("In the first best nothing is hidden, and pay need follow no formula.", True),
        *omitted(len(shown), len(events), "conditional means", "csv"),
    ]


def _means(result: Result, problem: Problem) -> dict[str, str]:
    if not result.contract or problem.clubs:  # whose means count a club once for each member
        return {}
    columns = variables(problem, result.contract)
    roles = (problem.action, problem.input, problem.output, problem.choice)
    return {
        f"E[{grid.name}]": number(cleaned(mean, abs(columns[grid.name]).max()))
        for role in roles
        for grid in role.grids
        if not grid.labels and (mean := result.expected.get(grid.name)) is not None
    } | {
        f"P({grid.name} = {label})": number(_chance(result.contract, grid.name, label))
        for grid in problem.action.grids
        for label in grid.labels
    }


def _chance(rows: list[Row], name: str, label: str) -> float:
    weights = [(row["probability"], row["at"][name] == label) for row in rows]
    return sum(p for p, taken in weights if taken) / sum(p for p, _ in weights)


def _choices(result: Result, problem: Problem) -> dict[str, str]:
    """The mean of each choice, given the job, the type and the output."""

    def event(row: Row) -> str:
        who = [f"{key} {row[key]}" for key in ("job", "type") if key in row]
        output = point({name: row["at"][name] for name in problem.output.names})
        return ", ".join(filter(None, [*who, output]))

    events = grouped((row for row in result.contract if row["probability"]), event)
    return {
        f"E[{grid.name} | {given}]": number(cleaned(mean_of(rows, grid.name), grid.points.max()))
        for grid in problem.choice.grids
        if not grid.labels
        for given, rows in events.items()
    }
