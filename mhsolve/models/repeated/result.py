"""The fields of a result for a repeated contract."""

from __future__ import annotations

from typing import Any

from mhsolve.result import Result


class RepeatedResult(Result):
    policy: list[dict[str, Any]]
    distributions: dict[str, Any]
    break_even_promise: float | None
    bellman_residual: float
    value_error: float


RESULT = RepeatedResult
