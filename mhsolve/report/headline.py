"""What every result's report opens and closes with: what was solved, how surely, and how fast."""

from __future__ import annotations

from collections.abc import Mapping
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
from mhsolve.report.noise import cleaned, term_size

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
_BOUNDS = {"proved": "proved", "solver": "by HiGHS's branch and bound"}
_LOTTERIES = {
    "action": "lotteries over actions only",
    "compensation": "lotteries over pay only",
    "none": "no lotteries",
}


def opening(result: Result, problem: Problem, workings: bool = True) -> list[Piece]:
    """Without `workings`, the bound and the audit are shown only where they leave a doubt."""
    report, scale = module_of(result.model, "report"), result.objective_scale
    meaning = _STATUS[result.status]
    if result.status == "stopped" and result.objective is None:
        meaning = "no contract had been found"
    lines = [
        ("Problem", report.stated(problem)),
        ("Solved", f"by {result.method}, with {_choices(result, problem)}"),
        ("Status", f"{result.status}: {meaning}"),
    ]
    if result.objective is not None:
        value = number(cleaned(result.objective, scale), VALUE_DIGITS)
        lines.append(("Objective", f"{value}, {report.objective(problem)}"))
    sure = result.status == "optimal" and result.bound_kind == "proved"
    if result.bound is not None and (workings or not sure):
        kind = _BOUNDS.get(result.bound_kind or "", "numerical, not proved")
        lines.append(("Bound", f"{number(cleaned(result.bound, scale), VALUE_DIGITS)}, {kind}"))
    if result.objective is not None and (workings or not sure):
        gap = "unknown" if result.gap is None else number(cleaned(result.gap, scale), 2)
        missed = violation(result.max_violation, result.status != "approximate")
        lines.append(("Audit", f"gap {gap}, largest violation {missed}"))
    if result.objective is not None and problem.principal is not None:
        agent, principal = map(number, utilities(result, problem))
        lines.append(("Utilities", f"agent {agent}, principal {principal}"))
    return [Heading(result.title or "Optimal contract"), Facts(lines)]


def violation(amount: float | None, passed: bool) -> str:
    """The audit has weighed it in its own units. One that did not pass shows, however small."""
    return number(cleaned(amount, 1.0) if passed else amount, 2)


def utilities(result: Result, problem: Problem) -> tuple[float | None, float | None]:
    """The agent's and the principal's, without rounding."""
    return (
        cleaned(result.agent_utility, term_size(problem.agent, problem, result.contract)),
        cleaned(result.principal_utility, term_size(problem.principal, problem, result.contract)),
    )


def formulation_words(problem: Problem) -> list[str]:
    """What is hidden, what may be random, and which action is wanted."""
    form = problem.formulation
    words = [f"{form.information} information"]
    if form.lotteries in _LOTTERIES:
        words.append(_LOTTERIES[form.lotteries])
    if form.implement:
        words.append(f"implementing {point(labelled(form.implement, problem))}")
    return words


def labelled(at: Mapping[str, float], problem: Problem) -> dict[str, float | str]:
    """A point of the problem's grids, with the user's word for each value that has one."""
    labels = problem.labels
    return {name: labels[name][int(x)] if name in labels else x for name, x in at.items()}


def _choices(result: Result, problem: Problem) -> str:
    if problem.pay_rule is not None:
        return "pay set by the terms of a formula"
    ranges = [grid for grid in problem.action.grids if grid.continuous]
    *others, last = (
        f"{grid.name} continuous"
        if grid.name in result.continuous
        else f"{grid.name} on a grid of {counted(len(grid.points), 'point')}"
        for grid in (*problem.choice.grids, *problem.promise.grids, *ranges)
    )
    return f"{', '.join(others)} and {last}" if others else last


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
