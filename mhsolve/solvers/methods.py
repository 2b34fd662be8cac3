"""The four methods for a lottery program. Only the one in use is imported."""

from __future__ import annotations

from importlib import import_module
from typing import Literal, NamedTuple, Protocol

from mhsolve.options import SolverOptions
from mhsolve.program.program import Program
from mhsolve.program.solution import Solution
from mhsolve.watch import Watch


class Method(Protocol):
    def __init__(self, program: Program, options: SolverOptions, watch: Watch) -> None: ...

    def solve(self, program: Program) -> Solution:
        """Solve the program it was made for, or one that differs only in right-hand sides."""


class Entry(NamedTuple):
    package: str
    attribute: str  # of the package's module `method`
    choices: Literal["grid", "stated", "ranges"]  # which variables it takes as continuous


METHODS = {
    "lp": Entry("lp", "LinearProgram", "grid"),
    "dw": Entry("decomposition", "DantzigWolfe", "stated"),
    "hybrid": Entry("hybrid", "Hybrid", "ranges"),
    "lagrangian": Entry("lagrangian", "LagrangianIteration", "stated"),
}


def method_class(name: str) -> type[Method]:
    entry = METHODS[name]
    return getattr(import_module(f"mhsolve.solvers.{entry.package}.method"), entry.attribute)
