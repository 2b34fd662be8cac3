"""The fields of a screening result."""

from __future__ import annotations

from typing import Any

from mhsolve.result import StagedResult


class ScreeningResult(StagedResult):
    types: dict[str, dict[str, Any]]


RESULT = ScreeningResult
