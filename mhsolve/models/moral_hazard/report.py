"""The contract, grouped by recommended action."""

from __future__ import annotations

from mhsolve.models.moral_hazard.result import MoralHazardResult
from mhsolve.report.document import (
    Facts,
    Heading,
    Piece,
    number,
    omitted,
    point,
    table,
)
from mhsolve.report.headline import formulation_words
from mhsolve.report.schedule import Lotteries, by_variables, prices, total
from mhsolve.result import Result
from mhsolve.spec.problem import Problem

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
    coupling = {n.replace("_", " "): x for n, x in result.multipliers.items() if n != "incentives"}
    return [
        *_contract(result, problem),
        *prices(coupling, result.multipliers["incentives"]),
    ]


def _terms(result: MoralHazardResult, problem: Problem) -> list[Piece]:
    if problem.pay_rule is None:
        return []
    rows = [[name, result.terms[name], *ends] for name, ends in problem.pay_rule.terms.items()]
    loss = f"{number(result.loss)} against the bound, which is for unrestricted pay"
    lines = [("Pay", f"{name} = {rule.text}") for name, rule in problem.pay_rule.pay.items()]
    terms = table(["term", "value", "min", "max"], rows)
    return [Heading("Terms"), Facts([*lines, ("Loss", loss)]), *[terms] * bool(rows)]


def _contract(result: Result, problem: Problem) -> list[Piece]:
    told, outputs = (*problem.action.names, *problem.input.names), problem.output.names
    promised = [grid for grid in problem.promise.grids if grid.name in result.contract[0]["at"]]
    pay = Lotteries([*problem.choice.grids, *promised], result.continuous)
    actions = Lotteries([*problem.action.grids, *problem.input.grids])
    every = sorted(by_variables(result.contract, told).values(), key=total, reverse=True)
    shown = every[:_MOST_ACTIONS]
    points = [{name: rows[0]["at"][name] for name in told} for rows in shown]

    pieces: list[Piece] = []
    for rows, at, mark in zip(shown, points, actions.marks(points)):
        mass = total(rows)
        chance = f", with probability {number(mass)}{mark}" if len(every) > 1 else ""
        events = [
            ([*output, total(draws) / mass if mass else None], draws)
            for output, draws in by_variables(rows, outputs).items()
        ]
        pieces.append(Heading(f"Recommend {point(at)}{chance}"))
        pieces += pay.schedule([*outputs, "probability"], events, "outputs")
    pieces += omitted(len(shown), len(every), "recommendations, likeliest first", "csv")
    return pieces + pay.footnote(problem.choice.names) + actions.footnote(())
