"""The fields of a result for clubs."""

from __future__ import annotations

from typing import Any, TypedDict

from mhsolve.result import StagedResult


class Club(TypedDict):
    kind: str
    members: dict[str, str]
    at: dict[str, float]
    mass: float
    surplus: float
    utilities: dict[str, float]
    job_prices: dict[str, float]
    value: float
    contract: list[dict[str, Any]]


class Decentralisation(TypedDict):
    holds: bool
    wealth: float
    club_balance: float
    income_balance: float
    unformed_profit: float


class ClubsResult(StagedResult):
    masses: dict[str, float]
    clubs: list[Club]
    types: dict[str, dict[str, Any]]
    numeraire: str
    decentralisation: Decentralisation


RESULT = ClubsResult
