"""The fields of a result for a repeated contract."""

from __future__ import annotations

from typing import Any, TypedDict

from mhsolve.result import Result


class LongRun(TypedDict):
    nodes: list[dict[str, Any]]  # each with its state, promise and probability
    ended: dict[str, float]
    expected: dict[str, float]  # given that the contract goes on


class RepeatedResult(Result):
    policy: list[dict[str, Any]]
    distributions: dict[str, Any]
    break_even_promise: float | None
    bellman_residual: float
    value_error: float
    ended: dict[str, list[float]]  # the chance that each ending has come by the end of each period
    long_run: LongRun  # on an infinite horizon


RESULT = RepeatedResult
