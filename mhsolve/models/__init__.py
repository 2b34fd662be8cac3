"""One module per economy: from a problem to a program, and from a solution back to economics."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from mhsolve.models.base import Model

# Each model's module and class. Only the one in use is imported.
MODELS = {
    "moral-hazard": ("moral_hazard", "MoralHazard"),
    "screening": ("screening", "Screening"),
    "clubs": ("clubs", "Clubs"),
}


def model_class(name: str) -> type[Model]:
    module, attribute = MODELS[name]
    return getattr(import_module(f"{__name__}.{module}"), attribute)
