"""A result as the economist's own summary."""

from __future__ import annotations

from importlib import import_module

from mhsolve.report.document import Piece
from mhsolve.report.headline import closing, opening
from mhsolve.result import Result
from mhsolve.spec.loader import load


def summary(result: Result, workings: bool = True) -> list[Piece]:
    """`workings` are the stages, notes and timings, which a table for a paper leaves out."""
    problem = load(result.problem)  # for its grids
    pieces = opening(result, problem)
    if result.contract:
        model = import_module(f"mhsolve.report.models.{result.model.replace('-', '_')}")
        pieces += model.body(result, problem)
    return pieces + closing(result) if workings else pieces
