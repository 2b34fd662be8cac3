"""A package for each economy, and the table that lists them.

A package has these modules, each imported only when it is used:

    keys     the tables, roles and keys of its problem file
    model    `build`, from a problem to a program and back to economics (see `base.Model`)
    result   `RESULT`, the class of its typed result
    report   its summary in words and tables, and its columns in a sweep
    plot     `drawings`, its figure
"""

from __future__ import annotations

from importlib import import_module
from typing import Any, Literal

# A model's name in a problem file, and its package. The first is the default.
MODELS = {
    "moral-hazard": "moral_hazard",
    "screening": "screening",
    "clubs": "clubs",
    "repeated": "repeated",
}


def module_of(model: str, module: Literal["keys", "model", "result", "report", "plot"]) -> Any:
    return import_module(f"{__name__}.{MODELS[model]}.{module}")
