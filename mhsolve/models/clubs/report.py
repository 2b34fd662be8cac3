"""The clubs that form, their members and pay, and the prices that support them."""

from __future__ import annotations

from typing import TYPE_CHECKING

from mhsolve.report.document import (
    Facts,
    Heading,
    Paragraph,
    Piece,
    number,
    omitted,
    table,
)
from mhsolve.report.noise import cleaned
from mhsolve.report.schedule import Lotteries, by_variables, grouped, prices, temptation, total

if TYPE_CHECKING:
    from mhsolve.models.clubs.result import Club, ClubsResult
    from mhsolve.spec.problem import Problem

_MOST_CLUBS = 24


def stated(problem: Problem) -> str:
    return "clubs"


def objective(problem: Problem) -> str:
    return "the weighted sum of the types' utilities"


def sweep_columns(problem: Problem) -> list[tuple[str, ...]]:
    return [
        ("formed",),
        *(("masses", kind.name) for kind in problem.clubs),
        *(("types", t.name, figure) for t in problem.types for figure in ("utility", "income")),
        ("numeraire",),
        ("multipliers", "consumption"),
        *(("multipliers", "endowments", name) for name in problem.endowments),
    ]


def body(result: ClubsResult, problem: Problem) -> list[Piece]:
    largest = sorted(enumerate(result.clubs), key=lambda pair: -pair[1]["mass"])[:_MOST_CLUBS]
    clubs = {str(i + 1): club for i, club in sorted(largest)}
    multipliers = result.multipliers
    coupling = {"consumption": multipliers["consumption"]}
    coupling |= {f"endowment of {name}": x for name, x in multipliers["endowments"].items()}
    coupling |= {f"mass of type {name}": x for name, x in multipliers["types"].items()}
    return [
        *_formed(result, clubs),
        *_pay(result, problem, clubs),
        *_equilibrium(result),
        *prices(
            coupling,
            multipliers["incentives"],
            lambda row: f"club {row['club'] + 1}: {temptation(row)}",
        ),
    ]


def _formed(result: ClubsResult, clubs: dict[str, Club]) -> list[Piece]:
    formed = [[i, c["kind"], *c["at"].values(), c["mass"], c["value"]] for i, c in clubs.items()]
    members = [
        [i, job, name, club["utilities"][job], club["job_prices"][job]]
        for i, club in clubs.items()
        for job, name in club["members"].items()
    ]
    units = f"Prices and values are in units of {result.numeraire}. A wage is a negative price."
    return [
        Heading("Clubs that form"),
        table(["club", "kind", *result.clubs[0]["at"], "mass", "value"], formed),
        *omitted(len(clubs), len(result.clubs), "clubs, the largest"),
        Heading("Members"),
        table(["club", "job", "type", "utility", "job price"], members),
        Paragraph(units, aside=True),
    ]


def _pay(result: ClubsResult, problem: Problem, clubs: dict[str, Club]) -> list[Piece]:
    outputs, lotteries = problem.output.names, Lotteries(problem.choice.grids, result.continuous)
    events = [
        ([i, job, *output, total(draws) / club["mass"] if club["mass"] else None], draws)
        for i, club in clubs.items()
        for job, rows in grouped(club["contract"], lambda row: row["job"]).items()
        for output, draws in by_variables(rows, outputs).items()
    ]
    return [
        Heading("Pay"),
        *lotteries.schedule(["club", "job", *outputs, "probability"], events, "rows"),
        *lotteries.footnote(problem.choice.names),
    ]


def _equilibrium(result: ClubsResult) -> list[Piece]:
    fields = ("mass", "utility", "income", "expenditure", "endowment_share")
    types = [[name, *(own[field] for field in fields)] for name, own in result.types.items()]
    audit = result.decentralisation
    size = max(abs(price) for club in result.clubs for price in club["job_prices"].values())
    errors = (audit["club_balance"], audit["income_balance"], audit["unformed_profit"])
    balance, income, profit = (number(cleaned(error, size), 2) for error in errors)
    return [
        Heading("Types"),
        table(["type", *(field.replace("_", " ") for field in fields)], types),
        Heading(f"These prices are {'' if audit['holds'] else 'not shown to be '}an equilibrium"),
        Facts(
            [
                ("Clubs", f"job prices add up to each club's value, within {balance}"),
                ("Incomes", f"add up to the wealth of {number(audit['wealth'])}, within {income}"),
                ("Entry", f"no club left unformed would make a profit above {profit}"),
            ]
        ),
    ]
