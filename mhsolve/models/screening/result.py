"""The fields of a screening result."""

from __future__ import annotations

from typing import TypedDict

from mhsolve.result import StagedResult


class TypeResult(TypedDict):
    mass: float
    parameters: dict[str, float]
    utility: float
    payment: float
    expected: dict[str, float]
    wedges: list[float | None]  # one for each bundle of the type's lottery, as are
    marginal_taxes: list[dict[str, float | None]]  # these, by variable


class ScreeningResult(StagedResult):
    types: dict[str, TypeResult]
    numeraire: str | None


RESULT = ScreeningResult
