"""A result as the economist's own summary."""

from __future__ import annotations

from typing import TYPE_CHECKING

from mhsolve.models import module_of
from mhsolve.report.document import Piece
from mhsolve.report.headline import closing, opening
from mhsolve.spec.loader import load

if TYPE_CHECKING:
    from mhsolve.result import Result


def summary(result: Result, workings: bool = True) -> list[Piece]:
    """`workings` are the stages, notes and timings, which a table for a paper leaves out."""
    problem = load(result.problem)  # for its grids
    pieces = opening(result, problem)
    if result.contract:
        model = module_of(result.model, "report")
        pieces += model.body(result, problem)
    return pieces + closing(result) if workings else pieces
