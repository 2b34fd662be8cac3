"""Each type's bundle or lottery, what it pays, and the lies that bind."""

from __future__ import annotations

from mhsolve.models.screening.result import ScreeningResult
from mhsolve.report.document import Heading, Paragraph, Piece, omitted, table, thinned
from mhsolve.report.headline import formulation_words
from mhsolve.report.schedule import Lotteries, grouped, prices
from mhsolve.spec.problem import Problem

_NO_WEDGE = 1e-9  # a smaller one is rounding


def stated(problem: Problem) -> str:
    return ", ".join(["screening", *formulation_words(problem)])


def objective(problem: Problem) -> str:
    if problem.formulation.objective == "agent":
        return "the weighted sum of the types' utilities"
    return "the principal's expected utility"


def sweep_columns(problem: Problem) -> list[tuple[str, ...]]:
    figures = [("utility",), ("payment",), *(("expected", name) for name in problem.choice.names)]
    return [("types", kind.name, *path) for kind in problem.types for path in figures]


def body(result: ScreeningResult, problem: Problem) -> list[Piece]:
    shown = thinned(list(result.types.items()))
    rows = [[name, own["mass"], own["utility"], own["payment"]] for name, own in shown]
    coupling = {
        f"participation of {name}": price
        for name, price in result.multipliers.get("participation", {}).items()
    }
    return [
        *_bundles(result, problem),
        Heading("Types"),
        table(["type", "mass", "utility", "payment"], rows),
        Paragraph("A payment is the principal's expected utility from one of that type.", True),
        *omitted(len(shown), len(result.types), "types"),
        *prices(
            coupling or {"resources": result.multipliers["resources"]},
            result.multipliers["incentives"],
            lambda row: f"{row['type']} does not claim to be {row['claims']}",
        ),
    ]


def _bundles(result: ScreeningResult, problem: Problem) -> list[Piece]:
    names, lotteries = problem.choice.names, Lotteries(problem.choice.grids, result.continuous)
    events = []
    for name, draws in grouped(result.contract, lambda row: row["type"]).items():
        wedges = [0.0 if w and abs(w) < _NO_WEDGE else w for w in result.types[name]["wedges"]]
        events.append(([name], [row | {"wedge": w} for row, w in zip(draws, wedges)]))
    extra = ["wedge"] if len(names) == 2 else []
    pieces = [Heading("Bundles"), *lotteries.schedule(["type"], events, "types", extra)]
    if extra:
        meaning = (
            f"A wedge is 1 − the agent's marginal rate of substitution over the principal's. "
            f"Where {names[1]} is earnings, it is the marginal tax."
        )
        pieces.append(Paragraph(meaning, aside=True))
    return pieces + lotteries.footnote(names)
