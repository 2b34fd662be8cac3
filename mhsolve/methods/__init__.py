"""The methods. Each takes any program, and knows nothing of the economy behind it."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Literal, NamedTuple, Protocol

if TYPE_CHECKING:
    from mhsolve.methods.watch import Watch
    from mhsolve.options import SolverOptions
    from mhsolve.program.program import Program, Solution


class Method(Protocol):
    def __init__(self, program: Program, options: SolverOptions, watch: Watch) -> None: ...

    def solve(self, program: Program) -> Solution:
        """Solve the program it was made for, or one that differs only in right-hand sides."""


class Entry(NamedTuple):
    module: str
    attribute: str
    choices: Literal["grid", "stated", "ranges"]  # which variables it takes as continuous


METHODS = {
    "lp": Entry("lp", "LinearProgram", "grid"),
    "dw": Entry("dantzig_wolfe", "DantzigWolfe", "stated"),
    "hybrid": Entry("hybrid", "Hybrid", "ranges"),
    "lagrangian": Entry("lagrangian", "LagrangianIteration", "stated"),
}


def method_class(name: str) -> type[Method]:
    """Import only the method in use: the hybrid alone costs more than a whole run of `dw`."""
    entry = METHODS[name]
    return getattr(import_module(f"{__name__}.{entry.module}"), entry.attribute)
