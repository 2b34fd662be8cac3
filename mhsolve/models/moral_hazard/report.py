"""The contract, grouped by recommended action."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from mhsolve.arrays import Floats
from mhsolve.models.moral_hazard import measures
from mhsolve.models.moral_hazard.effort_report import first_order_approach, first_order_words
from mhsolve.models.moral_hazard.with_types_report import by_type, means_shown, type_prices
from mhsolve.report.document import (
    Facts,
    Heading,
    Paragraph,
    Piece,
    counted,
    number,
    omitted,
    point,
    table,
    thinned,
)
from mhsolve.report.headline import formulation_words
from mhsolve.report.noise import cleaned, variables
from mhsolve.report.schedule import (
    Lotteries,
    Row,
    by_variables,
    grouped,
    mean_of,
    prices,
    temptation,
    total,
)

if TYPE_CHECKING:
    from mhsolve.models.moral_hazard.result import MoralHazardResult
    from mhsolve.result import Result
    from mhsolve.spec.problem import Grid, Problem

_MOST_ACTIONS = 6
_MOST_TYPES, _MOST_EACH = 5, 2  # whose schedules are shown, and how many of each type's


def stated(problem: Problem) -> str:
    words, hidden = formulation_words(problem), problem.formulation.hidden
    if hidden and (problem.types or "output" in hidden):
        there = {"type": problem.types, "action": problem.action.grids, "output": True}
        if things := [name for name in there if there[name] and name in hidden]:
            words[0] = f"hidden {' and '.join(things)}".replace(" and", ",", len(things) - 2)
    types = f" with {counted(len(problem.types), 'type')}" if problem.types else ""
    return ", ".join([f"moral hazard{types}", *words])


def objective(problem: Problem) -> str:
    if problem.types and problem.formulation.objective == "agent":
        return "the weighted sum of the types' utilities"
    return f"the {problem.formulation.objective}'s expected utility"


def sweep_columns(problem: Problem) -> list[tuple[str, ...]]:
    if problem.pay_rule is not None:
        return [*(("terms", name) for name in problem.pay_rule.terms), ("loss",)]
    row = "participation" if problem.formulation.objective == "principal" else "resources"
    if not problem.types:
        return [("recommended",), ("multipliers", row)]
    figures = [("utility",), ("payment",), *(("expected", name) for name in means_shown(problem))]
    columns = [("types", kind.name, *path) for kind in thinned(problem.types) for path in figures]
    return [("multipliers", row)] * (row == "resources") + columns


def body(result: MoralHazardResult, problem: Problem) -> list[Piece]:
    if problem.types:
        pieces = [*by_type(result, problem), *_contract(result, problem)]
        return [*pieces, *type_prices(result, problem, _temptation)]
    pieces = [*_terms(result, problem), *contract_and_prices(result, problem)]
    return [*pieces, *first_order_approach(result)]


def _temptation(row: Row) -> str:
    """An incentive constraint, which may be against misreporting output."""
    if "first_order" in row:
        return first_order_words(row)
    if not (lies := row.get("misreports")):
        return temptation(row)
    words = " and ".join(f"{point(lie['at'])} as {point(lie['reports'])}" for lie in lies)
    told = row["recommended"]
    if any(told[name] != x for name, x in row["deviation"].items()):
        return f"{temptation(row)} and reporting {words}"
    return f"not reporting {words}" + (f", under {point(told)}" if told else "")


def contract_and_prices(result: Result, problem: Problem) -> list[Piece]:
    coupling = {
        name.replace("_", " "): price
        for name, price in result.multipliers.items()
        if name not in ("incentives", "constraints")
    }
    return [
        *_contract(result, problem),
        *prices(coupling, result.multipliers["incentives"], _temptation),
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
    menu = [  # each type's recommendations, the likeliest first
        sorted(by_variables(rows, told).values(), key=total, reverse=True)
        for rows in grouped(result.contract, lambda row: row.get("type")).values()
    ]
    chosen, shown = thinned(menu, _MOST_TYPES), list[tuple[list[Row], Row, str]]()
    for own in chosen:
        likely = own[: _MOST_ACTIONS if len(chosen) == 1 else _MOST_EACH]
        points = [{name: rows[0]["at"][name] for name in told} for rows in likely]
        chances = [
            f", with probability {number(total(rows))}{mark}" * (len(own) > 1)
            for rows, mark in zip(likely, actions.marks(points))
        ]
        shown += zip(likely, points, chances)

    pieces: list[Piece] = []
    for rows, at, chance in shown:
        mass, (ratios, meaning) = total(rows), _likelihood(result, problem, at)
        header, events = [*outputs, "probability"], []
        for output, draws in by_variables(rows, outputs).items():
            events.append(([*output, total(draws) / mass if mass else None], draws))
            if ratios is not None:
                events[-1][0].append(ratios[measures.position(problem.output, draws[0]["at"])])
        if ratios is not None:
            header.append(meaning[0])
        heading = f"Recommend {point(at)}{chance}" if at else "The contract"
        pieces.append(Heading(f"Type {rows[0]['type']}. {heading}" if problem.types else heading))
        pieces += pay.schedule(header, events, "outputs")
        if ratios is not None:
            pieces.append(Paragraph("The {} is {}.".format(*meaning), aside=True))
        if rows is shown[-1][0]:
            pieces += pay.footnote(problem.choice.names) + actions.footnote(())
        if mass and not problem.types:
            pieces += _averages(problem, rows, has_future=bool(promised))
    what = "recommendations" if problem.types else "recommendations, likeliest first"
    return pieces + omitted(len(shown), sum(map(len, menu)), what, "csv")


def _likelihood(
    result: Result, problem: Problem, told: Row
) -> tuple[Floats | None, tuple[str, ...]]:
    """The ratios that pay responds to under one recommendation, and their name and definition."""
    binding = [row for row in result.multipliers["incentives"] if row.get("recommended") == told]
    if not binding or problem.types or problem.state.grids or not problem.action.grids:
        return None, ()
    q, (first, *others) = ", ".join(problem.output.names), problem.action.grids
    if first.name in result.continuous and not others:
        return measures.scores(problem, told), ("score", f"the slope of log p({q}) in {first.name}")
    deviation = max(binding, key=lambda row: row["multiplier"]).get("deviation")
    own = {name: told[name] for name in problem.action.names}
    if not deviation or deviation == own or "output" in problem.formulation.hidden:
        return None, ()
    meaning = f"p({q} | {point(deviation)}) / p({q} | {point(own)})"
    return measures.likelihood_ratios(problem, told, deviation), ("likelihood ratio", meaning)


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
    if not has_future and (risk := measures.risk(problem, columns, chances)):
        size = abs(columns[problem.choice.names[0]]).max()
        sure, premium = (number(cleaned(figure, size)) for figure in risk)
        lines += [("Certainty equivalent", sure), ("Risk premium", premium)]
    lines = [line for line in lines if line[1]]
    return [Facts(lines)] if lines else []
