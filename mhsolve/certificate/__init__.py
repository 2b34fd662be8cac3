"""The audit, the bound and the verdict, which believe no solver and import none.

Each kind of program has a module here, named by its `kind`, that follows `Certifier`.
"""

from __future__ import annotations

from collections.abc import Mapping
from importlib import import_module
from typing import Any, Protocol

from mhsolve.certificate.verdict import Certificate
from mhsolve.watch import Watch


class Certifier(Protocol):
    def certify(
        self, program: Any, solution: Any, tolerance: float, watch: Watch | None = None
    ) -> Certificate[Any]:
        """Audit the solution, bound the program by its multipliers, and call `verdict`."""

    def saved(self, program: Any, solution: Any) -> dict[str, Any] | None:
        """The result's `certificate`: the multipliers as plain data."""

    def restored(self, program: Any, solution: Any, data: Mapping[str, Any]) -> Any:
        """A solution that was read from a file, with the multipliers that `saved` wrote."""


def certifier(program: Any) -> Certifier:
    return import_module(f"{__name__}.{program.kind}")
