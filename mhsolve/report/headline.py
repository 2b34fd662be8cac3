"""What every result's report opens and closes with: what was solved, how surely, and how fast."""

from __future__ import annotations

from typing import TYPE_CHECKING

from mhsolve.models import module_of
from mhsolve.report.document import (
    Facts,
    Heading,
    Paragraph,
    Piece,
    counted,
    number,
    omitted,
    point,
    seconds,
    table,
    thinned,
)

if TYPE_CHECKING:
    from mhsolve.result import Result
    from mhsolve.spec.problem import Problem

VALUE_DIGITS = 10
_STATUS = {
    "optimal": "audited, and the gap is within tolerance",
    "feasible": "audited, but not shown to be the best",
    "approximate": "the constraints are not quite met",
    "stopped": "this is the best found so far",
    "infeasible": "no contract meets the constraints",
}
_LOTTERIES = {
    "action": "lotteries over actions only",
    "compensation": "lotteries over pay only",
    "none": "no lotteries",
}


def opening(result: Result, problem: Problem) -> list[Piece]:
    report = module_of(result.model, "report")
    meaning = _STATUS[result.status]
    if result.status == "stopped" and result.objective is None:
        meaning = "no contract had been found"
    lines = [
        ("Problem", report.stated(problem)),
        ("Solved", f"by {result.method}, with {_choices(result, problem)}"),
        ("Status", f"{result.status}: {meaning}"),
    ]
    if result.objective is not None:
        value = number(result.objective, VALUE_DIGITS)
        lines.append(("Objective", f"{value}, {report.objective(problem)}"))
    if result.bound is not None:
        kind = "proved" if result.bound_kind == "proved" else "numerical, not proved"
        lines.append(("Bound", f"{number(result.bound, VALUE_DIGITS)}, {kind}"))
    if result.objective is not None:
        gap = "unknown" if result.gap is None else number(result.gap, 2)
        lines.append(("Audit", f"gap {gap}, largest violation {number(result.max_violation, 2)}"))
    if result.objective is not None and problem.principal is not None:
        agent, principal = number(result.agent_utility), number(result.principal_utility)
        lines.append(("Utilities", f"agent {agent}, principal {principal}"))
    return [Heading(result.title or "Optimal contract"), Facts(lines)]


def formulation_words(problem: Problem) -> list[str]:
    """What is hidden, what may be random, and which action is wanted."""
    form = problem.formulation
    words = [f"{form.information} information"]
    if form.lotteries in _LOTTERIES:
        words.append(_LOTTERIES[form.lotteries])
    if form.implement:
        words.append(f"implementing {point(form.implement)}")
    return words


def _choices(result: Result, problem: Problem) -> str:
    if problem.pay_rule is not None:
        return "pay set by the terms of a formula"
    return " and ".join(
        f"{grid.name} continuous"
        if grid.name in result.continuous
        else f"{grid.name} on a grid of {counted(len(grid.points), 'point')}"
        for grid in (*problem.choice.grids, *problem.promise.grids)
    )


def closing(result: Result) -> list[Piece]:
    pieces: list[Piece] = []
    if stages := getattr(result, "stages", None):
        rows = [
            [s["stage"], s["detail"], number(s["objective"], VALUE_DIGITS), seconds(s["seconds"])]
            for s in thinned(stages)
        ]
        pieces += [Heading("Stages"), table(["stage", "", "objective", "time"], rows, "llrr")]
        pieces += omitted(len(rows), len(stages), "stages")
    pieces += [Paragraph(f"Note: {note}") for note in result.notes]
    steps = (f"{step} {seconds(t)}" for step, t in result.timings.items() if step != "total")
    return [*pieces, Paragraph(f"Time: {seconds(result.timings['total'])} ({', '.join(steps)})")]
