"""The solvers. They take programs, and know nothing of the economies behind them.

Each kind of program has a module or package here, named by its `kind`, that follows `Solver`.
"""

from __future__ import annotations

from dataclasses import dataclass
from importlib import import_module
from typing import TYPE_CHECKING, Any, Generic, Protocol, TypeVar

if TYPE_CHECKING:
    from mhsolve.certificate.verdict import Certificate
    from mhsolve.program.program import Program
    from mhsolve.program.sparse import WithRows
    from mhsolve.solvers.runner import Runner

S = TypeVar("S")


@dataclass
class Outcome(Generic[S]):
    """A solution has at least `stopped`, `gave_up`, `iterations`, `notes` and `details`."""

    method: str  # the one that ran
    solution: S
    certificate: Certificate[Any]


class Solver(Protocol):
    def automatic(self, program: Any) -> str:
        """The method that `auto` takes."""

    def solve(self, program: Any, method: str, runner: Runner) -> Outcome[Any]:
        """Solve by this method, and have `runner.certify` judge what it found."""

    def written_out(self, program: Any, runner: Runner) -> Program | WithRows:
        """The lottery program that `export` writes, or a ProblemError that says why not."""


def solver_of(program: Any) -> Solver:
    return import_module(f"{__name__}.{program.kind}")
