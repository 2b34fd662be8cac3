"""Further cases, with their peers. Each module here has `CASES`, by name."""

import pkgutil
from importlib import import_module

from benchmarks.cases import Case


def cases() -> dict[str, Case]:
    modules = [import_module(f"{__name__}.{m.name}") for m in pkgutil.iter_modules(__path__)]
    return {name: case for module in modules for name, case in module.CASES.items()}
