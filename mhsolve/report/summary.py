"""A result as the economist's own summary."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

from mhsolve.models import module_of
from mhsolve.report.constraints import stated_constraints
from mhsolve.report.document import Paragraph, Piece
from mhsolve.report.headline import closing, opening
from mhsolve.report.schedule import by_variables
from mhsolve.spec.loader import load

if TYPE_CHECKING:
    from mhsolve.result import Result


def summary(result: Result, workings: bool = True, first_best: Result | None = None) -> list[Piece]:
    """`workings` are the stages, notes and timings, which a table for a paper leaves out."""
    problem = load(result.problem)  # for its grids
    pieces = opening(result, problem, workings)
    if result.contract:
        pieces += module_of(result.model, "report").body(result, problem)
        told = by_variables(result.contract, (*problem.action.names, *problem.input.names))
        pieces += stated_constraints(problem, result.multipliers, several=len(told) > 1)
    if first_best is not None:
        from mhsolve.report.first_best import beside_first_best

        pieces += beside_first_best(result, first_best, problem)
    return pieces + closing(result) if workings else pieces


def remarks(messages: Iterable[str], warnings: Iterable[str]) -> list[Piece]:
    """What a command writes to standard error. In Python it goes with the tables."""
    lines = [*messages, *(f"Warning: {warning}" for warning in warnings)]
    return [Paragraph(line) for line in lines if line]
