"""Optimal contracts under private information, with a certificate.

    problem = mhsolve.load("problems/prescott.toml", overrides={"a.step": 0.0125})
    result = mhsolve.solve(problem)

Only the names listed here are public.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mhsolve.version import __version__

if TYPE_CHECKING:
    from mhsolve.errors import ProblemError, SolverError
    from mhsolve.findings import check, compare, verify
    from mhsolve.result import Interrupted, Result
    from mhsolve.solving import solve
    from mhsolve.spec.loader import load
    from mhsolve.spec.problem import Problem
    from mhsolve.sweeping.running import sweep

__all__ = [
    "Interrupted",
    "Problem",
    "ProblemError",
    "Result",
    "SolverError",
    "__version__",
    "check",
    "compare",
    "load",
    "solve",
    "sweep",
    "verify",
]

# Imported on first use, so that the command line can set up numpy's threads before numpy loads.
_HOMES = {
    "Interrupted": "result",
    "Problem": "spec.problem",
    "ProblemError": "errors",
    "Result": "result",
    "SolverError": "errors",
    "check": "findings",
    "compare": "findings",
    "load": "spec.loader",
    "solve": "solving",
    "sweep": "sweeping.running",
    "verify": "findings",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'mhsolve' has no attribute '{name}'")
    return getattr(import_module(f"mhsolve.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
