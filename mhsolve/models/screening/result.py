"""The fields of a screening result."""

from __future__ import annotations

from mhsolve.result import StagedResult, TypeResult


class ScreenedType(TypeResult):
    wedges: list[float | None]  # one for each bundle of the type's lottery, as are
    marginal_taxes: list[dict[str, float | None]]  # these, by variable


class ScreeningResult(StagedResult):
    types: dict[str, ScreenedType]
    numeraire: str | None


RESULT = ScreeningResult
