"""The contract, grouped by recommended action."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from mhsolve.arrays import Floats
from mhsolve.models.moral_hazard import measures
from mhsolve.report.document import (
    Facts,
    Heading,
    Paragraph,
    Piece,
    number,
    omitted,
    point,
    table,
)
from mhsolve.report.headline import formulation_words
from mhsolve.report.noise import cleaned, variables
from mhsolve.report.schedule import Lotteries, Row, by_variables, mean_of, prices, total

if TYPE_CHECKING:
    from mhsolve.models.moral_hazard.result import MoralHazardResult
    from mhsolve.result import Result
    from mhsolve.spec.problem import Grid, Problem

_MOST_ACTIONS = 6


def stated(problem: Problem) -> str:
    return ", ".join(["moral hazard", *formulation_words(problem)])


def objective(problem: Problem) -> str:
    return f"the {problem.formulation.objective}'s expected utility"


def sweep_columns(problem: Problem) -> list[tuple[str, ...]]:
    if problem.pay_rule is not None:
        return [*(("terms", name) for name in problem.pay_rule.terms), ("loss",)]
    row = "participation" if problem.formulation.objective == "principal" else "resources"
    return [("recommended",), ("multipliers", row)]


def body(result: MoralHazardResult, problem: Problem) -> list[Piece]:
    return [*_terms(result, problem), *contract_and_prices(result, problem)]


def contract_and_prices(result: Result, problem: Problem) -> list[Piece]:
    coupling = {
        name.replace("_", " "): price
        for name, price in result.multipliers.items()
        if name not in ("incentives", "constraints")
    }
    return [
        *_contract(result, problem),
        *prices(coupling, result.multipliers["incentives"]),
    ]


def _terms(result: MoralHazardResult, problem: Problem) -> list[Piece]:
    if problem.pay_rule is None:
        return []
    rows = [
        [name, *map(number, (cleaned(result.terms[name], high - low), low, high))]
        for name, (low, high) in problem.pay_rule.terms.items()
    ]
    loss = number(cleaned(result.loss, result.objective_scale))
    lines = [("Pay", f"{name} = {rule.text}") for name, rule in problem.pay_rule.pay.items()]
    lines.append(("Loss", f"{loss} against the bound, which is for unrestricted pay"))
    terms = [table(["term", "value", "min", "max"], rows)] if rows else []
    return [Heading("Terms"), Facts(lines), *terms]


def _contract(result: Result, problem: Problem) -> list[Piece]:
    told, outputs = (*problem.action.names, *problem.input.names), problem.output.names
    promised = [grid for grid in problem.promise.grids if grid.name in result.contract[0]["at"]]
    pay = Lotteries([*problem.choice.grids, *promised], result.continuous)
    actions = Lotteries([*problem.action.grids, *problem.input.grids], result.continuous)
    every = sorted(by_variables(result.contract, told).values(), key=total, reverse=True)
    shown = every[:_MOST_ACTIONS]
    points = [{name: rows[0]["at"][name] for name in told} for rows in shown]

    pieces: list[Piece] = []
    for rows, at, mark in zip(shown, points, actions.marks(points)):
        mass, (ratios, meaning) = total(rows), _likelihood(result, problem, at)
        chance = f", with probability {number(mass)}{mark}" if len(every) > 1 else ""
        header, events = [*outputs, "probability"], []
        for output, draws in by_variables(rows, outputs).items():
            events.append(([*output, total(draws) / mass if mass else None], draws))
            if ratios is not None:
                events[-1][0].append(ratios[measures.position(problem.output, draws[0]["at"])])
        if ratios is not None:
            header.append("likelihood ratio")
        pieces.append(Heading(f"Recommend {point(at)}{chance}" if at else "The contract"))
        pieces += pay.schedule(header, events, "outputs")
        if ratios is not None:
            pieces.append(Paragraph(f"The likelihood ratio is {meaning}.", aside=True))
        if rows is shown[-1]:
            pieces += pay.footnote(problem.choice.names) + actions.footnote(())
        if mass:
            pieces += _averages(problem, rows, has_future=bool(promised))
    return pieces + omitted(len(shown), len(every), "recommendations, likeliest first", "csv")


def _likelihood(result: Result, problem: Problem, told: Row) -> tuple[Floats | None, str]:
    """The ratios that pay responds to under one recommendation, and their definition."""
    binding = [row for row in result.multipliers["incentives"] if row.get("recommended") == told]
    if not binding or problem.types or problem.state.grids or not problem.action.grids:
        return None, ""
    q, (first, *others) = ", ".join(problem.output.names), problem.action.grids
    if first.name in result.continuous and not others:
        return measures.scores(problem, told), f"the slope of log p({q}) in {first.name}"
    deviation = max(binding, key=lambda row: row["multiplier"]).get("deviation")
    own = {name: told[name] for name in problem.action.names}
    if not deviation or deviation == own:
        return None, ""
    meaning = f"p({q} | {point(deviation)}) / p({q} | {point(own)})"
    return measures.likelihood_ratios(problem, told, deviation), meaning


def _averages(problem: Problem, rows: list[Row], has_future: bool) -> list[Piece]:
    """Where promises carry some of the risk, this period's pay has no premium of its own."""
    columns = variables(problem, rows)

    def means(grids: Sequence[Grid]) -> str:
        names = [grid.name for grid in grids if not grid.labels]
        return point({n: cleaned(mean_of(rows, n), abs(columns[n]).max()) for n in names})

    lines = [
        ("Expected output", means(problem.output.grids)),
        ("Expected pay", means(problem.choice.grids)),
    ]
    chances = [row["probability"] for row in rows]
    if not (has_future or problem.types) and (risk := measures.risk(problem, columns, chances)):
        size = abs(columns[problem.choice.names[0]]).max()
        sure, premium = (number(cleaned(figure, size)) for figure in risk)
        lines += [("Certainty equivalent", sure), ("Risk premium", premium)]
    lines = [line for line in lines if line[1]]
    return [Facts(lines)] if lines else []
