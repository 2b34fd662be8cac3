"""Each type's bundle or lottery, what it pays, and the lies that bind."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from mhsolve.report.document import (
    MOST_ROWS,
    Heading,
    Paragraph,
    Piece,
    counted,
    number,
    omitted,
    table,
    thinned,
)
from mhsolve.report.headline import formulation_words
from mhsolve.report.noise import cleaned, term_size
from mhsolve.report.schedule import Lotteries, grouped, prices
from mhsolve.spec.problem import Problem

if TYPE_CHECKING:
    from mhsolve.models.screening.result import ScreeningResult

_WEDGE_SIZE = 1e3  # a rate is known less exactly than a value: below 1e-7 it is noise


def stated(problem: Problem) -> str:
    return ", ".join(["screening", *formulation_words(problem)])


def objective(problem: Problem) -> str:
    if problem.formulation.objective == "agent":
        return "the weighted sum of the types' utilities"
    return "the principal's expected utility"


def sweep_columns(problem: Problem) -> list[tuple[str, ...]]:
    figures = [("utility",), ("payment",), *(("expected", name) for name in problem.choice.names)]
    types = problem.types if "types" in problem.document else thinned(list(problem.types))
    return [("types", kind.name, *path) for kind in types for path in figures]


def body(result: ScreeningResult, problem: Problem) -> list[Piece]:
    return [*_bundles(result, problem), *_types(result, problem), *_prices(result)]


def _bundles(result: ScreeningResult, problem: Problem) -> list[Piece]:
    lotteries, events = Lotteries(problem.choice.grids, result.continuous), []
    taxed = list(next(iter(result.types.values()))["marginal_taxes"][0])
    for name, draws in grouped(result.contract, lambda row: row["type"]).items():
        taxes = [
            {f"tax on {good}": cleaned(own[good], _WEDGE_SIZE) for good in taxed}
            for own in result.types[name]["marginal_taxes"]
        ]
        events.append(([name], [row | own for row, own in zip(draws, taxes)]))
    extra = [f"tax on {good}" for good in taxed]
    pieces = [Heading("Bundles"), *lotteries.schedule(["type"], events, "types", extra)]
    if taxed:
        meaning = (
            f"A tax is the marginal distortion, paid in {result.numeraire}: the share of the last "
            "unit's value that lies between the agent and the principal. It is positive where "
            "there is too little of the good."
        )
        pieces.append(Paragraph(meaning, aside=True))
    return pieces + lotteries.footnote(problem.choice.names) + _overview(result, problem)


def _overview(result: ScreeningResult, problem: Problem) -> list[Piece]:
    """For types too many to list: how each figure is spread over the population."""
    if len(result.types) <= MOST_ROWS:
        return []
    types = list(result.types.values())
    mass = np.array([own["mass"] for own in types])
    figures = {name: [own["expected"][name] for own in types] for name in types[0]["expected"]}
    figures["utility"] = [own["utility"] for own in types]
    figures["payment"] = [own["payment"] for own in types]
    rows = []
    for name, values in figures.items():
        quartiles = np.quantile(values, (0.25, 0.5, 0.75), weights=mass, method="inverted_cdf")
        spread = [min(values), *quartiles, max(values), mass @ values / mass.sum()]
        rows.append([name, *(number(cleaned(x, np.abs(values).max())) for x in spread)])
    lotteries = grouped(result.contract, lambda row: row["type"]).values()
    offers = {tuple(number(x) for row in own for x in row["at"].values()) for own in lotteries}
    random = sum(len(own) > 1 for own in lotteries)
    text = f"The {len(types):,} types get {counted(len(offers), 'distinct offer')}"
    return [
        Heading("Over all the types, by mass"),
        table(["", "least", "25%", "median", "75%", "most", "mean"], rows, "lrrrrrr"),
        Paragraph(f"{text}, and {random:,} of them a lottery." if random else f"{text}.", True),
    ]


def _types(result: ScreeningResult, problem: Problem) -> list[Piece]:
    shown, rows = thinned(list(result.types.items())), []
    sizes = [
        term_size(side, problem, result.contract) for side in (problem.agent, problem.principal)
    ]
    for name, own in shown:
        utility, payment = map(cleaned, (own["utility"], own["payment"]), sizes)
        rows.append([name, own["mass"], utility, payment])
    return [
        Heading("Types"),
        table(["type", "mass", "utility", "payment"], rows),
        Paragraph("A payment is the principal's expected utility from one of that type.", True),
        *omitted(len(shown), len(result.types), "types"),
    ]


def _prices(result: ScreeningResult) -> list[Piece]:
    found = result.multipliers
    coupling = {f"participation of {name}": x for name, x in found.get("participation", {}).items()}
    if len(coupling) > MOST_ROWS:
        coupling = {name: price for name, price in coupling.items() if price}
    if "resources" in found:
        coupling["resources"] = found["resources"]
    coupling = {name: price for name, price in coupling.items() if price is not None}
    if not coupling and not found["incentives"]:
        return []
    return prices(
        coupling,
        found["incentives"],
        lambda row: f"{row['type']} does not claim to be {row['claims']}",
    )
