"""The fields of a moral-hazard result."""

from __future__ import annotations

from typing import TypedDict

from mhsolve.result import StagedResult, TypeResult


class Recommendation(TypedDict):
    at: dict[str, float]
    probability: float
    agent_utility: float
    principal_utility: float
    utility_by_action: list[float]


class FirstOrderApproach(TypedDict):
    objective: float
    valid: bool


class MoralHazardResult(StagedResult):
    recommendations: list[Recommendation]
    actions: dict[str, list[float]]
    types: dict[str, TypeResult]  # with types; each recommendation then has a `type` too
    first_order_approach: FirstOrderApproach  # with a hidden, continuous action
    terms: dict[str, float]  # with [contract]
    loss: float  # with [contract]


RESULT = MoralHazardResult
