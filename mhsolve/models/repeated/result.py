"""The fields of a result for a repeated contract."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, TypedDict

from mhsolve.models.repeated import rows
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
    ended: dict[str, list[float]]  # by ending, the chance that it has come by each period's end
    long_run: LongRun  # on an infinite horizon

    def policy_records(self) -> list[dict[str, Any]]:
        """The contract at every period, state and promise, as flat rows."""
        return replace(self, contract=rows.policy_rows(self)).records()

    def simulate(self, histories: int = 100, seed: int = 0) -> list[dict[str, Any]]:
        """Histories drawn from the policy: a flat row for each period, until the contract ends."""
        return replace(self, contract=rows.simulated(self, histories, seed)).records()


RESULT = RepeatedResult
