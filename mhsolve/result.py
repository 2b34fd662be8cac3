"""What a solve returns: plain data, the same in Python as in the JSON."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from mhsolve.version import FORMAT, __version__


@dataclass(frozen=True, repr=False)
class Result:
    """The fields are described in docs/results.md. Those of one model are attributes too."""

    title: str
    model: str
    method: str
    status: str
    message: str = ""
    objective: float | None = None
    bound: float | None = None
    gap: float | None = None
    max_violation: float | None = None
    objective_scale: float | None = None
    bound_kind: str | None = None
    continuous: list[str] = field(default_factory=list)
    contract: list[dict[str, Any]] = field(default_factory=list)
    agent_utility: float | None = None
    principal_utility: float | None = None
    multipliers: dict[str, Any] = field(default_factory=dict)
    expected: dict[str, float] = field(default_factory=dict)
    roles: dict[str, list[str]] = field(default_factory=dict)
    size: dict[str, int] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    problem: dict[str, Any] = field(default_factory=dict)
    timings: dict[str, float] = field(default_factory=dict)
    iterations: int = 0
    _details: dict[str, Any] = field(default_factory=dict)

    def __getattr__(self, name: str) -> Any:
        try:
            return vars(self)["_details"][name]
        except KeyError:
            raise AttributeError(f"this result has no field '{name}'") from None

    def to_dict(self) -> dict[str, Any]:
        """Everything, as data that is strict JSON."""
        own = {f.name: getattr(self, f.name) for f in fields(self) if f.name != "_details"}
        return dict(_strict({"format": FORMAT, "version": __version__} | own | self._details))

    def records(self) -> list[dict[str, Any]]:
        """The contract as flat rows, ready for a data frame."""
        return [flat_row(row) for row in self.contract]

    def __repr__(self) -> str:
        value = "" if self.objective is None else f", objective {self.objective:.10g}"
        return f"<Result {self.status} by {self.method}{value}>"

    def _repr_html_(self) -> str:
        from mhsolve.report.notebook import result_html

        return result_html(self)


def flat_row(row: dict[str, Any]) -> dict[str, Any]:
    """A contract row with its variables as columns. One named like a field gets `at.` before it."""
    flat: dict[str, Any] = {}
    for key, value in row.items():
        if key == "at":
            flat |= {f"at.{name}" if name in row else name: x for name, x in value.items()}
        else:
            flat[key] = value
    return flat


def _strict(data: Any) -> Any:
    if isinstance(data, float):
        return float(data) if math.isfinite(data) else None
    if isinstance(data, dict):
        return {key: _strict(value) for key, value in data.items()}
    if isinstance(data, list | tuple):
        return [_strict(value) for value in data]
    return _strict(data.tolist()) if isinstance(data, np.ndarray | np.generic) else data


def make_result(**given: Any) -> Result:
    """A Result from its own fields and those of the model, mixed."""
    own = {f.name for f in fields(Result)}
    details = {name: value for name, value in given.items() if name not in own}
    return Result(**{name: given[name] for name in own & given.keys()}, _details=details)


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during a solve. `result` holds the best contract and bound so far."""

    def __init__(self, result: Result) -> None:
        super().__init__(result)
        self.result = result
