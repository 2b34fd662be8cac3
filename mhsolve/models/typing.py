"""What `solve` returns, as a type checker sees it: it cannot know which model a file holds."""

from typing import Any

from mhsolve.models.clubs.result import ClubsResult
from mhsolve.models.moral_hazard.result import MoralHazardResult
from mhsolve.models.repeated.result import RepeatedResult
from mhsolve.models.screening.result import ScreeningResult


class AnyResult(MoralHazardResult, ScreeningResult, ClubsResult, RepeatedResult):
    """The fields of every model. A name that no model has is an error."""

    types: dict[str, Any]
    numeraire: Any


def _misspelt(result: AnyResult) -> object:
    """mypy reports an ignore that is not needed, so it fails here if a misspelling ever passes."""
    return result.recomendations  # type: ignore[attr-defined]
